"""Epochs from a user's own table."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.intervals import TOLERANCE, number_epochs
from ...core.selection import some
from ...core.session import Session
from ..reading import simplify
from .cells import Table, as_text, case_clashes, find_column, is_missing, read_table, readings
from .recordings import filled_down, own_rows, recording_columns, several_recordings
from .times import HEADER_UNITS, TimeColumn, read_times, unit_columns, unit_word

_TIME_ROLES = {
    **dict.fromkeys(("start", "onset", "begin", "from"), "start"),
    **dict.fromkeys(("stop", "end", "offset", "finish", "to"), "stop"),
    **dict.fromkeys(("duration", "length", "dur"), "duration"),
}
_TIME_COLUMN = re.compile(
    rf"(?:epoch_?|time_?|t_?)?({'|'.join(_TIME_ROLES)})(?:_?times?)?(?:_(?:in_)?({HEADER_UNITS}))?"
)
# In order of preference, and without underscores.
_NAME_COLUMNS = (
    *("name", "epoch", "epochname", "label", "epochlabel", "tag", "tags", "stimulus", "stimulusname", "condition"),
    *("state", "trialtype"),
)


def add_epochs(session: Session, path: Path) -> Session:
    """The session with the table's epochs, which become the ones used when none is chosen."""
    table = read_table(path, _is_header, "columns such as name, start and stop, with times in seconds")
    columns = time_columns(table.header)
    if table.rows and all(unit_word(table.rows[0][column.place]) for column in columns):  # a second line of the header
        columns = [column._replace(unit=unit_word(table.rows[0][column.place])) for column in columns]
        table = table._replace(rows=table.rows[1:], lines=table.lines[1:])
    if not table.rows:
        raise InputError(f"{path} has no rows. Add one for each epoch.")
    table = own_rows(table, session)
    named = find_column(table.header, _NAME_COLUMNS)
    taken = {column.place for column in columns} | (set() if named is None else {named})
    units_at = unit_columns(table, taken)
    others = [index for index in range(len(table.header)) if index not in {*taken, *units_at}]
    remarks = [cell for i in others for cell in (table.header[i], *table.column(i)) if isinstance(cell, str)]
    spans = read_spans(table, columns, units_at, list(dict.fromkeys(remarks)))

    if named is None:  # the first column of words will do
        named = next((i for i in others if not all(is_missing(c) or readings(c) for c in table.column(i))), None)
    check_one_recording(table, spans, named)
    tags = [("" if named is None else as_text(row[named])) or "epoch" for row in table.rows]
    rows = dict.fromkeys(zip(tags, map(tuple, spans), strict=True))
    notes = [*table.notes, *case_clashes(tags, path)]
    if len(rows) < len(tags):
        notes.append(f"{len(tags) - len(rows)} rows of {path} repeat another, and are left out.")
    ordered = sorted(rows)
    pairs = pairwise(ordered)
    if twice := {tag for (tag, (_, stop)), (same, (start, _)) in pairs if tag == same and start < stop - TOLERANCE}:
        notes.append(f"Rows of {path} called {some(sorted(twice))} overlap in time. Are they all of this recording?")
    epochs = number_epochs([tag for tag, _ in rows], np.array([span for _, span in rows]))
    # All the source's epochs of a tag go together, or its numbers would no longer follow time.
    retagged = {name.rsplit("_", 1)[0] for name in epochs}
    kept = {name: span for name, span in session._named_epochs.items() if name.rsplit("_", 1)[0] not in retagged}
    if replaced := [name for name in session._named_epochs if name not in kept]:
        notes.append(f"The epochs in {path} take the place of the recording's own {some(replaced)}.")
    return replace(session, _named_epochs=epochs | kept, _default_epochs=tuple(epochs), notes=session.notes + notes)


def time_columns(header: list[str]) -> list[TimeColumn]:
    matches = ((index, _TIME_COLUMN.fullmatch(simplify(name))) for index, name in enumerate(header))
    return [TimeColumn(index, _TIME_ROLES[match[1]], match[2]) for index, match in matches if match]


def _is_header(header: list[str]) -> bool:
    roles = {column.role for column in time_columns(header)}
    return "start" in roles and len(roles) > 1


def read_spans(table: Table, columns: list[TimeColumn], units_at: list[int], remarks: list[str]) -> np.ndarray:
    end = "stop" if any(column.role == "stop" for column in columns) else "duration"
    picked = [column for role in ("start", end) for column in columns if column.role == role]
    if len(picked) > 2:
        twice = [table.header[c.place] for c in picked if sum(other.role == c.role for other in picked) > 1]
        raise InputError(
            f"{table.path} has several columns for the same time: {some(twice)}. Keep one start and one stop."
        )
    starts, ends = read_times(table, picked, units_at, remarks)
    spans = np.column_stack([starts, ends if end == "stop" else starts + ends])
    check_no_total(table, starts)
    for row in np.flatnonzero(spans[:, 1] <= spans[:, 0]):
        raise InputError(
            f"{table.place(int(row))}: the epoch stops at {spans[row, 1]:g} s, which is not after its start at "
            f"{spans[row, 0]:g} s. Correct the row. If the column holds lengths, call it 'duration'."
        )
    # A spare column of durations may be the only one that names the unit of all three.
    for spare in (c for c in columns if c not in picked and c.unit and not any(other.unit for other in picked)):
        stated = [readings(cell).get(".", np.nan) for cell in table.column(spare.place)]
        if spare.unit not in ("s", "sec", "secs", "second", "seconds") and np.allclose(stated, np.diff(spans)[:, 0]):
            raise InputError(
                f"{table.path} gives a unit for {table.header[spare.place]!r} but not for the start and the stop, "
                "which seem to share it. Give it for all."
            )
    return spans


def check_no_total(table: Table, starts: np.ndarray) -> None:
    is_named_total = any(simplify(cell) in ("total", "totals", "sum") for cell in table.rows[-1])
    if is_named_total and len(starts) > 2 and np.isclose(starts[-1], starts[:-1].sum()) and starts[-1] > 0:
        raise InputError(f"{table.place(-1)} adds up the rows above it, and is no epoch. Remove it.")


def check_one_recording(table: Table, spans: np.ndarray, named: int | None) -> None:
    """The sessions or days of one recording follow one another, where those of several all start near zero."""
    for index in recording_columns(table):
        values = np.array(filled_down(table, index), object)
        reaches = np.array(sorted((spans[values == v].min(), spans[values == v].max()) for v in set(values)))
        if (reaches[1:, 0] < reaches[:-1, 1] - TOLERANCE).any():
            if index != named or len(set(reaches[:, 0])) < len(reaches):
                raise several_recordings(table, index)
        elif index != named:
            table.notes.append(
                f"The column {table.header[index]!r} of {table.path} has several values. All rows are taken to be of "
                "this recording."
            )
