"""Columns and interval tables of an NWB file, whether it is on disk, on a server or in memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, Protocol

import h5py
import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.limits import MAX_TABLE_ROWS, check_limit
from ...core.selection import Labels
from ...core.trials import SEVERAL_VALUES
from ..reading import as_frame, as_text, scalar_column

ELECTRODES = "/general/extracellular_ephys/electrodes"
NOT_THERE = "links to a file that is not there. Put both files in one local folder."


class Contents(Protocol):
    """The little that the readers need to see of an NWB file. Paths are those of the HDF5 layout."""

    def version(self) -> str: ...

    def text(self, name: str) -> str:
        """A field such as "identifier", or "" where there is none."""

    def groups(self) -> dict[str, set[str]]:
        """The names inside each group that might be a table or a time series."""

    def datasets(self, path: str) -> Mapping[str, Any]:
        """The arrays in a group, unread. Empty where there is no such group."""

    def attribute(self, path: str, name: str) -> Any: ...

    def linked_table(self, path: str) -> str | None:
        """The path of the table whose rows a column points to, if it says so."""

    def electrode_group(self, reference: Any) -> tuple[str, str]:
        """The name and location of the group that an entry of a column refers to."""


Opener = Callable[[], AbstractContextManager[Contents]]


class WrongIndex(InputError):
    """A ragged column's index does not fit its table."""


def row_bounds(table: Mapping[str, Any], column: str, path: str) -> np.ndarray:
    """Where each row of a column starts, and where the last one ends. A column with no index has one entry a row."""
    n_rows, n_entries, index = len(table["id"]), len(table[column]), table.get(f"{column}_index")
    if index is None:
        bounds, fault = np.arange(n_rows + 1), "is missing" if n_entries != n_rows else ""
    elif len(index) != n_rows:
        fault = f"has {len(index):,} entries for {n_rows:,} rows"
    elif (ends := _row_ends(index, table[column])) is None:
        fault = "does not say where each row ends"
    else:
        bounds = np.r_[0, ends]
        fault = "runs backward, as when it has wrapped around" if (np.diff(bounds) < 0).any() else ""
        if bounds[-1] > n_entries:
            fault = f"points past the data, to entry {bounds[-1]:,} of {n_entries:,}"
    if fault:
        raise WrongIndex(
            f"The file is damaged: the index of {path}/{column} {fault}. Download it again, or export it anew."
        )
    return bounds


def _row_ends(index: Any, data: Any) -> np.ndarray | None:
    entries = np.ravel(index[:])
    if entries.dtype.kind in "iuf" and (entries % 1 == 0).all():
        return entries.astype(np.int64)  # the index may be of a type as narrow as uint8
    if not isinstance(data, h5py.Dataset) or not all(isinstance(entry, h5py.RegionReference) for entry in entries):
        return None
    ends = [0]
    for reference in entries:  # NWB 2.0b selects each row's entries by a reference
        region = h5py.h5r.get_region(reference, data.id) if reference else None
        size = region.get_select_npoints() if region else 0
        if region and size and [max(end) for end in region.get_select_bounds()] != [ends[-1], ends[-1] + size - 1]:
            return None
        ends.append(ends[-1] + size)
    return np.array(ends[1:], np.int64)


def ragged_column(table: Mapping[str, Any], column: str, path: str) -> list[np.ndarray]:
    check_limit(len(table[column]), 10 * MAX_TABLE_ROWS, f"entries in {path}/{column}", "Export a part of the table.")
    bounds = row_bounds(table, column, path)
    return np.split(np.asarray(table[column][:])[: bounds[-1]], bounds[1:-1]) if len(bounds) > 1 else []


def read_columns(table: Mapping[str, Any], path: str, only: Iterable[str] | None = None) -> dict[str, np.ndarray]:
    """The columns that have one boolean or number, or any number of texts, in each row. ``id`` is among them."""
    if table.get("id") is None:
        return {}
    n_rows = len(table["id"])
    check_limit(n_rows, MAX_TABLE_ROWS, f"rows in {path}", "Export a part of the table.")
    names = set(table)
    columns = {}
    for name in table if only is None else [name for name in only if name in names]:
        if name == "timeseries" or (name.endswith("_index") and name[:-6] in names) or (data := table[name]) is None:
            continue
        shape = getattr(data, "shape", (len(data),) if isinstance(data, list | tuple) else ())
        index = table.get(f"{name}_index")
        one_each = index is None or (shape[:1] == (n_rows,) and np.array_equal(index[:], np.arange(n_rows) + 1))
        if shape in ((n_rows,), (n_rows, 1)) and one_each and (values := scalar_column(data[:])) is not None:
            columns[name] = values
        elif index is not None and f"{name}_index_index" not in names and _is_text(data, shape):
            with suppress(WrongIndex):  # the column is left out, like any other that cannot be used
                rows = ragged_column(table, name, path)
                columns[name] = np.array([Labels.of(map(as_text, row)) for row in rows], object)
    return columns


def _is_text(data: Any, shape: tuple[int, ...]) -> bool:
    is_short = len(shape) == 1 and 0 < shape[0] <= MAX_TABLE_ROWS
    may_be_text = not hasattr(data, "dtype") or np.dtype(data.dtype).kind in "OSUT"
    return is_short and may_be_text and isinstance(data[0], str | bytes)


def read_intervals(contents: Contents, path: str) -> pd.DataFrame:
    """An interval table, with each row's tags joined into one text."""
    table = contents.datasets(path)
    columns = read_columns(table, path)
    for end in ("start_time", "stop_time"):
        if end not in columns or columns[end].dtype == object:
            return pd.DataFrame({"start_time": [], "stop_time": []})
    if table.get("tags") is not None:
        tags = [Labels.of(map(as_text, row), "_") for row in ragged_column(table, "tags", path)]
        columns["tags"] = np.array(tags, object)
    several = []
    for name in [name for name in table if f"{name}_index" in table and name not in (*columns, "timeseries")]:
        if (sizes := _numbers_in_each_row(table, name, path)) is None:
            continue
        if sizes.max(initial=0) > 1:
            several.append(name)
        else:  # an event that some trials lack
            columns[name] = np.full(len(sizes), np.nan)
            columns[name][sizes > 0] = table[name][: sizes.sum()]
    index = pd.Index(columns.pop("id"), name="id")
    frame = as_frame({end: columns.pop(end).astype(float) for end in ("start_time", "stop_time")} | columns, index)
    frame.attrs = {SEVERAL_VALUES: several} if several else {}
    return frame


def _numbers_in_each_row(table: Mapping[str, Any], column: str, path: str) -> np.ndarray | None:
    """How many each row of a ragged column has. None if the column is no such list of numbers."""
    if table[column] is None or f"{column}_index_index" in table:
        return None
    head = np.asarray(table[column][:1])
    with suppress(WrongIndex):
        if head.ndim == 1 and head.dtype.kind in "iuf":
            return np.diff(row_bounds(table, column, path))
    return None


class IntervalTables(Mapping[str, pd.DataFrame]):
    """Interval tables by name, each read when it is first used."""

    def __init__(self, opener: Opener, paths: Iterable[str]) -> None:
        self._opener = opener
        self._tables: dict[str, pd.DataFrame] = {}
        self.paths: dict[str, str] = {}
        for path in paths:
            name = path.rsplit("/", 1)[-1]
            self.paths[path.strip("/") if name in self.paths else name] = path

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            with self._opener() as contents:
                self._tables[name] = read_intervals(contents, self.paths[name])
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self.paths

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<Interval tables: {', '.join(self.paths) or 'none'}>"
