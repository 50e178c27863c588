"""What is put right in one unit's spike times, and what cannot be."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .errors import InputError

# 30,000 years. A negative sample number that is stored without a sign lies beyond it.
_LATEST_TIME = 1e12


def tidy(times: np.ndarray, unit_id: Any, note: Callable[[str, str], None]) -> np.ndarray:
    """The times in order and without placeholders. ``note`` is told each fault and its repair."""
    times = np.asarray(times, float)
    if not len(times) or (times[0] >= 0 and times[-1] < _LATEST_TIME and (times[1:] > times[:-1]).all()):
        return times
    if not (finite := np.isfinite(times)).all():
        note("NaN or infinite", "They are left out.")
        times = times[finite]
    if len(negative := times[times < 0]):
        if (negative == -1).all():
            note("the placeholder -1", "They are left out.")
            times = times[times >= 0]
        else:
            note("negative", "They are kept, as times before the clock's zero.")
    _check_wrapping(times, unit_id)
    if (times[1:] < times[:-1]).any():
        note("out of order", "They are sorted.")
        times = np.sort(times)
    if (times[1:] == times[:-1]).any():
        note("repeated", "Each is counted. If the sorter wrote spikes twice, remove them at the source.")
    return times


def _check_wrapping(times: np.ndarray, unit_id: Any) -> None:
    """Refuse a step back to times that lie far below all those before it: sorting would leave hours of silence."""
    fault = f"reach {np.abs(times).max():.3g} s" if np.abs(times).max(initial=0) >= _LATEST_TIME else ""
    if not fault and len(times) >= 20 and (steps := np.diff(times)).min() < -1000:
        last = int(steps.argmin())
        early, late = times[: last + 1], times[last + 1 :]
        if early.min() - late.max() > max(1000, 0.5 * (np.ptp(early) + np.ptp(late))):
            fault = f"fall from {early[-1]:,.0f} to {late[0]:,.0f} s"
    if fault:
        raise InputError(
            f"The spike times of unit {unit_id} {fault}, as when an integer wraps around. "
            "Export the sample numbers again as signed 64-bit integers."
        )
