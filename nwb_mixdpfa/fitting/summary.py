"""Put chains' draws together into a labelled ``Fit``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..core.counts import on_bins
from ..core.result import Fit
from ..core.session import UNKNOWN_REGION
from ..sampler.interface import ClusterPosterior, Dynamics, Method
from ..sampler.runner import ChainResult, generator
from .background import background_of, label_background, own_baselines
from .diagnostics import diagnose
from .job import Job
from .partitions import by_size, confidence, point_estimate, set_apart, similarity_matrix


def summarise(job: Job, method: Method, results: Sequence[ChainResult]) -> Fit:
    """The fit that these chains give."""
    ids = job.counts["unit"].values
    unplaced = _unplaced(job)
    draws = _draws(results, unplaced, ids)
    sampled = draws["labels"].values
    pooled = sampled.reshape(-1, len(ids))
    cut = (job.settings.method, job.settings.resolution) == ("collapsed", "coarse")  # assemblies repeat less with it
    labels = point_estimate(pooled, similarity := similarity_matrix(pooled), cut)
    most_probable = pooled[np.nan_to_num(draws["log_density"].values, nan=-np.inf).argmax()]
    if not job.start.fixed and (pruned := method.prune(labels, confidence(labels, similarity))) is not None:
        left = (np.bincount(pruned)[pruned] == 1) & (np.bincount(labels)[labels] > 1)
        pooled[:] = [set_apart(draw, left) for draw in pooled]
        draws["n_clusters"].values[:] = sampled.max(axis=2) + 1
        draws["n_factors"].values[:] *= np.reshape([np.bincount(draw)[draw] > 1 for draw in pooled], sampled.shape)
        labels = most_probable = by_size(pruned)
        similarity = similarity_matrix(pooled)
    chain_labels = np.array([point_estimate(chain, cut=cut) for chain in sampled])
    description = method.describe(labels.copy(), generator(job.settings.seed, 1))
    posteriors = description.clusters
    own_baseline = ("cluster", "time"), own_baselines(description, background_of(job, description), labels)
    if description.expected_counts is not None:
        expected = description.expected_counts.astype(float)
    else:
        kept = [len(result.log_density) for result in results]
        expected = np.zeros(job.counts.shape)
        for result, n_draws in zip(results, kept, strict=True):
            expected += result.expected_counts * (n_draws / sum(kept))
    units = _units(posteriors, job.counts, labels, np.where(unplaced, 0.0, confidence(labels, similarity)))
    if job.settings.resolution == "fine":
        units["baseline_loading"] = _by_unit([own.baseline_loadings for own in posteriors], labels)
        units["assembly"] = _numbered(labels)

    def per_unit(name: str, values: np.ndarray, dims: tuple[str, ...] = ("unit",)) -> xr.DataArray:
        coords = {dim: np.arange(len(values)) if dim == "chain" else ids for dim in dims}
        return xr.DataArray(values, dims=dims, coords=coords, name=name)

    settings = job.record()
    return Fit(
        counts=job.counts,
        labels=per_unit("labels", labels),
        map_labels=per_unit("map_labels", by_size(most_probable)),
        chain_labels=per_unit("chain_labels", chain_labels, ("chain", "unit")),
        similarity=per_unit("similarity", similarity, ("unit", "other_unit")),
        expected_counts=xr.DataArray(expected, dims=job.counts.dims, coords=job.counts.coords, name="expected_counts"),
        draws=draws,
        clusters=on_bins(_clusters(posteriors, job.counts).assign(own_baseline=own_baseline), job.counts),
        units=units,
        diagnostics=diagnose(draws, labels, chain_labels, similarity, settings),
        settings=settings,
        background=label_background(job, description, labels),
    )


def assemblies_of(job: Job, results: Sequence[ChainResult]) -> np.ndarray:
    """The ``assembly`` column of the fine fit that these chains would give."""
    draws = _draws(results, _unplaced(job), job.counts["unit"].values)["labels"].values
    return _numbered(point_estimate(draws.reshape(-1, draws.shape[-1])))


def _numbered(labels: np.ndarray) -> np.ndarray:
    return np.where(np.bincount(labels)[labels] > 1, labels, -1)


def _unplaced(job: Job) -> np.ndarray:
    """A unit without a spike fits anywhere, and the prior alone would place it."""
    return np.logical_and(~(job.counts.values > 0).any(axis=1), not job.start.fixed)


def _by_unit(by_cluster: list, labels: np.ndarray) -> np.ndarray:
    """Values that are listed cluster by cluster, in the order of the units."""
    return np.concatenate(by_cluster, dtype=float)[np.argsort(np.argsort(labels, kind="stable"))]


def _draws(results: Sequence[ChainResult], unplaced: np.ndarray, ids: np.ndarray) -> xr.Dataset:
    n_draws = min(len(result.log_density) for result in results)  # they differ only after Ctrl-C
    labels = np.stack([result.labels[:n_draws] for result in results])
    for draw in labels.reshape(-1, len(ids)):
        draw[:] = set_apart(draw, unplaced)
    per_unit, per_draw = ("chain", "draw", "unit"), ("chain", "draw")
    return xr.Dataset(
        {
            "labels": (per_unit, labels),
            "n_clusters": (per_draw, labels.max(axis=2).astype(np.int64) + 1),
            "n_factors": (per_unit, np.stack([result.n_factors[:n_draws] for result in results])),
            "log_density": (per_draw, np.stack([result.log_density[:n_draws] for result in results])),
        },
        coords={"chain": np.arange(len(results)), "draw": np.arange(n_draws), "unit": ids},
    )


def _clusters(posteriors: list[ClusterPosterior], counts: xr.DataArray) -> xr.Dataset:
    n_factors = np.array([posterior.factors.shape[1] for posterior in posteriors])
    factors = np.full((len(posteriors), counts.sizes["time"], n_factors.max()), np.nan)
    for slot, posterior, n in zip(factors, posteriors, n_factors, strict=True):
        slot[:, :n] = posterior.factors
    curves = {
        name: (("cluster", "time"), np.array([getattr(posterior, name) for posterior in posteriors], float))
        for name in ("baseline", "baseline_low", "baseline_high")
    }
    return xr.Dataset(
        {
            **curves,
            "factors": (("cluster", "time", "factor"), factors),
            **_dynamics(posteriors, n_factors.max()),
            "n_factors": ("cluster", n_factors),
            "n_units": ("cluster", [len(posterior.offsets) for posterior in posteriors]),
        },
        coords={
            "cluster": np.arange(len(posteriors)),
            "factor": np.arange(n_factors.max()),
        },
    )


def _dynamics(posteriors: list[ClusterPosterior], n_factors: int) -> dict[str, tuple]:
    variables: dict[str, tuple] = {}
    if dynamics := [posterior.dynamics for posterior in posteriors if posterior.dynamics]:
        for name, values in zip(Dynamics._fields, zip(*dynamics, strict=True), strict=True):
            table = np.array([np.pad(own, (0, 1 + n_factors - len(own)), constant_values=np.nan) for own in values])
            variables[f"baseline_{name}"] = "cluster", table[:, 0]
            variables[f"factor_{name}"] = ("cluster", "factor"), table[:, 1:]
    return variables


def _units(
    posteriors: list[ClusterPosterior], counts: xr.DataArray, labels: np.ndarray, sure: np.ndarray
) -> pd.DataFrame:
    position = np.argsort(np.argsort(labels, kind="stable"))  # of each unit, when listed cluster by cluster
    loadings = [tuple(map(float, row)) for posterior in posteriors for row in posterior.loadings]
    has_regions = "region" in counts.coords and "time" not in counts["region"].dims
    regions = np.broadcast_to(counts["region"].values if has_regions else UNKNOWN_REGION, labels.shape)
    return pd.DataFrame(
        {
            "cluster": labels,
            "clustered": np.bincount(labels)[labels] > 1,
            "confidence": sure,
            "region": [UNKNOWN_REGION if pd.isna(region) else str(region) for region in regions],
            "offset": _by_unit([posterior.offsets for posterior in posteriors], labels),
            "loadings": [loadings[place] for place in position],
            "dispersion": _by_unit([posterior.dispersion for posterior in posteriors], labels),
        },
        index=pd.Index(counts["unit"].values, name="unit"),
    )
