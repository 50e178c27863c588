"""Counts in which time comes first, as pynapple has them, told from counts over (unit, time)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from .reading import unit_table
from .series import is_pynapple

_STEP_TOLERANCE = 1e-3  # of a bin; pynapple rounds its times to nanoseconds
_TALLEST = 5  # rows for each column; even the largest recordings are fitted on more bins than this leaves
_MOST_ROWS_UNASKED = 100  # a smaller table is quickly fitted, and its result seen to be wrong


def unit_first(counts: Any) -> Any:
    """pynapple's counts turned over. Other counts come back as they are, unless their rows are plainly times."""
    if is_pynapple(counts):
        return _from_pynapple(counts)
    if isinstance(counts, pd.DataFrame) and _are_times(counts.index):
        raise InputError(
            "The rows of this table are times, and counts need a row for each unit. Give its transpose, table.T, or "
            "the pynapple object that it came from."
        )
    if isinstance(counts, np.ndarray | pd.DataFrame) and counts.ndim == 2:
        rows, columns = counts.shape
        if rows > max(_TALLEST * columns, _MOST_ROWS_UNASKED) and columns > 1:
            warnings.warn(
                f"These counts are taken as {rows:,} units in {columns} bins. If rows are bins, give the transpose.",
                stacklevel=2,
            )
    return counts


def _are_times(index: pd.Index) -> bool:
    if index.dtype.kind != "f" or len(index) < 3:
        return index.dtype.kind in "mM"
    steps = np.diff(index.to_numpy())
    even = np.isclose(steps, np.median(steps), rtol=_STEP_TOLERANCE).mean() > 0.5
    return bool(even and steps.min() > 0 and (index.to_numpy() % 1).any())


def _from_pynapple(frame: Any) -> xr.DataArray:
    """What ``TsGroup.count`` gives, with its unit ids, its clock, and a segment for each interval of its support."""
    kind = type(frame).__name__
    if kind == "TsGroup":
        raise InputError("A TsGroup holds spike times. Give its count(0.1), or use bin_spikes(load(group)).")
    if not hasattr(frame, "columns") or not hasattr(frame, "time_support") or not hasattr(frame, "t"):
        raise InputError(f"A pynapple {kind} is no table of counts. Give the TsdFrame that a TsGroup's count returns.")
    times = np.asarray(frame.t, float)
    interval = np.searchsorted(np.asarray(frame.time_support.start), times, "right")
    steps, within = np.diff(times), np.diff(interval) == 0
    if not within.any():
        raise InputError("These counts have one bin in each interval. Give count a bin size, as in group.count(0.1).")
    width = float(np.round(np.median(steps[within]), 9))
    breaks = ~within | (np.abs(steps - width) > _STEP_TOLERANCE * width)
    ids = np.asarray(frame.columns)
    coords: dict[str, Any] = {"unit": ids if ids.dtype.kind in "iu" else ids.astype(str), "time": times}
    coords["segment"] = ("time", np.cumsum(np.r_[0, breaks]))
    labels = {name: np.asarray(frame.get_info(name)) for name in getattr(frame, "metadata_columns", ())}
    coords["region"] = ("unit", unit_table(np.arange(len(ids)), labels)["region"].to_numpy().astype(str))
    return xr.DataArray(np.asarray(frame.values).T, dims=("unit", "time"), coords=coords, attrs={"bin_size": width})
