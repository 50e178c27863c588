"""Counts from which one kind of sharing has been taken, and how much of a population a refit of them finds again."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError
from ...core.limits import check_limit
from ...core.result import Fit
from ...fitting.job import segment_starts
from ...fitting.run import refit
from ...sampler.runner import generator

FEWEST_TRIALS = 10  # with fewer segments there are too few ways to exchange them
DRIFT_COSINES = 4  # up to two swings in an epoch count as drift; more would take in slow populations
_STRETCHES = 10  # trials are exchanged within a tenth of the epoch, over which drift changes little
_FEWEST_NEIGHBOURS = 5  # two units are given the same trial once in so many times
_MOST_LAGS = 500  # to either side; the cost grows in proportion
_LEAST_RATE = 0.05  # of a unit's mean; keeps its slow rate positive


def trials_of(counts: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, the number of its segment and its place within it, counted alike from any aligning event."""
    starts = segment_starts(counts)
    trial = np.cumsum(starts) - 1
    place = np.arange(len(trial)) - np.flatnonzero(starts)[trial]
    if "trial_time" in counts.coords and counts["trial_time"].dims == ("time",) and place.any():
        clock = counts["trial_time"].values
        if np.isfinite(clock).all() and (step := np.median(np.diff(clock)[place[1:] > 0])) > 0:
            place += np.round((clock[starts] - clock.min()) / step).astype(int)[trial]
    return trial, place


def in_trials(counts: xr.DataArray) -> bool:
    """Whether the counts have enough segments to be treated as trials."""
    return bool(segment_starts(counts).sum() >= FEWEST_TRIALS)


def lag_reach(max_lag: float, width: float, segment: np.ndarray) -> int:
    """The bins to search on either side: no more than half of the segment in which a typical bin lies."""
    if not isinstance(max_lag, Real) or not 0 <= float(max_lag) < np.inf:
        raise InputError(f"max_lag is {max_lag!r}. Give a number of seconds, 0 or more.")
    reach = int(min(float(max_lag) / width + 1e-6, np.median(np.bincount(segment)[segment]) / 2))
    check_limit(reach, _MOST_LAGS, "bins in max_lag", "Give max_lag in seconds, or fit wider bins.")
    return reach


def neighbours(n_trials: int) -> int:
    """Among how many consecutive trials an exchange keeps the drift."""
    return max(n_trials // _STRETCHES, _FEWEST_NEIGHBOURS)


def exchange(trial: np.ndarray, place: np.ndarray, among: int, rng: np.random.Generator) -> np.ndarray:
    """For each bin, the bin at the same place of another trial, drawn from stretches of ``among`` trials.

    Trials of one length are exchanged whole. Past the end of a short one, the longer ones are exchanged alone.
    """
    n_trials = trial.max() + 1
    stretch = (trial + rng.integers(among)) // among if among < n_trials else 0 * trial
    source = np.empty(len(trial), int)
    source[np.lexsort((trial, place, stretch))] = np.lexsort((rng.permutation(n_trials)[trial], place, stretch))
    return source


def exchange_trials(counts: xr.DataArray, seed: int, *, keep_drift: bool) -> xr.DataArray:
    """Give each unit its trials in an order of its own, which keeps its response to the trial."""
    rng, (trial, place) = generator(seed, 4), trials_of(counts)
    among = neighbours(trial[-1] + 1) if keep_drift else trial[-1] + 1
    exchanged = np.array(counts.values, float)
    for row in exchanged:
        if len(seen := np.flatnonzero(~np.isnan(row))):
            row[seen] = row[seen][exchange(trial[seen], place[seen], among, rng)]
    return counts.copy(data=exchanged)


def shift_units(counts: xr.DataArray, seed: int, *, keep_cosines: int = 0) -> xr.DataArray:
    """Roll each unit in time by its own random lag, so that it keeps its statistics but shares nothing.

    Missing bins stay where they are. One lag per unit would leave regular trials in as a shared rhythm, so where there
    are several segments, each unit is also rolled within each of them by a further lag. With ``keep_cosines``, spikes
    are then dropped or added until the unit's slowest changes are back where they were.
    """
    rng = generator(seed, 3)
    segment = trials_of(counts)[0]
    shifted = np.array(counts.values, float)
    for row in shifted:
        seen = np.flatnonzero(~np.isnan(row))
        if not len(seen):
            continue
        source = np.roll(np.arange(len(seen)), rng.integers(len(seen)))
        if segment[-1]:
            _, first, own, size = np.unique(segment[seen], return_index=True, return_inverse=True, return_counts=True)
            source = source[first[own] + (np.arange(len(seen)) + rng.integers(size)[own]) % size[own]]
        values = row[seen][source]
        if keep_cosines and values.any():
            slow = _slow_rate(row[seen], keep_cosines)
            kept = rng.binomial(values.astype(int), np.minimum(slow / slow[source], 1))
            values = kept + rng.poisson(np.maximum(slow - slow[source], 0))
        row[seen] = values
    return counts.copy(data=shifted)


def _slow_rate(values: np.ndarray, n_cosines: int) -> np.ndarray:
    waves = np.cos(np.pi * np.outer((np.arange(len(values)) + 0.5) / len(values), np.arange(n_cosines + 1)))
    return np.maximum(waves @ np.linalg.lstsq(waves, values, rcond=None)[0], _LEAST_RATE * values.mean())


def populations_of(fit: Fit) -> dict[int, np.ndarray]:
    """By label, the mask of each population's members."""
    labels = fit.labels.values
    return {int(label): labels == label for label in np.flatnonzero(np.bincount(labels) > 1)}


def best_match(members: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
    """The Jaccard overlap of some units with the population of a partition that is most like them, and its mask."""
    sizes = np.bincount(labels)
    common = np.bincount(labels[members], minlength=len(sizes))
    overlaps = (common > 1) * common / (members.sum() + sizes - common)  # one unit in common is no match
    return float(overlaps.max()), (labels == overlaps.argmax()) & overlaps.any()


def refit_freely(fit: Fit, counts: xr.DataArray, purpose: str, bins: slice = slice(None), **options: Any) -> Fit:
    """Refit with no hint of the partition. A fit that was given one had no search, so its lengths are not kept."""
    free: dict[str, Any] = {"labels": None}
    if isinstance(fit.settings.get("init"), list):
        free["init"] = None
    if fit.settings.get("labels") is not None:
        free |= {"warmup": None, "draws": None}
    return refit(fit, titled(fit, counts, purpose), bins, **free, **options)


def titled(fit: Fit, counts: xr.DataArray, purpose: str) -> xr.DataArray:
    """The counts under the name that the progress of their refit is to show."""
    return counts.assign_attrs(epoch=f"{fit.counts.attrs.get('epoch', 'fit')}, {purpose}")
