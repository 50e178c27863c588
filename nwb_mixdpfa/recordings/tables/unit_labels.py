"""Unit labels from a user's own table, or from a sorter's."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.selection import some
from ...core.session import UNKNOWN_REGION, Session
from ..reading import REGION_COLUMNS, clean_region, simplify
from .cells import Cell, Table, as_text, case_clashes, find_column, is_missing, parse_numbers, read_table, readings
from .recordings import filled_down, own_rows, recording_columns, several_recordings
from .unit_ids import ID_COLUMNS, IdLookup, Match, match_rows


def add_unit_columns(session: Session, path: Path) -> Session:
    """The session with the table's columns in ``units``. Where the table has a value, it replaces the source's."""
    added, notes = _read_user_table(path, session)
    units = session.units.copy()
    existing = {simplify(name): name for name in units.columns}
    added.columns = [simplify(name) or name for name in added.columns]
    region = next((c for c in REGION_COLUMNS if c in added and (added[c].dtype == object or "region" in c)), None)
    if region is not None:
        names = pd.Series([clean_region(as_text(cell)) for cell in added.pop(region)], units.index)
        units["region"] = names.where(names != UNKNOWN_REGION, units["region"])
        notes += case_clashes(list(units["region"]), path)
        if n := int((units["region"] == UNKNOWN_REGION).sum()):
            notes.append(f"{path} leaves {n} units without a region.")
    for name, values in added.items():
        name = existing.get(name, name)
        is_text = values.dtype == object
        if name in units and is_text != pd.api.types.is_numeric_dtype(units[name]):
            values = values.where(values != "" if is_text else values.notna(), units[name])
        if is_text:
            notes += case_clashes(list(values), path)
        units[name] = values
    return replace(session, units=units, notes=session.notes + notes)


def _read(path: Path) -> Table:
    return read_table(
        path,
        lambda header: len(header) > 1 and find_column(header, ID_COLUMNS) is not None,
        "a column called unit_id, and others such as region",
    )


def _read_user_table(path: Path, session: Session) -> tuple[pd.DataFrame, list[str]]:
    table, ids = own_rows(_read(path), session), session.units.index
    if twice := [name for name, n in Counter(simplify(name) for name in table.header if name).items() if n > 1]:
        raise InputError(f"{path} has several columns called {twice[0]!r}. Rename or remove all but one.")
    match = match_rows(table, session.units)
    # Ids that are unique across recordings, as Allen's are, pick out the right rows by themselves.
    for index in recording_columns(table):
        values = filled_down(table, index)
        if len({value for value, unit in zip(values, match.units, strict=True) if unit is not None}) > 1:
            raise several_recordings(table, index)
    cells = table.column(match.key)
    strangers = [as_text(cell) or "(blank)" for cell, unit in zip(cells, match.units, strict=True) if unit is None]
    if not match.size:
        raise InputError(
            f"No id in the column {table.header[match.key]!r} of {path} ({some(strangers, 3) or 'it has no rows'}) is "
            f"a unit of this recording, whose ids are {some(ids, 3)}. Check that the table belongs to it."
        )
    if strangers:
        table.notes.append(f"{len(strangers)} ids in {path} are not units of this recording: {some(strangers)}.")
    if len(absent := ids[~ids.isin(match.units)]):
        table.notes.append(f"{len(absent)} units have no row in {path}: {some(absent)}.")
    return _columns(table, match, ids), table.notes


def read_sorter_table(path: Path, ids: pd.Index, notes: list[str]) -> pd.DataFrame:
    """One of Phy's tables, in which rows for clusters that are gone are usual."""
    table, lookup = _read(path), IdLookup(ids, ids)
    key = find_column(table.header, ("clusterid", "id", *ID_COLUMNS)) or 0
    if nameless := [row for row, cell in enumerate(table.column(key)) if not readings(cell)]:
        notes.append(
            f"{len(nameless)} rows have no cluster id, so their labels reach no unit, noise included. The first is "
            f"{table.place(nameless[0])}. Fill in the ids, or save again from Phy."
        )
    return _columns(table, Match(key, None, [lookup.find(cell) for cell in table.column(key)]), ids)


def _columns(table: Table, match: Match, ids: pd.Index) -> pd.DataFrame:
    """A table's columns in the order of the ids, with "" or NaN where it has no value."""
    # A line of units or of totals is about no unit, and its words must not turn a column of numbers into text.
    kept = [row for row, unit in enumerate(match.units) if unit is not None or readings(table.rows[row][match.key])]
    table = table._replace(rows=[table.rows[row] for row in kept], lines=[table.lines[row] for row in kept])
    match = match._replace(units=[match.units[row] for row in kept])
    named = [index for index, name in enumerate(table.header) if name and index != match.key]
    row_of: dict[Any, int] = {}
    for row, (unit, cells) in enumerate(zip(match.units, table.rows, strict=True)):
        if unit is not None and any(table.rows[row_of.setdefault(unit, row)][i] != cells[i] for i in named):
            raise InputError(f"{table.place(row)} gives unit {unit} again, with other values. Keep one row for each.")
    numeric = [i for i in named if _is_numeric(table.column(i))]
    numbers = dict(zip(numeric, parse_numbers(table, [table.column(i) for i in numeric]), strict=True))
    rows = [row_of.get(unit, -1) for unit in ids]  # -1 picks the missing value that is appended to each column
    columns = {}
    for index in named:
        if index in numbers:
            values = np.array([*numbers[index], np.nan], float)[rows]
            whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
            values = values.astype(np.int64) if whole else values
        else:
            values = np.array([*("" if is_missing(c) else as_text(c) for c in table.column(index)), ""], object)[rows]
            words = [row for row, c in enumerate(table.column(index)) if not is_missing(c) and not readings(c)]
            if words and sum(map(bool, map(readings, table.column(index)))) > 2 * len(words):
                table.notes.append(
                    f"{table.place(words[0])}: {table.rows[words[0]][index]!r} is not a number, so the column "
                    f"{table.header[index]!r} is read as text."
                )
            if {text.casefold() for text in values} <= {"true", "false"}:
                values = np.array([text.casefold() == "true" for text in values])
        columns[table.header[index]] = pd.Series(values, ids, values.dtype)
    return pd.DataFrame(columns, ids)


def _is_numeric(cells: list[Cell]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and all(map(readings, present))
