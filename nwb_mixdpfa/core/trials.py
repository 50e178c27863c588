"""Intervals that remember the rows they came from, and windows around events."""

from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError
from .seconds import as_seconds
from .selection import suggest

SEVERAL_VALUES = "several_values"  # among a table's attrs: the columns left out for having several numbers in a row
_LEAST_HIGH_CODE = 99
_MOST_SET_DELAYS = 4
_LEAST_ADVANCE = 0.2  # of the span of the trials' starts; times on the recording's clock cover about all of it
_FARTHEST_EVENT = 3  # usual intervals between trials; an event further from its trial's start is on another clock


class Trials(np.ndarray):
    """An (n, 2) array of starts and stops that keeps each row's columns, and the zero of its clock.

    ``rows`` is indexed by (start, stop, zero), so a selection of the array still finds its own rows.
    """

    rows: pd.DataFrame | None = None

    @classmethod
    def of(cls, spans: np.ndarray, rows: pd.DataFrame, zero: np.ndarray | None = None) -> "Trials":
        trials = np.array(spans, float).view(cls)
        index = pd.MultiIndex.from_arrays([*spans.T, spans[:, 0] if zero is None else zero])
        trials.rows = rows.set_axis(index)
        return trials

    def __array_finalize__(self, source: Any) -> None:
        self.rows = getattr(source, "rows", None)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from the times is a plain number or array."""
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (np.asarray(self), self.rows)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _rebuilt(spans: np.ndarray, rows: pd.DataFrame | None) -> Trials:
    trials = spans.view(Trials)
    trials.rows = rows
    return trials


def rows_of(spans: np.ndarray) -> pd.DataFrame | None:
    """The row of each interval, in time order. None for plain intervals, and for trials whose times were changed."""
    rows = getattr(spans, "rows", None)
    if rows is None:
        return None
    wanted = pd.MultiIndex.from_arrays(np.asarray(spans).T)
    known = rows.index.droplevel(2)
    if not wanted.isin(known).all():
        return None
    rows = rows[known.isin(wanted)]
    return rows.iloc[np.argsort(rows.index.get_level_values(0), kind="stable")]


def event_times(
    rows: pd.DataFrame, own: np.ndarray, table: str, align: str, relative: bool
) -> tuple[np.ndarray, list[str]]:
    """A column of times on the recording's clock, and what is doubtful about it. ``own`` has the rows' own ends."""
    numeric = rows.select_dtypes("number").columns
    if align in rows.attrs.get(SEVERAL_VALUES, ()):
        raise InputError(
            f"Some rows of {table!r} have several times in {align!r}, and a window needs one. Align to another column, "
            "or give a table with the time that you mean (--trials-file, trials_file=)."
        )
    if align not in numeric:
        raise InputError(f"The table {table!r} has no column of times {align!r}. {suggest(align, numeric)}")
    events, starts = rows[align].to_numpy(float), rows["start_time"].to_numpy(float)
    codes = _codes_for_none(events, np.zeros(len(rows)) if relative else starts, relative)
    events = np.where(np.isin(events, codes), np.nan, events)
    known = np.isfinite(events) & np.isfinite(starts)
    if known.sum() > 2:
        advances = np.ptp(events[known]) >= _LEAST_ADVANCE * np.ptp(starts[known])
        usual = max(np.median(np.diff(np.sort(starts[known]))), np.nan_to_num(own[known, 1] - own[known, 0]).max())
        from_start, as_given = (np.median(np.abs(x[known])) / _FARTHEST_EVENT for x in (events - starts, events))
        if not relative and (not advances or as_given <= usual < from_start):
            if events[known].max() <= 0 and not np.ptp(events[known]):
                raise InputError(
                    f"{align!r} is {events[known][0]:g} in every row of {table!r}, so no trial seems to have that "
                    "event. Align to another column, or give --relative (relative=True) if it is a time."
                )
            raise InputError(
                f"The times in {align!r} do not advance with the trials, so they seem to count from each trial's "
                "start. If they do, add --relative (relative=True)."
            )
        if relative and advances and from_start < as_given:
            raise InputError(
                f"The times in {align!r} advance with the trials, so they are on the recording's clock. "
                "Leave out --relative (relative=True)."
            )
        if (as_given if relative else from_start) > usual:
            raise InputError(
                f"The times in {align!r} lie far outside their trials. Give them in seconds, on the recording's clock "
                "or from each trial's start."
            )
    events = events + starts if relative else events
    missing = int((~np.isfinite(events)).sum())
    meaning = f", where {' or '.join(f'{code:g}' for code in codes)} is taken to mean none" if codes else ""
    return events, [
        f"Left out {missing} of {len(rows)} rows of {table!r}, with no {align}{meaning}."
    ] if missing else []


def _codes_for_none(events: np.ndarray, starts: np.ndarray, relative: bool) -> list[float]:
    """The whole numbers, such as −1, 0 or 9999, that a column has in the rows where its event did not happen."""
    known = np.isfinite(events) & np.isfinite(starts)
    events, delays = events[known], (events - starts)[known]
    codes = []
    for code in sorted({events.min(initial=0), 0.0, events.max(initial=0)}):
        own, rest = delays[events == code], delays[(events > 0) & (events != code)]
        if code % 1 or not len(own) or not len(rest):
            continue
        if code > 0:
            is_code = code >= _LEAST_HIGH_CODE and own.max() > rest.max() + _FARTHEST_EVENT * np.abs(rest).max()
        elif code == 0 and relative:  # an event can come at once, but measured delays do not pile up there
            is_measured = len(np.unique(rest)) > max(len(rest) / 2, _MOST_SET_DELAYS)
            is_code = is_measured and (len(own) > 1 or rest.min() > 2 * np.ptp(rest) / np.sqrt(len(rest)))
        else:
            is_code = own.min() < min(0, rest.min()) and (code == 0 or (events[events < 0] == code).all())
        if is_code:
            codes.append(float(code))
    return codes


def overrun(rows: pd.DataFrame, own: np.ndarray, table: str) -> list[str]:
    """A warning if rows that were ended at the next start have events after it, and so hold another trial's spikes."""
    guessed = rows["stop_time"].isna().to_numpy() & np.isfinite(own[:, 1])
    lengths = (own[:, 1] - own[:, 0])[guessed]
    for name, column in (
        rows.select_dtypes("floating").drop(columns=["start_time", "stop_time"], errors="ignore").items()
    ):
        events = column.to_numpy(float)[guessed]
        late = (events > lengths) & (events < _FARTHEST_EVENT * lengths)
        if str(name).endswith("_time") and late.sum() > len(rows) / 2:
            return [
                f"Counted from its row's start, {name} falls after the next row of {table!r} has started, so these "
                f"intervals may hold another trial's response. To compare conditions, add --align {name} --relative "
                "--around FROM TO (align=, relative=True, window=)."
            ]
    return []


def check_window(window: Any) -> np.ndarray:
    """A start and a stop in seconds from an event."""
    try:
        ends = as_seconds(window)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"The window {window!r} must be a start and a later stop in seconds, such as (-0.5, 1.0).")
    return ends
