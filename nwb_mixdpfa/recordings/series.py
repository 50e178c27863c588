"""Time series, such as running speed, from the forms in which users have them and onto the bins of some counts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError

_LONGEST_GAP = 3  # sampling intervals or bins; a longer gap in a series is not bridged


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
