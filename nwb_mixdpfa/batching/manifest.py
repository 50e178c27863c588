"""A table of recordings, with each one's animal, group and own tables."""

import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..core.errors import InputError
from ..core.selection import some
from ..recordings.reading import simplify
from ..recordings.tables.cells import (
    Table,
    as_text,
    case_clashes,
    find_column,
    is_missing,
    parse_numbers,
    read_table,
)
from ..results.summary import animal_column

TABLES = ("epochs_file", "units_file", "trials_file")

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")
# Each role takes the first of its names that is there, in lower case and without underscores.
_ROLES = {
    "source": ("source", "path", "filepath", "file", "filename", "nwbfile", "nwb", "folder", "url", "recording"),
    "name": ("name", "recording"),
    "animal": ("animal", "animalid", "subject", "subjectid", "mouse", "mouseid", "rat", "monkey", "participant"),
    "group": ("group",),
    **{table: (f"{table[:-5]}file", f"{table[:-6]}file", f"{table[:-5]}csv") for table in TABLES},
    "sampling_rate": ("samplingrate", "samplerate", "samplingratehz"),
    "time_unit": ("timeunit",),
    "units_table": ("unitstable",),
}


class Entry(NamedTuple):
    """One recording of a batch."""

    source: str
    name: str  # for its output; empty to take the source's
    labels: dict[str, str]  # its animal, group and further columns
    loading: dict[str, Any]  # keywords of `load` that are its own


def is_manifest(source: str) -> bool:
    return "://" not in source and source.casefold().endswith(_SUFFIXES)


def read_manifest(manifest: str | pd.DataFrame) -> list[Entry]:
    """The rows of a manifest. Its paths count from its own folder."""
    if isinstance(manifest, pd.DataFrame):
        rows: list[Any] = [
            ["" if pd.isna(cell) else as_text(cell) for cell in row] for row in manifest.astype(object).values
        ]
        header = [str(name) for name in manifest.columns]
        table = Table(Path("the manifest"), header, rows, list(range(len(rows))), "", [], [], "")
        if not _is_header(header):
            raise InputError(f"The manifest has no column of sources. Call one 'source'. It has: {some(header)}.")
    else:
        table = read_table(Path(manifest), _is_header, "a column called source, and others such as animal and group")
    if not table.rows:
        raise InputError(f"{table.path} lists no recording. Add a row for each.")
    places = _places(table)
    others = {title: index for index, title in enumerate(table.header) if title and index not in places.values()}
    rates = parse_numbers(table, [table.column(places["sampling_rate"])])[0] if "sampling_rate" in places else []

    entries = []
    for row, cells in enumerate(table.rows):
        given = {role: as_text(cells[index]) for role, index in places.items() if cells[index] != ""}
        given = {role: text for role, text in given.items() if role == "group" or not is_missing(text)}
        for role in ("source", "animal", "group"):
            if role in places and role not in given:
                raise InputError(f"{table.place(row)} has no {role}. Fill in every row, also where a value repeats.")
        loading: dict[str, Any] = {role: given[role] for role in ("time_unit", "units_table") if role in given}
        if "sampling_rate" in given:
            if not rates[row] > 0:
                raise InputError(f"{table.place(row)}: {given['sampling_rate']!r} is no sampling rate. Give it in Hz.")
            loading["sampling_rate"] = rates[row]
        for role in (role for role in TABLES if role in given):
            loading[role] = os.path.abspath(_beside(table, given[role]))
            if not os.path.isfile(loading[role]):
                raise InputError(f"{table.place(row)}: there is no table at {loading[role]}. Check the path.")
        labels: dict[str, str] = {role: given[role] for role in ("animal", "group") if role in given}
        labels |= {title: as_text(cells[index]) for title, index in others.items() if cells[index] != ""}
        entries.append(Entry(_beside(table, given["source"]), given.get("name", ""), labels, loading))

    places_of = pd.Index([os.path.realpath(entry.source) for entry in entries])
    if places_of.has_duplicates:
        row = int(places_of.duplicated().argmax())
        raise InputError(f"{table.place(row)} lists {entries[row].source} again. Give each recording one row.")
    animal = "animal" if "animal" in places else animal_column(others)
    for title in (animal or "animal", "group"):
        table.notes.extend(case_clashes([entry.labels.get(title, "") for entry in entries], table.path))
    if animal is None and others:
        table.notes.append(
            f"No column of {table.path} is known to name the animal, so each file's own subject counts. If one of "
            f"{some(others)} does, call it 'animal'."
        )
    elif animal and (blank := [entry.source for entry in entries if animal not in entry.labels]):
        table.notes.append(f"{table.path} gives no {animal} for {some(blank)}, so the file's own subject counts.")
    for note in table.notes:
        warnings.warn(note, stacklevel=4)
    return entries


def _is_header(header: list[str]) -> bool:
    return find_column(header, _ROLES["source"]) is not None


def _places(table: Table) -> dict[str, int]:
    """The column of each role. One called "epochs" and so on counts if it holds names of tables."""
    plain = [simplify(title).replace("_", "") for title in table.header]
    if twice := [title for title, name in zip(table.header, plain, strict=True) if name and plain.count(name) > 1]:
        raise InputError(f"{table.path} has several columns of one name: {some(twice)}. Rename or remove one.")
    places: dict[str, int] = {}
    for role, names in _ROLES.items():
        index = find_column(table.header, names)
        if index is not None and index not in places.values():
            places[role] = index
    for index, name in enumerate(plain):
        if index not in places.values() and any(is_manifest(str(cell)) for cell in table.column(index)):
            role = f"{name.removesuffix('table').removesuffix('s')}s_file"
            if role in TABLES and role not in places:
                places[role] = index
            else:
                table.notes.append(
                    f"The column {table.header[index]!r} of {table.path} names tables, which are not read. "
                    f"To use them, call it one of: {', '.join(TABLES)}."
                )
    return places


def _beside(table: Table, text: str) -> str:
    """A path in the manifest as seen from here. Addresses and Allen ids stay as they are."""
    path = os.path.join(table.path.parent, os.path.expanduser(text))
    if os.path.exists(path):
        return path
    if "://" in text or re.fullmatch(r"(allen:)?\d{6,}|dandi:.*", text, re.I):
        return text
    return os.path.join(table.path.parent, os.path.expanduser(text.replace("\\", "/")))  # written on Windows
