"""Counts from which one kind of sharing has been taken, and how much of a population a refit of them finds again."""

from typing import Any

import numpy as np
import xarray as xr

from ...core.counts import timeline_of
from ...core.nulls import exchange
from ...core.result import Fit
from ...core.timeline import DRIFT_COSINES as DRIFT_COSINES
from ...fitting.run import refit
from ...sampler.runner import generator

_LEAST_RATE = 0.05  # of a unit's mean; keeps its slow rate positive


def exchange_trials(counts: xr.DataArray, seed: int, *, keep_drift: bool) -> xr.DataArray:
    """Give each unit its trials in an order of its own, which keeps its response to the trial."""
    rng, timeline = generator(seed, 4), timeline_of(counts)
    exchanged = np.array(counts.values, float)
    for row in exchanged:
        if (seen := ~np.isnan(row)).any():
            row[:] = row[exchange(timeline, rng, seen, keep_drift=keep_drift)]
    return counts.copy(data=exchanged)


def shift_units(counts: xr.DataArray, seed: int, *, keep_cosines: int = 0) -> xr.DataArray:
    """Roll each unit in time by its own random lag, so that it keeps its statistics but shares nothing.

    Missing bins stay where they are. One lag per unit would leave regular trials in as a shared rhythm, so where there
    are several segments, each unit is also rolled within each of them by a further lag. With ``keep_cosines``, spikes
    are then dropped or added until the unit's slowest changes are back where they were.
    """
    rng = generator(seed, 3)
    segment = timeline_of(counts).segment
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


# Until the report reads the timeline itself.
def in_trials(counts: xr.DataArray) -> bool:
    return timeline_of(counts).in_trials


def trials_of(counts: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    timeline = timeline_of(counts)
    return timeline.segment, timeline.place
