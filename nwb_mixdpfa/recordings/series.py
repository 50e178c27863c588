"""What the readers of series and of counts share."""

from typing import Any

import numpy as np
import xarray as xr


def is_pynapple(value: Any) -> bool:
    """Whether this is one of pynapple's objects, without importing it."""
    return any(kind.__module__.partition(".")[0] == "pynapple" for kind in type(value).__mro__)


def bin_width(counts: xr.DataArray) -> float:
    """In seconds."""
    return float(counts.attrs.get("bin_size") or np.median(np.diff(counts["time"].values.astype(float))))
