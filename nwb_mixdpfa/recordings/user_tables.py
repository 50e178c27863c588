"""Epochs and unit labels from a user's own table."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.intervals import number_epochs
from ..core.selection import some
from ..core.session import UNKNOWN_REGION, Session
from .reading import REGION_COLUMNS, clean_region, simplify
from .tables import Cell, Table, is_missing, parse_numbers, read_table, readings

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
}
_TIME_ROLES = {
    **dict.fromkeys(("start", "onset", "begin", "from"), "start"),
    **dict.fromkeys(("stop", "end", "offset", "finish", "to"), "stop"),
    **dict.fromkeys(("duration", "length", "dur"), "duration"),
}
_TIME_COLUMN = re.compile(
    rf"(?:epoch_?|time_?|t_?)?({'|'.join(_TIME_ROLES)})(?:_?times?)?(?:_(?:in_)?({'|'.join(_SECONDS)}))?"
)
# Both in order of preference, and without underscores.
_NAME_COLUMNS = (
    *("name", "epoch", "epochname", "label", "epochlabel", "tag", "tags", "stimulus", "stimulusname", "condition"),
    *("state", "trialtype"),
)
_ID_COLUMNS = ("unitid", "unit", "unitids", "id", "clusterid", "neuronid", "neuron", "cellid", "cell", "cluster")


def add_epochs(session: Session, path: Path) -> Session:
    """The session with the table's epochs, which become the ones used when none is chosen."""
    table = read_table(path, _is_epochs_header, "columns such as name, start and stop, with times in seconds")
    if not table.rows:
        raise InputError(f"{path} has no rows. Add one for each epoch.")
    columns = _time_columns(table.header)
    if len(columns.get("stop", [])) and "duration" in columns:
        del columns["duration"]
    if twice := [table.header[i] for found in columns.values() if len(found) > 1 for i, _ in found]:
        raise InputError(f"{path} has several columns for the same time: {some(twice)}. Keep one start and one stop.")
    picked = [columns["start"][0], (columns.get("stop") or columns["duration"])[0]]
    starts, ends = _read_times(table, picked)
    spans = np.column_stack([starts, ends if "stop" in columns else starts + ends])
    is_named_total = any(simplify(cell) in ("total", "totals", "sum") for cell in table.rows[-1])
    if is_named_total and len(ends) > 2 and np.isclose(starts[-1], starts[:-1].sum()) and starts[-1] > 0:
        raise InputError(f"{table.place(-1)} adds up the rows above it, and is no epoch. Remove it.")
    for row in np.flatnonzero(spans[:, 1] <= spans[:, 0]):
        raise InputError(
            f"{table.place(int(row))}: the epoch stops at {spans[row, 1]:g} s, which is not after its start at "
            f"{spans[row, 0]:g} s. Correct the row. If the column holds lengths, call it 'duration'."
        )

    column = _find(table.header, _NAME_COLUMNS)
    if column is None:  # the first column of words will do
        others = sorted(set(range(len(table.header))) - {index for index, _ in picked})
        column = next((i for i in others if not all(is_missing(c) or readings(c) for c in table.column(i))), None)
    tags = [("" if column is None else _as_text(row[column])) or "epoch" for row in table.rows]
    rows = dict.fromkeys(zip(tags, map(tuple, spans), strict=True))
    notes = [*table.notes, *_case_clashes(tags, path)]
    if len(rows) < len(tags):
        notes.append(f"{len(tags) - len(rows)} rows of {path} repeat another, and are left out.")
    epochs = number_epochs([tag for tag, _ in rows], np.array([span for _, span in rows]))
    # All the source's epochs of a tag go together, or its numbers would no longer follow time.
    retagged = {name.rsplit("_", 1)[0] for name in epochs}
    kept = {name: span for name, span in session._named_epochs.items() if name.rsplit("_", 1)[0] not in retagged}
    if replaced := [name for name in session._named_epochs if name not in kept]:
        notes.append(f"The epochs in {path} take the place of the recording's own {some(replaced)}.")
    return replace(session, _named_epochs=epochs | kept, _default_epochs=tuple(epochs), notes=session.notes + notes)


def _time_columns(header: list[str]) -> dict[str, list[tuple[int, str | None]]]:
    """For start, stop and duration, the columns that give it, each with the unit that its name states."""
    found: dict[str, list[tuple[int, str | None]]] = {}
    for index, name in enumerate(header):
        if match := _TIME_COLUMN.fullmatch(simplify(name)):
            found.setdefault(_TIME_ROLES[match[1]], []).append((index, match[2]))
    return found


def _is_epochs_header(header: list[str]) -> bool:
    roles = _time_columns(header)
    return "start" in roles and len(roles) > 1


def _read_times(table: Table, columns: list[tuple[int, str | None]]) -> np.ndarray:
    cells: list[list[Cell]] = []
    scales = []
    for index, unit in columns:
        if unit is None and any(other and _SECONDS[other] != 1 for _, other in columns):
            raise InputError(f"{table.path} gives a unit for one time but not for {table.header[index]!r}. Give both.")
        suffixed = [re.fullmatch(rf"(.*\d) ?({'|'.join(_SECONDS)})", str(c), re.I) for c in table.column(index)]
        cells.append([match[1] if match else cell for match, cell in zip(suffixed, table.column(index), strict=True)])
        scales.append([_SECONDS[match[2].casefold() if match else unit or "s"] for match in suffixed])
    scale = np.array(scales)
    # Dividing by 1000 gives the number that was meant, where multiplying by 0.001 can miss it by a rounding.
    times = np.array(parse_numbers(table, cells), float) * np.maximum(scale, 1) / np.maximum(np.round(1 / scale), 1)
    for row, column in np.argwhere(~np.isfinite(times.T)):
        index = columns[column][0]
        raise InputError(
            f"{table.place(row)}: {table.header[index]} is {table.rows[row][index]!r}, not a number. "
            "Give seconds on the recording's clock, or remove the row."
        )
    return times


def add_unit_columns(session: Session, path: Path) -> Session:
    """The session with the table's columns in ``units``. Where the table has a value, it replaces the source's."""
    added, notes = read_unit_columns(path, session.units.index)
    units = session.units.copy()
    existing = {simplify(name): name for name in units.columns}
    added.columns = [simplify(name) or name for name in added.columns]
    region = next((c for c in REGION_COLUMNS if c in added and (added[c].dtype == object or "region" in c)), None)
    if region is not None:
        names = pd.Series([clean_region(_as_text(cell)) for cell in added.pop(region)], units.index)
        units["region"] = names.where(names != UNKNOWN_REGION, units["region"])
        notes += _case_clashes(list(units["region"]), path)
        if n := int((units["region"] == UNKNOWN_REGION).sum()):
            notes.append(f"{path} leaves {n} units without a region.")
    for name, values in added.items():
        name = existing.get(name, name)
        is_text = values.dtype == object
        if name in units and is_text != pd.api.types.is_numeric_dtype(units[name]):
            values = values.where(values != "" if is_text else values.notna(), units[name])
        if is_text:
            notes += _case_clashes(list(values), path)
        units[name] = values
    return replace(session, units=units, notes=session.notes + notes)


def read_unit_columns(path: Path, ids: pd.Index, from_sorter: bool = False) -> tuple[pd.DataFrame, list[str]]:
    """A table's columns in the order of the ids, with "" or NaN where it has no value, and notes on what differed."""
    table = read_table(
        path,
        lambda header: len(header) > 1 and _find(header, _ID_COLUMNS) is not None,
        "a column called unit_id, and others such as region",
    )
    key = _find(table.header, _ID_COLUMNS) or 0
    named = [index for index, name in enumerate(table.header) if name and index != key]
    twice = [name for name, n in Counter(simplify(name) for name in table.header if name).items() if n > 1]
    if twice and not from_sorter:
        raise InputError(f"{path} has several columns called {twice[0]!r}. Rename or remove all but one.")

    lookup = _IdLookup(ids)
    row_of: dict[Any, int] = {}
    strangers = []
    for row, cells in enumerate(table.rows):
        if (unit := lookup.find(cells[key])) is None:
            strangers.append(_as_text(cells[key]) or "(blank)")
        elif any(table.rows[row_of.setdefault(unit, row)][index] != cells[index] for index in named):
            raise InputError(f"{table.place(row)} gives unit {unit} again, with other values. Keep one row for each.")
    notes = list(table.notes)
    if not row_of and not from_sorter:
        raise InputError(
            f"No id in the column {table.header[key]!r} of {path} ({some(strangers, 3) or 'it has no rows'}) is a unit "
            f"of this recording, whose ids are {some(ids, 3)}. Check that the table belongs to it."
        )
    if strangers:
        notes.append(f"{len(strangers)} ids in {path} are not units of this recording: {some(strangers)}.")
    if absent := [unit for unit in ids if unit not in row_of]:
        notes.append(f"{len(absent)} units have no row in {path}: {some(absent)}.")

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
            values = np.array([*("" if is_missing(c) else _as_text(c) for c in table.column(index)), ""], object)[rows]
            words = [row for row, c in enumerate(table.column(index)) if not is_missing(c) and not readings(c)]
            if words and not from_sorter and sum(map(bool, map(readings, table.column(index)))) > 2 * len(words):
                notes.append(
                    f"{table.place(words[0])}: {table.rows[words[0]][index]!r} is not a number, so the column "
                    f"{table.header[index]!r} is read as text."
                )
            if {text.casefold() for text in values} <= {"true", "false"}:
                values = np.array([text.casefold() == "true" for text in values])
        columns[table.header[index]] = pd.Series(values, ids, values.dtype)
    return pd.DataFrame(columns, ids), notes


class _IdLookup:
    """Finds a unit from its id as a spreadsheet may have respelt it: 007, 7.0, 1,007 or in another case."""

    def __init__(self, ids: pd.Index) -> None:
        self._exact = {str(unit): unit for unit in ids}
        keys = [self._key(str(unit)) for unit in ids]
        totals = Counter(keys)
        self._loose = {key: unit for key, unit in zip(keys, ids, strict=True) if totals[key] == 1}

    def find(self, cell: Cell) -> Any:
        text = _as_text(cell)
        return self._exact[text] if text in self._exact else self._loose.get(self._key(text))

    @staticmethod
    def _key(text: str) -> str | float:
        whole = {value for value in readings(text.lstrip("'")).values() if abs(value) < 2**53 and value % 1 == 0}
        # 9.5E+08 is what is left of an id after a spreadsheet has rounded it.
        return whole.pop() if len(whole) == 1 and "e" not in text.casefold() else text.casefold()


def _find(header: list[str], names: tuple[str, ...]) -> int | None:
    plain = [simplify(name).replace("_", "") for name in header]
    return next((plain.index(name) for name in names if name in plain), None)


def _is_numeric(cells: list[Cell]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and all(map(readings, present))


def _as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return "" if cell != cell else str(cell).removesuffix(".0")


def _case_clashes(labels: list[str], path: Path) -> list[str]:
    spellings: dict[str, set[str]] = {}
    for label in labels:
        spellings.setdefault(label.casefold(), set()).add(label)
    clashes = [" and ".join(map(repr, sorted(same))) for same in spellings.values() if len(same) > 1]
    return [f"With {path}, {some(clashes, 3)} differ only in case, and count as different."] if clashes else []
