"""Lists of time intervals, as (n, 2) arrays of start and stop in seconds."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

# Interval ends closer than this are the same moment: far below one sample, and far above rounding error.
TOLERANCE = 1e-8
_PARTING = 1.001e-6  # pynapple keeps intervals apart by ending each a microsecond early


def rounding(intervals: np.ndarray, bin_size: float) -> float:
    """How much storage may have taken from the length of an interval, which should not cost it its last bin."""
    largest = np.abs(intervals).max(initial=0)
    error = max(_PARTING, 4 * np.spacing(largest))  # which is larger on a clock that counts from 1970
    for ends in intervals.T:
        # Round numbers fit into single precision as well, and are exact.
        if (ends == ends.astype(np.float32)).all() and (ends % 2**-6).any():
            error = max(error, 2 * float(np.spacing(np.float32(largest))))
    return float(min(error, bin_size / 10))


def repair_intervals(starts: np.ndarray, stops: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    """A table's intervals row by row, NaN where a row is unusable, and what was done in words."""
    starts, stops = np.array(starts, float), np.array(stops, float)
    notes = []
    known = np.unique(starts[np.isfinite(starts)])
    open_ended = np.isfinite(starts) & np.isnan(stops)
    stops[open_ended] = np.append(known, np.nan)[np.searchsorted(known, starts[open_ended], "right")]
    if closed := int(np.isfinite(stops[open_ended]).sum()):
        notes.append(f"{closed} of {len(starts)} rows of {name!r} have no stop time. Each ends where the next starts.")
    known_ends = np.isfinite(starts) & np.isfinite(stops)
    backward = known_ends & (stops <= starts)
    for bad, fault in ((~known_ends, "no known start or stop"), (backward, "a stop time at or before the start")):
        if bad.any():
            notes.append(f"Left out {bad.sum()} of {len(starts)} rows of {name!r}, with {fault}.")
    return np.where((known_ends & ~backward)[:, None], np.column_stack([starts, stops]), np.nan), notes


def in_order(intervals: np.ndarray) -> np.ndarray:
    """The usable intervals, by start time."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    return intervals[np.argsort(intervals[:, 0], kind="stable")]


def union(intervals: np.ndarray) -> np.ndarray:
    """The same time as disjoint intervals in order, with those that touch joined."""
    starts, stops = in_order(np.asarray(intervals, float).reshape(-1, 2)).T
    if not len(starts):
        return np.empty((0, 2))
    reach = np.maximum.accumulate(stops)
    gap = starts[1:] > reach[:-1] + TOLERANCE
    return np.column_stack([starts[np.r_[True, gap]], reach[np.r_[gap, True]]])


def complement(intervals: np.ndarray) -> np.ndarray:
    """All the time outside the intervals."""
    return np.r_[-np.inf, union(intervals).ravel(), np.inf].reshape(-1, 2)


def overlapping(starts: np.ndarray, stops: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Which of the spans from starts to stops share some time with the intervals."""
    merged = union(intervals)
    following = np.searchsorted(merged[:, 1], starts + TOLERANCE, "right")
    return np.append(merged[:, 0], np.inf)[following] < stops - TOLERANCE


def shared_time(spans: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """How much of each finite span lies in the intervals."""
    merged = union(np.clip(intervals, spans.min(initial=np.inf), spans.max(initial=-np.inf))) if len(spans) else spans
    if not len(merged):
        return np.zeros(len(spans))
    elapsed = np.cumsum(np.column_stack([np.zeros(len(merged)), np.diff(merged)]))
    return np.diff(np.interp(spans, merged.ravel(), elapsed))[:, 0]


def number_epochs(tags: Iterable[str], intervals: np.ndarray) -> dict[str, np.ndarray]:
    """Name each usable interval for its tag, numbered from 1 in time order. A tag like "rest_2" is kept as it is."""
    rows = sorted((start, stop, tag) for tag, (start, stop) in zip(tags, intervals, strict=True) if stop > start)
    totals = Counter(tag for _, _, tag in rows)
    seen: Counter[str] = Counter()
    epochs = {}
    for start, stop, tag in rows:
        seen[tag] += 1
        numbered = re.fullmatch(r"(.+)_\d+", tag)
        ready = numbered and totals[tag] == 1 and numbered[1] not in totals
        epochs[tag if ready else f"{tag}_{seen[tag]}"] = np.array([[start, stop]])
    return epochs
