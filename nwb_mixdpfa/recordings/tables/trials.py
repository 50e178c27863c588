"""Trials from a user's own table."""

import re
from collections import ChainMap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.selection import some
from ...core.session import Session
from ..reading import simplify
from .cells import Table, as_text, case_clashes, is_missing, parse_numbers, read_table, readings
from .epochs import check_no_total, check_one_recording, read_spans, time_columns
from .recordings import own_rows
from .times import HEADER_UNITS, TimeColumn, read_times, unit_columns, unit_word

_EVENT = re.compile(rf"(.*(?:^|_)(?:times?|onsets?|start))(?:_(?:in_)?({HEADER_UNITS}))?")
_WITH_UNIT = re.compile(rf"\s*[(\[](?:in )?({HEADER_UNITS})[)\]]$", re.I)


def add_trials(session: Session, path: Path) -> Session:
    """The session with the table as its ``trials``."""
    table = read_table(path, _is_header, "a column such as start or stimulus_onset, with times in seconds")
    columns = time_columns(_plain_header(table.header))
    events = [event for event in _events(table.header) if event.place not in {column.place for column in columns}]
    if table.rows and all(unit_word(table.rows[0][column.place]) for column in columns or events[:1]):
        columns, events = (
            [column._replace(unit=unit_word(table.rows[0][column.place]) or column.unit) for column in group]
            for group in (columns, events)
        )
        table = table._replace(rows=table.rows[1:], lines=table.lines[1:])
    if not table.rows:
        raise InputError(f"{path} has no rows. Add one for each trial.")
    table = own_rows(table, session)
    taken = {column.place for column in columns}
    units_at = unit_columns(table, taken)
    starts = [column for column in columns if column.role == "start"] or events[:1]
    if {column.role for column in columns} > {"start"}:
        spans = read_spans(table, columns, units_at, [])
    elif len(starts) > 1:
        raise InputError(f"{path} has several columns for the start: {some(table.header[c.place] for c in starts)}.")
    else:
        spans = np.column_stack([*read_times(table, starts, units_at, []), np.full(len(table.rows), np.nan)])
        check_no_total(table, spans[:, 0])
    check_one_recording(table, np.fmax(spans, spans[:, :1]), None)

    values: dict[str, Any] = {"start_time": spans[:, 0], "stop_time": spans[:, 1]}
    timed = {event.place: event for event in events}
    for index, title in enumerate(table.header):
        if index in taken or index in units_at or not title:
            continue
        cells = [cell for cell in table.column(index) if not is_missing(cell)]
        is_time = index in timed and any(re.search(r"\d", str(cell)) for cell in cells)
        name = _WITH_UNIT.sub("", title) if is_time else title
        if name in values:
            raise InputError(f"{path} has two columns called {name!r}. Rename one.")
        values[name] = _times(table, timed[index], starts[0], units_at) if is_time else _labels(table, index)
    # The same row twice is one trial, but two trials cannot start at once.
    rows = pd.DataFrame(values).drop_duplicates()
    if len(twice := rows.index[rows["start_time"].duplicated()]):
        raise InputError(f"{table.place(twice[0])} starts when another trial does. Keep one row for each trial.")
    rows = rows.sort_values("start_time", kind="stable", ignore_index=True).rename_axis("id")
    notes = list(table.notes)
    if len(rows) < len(spans):
        notes.append(f"{len(spans) - len(rows)} rows of {path} repeat another, and are left out.")
    if "trials" in session.intervals:
        notes.append(f"The trials in {path} take the place of the recording's own.")
    return replace(
        session,
        intervals=ChainMap({"trials": rows}, session.intervals),  # type: ignore[arg-type]
        _table_epochs=tuple(dict.fromkeys([*session._table_epochs, "trials"])),
        _default_epochs=session._default_epochs or ("trials",),
        notes=session.notes + notes,
    )


def _plain_header(header: list[str]) -> list[str]:
    return [simplify(name).removeprefix("trial_") for name in header]


def _events(header: list[str]) -> list[TimeColumn]:
    """The columns whose names say that they hold times."""
    found = []
    for index, name in enumerate(header):
        if match := _EVENT.fullmatch(simplify(name)):
            found.append(TimeColumn(index, "event", match[2]))
        elif match := _WITH_UNIT.search(name):
            found.append(TimeColumn(index, "event", match[1].casefold()))
    return found


def _is_header(header: list[str]) -> bool:
    has_start = any(column.role == "start" for column in time_columns(_plain_header(header)))
    return has_start or any(" " not in header[e.place].strip() or len(header) > 1 for e in _events(header))


def _times(table: Table, event: TimeColumn, start: TimeColumn, units_at: list[int]) -> np.ndarray:
    """A column of times in seconds, NaN where a trial has none. The start beside it settles the decimal mark."""
    filled = [row for row, cell in enumerate(table.column(event.place)) if not is_missing(cell)]
    part = table._replace(rows=[table.rows[r] for r in filled], lines=[table.lines[r] for r in filled], notes=[])
    times = np.full(len(table.rows), np.nan)
    times[filled] = read_times(part, [event] if event.unit else [event, start], units_at, [])[0]
    return times


def _labels(table: Table, index: int) -> np.ndarray:
    cells = table.column(index)
    if all(is_missing(cell) or readings(cell) for cell in cells):
        numbers = np.array(parse_numbers(table, [cells])[0], float)
        return numbers.astype(np.int64) if (np.abs(numbers) < 2**53).all() and not (numbers % 1).any() else numbers
    # "none" is a condition as often as it is a gap.
    labels = ["" if is_missing(cell) and str(cell).casefold() != "none" else as_text(cell) for cell in cells]
    table.notes.extend(case_clashes(labels, table.path))
    return np.array(labels, object)
