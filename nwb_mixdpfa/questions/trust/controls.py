"""Counts from which one kind of sharing has been taken, and the refits of them."""

from typing import Any

import numpy as np
import xarray as xr

from ...core.counts import timeline_of
from ...core.nulls import exchange, shift, turn
from ...core.result import Fit, is_fine
from ...fitting.effort import HALVES
from ...fitting.run import refit
from ...sampler.runner import generator
from ..activity.residuals import Trends, smooth

_CONTROL_DRAWS = 8  # in each of two chains: the fewest that leave out as much time as a whole fit does
_LEAST_RATE = 0.05  # of a unit's mean; keeps its slow rate positive
_SHIFTS = 99  # the real counts must beat them all, since they also chose the members
_SMOOTHING = 2.0  # bins


def exchange_trials(counts: xr.DataArray, seed: int, *, keep_drift: bool) -> xr.DataArray:
    """Give each unit its trials in an order of its own, which keeps its response to the trial."""
    rng, timeline = generator(seed, 4), timeline_of(counts)
    exchanged = np.array(counts.values, float)
    for row in exchanged:
        if (seen := ~np.isnan(row)).any():
            row[:] = row[exchange(timeline, rng, seen, keep_drift=keep_drift)]
    return counts.copy(data=exchanged)


def shift_units(counts: xr.DataArray, seed: int, *, keep_cosines: int = 0) -> xr.DataArray:
    """Shift each unit in time by its own random lag, so that it keeps its statistics but shares nothing.

    One lag per unit would leave regular trials in as a shared rhythm, so each segment is also turned by a lag of its
    own. With ``keep_cosines``, spikes are then dropped or added until the unit's drift is back where it was.
    """
    rng, timeline = generator(seed, 3), timeline_of(counts)
    basis = np.vstack([np.ones(len(timeline)), timeline.drift_basis(keep_cosines)]).T
    shifted = np.array(counts.values, float)
    for row in shifted:
        if not row[seen := ~np.isnan(row)].any():
            continue
        source = shift(timeline, rng.random(), rng.random(), seen)
        if timeline.n_segments > 1:
            source = source[turn(timeline, rng.random(timeline.n_segments), seen)]
        values = row[source[seen]]
        if keep_cosines:
            slow = (basis @ np.linalg.lstsq(basis[seen], row[seen], rcond=None)[0]).clip(
                min=_LEAST_RATE * values.mean()
            )
            here, there = slow[seen], slow[source[seen]]
            values = rng.binomial(values.astype(int), np.minimum(here / there, 1))
            values += rng.poisson(np.maximum(here - there, 0))
        row[seen] = values
    return counts.copy(data=shifted)


def share_more_than_drift(counts: xr.DataArray, rng: np.random.Generator) -> bool:
    """Whether units without their drift and mean response are more correlated than when each is shifted in time."""
    trends, seen = Trends(counts), np.isfinite(counts.values)
    left = smooth(trends.detrend(np.sqrt(counts.values)), trends.timeline, _SMOOTHING) * seen
    left /= np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-12)

    def dependence(rows: np.ndarray) -> float:
        return float(np.square(rows @ rows.T).sum())

    def shifted() -> np.ndarray:
        sources = [shift(trends.timeline, rng.random(), rng.random(), own) for own in seen]
        return np.take_along_axis(left, np.array(sources), axis=1)

    observed = dependence(left)
    return all(dependence(shifted()) < observed for _ in range(_SHIFTS))


def refit_freely(fit: Fit, counts: xr.DataArray, purpose: str, bins: slice = slice(None), **options: Any) -> Fit:
    """Refit with no hint of the partition. A fit that was given one had no search, so its lengths are not kept."""
    free: dict[str, Any] = {"labels": None}
    if isinstance(fit.settings.get("init"), list):
        free["init"] = None
    if fit.settings.get("labels") is not None:
        free |= {"warmup": None, "draws": None}
    return refit(fit, titled(fit, counts, purpose), bins, **free | options)


def effort_for_half(fit: Fit) -> dict[str, int]:
    """Options for the refit of half of the time. Half of the usual draws are one round of the default's design."""
    n_chains, n_draws = fit.draws["log_density"].shape
    plenty = fit.settings["method"] == "collapsed" and not is_fine(fit) and n_chains * n_draws >= HALVES
    return {"chains": -(-n_chains // 2)} if plenty else {}


def control_labels(
    fit: Fit, counts: xr.DataArray, purpose: str, bins: slice = slice(None), **options: Any
) -> np.ndarray:
    """What a free refit finds in a control. Few draws do for that: more would only join fewer units by chance."""
    if fit.settings["method"] == "collapsed" and not is_fine(fit):
        options |= {"chains": 2, "draws": min(_CONTROL_DRAWS, -(-fit.draws["log_density"].size // 2))}
    return refit_freely(fit, counts, purpose, bins, **options).labels.values


def titled(fit: Fit, counts: xr.DataArray, purpose: str) -> xr.DataArray:
    """The counts under the name that the progress of their refit is to show."""
    return counts.assign_attrs(epoch=f"{fit.counts.attrs.get('epoch', 'fit')}, {purpose}")
