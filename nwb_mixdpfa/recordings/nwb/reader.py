"""Reading a recording from NWB."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.intervals import complement, number_epochs, repair_intervals, union
from ...core.limits import MAX_SPIKES_PER_UNIT, MAX_TABLE_ROWS, MAX_UNITS, check_limit
from ...core.selection import some, suggest
from ...core.session import Session, Train
from ..formats import explain_file
from ..reading import NO_UNITS, Reading, as_text, without_units
from . import allen
from .areas import read_units
from .columns import (
    ELECTRODES,
    NOT_THERE,
    Contents,
    IntervalTables,
    Opener,
    read_columns,
    row_bounds,
)
from .hdf5 import RESULTS_MODULE, HDF5Contents, explain_failure, is_hdf5_failure, open_nwb
from .series import find_series

UNKNOWN_START = "The recording's start is unknown: session_start_time is when this file was written."
_WRAP = 2**8  # an index of any width wraps around by a multiple of this
_EPOCH_NAME_COLUMNS = ("tags", "label", "name", "epoch_name", "stimulus_name", "stimulus", "epoch_type", "condition")


def read_nwb_path(path: Path, units_table: str | None = None) -> Reading:
    absolute = path.absolute()

    @contextmanager
    def opener() -> Iterator[Contents]:
        with open_nwb(absolute) as file:
            try:
                yield HDF5Contents(file)
            except (OSError, RuntimeError, KeyError) as error:
                if not is_hdf5_failure(error):
                    raise
                raise InputError(explain_failure(str(path), OSError(error))) from None

    reading = read_nwb(opener, str(path), units_table)
    reading.session.path = absolute
    return reading


def units_tables(file: h5py.File) -> list[str]:
    """The paths of the tables in a file that hold spike times."""
    return _having(HDF5Contents(file).groups(), "id", "spike_times")


def read_nwb(opener: Opener, name: str, units_table: str | None = None) -> Reading:
    with opener() as contents:
        _check_version(contents, name)
        groups = contents.groups()
        series, start_time = find_series(opener, groups), _start_time(contents)
        if units_table == NO_UNITS:
            return Reading(without_units(name, series, start_time))
        notes: list[str] = []
        path = _choose_table(contents, groups, name, units_table, notes)
        table = contents.datasets(path)
        bounds = _spike_bounds(table, path, notes)
        columns = read_columns(table, path, [column for column in table if column != "spike_times"])
        if (ids := columns.pop("id", None)) is None:
            raise InputError(f"The file is damaged: {path}/id is not a list of ids. Export it anew.")
        columns.setdefault("n_spikes", np.diff(bounds))
        tables = IntervalTables(opener, _having(groups, "id", "start_time", "stop_time"))

        blocks: dict[str, np.ndarray] = {}
        filters: tuple[str, ...] = ()
        if allen.is_allen(contents, columns):
            units = allen.read_units(contents, ids, columns)
            epochs, blocks = allen.read_epochs(contents, tables.paths)
            listed = ["trials"] if "trials" in tables else []
            invalid = allen.invalid_by_unit(units, *allen.read_invalid_times(contents))
            filters = () if allen.is_visual_behavior(contents, name) else allen.default_filters(units)
        else:
            units = read_units(contents, path, ids, columns, notes)
            epochs = _read_epochs(tables, notes)
            standard = ("/intervals/epochs", "/intervals/invalid_times")
            listed = [key for key, at in tables.paths.items() if at.startswith("/intervals/") and at not in standard]
            invalid = dict.fromkeys(units.index, _read_invalid_times(tables, notes))

        trains = _Trains(opener, path, units.index, bounds, invalid, contents)
        session = Session(
            units,
            name,
            trains.open,
            intervals=tables,
            units_path=path,
            identifier=contents.text("identifier") or None,
            start_time=start_time,
            notes=notes,
            _named_epochs=epochs,
            _table_epochs=tuple(listed),
            _series=series,
            _aliases=blocks,
        )
        return Reading(session, filters, _sample(table["spike_times"], bounds))


def _having(groups: dict[str, set[str]], *members: str) -> list[str]:
    return [path for path, names in groups.items() if names.issuperset(members)]


def _check_version(contents: Contents, name: str) -> None:
    version = contents.version().removeprefix("NWB-")
    if version.startswith("1"):
        raise InputError(
            f"{name} is an NWB 1 file (version {version}), and only NWB 2 can be read. "
            "Convert it, or load its spike times as a mapping from unit id to seconds."
        )
    if not version and not contents.text("session_start_time"):
        raise InputError(
            explain_file(Path(name))
            or f"{name} is HDF5 but not NWB. Convert it, or load its spike times as a mapping from unit id."
        )


def _choose_table(
    contents: Contents, groups: dict[str, set[str]], name: str, wanted: str | None, notes: list[str]
) -> str:
    paths = _having(groups, "id", "spike_times")
    if not paths:
        if "probe_id" in contents.datasets(ELECTRODES) and any("lfp" in path.casefold() for path in groups):
            main = f"session_{contents.text('general/session_id') or '<id>'}.nwb"
            raise InputError(
                f"{name} is an Allen probe file, with LFP and no units. The spikes are in the main file, {main}."
            )
        if contents.datasets(RESULTS_MODULE):
            raise InputError(f"{name} holds results and no spikes. Open it with read_results, or the report command.")
        if "units" in contents.datasets("/") and "/units" not in groups:
            raise InputError(f"/units in {name} {NOT_THERE}")
        for members, kind in ((("times", "num"), "Clustering"), (("spike_times", "unit_ids"), "UnitTimes")):
            if found := _having(groups, *members):
                raise InputError(
                    f"{name} keeps its spikes in {found[0]}, in NWB's retired {kind} type and not in a Units table. "
                    f"Read {' and '.join(map(repr, members))} there with h5py, and give load a mapping from unit id "
                    "to seconds."
                )
        if found := [at for at in groups if as_text(contents.attribute(at, "neurodata_type")) == "SpikeEventSeries"]:
            raise InputError(
                f"{name} has no Units table. It has threshold crossings or waveforms in SpikeEventSeries such as "
                f"{found[0]}. If each is one unit, give load a mapping from their names to their timestamps."
            )
        if "/units" in groups:
            raise InputError(f"The Units table of {name} has no spike times. Give the recording that holds them.")
        message = f"{name} has no Units table, so it holds no sorted spikes. Give the file that does."
        if series := [at.rsplit("/", 1)[-1] for at in find_series(lambda: nullcontext(contents), groups)]:
            message += f" A question can take this one's series with --recording: {some(series, 10)}."
        raise InputError(message)
    if wanted is not None:
        matches = [path for path in paths if path == "/" + wanted.strip("/")]
        matches = matches or [path for path in paths if path.endswith("/" + wanted.strip("/"))]
        if len(matches) != 1:
            raise InputError(f"{name} has no single Units table {wanted!r}. {suggest(wanted, matches or paths)}")
        return matches[0]
    if len(paths) > 1:
        choice = "Choose with units_table= (--units-table)"
        if "/units" not in paths:
            raise InputError(f"{name} has several Units tables. {choice}: {some(paths, 10)}.")
        notes.append(f"The file has several Units tables, and /units is used. {choice}: {some(paths)}.")
    return paths[0]


def _spike_bounds(table: Mapping[str, Any], path: str, notes: list[str]) -> np.ndarray:
    broken = [column for column in table if table[column] is None]
    if needed := [c for c in broken if c.removesuffix("_index") in ("id", "spike_times", "obs_intervals")]:
        raise InputError(f"{path}/{needed[0]} {NOT_THERE}")
    if broken:
        notes.append(f"Left out the unit columns whose links are broken: {some(broken)}.")
    spikes = table["spike_times"]
    if hasattr(spikes, "dtype") and (spikes.dtype.kind not in "iuf" or not spikes.shape or spikes.size > len(spikes)):
        raise InputError(f"The file is damaged: {path}/spike_times is not a list of numbers. Export it anew.")
    check_limit(len(table["id"]), MAX_UNITS, "units", "Export a part of the Units table.")
    bounds = row_bounds(table, "spike_times", path)
    check_limit(np.diff(bounds).max(initial=0), MAX_SPIKES_PER_UNIT, "spikes in one unit", "Export a shorter part.")
    if bounds[-1] < len(spikes):
        if (len(spikes) - bounds[-1]) % _WRAP == 0:
            raise _wrapped_index(path)
        notes.append(f"The last {len(spikes) - bounds[-1]:,} spike times belong to no unit. The file may be damaged.")
    return bounds


def _wrapped_index(path: str) -> InputError:
    return InputError(
        f"The file is damaged: the index of {path}/spike_times has wrapped around, so spikes would go to the wrong "
        "units. Export it anew, with a current pynwb or MatNWB."
    )


def _sample(spikes: Any, bounds: np.ndarray) -> np.ndarray:
    """The first spikes of the busiest unit, which show its gaps, and its last, which shows the recording's length."""
    busiest = np.diff(bounds).argmax()
    low, high = bounds[busiest : busiest + 2]
    head = np.ravel(spikes[low : min(high, low + 4096)]).astype(float)
    # The head of an unsorted train is no stretch of it, and its gaps would look too long.
    if not (head[1:] >= head[:-1]).all():
        return np.ravel(spikes[low:high]).astype(float)
    return np.append(head, spikes[high - 1 : high]) if len(head) < high - low else head


def _read_epochs(tables: IntervalTables, notes: list[str]) -> dict[str, np.ndarray]:
    if tables.paths.get("epochs") != "/intervals/epochs":
        return {}
    table = tables["epochs"]
    spans, repairs = repair_intervals(table["start_time"], table["stop_time"], "epochs")
    notes += repairs
    texts = [table[c] for c in _EPOCH_NAME_COLUMNS if c in table and not pd.api.types.is_numeric_dtype(table[c])]
    tags = [
        next((text.iloc[row].strip() for text in texts if text.iloc[row].strip()), "epoch") for row in range(len(table))
    ]
    return number_epochs(tags, spans)


def _read_invalid_times(tables: IntervalTables, notes: list[str]) -> np.ndarray:
    if "invalid_times" not in tables:
        return np.empty((0, 2))
    table = tables["invalid_times"]
    spans = table[["start_time", "stop_time"]].to_numpy()
    if n := int((~(spans[:, 1] >= spans[:, 0])).sum()):
        notes.append(f"{n} rows of 'invalid_times' have a missing or reversed end, and mark nothing as missing.")
    return union(spans)


def _start_time(contents: Contents) -> datetime | None:
    if contents.text("general/notes") == UNKNOWN_START:
        return None
    text = contents.text("timestamps_reference_time") or contents.text("session_start_time")
    try:
        stamp = pd.Timestamp(text)
    except ValueError:
        return None
    if stamp is pd.NaT:
        return None
    moment = stamp.to_pydatetime(warn=False)
    return moment.replace(tzinfo=timezone(moment.utcoffset()) if moment.tzinfo else timezone.utc)


class _Trains:
    """Reads one unit's slice of the spike times at a time."""

    def __init__(
        self,
        opener: Opener,
        path: str,
        ids: pd.Index,
        bounds: np.ndarray,
        invalid: Mapping[Any, np.ndarray],
        contents: Contents,
    ) -> None:
        self.opener, self.path, self.ids, self.bounds, self.invalid = opener, path, ids, bounds, invalid
        self.identifier = contents.text("identifier")
        table = contents.datasets(path)
        self.observed_bounds = None
        if table.get("obs_intervals") is not None and len(table["obs_intervals"]):
            self.observed_bounds = row_bounds(table, "obs_intervals", path)
            most = np.diff(self.observed_bounds).max()
            check_limit(most, MAX_TABLE_ROWS, "obs_intervals for one unit", "Join those that touch.")

    @contextmanager
    def open(self) -> Iterator[Callable[[Any], Train]]:
        with self.opener() as contents:
            table = contents.datasets(self.path)
            if (
                contents.text("identifier") != self.identifier
                or table.get("spike_times") is None
                or not np.array_equal(row_bounds(table, "spike_times", self.path), self.bounds)
            ):
                raise InputError("The recording has changed since it was loaded. Load it again.")
            yield partial(self._read, table["spike_times"], table.get("obs_intervals"))

    def _read(self, spikes: Any, observed: Any, unit_id: Any) -> Train:
        row = self.ids.get_loc(unit_id)
        unobserved = self.invalid[unit_id]
        if self.observed_bounds is not None:
            spans = np.array(observed[self.observed_bounds[row] : self.observed_bounds[row + 1]], float).reshape(-1, 2)
            if not (spans[:, 1] >= spans[:, 0]).all():
                raise InputError(
                    f"The obs_intervals of unit {unit_id} have a missing or reversed end, so it is not known when it "
                    f"was observed. Correct them, or leave the unit out with the condition 'unit != {unit_id}'."
                )
            # Writers leave the row empty for a unit that was observed throughout.
            if len(spans):
                unobserved = np.vstack([unobserved, complement(spans)])
        low, high = self.bounds[row : row + 2]
        start = max(low - 1, 0)
        around = np.ravel(spikes[start : high + 1]).astype(float, copy=False)
        times = around[low - start : high - start]
        # A unit whose times carry on from those of the unit before may hold the rest of that one's spikes.
        if len(times) and low > 0 and around[0] <= times[0]:
            self._check_start(times)
        if len(times) and high < self.bounds[-1] and times[-1] <= around[-1]:
            following = self.bounds[np.searchsorted(self.bounds, high, "right")]
            self._check_start(np.ravel(spikes[high:following]).astype(float))
        return Train(times, unobserved)

    def _check_start(self, times: np.ndarray) -> None:
        steps = np.diff(times)
        back = np.flatnonzero(steps < 0)
        if 0 < len(back) < 0.01 * len(times):
            restarts = back[(steps[back] < -0.5 * np.ptp(times)) & (times[back + 1] != -1)] + 1
            if (restarts % _WRAP == 0).any():
                raise _wrapped_index(self.path)
