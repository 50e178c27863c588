"""Times that carry their unit, as plain seconds."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def as_seconds(times: Any) -> np.ndarray:
    """Numbers, time differences or quantities of Neo, Pint and Astropy, alone or nested.

    A plain conversion would drop the unit. Raises ``TypeError`` or ``ValueError`` for what is no time.
    """
    if isinstance(times, pd.DataFrame):
        return np.column_stack([as_seconds(column) for _, column in times.items()])
    if hasattr(times, "dimensionality") and hasattr(times, "simplified"):  # Neo's
        return np.asarray(times.magnitude, float) * float(times.units.rescale("s").magnitude)
    if hasattr(times, "to") and (hasattr(times, "units") or hasattr(times, "unit")):
        converted = times.to("s")
        return np.asarray(getattr(converted, "magnitude", converted), float)
    if isinstance(times, timedelta):
        return np.asarray(times.total_seconds())
    if isinstance(times, list | tuple) and not set(map(type, times)) <= {int, float, np.float64, np.int64}:
        return np.array([as_seconds(item) for item in times], float)
    array = np.ma.filled(times.astype(float), np.nan) if np.ma.isMaskedArray(times) else np.asarray(times)
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind == "M":
        raise TypeError("dates are not on the recording's clock")
    if array.dtype == object and array.ndim:
        return as_seconds(array.tolist())
    return array.astype(float)


def intervals_of(given: Any) -> np.ndarray | None:
    """The (n, 2) starts and stops of a pynapple ``IntervalSet`` or a Neo ``Epoch``. None for anything else."""
    if isinstance(given, pd.DataFrame | pd.Series | xr.DataArray):  # whose labels pass for attributes
        return None
    if hasattr(given, "times") and hasattr(given, "durations"):
        starts = as_seconds(given.times).ravel()
        return np.column_stack([starts, starts + as_seconds(given.durations).ravel()])
    if hasattr(given, "start") and hasattr(given, "end") and not hasattr(given, "time_support"):  # as a series has
        return np.column_stack([as_seconds(given.start), as_seconds(given.end)])
    return None
