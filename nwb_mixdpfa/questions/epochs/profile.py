"""Follow the populations of one fit through the epochs that it pooled."""

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.stats import f as fisher
from scipy.stats import t as student

from ...core.counts import timeline_of
from ...core.errors import InputError
from ...core.result import Fit, group_nouns
from ...core.timeline import BINS_IN_HALF
from ...fitting.nearest import observations_in
from ...fitting.pooling import pooled_epochs
from ...recordings.series import bin_width
from ...sampler.bands.held_out import (
    BLOCKS,
    Predictor,
    common_weights,
    dimensions_by_block,
    replicates,
    samples_of,
    standard_error,
)
from ...sampler.interface import Observations
from ..activity.members import check_fit, check_level, mean_counts, member_mean, population_rows
from ..corrections import holm
from ..provenance import signed

_DRIFTS = (
    0,
    *np.geomspace(0.003, 100, 10),
)  # a random walk's variance in one block, over that of the block's own noise
_PLAUSIBLE = 1.0  # nats below the likeliest drift


@signed
def epoch_profile(fit: Fit, *, level: float = 0.01) -> xr.Dataset:
    """Each population's rate, coherence and dimension in each epoch of a pooled fit, with tests between epochs.

    Coherence is the mean correlation of the members with their predictions from each other, in held-out time. Shared
    signals add to it, and it falls when units fire less. So each unit is thinned to its lowest rate before
    coherence and dimension are tested.

    The intervals describe an epoch as it was recorded. The tests also allow for drift, and so can find no difference
    between intervals that do not overlap.

    Args:
        fit: of several epochs, as ``fit({"pre": a, "drug": b})`` gives.
        level: for each of the three tests, the accepted chance that any population is falsely said to differ.

    Returns:
        Over (cluster, epoch): ``rate`` in Hz, ``coherence``, and ``dimension``, the participation ratio of what the
        members share, which is NaN without coherence. Each has a 95% interval, such as ``rate_low`` and ``rate_high``.
        By cluster: ``n_units``, and for each of the three a test, such as ``rate_p_value`` and ``rate_differs``. The
        dimension's interval takes its components as known, and its test leaves out epochs without coherence.

    Examples:
        >>> whole = mx.fit(counts, resolution="fine")
        >>> mx.epoch_profile(whole)["epoch"].values.tolist()
        ['rest_1', 'task_1']
    """
    check_fit(fit)
    check_level(level)
    bins, members, timeline = _bins_of_epochs(fit), population_rows(fit), timeline_of(fit.counts)
    epochs = [observations_in(fit, own) for own in bins.values()]
    clocks = [timeline.drift_clock[own] for own in bins.values()]
    populations, width = list(members.values()), bin_width(fit.counts)
    totals = [[_totals(own, rows) for own in epochs] for rows in populations]
    whole_counts, thinned = _predictors(epochs), _predictors(_thinned(epochs))
    figures = {
        "rate": [[_ratio(*map(replicates, own)) / width for own in row] for row in totals],
        "coherence": [[own.coherence(rows) for own in whole_counts] for rows in populations],
        "dimension": [[own.dimension(rows) for own in whole_counts] for rows in populations],
    }
    # In the tests every block counts alike, so that a few bursts cannot carry an epoch.
    by_block = {
        "rate": [[np.sqrt(_ratio(*own)) for own in row] for row in totals],
        "coherence": [[own.coherence_by_block(rows) for own in thinned] for rows in populations],
        "dimension": [dimensions_by_block(thinned, rows) for rows in populations],
    }

    result = xr.Dataset(
        {"n_units": ("cluster", np.array([len(rows) for rows in members.values()], int))},
        {"cluster": np.array(list(members), int), "epoch": list(bins)},
    )
    for name, rows in figures.items():
        table = np.reshape([[_interval(own) for own in row] for row in rows], (len(members), len(bins), 3))
        limits = {"rate": (0, None), "coherence": (0, 1), "dimension": (1, None)}[name]
        for suffix, values in zip(("", "_low", "_high"), np.moveaxis(table.clip(*limits), 2, 0), strict=True):
            result[name + suffix] = ("cluster", "epoch"), values
    for name, rows in by_block.items():
        p_values = holm(np.array([_p_differs(row, clocks) for row in rows]))
        result[f"{name}_p_value"], result[f"{name}_differs"] = ("cluster", p_values), ("cluster", p_values <= level)
    return result.assign_attrs(level=level, finding=_finding(result, group_nouns(fit)))


def _bins_of_epochs(fit: Fit) -> dict[str, np.ndarray]:
    observed = timeline_of(fit.counts).observed
    bins = {name: np.flatnonzero((fit.counts["epoch"].values == name) & observed) for name in pooled_epochs(fit.counts)}
    if len(bins) < 2:
        raise InputError(
            'A profile needs one fit of several epochs. Give their counts by name, as in fit({"pre": a, "drug": b}), '
            "or cluster with --pool."
        )
    for name, own in bins.items():
        if len(own) < 2 * BINS_IN_HALF:
            raise InputError(f"{name} has {len(own)} bins, and a profile needs {2 * BINS_IN_HALF}. Pool longer epochs.")
    return bins


def _thinned(epochs: list[Observations]) -> list[Observations]:
    """With spikes dropped at random, until each unit has the same rate in all epochs."""
    rng, rates = np.random.default_rng(0), np.array([mean_counts(own.counts) for own in epochs])
    thinned = []
    for own, share in zip(epochs, rates.min(axis=0) / rates, strict=True):
        kept = rng.binomial(np.nan_to_num(own.counts).astype(int), share[:, None])
        thinned.append(own._replace(counts=(kept + 0 * own.counts).astype(np.float32)))
    return thinned


def _totals(epoch: Observations, rows: np.ndarray) -> list[np.ndarray]:
    """By block, the sum of the members' mean count and the bins in which it is known."""
    blocks, mean = epoch.timeline.blocks(BLOCKS), member_mean(epoch.counts[rows].astype(float))
    return [np.bincount(blocks, part) for part in (np.nan_to_num(mean), np.isfinite(mean))]


def _ratio(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return sums / np.where(sizes > 0, sizes, np.nan)


def _predictors(epochs: list[Observations]) -> list[Predictor]:
    samples = [samples_of(own) for own in epochs]
    return [Predictor.of(own, common_weights(samples)) for own in samples]


def _interval(values: np.ndarray) -> tuple[float, float, float]:
    reach = student.ppf(0.975, len(values) - 2) * standard_error(values)
    return values[0], values[0] - reach, values[0] + reach


def _p_differs(figures: list[np.ndarray], clocks: list[np.ndarray]) -> float:
    """Whether a figure steps between epochs by more than the random walk that its blocks within them allow.

    ``figures`` has each epoch's value in each of its blocks. Of the plausible walks, the least favourable one counts.
    """
    known = [place for place, own in enumerate(figures) if np.isfinite(own).sum() > 3]
    blocks = [figures[place][np.isfinite(figures[place])] for place in known]
    noise = np.array([np.mean(np.diff(own) ** 2) for own in blocks])
    if len(known) < 2 or noise.max() < 1e-12:
        return 1.0
    sizes = [len(own) for own in blocks]
    times = np.concatenate(
        [np.quantile(clocks[k], (np.arange(n) + 0.5) / n) for k, n in zip(known, sizes, strict=True)]
    )
    step = np.median(np.abs(np.diff(times))) + 1e-12
    epoch, values = np.repeat(np.arange(len(known)), sizes), np.concatenate(blocks)
    design = np.column_stack([np.eye(len(known))[epoch], np.ones(len(values)), values])
    private, freedom = np.diag((noise / noise.mean()).clip(min=0.1)[epoch]), len(values) - len(known)
    fits = []
    for drift in _DRIFTS:
        root = np.linalg.cholesky(private + drift / step * np.minimum.outer(times, times))
        white = solve_triangular(root, design, lower=True)
        apart, together = (np.linalg.qr(own)[1] for own in (np.delete(white, -2, axis=1), white[:, -2:]))
        left, whole = apart[-1, -1] ** 2, together[-1, -1] ** 2
        likelihood = -np.log(np.abs([*root.diagonal(), *apart.diagonal()[:-1]])).sum() - freedom / 2 * np.log(left)
        fits.append(
            (likelihood, fisher.sf((whole - left) / (len(known) - 1) / (left / freedom), len(known) - 1, freedom))
        )
    return max(p_value for likelihood, p_value in fits if likelihood >= max(fits)[0] - _PLAUSIBLE)


def _finding(result: xr.Dataset, nouns: tuple[str, str]) -> str:
    sentences = []
    for name in ("rate", "coherence", "dimension"):
        own = result[name].isel(cluster=result[f"{name}_differs"].values).to_pandas()
        found = [f"{label} (lowest in {row.idxmin()}, highest in {row.idxmax()})" for label, row in own.iterrows()]
        if found:
            sentences.append(f"The {name} differs between epochs in {nouns[len(found) > 1]} {', '.join(found)}.")
    return " ".join(sentences) or f"No {nouns[0]} is shown to differ between the epochs beyond drift."
