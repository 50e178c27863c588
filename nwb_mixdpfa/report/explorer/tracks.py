"""Rows of numbers over time, packed small enough for a page. ``templates/explorer.js`` unpacks them."""

import base64
import warnings
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...core.counts import timeline_of
from ...results.link import bin_width

MOST_VALUES = 30_000_000  # of each kind in a page, which a browser holds in 60 MB; beyond it, bins are merged
_MISSING = 2**16 - 1
_LEVELS = 1000  # between a curve's extremes, about the pixels of a tall screen
_GAP = 1e-3  # of a bin


class Clock(NamedTuple):
    """Where some bins lie on the page's axis."""

    left: np.ndarray
    width: float

    def runs(self) -> list[slice]:
        """The unbroken stretches."""
        breaks = np.flatnonzero(np.abs(np.diff(self.left) - self.width) > _GAP * self.width) + 1
        return list(map(slice, [0, *breaks], [*breaks, len(self.left)]))

    def span(self, bins: slice) -> list[float]:
        return [float(self.left[bins][0]), float(self.left[bins][-1] + self.width)]


def is_on_clock(counts: xr.DataArray) -> bool:
    """Whether each bin has its own time in seconds."""
    times = counts["time"].values
    return (
        bool(bin_width(counts)) and np.array_equal(timeline_of(counts).times, times) and len(set(times)) == len(times)
    )


def clocks(epochs: Sequence[xr.DataArray]) -> tuple[list[Clock], str]:
    """Each epoch's clock, and the axis label. Epochs are laid end to end unless all are on the recording's clock."""
    widths = [bin_width(counts) or 0.0 for counts in epochs]
    if all(map(is_on_clock, epochs)):
        return [Clock(own["time"].values - w / 2, w) for own, w in zip(epochs, widths, strict=True)], "time (s)"
    found, start = [], 0.0
    for counts, width in zip(epochs, widths if all(widths) else [1.0] * len(epochs), strict=True):
        found.append(Clock(start + width * np.arange(counts.sizes["time"]), width))
        start += width * counts.sizes["time"]
    return found, "time, with segments end to end (s)" if all(widths) else "bin"


def track(values: np.ndarray, clock: Clock, merged: int = 1, *, step: float | None = None) -> dict[str, Any]:
    """(row, bin) values, as the means of ``merged`` bins. ``step`` is that between the values that a bin can have."""
    runs, parts = [], []
    for bins in clock.runs():
        part = np.asarray(values[:, bins], np.float32)
        if merged > 1:
            part = np.pad(part, ((0, 0), (0, -part.shape[1] % merged)), constant_values=np.nan)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # what was not observed has no mean
                part = np.nanmean(part.reshape(len(part), part.shape[1] // merged, merged), axis=2)
        runs.append([*clock.span(bins), part.shape[1]])
        parts.append(part)
    return {"runs": runs, "width": clock.width * merged, **packed(np.hstack(parts), step and step / merged)}


def packed(values: np.ndarray, step: float | None = None) -> dict[str, Any]:
    """(row, column) values as deflated 16-bit codes, each of which stands for its row's ``low + code * step``."""
    seen = np.isfinite(values)
    low = np.where(seen.any(axis=1), values.min(axis=1, where=seen, initial=np.inf), 0).astype(float)
    spread = values.max(axis=1, where=seen, initial=-np.inf).clip(min=low) - low
    steps = np.maximum(spread / (_MISSING - 1), step) if step else np.where(spread > 0, spread / _LEVELS, 1.0)
    codes = np.where(seen, np.rint((values - low[:, None]) / steps[:, None]), _MISSING).astype("<u2", order="C")
    planes = codes.view(np.uint8).reshape(-1, 2).T  # the low bytes and then the high ones, which deflate far better
    data = base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()
    return {"columns": values.shape[1], "low": low.tolist(), "step": steps.tolist(), "packed": data}
