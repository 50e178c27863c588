"""Predict each unit from the others in new counts, and score that beside factor analysis and beside areas."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import xlogy

from ...core.counts import time_coordinates, timeline_of, trial_clock
from ...core.result import Fit, group_nouns
from ...core.session import UNKNOWN_REGION
from ...fitting.job import check_whole
from ...fitting.run import refit
from ...recordings.series import bin_width
from ...sampler.cores import using
from ...sampler.interface import Dynamics
from ...sampler.trial_average import mean_log_response
from ..provenance import signed
from .factor_analysis import predict_by_factors
from .members import check_fit, clusters_of, matching_counts
from .parameters import coupling_of, dynamics_of, follow
from .read_out import read_out
from .transform import given_covariates

FOLDS = 5  # the share of units hidden at once is near the Neural Latents Benchmark's quarter
_OWN_CHANGE = 0.5  # the standard deviation of a unit's own change in log rate between epochs
_DEPARTURE = 0.05  # of a read-out from the fitted model, in log rate for one standard deviation of a regressor
_MOST_DIRECTIONS = 36  # of all populations' activity, in a read-out; as many as factor analysis may have


def predict(fit: Fit, counts: xr.DataArray | ArrayLike, *, covariates: Any = None) -> xr.DataArray:
    """Each unit's expected counts in other time, from the other units alone.

    A fifth of the units are hidden at a time. The rest give the trajectories of the populations and the shared
    signals. A Poisson regression, learnt in the fitted counts, takes these to each hidden unit, so an unclustered unit
    is predicted too.

    Args:
        fit: one epoch's fit.
        counts: as for ``transform``. Use time that was not fitted, or the prediction is flattered.
        covariates: as for ``transform``.

    Examples:
        >>> mx.predict(fit, counts["task_1"]).shape
        (24, 500)
    """
    check_fit(fit)
    counts = matching_counts(fit, counts)
    with using(None):
        expected = _expected(fit, counts, given_covariates(fit, counts, covariates), _folds(fit))
    coords = {"unit": counts["unit"].values, **time_coordinates(counts)}
    return xr.DataArray(expected, coords, counts.dims, "expected_counts", counts.attrs)


@signed
def score(
    fit: Fit,
    counts: xr.DataArray | ArrayLike,
    *,
    covariates: Any = None,
    progress: bool = True,
    cores: int | None = None,
) -> pd.DataFrame:
    """How well ``predict`` does for each unit, beside two rivals with the same counts and the same hidden units.

    The rivals are factor analysis, with its dimension cross-validated, and the fit's own model with the areas in place
    of its populations. Bits per spike are the co-smoothing measure of the Neural Latents Benchmark: the gain in Poisson
    log likelihood over the unit's own mean in these counts. A unit whose rate has drifted can score below zero.

    Args:
        fit: one epoch's fit.
        counts: as for ``transform``, in time that was not fitted.
        covariates: as for ``transform``. Factor analysis gets none.
        progress: show the progress of fitting the areas.
        cores: the most cores to use; all by default.

    Returns:
        By unit: ``cluster``, ``clustered``, ``n_spikes``, ``bits_per_spike`` and ``r2``, the share of the counts'
        variance that is explained. The last two come again after ``factor_analysis_`` and ``area_``; the latter are
        NaN with fewer than two areas. ``attrs`` has the bits per spike over all units' spikes, and the ``finding``.

    Examples:
        >>> scores = mx.score(fit, counts["task_1"])
        >>> scores[["bits_per_spike", "factor_analysis_bits_per_spike", "area_bits_per_spike"]].shape
        (24, 3)
    """
    check_fit(fit)
    counts = matching_counts(fit, counts)
    given, folds, observed = given_covariates(fit, counts, covariates), _folds(fit), counts.values
    table = fit.units[["cluster", "clustered"]].assign(n_spikes=np.nansum(observed, axis=1).astype(int))
    areas, attrs = fit.units["region"].where(fit.units["region"] != UNKNOWN_REGION), {}
    by_area = refit(fit, fit.counts, labels=areas, progress=progress, cores=cores) if areas.nunique() > 1 else None
    with using(cores if cores is None else check_whole("cores", cores, 1)):
        by_factors, n_factors = predict_by_factors(fit.counts, observed, folds)
        predictions = {
            "": _expected(fit, counts, given, folds),
            "factor_analysis_": by_factors,
            "area_": _expected(by_area, counts, given, folds) if by_area else None,
        }
    for prefix, expected in predictions.items():
        bits, r2 = (np.nan, np.nan) if expected is None else goodness(observed, expected)
        table[f"{prefix}bits_per_spike"], table[f"{prefix}r2"] = bits, r2
        total = (table[f"{prefix}bits_per_spike"] * table["n_spikes"]).sum(min_count=1)
        attrs[f"{prefix}bits_per_spike"] = float(total / max(table["n_spikes"].sum(), 1))
    table.attrs = {**attrs, "n_factors": n_factors, "finding": _finding(fit, counts, attrs, n_factors)}
    return table


def goodness(observed: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's bits per spike and share of variance explained, against its own mean. NaN if it has no spike."""
    seen, counts = np.isfinite(observed), np.nan_to_num(observed)
    spikes = counts.sum(axis=1)
    mean = (spikes / seen.sum(axis=1).clip(min=1))[:, None]
    gain = (seen * (xlogy(counts, expected) - expected - xlogy(counts, mean) + mean)).sum(axis=1)
    errors, spread = ((seen * (counts - guess) ** 2).sum(axis=1) for guess in (expected, mean))
    return gain / np.log(2) / np.where(spikes > 0, spikes, np.nan), 1 - errors / np.where(spread > 0, spread, np.nan)


def _folds(fit: Fit) -> np.ndarray:
    """For each unit, when it is hidden. Each population's members are dealt round."""
    return np.argsort(np.argsort(fit.labels.values, kind="stable")) % FOLDS


def _expected(fit: Fit, counts: xr.DataArray, covariates: np.ndarray | None, folds: np.ndarray) -> np.ndarray:
    """Each fold's units are hidden in the fit's own counts too, where their read-outs are learnt."""
    dynamics, expected = dynamics_of(fit), np.empty(counts.shape)
    times = (fit.counts, None if covariates is None else given_covariates(fit, fit.counts, None)), (counts, covariates)
    known = [_known_log_rates(fit, *own) for own in times]
    by_cluster = [own.loadings * (len(own.rows) > 1) for own in clusters_of(fit)]
    loadings = block_diag(*by_cluster)[np.argsort(np.argsort(fit.labels.values, kind="stable"))]
    loadings = np.hstack([loadings, coupling_of(fit, covariates is None)])
    used = loadings.any(axis=0)
    loadings = loadings[:, used]
    for fold in np.unique(folds):
        hidden = folds == fold
        earlier, later = (_followed(fit, *own, dynamics, hidden) for own in times)
        scale = earlier.paths[used].std(axis=1)
        usual = earlier.levels.mean(axis=1, keepdims=True)
        paths = [own.paths[used] + _shared_change(own.levels - usual, loadings, scale) for own in (earlier, later)]
        mixing = np.linalg.svd(loadings * scale, full_matrices=False)[2][:_MOST_DIRECTIONS] / (scale + 1e-12)
        leading = [mixing @ own for own in paths]
        for row in np.flatnonzero(hidden):
            fitted = [loadings[row] @ own + given[row] for own, given in zip(paths, known, strict=True)]
            square = [(own - fitted[0].mean()) ** 2 for own in fitted]
            before, after = (np.vstack(own) for own in zip(fitted, square, leading, strict=True))
            expected[row] = read_out(fit.counts.values[row], before, after, _DEPARTURE, first_weight=1.0)
    return expected


class _Followed(NamedTuple):
    paths: np.ndarray  # (trajectory, time) of every cluster, and then the signals
    levels: np.ndarray  # (unit, time) offsets and drift; NaN for a unit that was not seen


def _followed(
    fit: Fit, counts: xr.DataArray, covariates: np.ndarray | None, dynamics: list[Dynamics], hidden: np.ndarray
) -> _Followed:
    shown = counts.copy(data=np.where(hidden[:, None], np.nan, counts.values))
    follower = follow(fit, shown, dynamics, covariates)
    paths = np.vstack([*(means for means, _ in follower.paths()), follower.signals])
    return _Followed(paths, np.where(np.isfinite(shown.values).any(axis=1)[:, None], follower.levels(), np.nan))


def _shared_change(changes: np.ndarray, loadings: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(trajectory, time) the part of the units' slow changes that is the trajectories', which the smoother centres."""
    shown = np.isfinite(changes[:, 0])
    weights = loadings[shown] * scale
    curvature = weights.T @ weights + _OWN_CHANGE**2 * np.eye(len(scale))
    return scale[:, None] * np.linalg.solve(curvature, weights.T @ changes[shown])


def _known_log_rates(fit: Fit, counts: xr.DataArray, covariates: np.ndarray | None) -> np.ndarray:
    known = np.zeros(counts.shape)
    if fit.background is not None:
        if covariates is not None:
            known += fit.background["covariate_weight"].values @ covariates.T
        if fit.background.attrs["trial_average"]:
            known += _fitted_response(fit, counts)
    return known


def _fitted_response(fit: Fit, counts: xr.DataArray) -> np.ndarray | float:
    """(unit, time) each unit's mean response in the fitted trials, at the same times in the new ones.

    A fitted trial gets the mean of others, or the read-out would trust the mean's noise.
    """
    fitted, new, width = timeline_of(fit.counts), timeline_of(counts), bin_width(fit.counts)
    if counts is fit.counts:
        turns = [fitted.segment % FOLDS == turn for turn in range(FOLDS)]
        return sum(own * mean_log_response(np.where(own, np.nan, counts.values), fitted) for own in turns)
    if new.n_segments == 1 and len(new) > fitted.n_places:  # no trial
        return 0.0
    places, bins = np.unique(fitted.place, return_index=True)
    known, wanted = trial_clock(fit.counts, width)[places], trial_clock(counts, width)[new.place]
    return np.array([np.interp(wanted, known, own) for own in mean_log_response(fit.counts.values, fitted)[:, bins]])


def _finding(fit: Fit, counts: xr.DataArray, bits: dict[str, float], n_factors: int) -> str:
    text = (
        f"The {group_nouns(fit)[1]} predict hidden units at {bits['bits_per_spike']:.3f} bits per spike, against "
        f"{bits['factor_analysis_bits_per_spike']:.3f} for factor analysis of dimension {n_factors}"
    )
    text += f" and {bits['area_bits_per_spike']:.3f} for areas." if np.isfinite(bits["area_bits_per_spike"]) else "."
    common, here, there = np.intersect1d(fit.counts["time"].values, counts["time"].values, return_indices=True)
    if len(common) and np.array_equal(fit.counts.values[:, here], counts.values[:, there], equal_nan=True):
        text += f" But {len(common) / counts.sizes['time']:.0%} of these bins were fitted, which flatters every model."
    return text
