"""Time series, such as running speed, from the forms in which users have them and onto the bins of some counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError

_LONGEST_GAP = 3  # sampling intervals or bins; a longer gap in a series is not bridged
_UNEVEN = 0.5  # spread of the intervals over their mean, from which a series of ones marks events


def is_pynapple(value: Any) -> bool:
    """Whether this is one of pynapple's objects, without importing it."""
    return any(kind.__module__.partition(".")[0] == "pynapple" for kind in type(value).__mro__)


def as_table(series: Any, unnamed: str = "series") -> pd.DataFrame:
    """A column for each channel, indexed by seconds."""
    name = getattr(series, "name", None) or unnamed
    if is_pynapple(series) and hasattr(series, "as_dataframe"):
        series = series.as_dataframe()
    elif is_pynapple(series) and hasattr(series, "as_series") and hasattr(series, "values"):
        series = series.as_series()
    if isinstance(series, xr.DataArray) and "time" in series.indexes and series.ndim <= 2:
        self_named = "covariate" in series.indexes
        series = series.transpose("time", ...).to_pandas()
        if isinstance(series, pd.DataFrame) and not self_named:
            series = series.rename(columns=lambda channel: f"{name}[{channel}]")
    table = series.to_frame(name) if isinstance(series, pd.Series) else series
    if not isinstance(table, pd.DataFrame) or table.index.dtype.kind not in "iuf":
        raise InputError("The series must be indexed by seconds: give pandas.Series(values, index=times).")
    for column, values in table.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"The series {column} does not hold numbers. Give a numeric series.")
    return table


def finite_samples(values: pd.Series) -> pd.Series:
    """The finite samples of one channel, in time order."""
    values = values.astype(float)
    return values[np.isfinite(values.to_numpy()) & np.isfinite(values.index.to_numpy(float))].sort_index()


def split_channels(series: Any) -> dict[str, pd.Series]:
    """The finite samples of each channel that has any, by name."""
    found = {str(column): finite_samples(values) for column, values in as_table(series).items()}
    if not any(map(len, found.values())):
        raise InputError("The series has no finite value. Choose another.")
    return {name: values for name, values in found.items() if len(values)}


def as_events(series: Any) -> dict[str, pd.Series] | None:
    """Times of events by name, each as a series of ones. None if these are samples of a variable."""
    if isinstance(series, Mapping) and series:
        return {str(name): _event_times(str(name), times) for name, times in series.items()}
    if isinstance(series, np.ndarray | list | tuple | pd.Index) or (
        is_pynapple(series) and type(series).__name__ == "Ts"
    ):
        return {"events": _event_times("events", series)}
    channels = split_channels(series)
    for values in channels.values():
        steps = np.diff(values.index.to_numpy(float))
        if not len(steps) or (values != 1).any() or steps.std() <= _UNEVEN * steps.mean():
            return None
    return channels


def _event_times(name: str, given: Any) -> pd.Series:
    try:
        times = np.asarray(given.t if is_pynapple(given) else given, float)
    except (TypeError, ValueError):
        times = np.empty((0, 0))
    sampled = isinstance(given, pd.Series) and given.index.dtype.kind == "f"
    if sampled or times.ndim != 1 or not len(times := times[np.isfinite(times)]) or (np.diff(times) < 0).any():
        raise InputError(
            f"The {name} are not a list of rising times. Give events in seconds, in order. A variable must be indexed "
            "by seconds: give pandas.Series(values, index=times)."
        )
    return pd.Series(1.0, times)


def count_events(events: pd.Series, counts: xr.DataArray) -> np.ndarray:
    """The number of sorted events in each of the counts' bins."""
    centres, width, times = counts["time"].values.astype(float), bin_width(counts), events.index.to_numpy(float)
    # An event on an edge belongs to the later bin, whichever way the edge was rounded.
    start, stop = (np.searchsorted(times, centres + width * (side - 1e-7)) for side in (-0.5, 0.5))
    return (stop - start).astype(float)


def bin_width(counts: xr.DataArray) -> float:
    """In seconds."""
    return float(counts.attrs.get("bin_size") or np.median(np.diff(counts["time"].values.astype(float))))


def bin_series(series: pd.Series, counts: xr.DataArray) -> np.ndarray:
    """A sorted series on the counts' bins: the mean of each bin's samples, interpolated where sampling is coarser."""
    centres, width = counts["time"].values.astype(float), bin_width(counts)
    times, values = series.index.to_numpy(float), series.to_numpy(float)
    start, stop = np.searchsorted(times, centres - width / 2), np.searchsorted(times, centres + width / 2)
    binned = np.interp(centres, times, values, left=np.nan, right=np.nan)
    if len(times) > 1:
        after = np.searchsorted(times, centres).clip(1, len(times) - 1)
        binned[times[after] - times[after - 1] > _LONGEST_GAP * max(width, np.median(np.diff(times)))] = np.nan
    for index in np.flatnonzero(stop > start):
        binned[index] = values[start[index] : stop[index]].mean()
    return binned
