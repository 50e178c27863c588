"""What the coordinates of some counts say: their timeline, their trials' columns and their source."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .timeline import Timeline
from .words import apart


def timeline_of(counts: xr.DataArray) -> Timeline:
    """From ``segment``, ``trial_time`` and ``time``, where the counts have them."""
    starts = np.arange(counts.sizes["time"]) == 0
    if "segment" in counts.coords:
        segment = pd.factorize(np.broadcast_to(counts["segment"].values, starts.shape))[0]
        starts[1:] = segment[1:] != segment[:-1]
    times = _numbers(counts, "time")
    if times is not None and len(np.unique(times[starts])) < starts.sum():  # every trial starts again from zero
        times = None
    return Timeline(starts, _aligned_places(counts, starts), times, counts.notnull().any("unit").values)


def trial_clock(counts: xr.DataArray, width: float) -> np.ndarray:
    """(place,) seconds within a trial, at the centres of bins of this width."""
    timeline, clock = timeline_of(counts), _numbers(counts, "trial_time")
    usual = 0 if clock is None else _usual(clock, timeline.first_bins)
    onset = width / 2 if clock is None else clock[usual]
    return np.round(onset + (np.arange(timeline.n_places) - timeline.place[usual]) * width, 9) + 0.0


def time_coordinates(counts: xr.DataArray) -> dict[Any, xr.Variable]:
    """The coordinates that have a value for each bin."""
    return {name: coord.variable for name, coord in counts.coords.items() if coord.dims == ("time",)}


def on_bins(result: xr.Dataset, counts: xr.DataArray) -> xr.Dataset:
    """A finished result with the counts' coordinates over time. One whose name the result uses gets a prefix."""
    columns = time_coordinates(counts)
    ours = {*result.variables, *result.dims} - {"time"}
    for name in [name for name in columns if name in ours]:
        columns[apart(name, {*ours, *columns}, "trial_")] = columns[name]
        del columns[name]
    return result.assign_coords(columns)


def other_source(counts: xr.DataArray, other: xr.DataArray) -> str:
    """What shows that equal ids need not be the same units in both. Empty if nothing does."""
    for key, noun in (("identifier", "recordings"), ("units_path", "Units tables")):
        names = [str(own.attrs[key]) for own in (counts, other) if key in own.attrs]
        if len(set(names)) > 1:
            return f"different {noun}, {names[0]!r} and {names[1]!r}"
    if all("n_spikes" in own.coords and own["n_spikes"].dims == ("unit",) for own in (counts, other)):
        mine, theirs = (dict(zip(c["unit"].values, c["n_spikes"].values, strict=True)) for c in (counts, other))
        differ = [mine[unit] != theirs[unit] for unit in mine if unit in theirs]
        if 2 * sum(differ) > len(differ):
            return "different sortings, since their units differ in their numbers of spikes"
    return ""


def _aligned_places(counts: xr.DataArray, starts: np.ndarray) -> np.ndarray | None:
    """A trial off the common grid, as after an overlap, takes the nearest places on it."""
    if (clock := _numbers(counts, "trial_time")) is None or not len(starts):
        return None
    steps, plain = np.diff(clock)[~starts[1:]], Timeline(starts)
    if not (width := np.median(steps) if len(steps) else counts.attrs.get("bin_size", 0)) > 0:
        return None
    shifts = np.round((clock[starts] - clock[_usual(clock, plain.first_bins)]) / width).astype(int)
    return plain.place + (shifts - shifts.min())[plain.segment]


def _usual(clock: np.ndarray, first_bins: np.ndarray) -> int:
    """The first bin of the trial whose onset is the median."""
    return int(first_bins[np.argsort(clock[first_bins])[len(first_bins) // 2]])


def _numbers(counts: xr.DataArray, name: str) -> np.ndarray | None:
    """A coordinate, if it has a finite number for each bin."""
    if name not in counts.coords or counts[name].dims != ("time",):
        return None
    values = counts[name].values
    return values.astype(float) if values.dtype.kind in "iuf" and np.isfinite(values).all() else None
