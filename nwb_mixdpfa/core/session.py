"""One recording, whatever it was read from."""

import html
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .errors import InputError
from .intervals import in_order, repair_intervals
from .seconds import as_seconds
from .selection import Conditions, check_spelling, parse_conditions, select_rows, some, suggest
from .spike_times import tidy
from .trials import Trials, check_window, event_times, overrun

UNKNOWN_REGION = "unknown"
_WITH_BRACKETS = r"([^\[]+?)\s*\[(.+)\]"
_LABEL_COLUMNS = ["label", "name", "state", "stage", "tags", "sleep_state", "sleep_stage"]


class Train(NamedTuple):
    """One unit's spike times, and the (n, 2) intervals in which it was not observed."""

    times: np.ndarray
    unobserved: np.ndarray = np.empty((0, 2))


# Opens the source for as long as a run of reads takes, so that a Session holds no file open in between.
TrainOpener = Callable[[], AbstractContextManager[Callable[[Any], Train]]]
SeriesReader = Callable[[float, float], xr.DataArray]


@dataclass(eq=False, repr=False)
class Session:
    """The units, epochs and spike times of one recording. Get one from ``load``.

    Spikes are read when they are needed, so the source must stay where it is.

    Attributes:
        units: by the source's unit id, ``region`` ("unknown" where there is none) and the source's other columns.
        source: where it was read from, in words.
        intervals: every table of intervals, by name.
        path: the local NWB file, if there is one.
        units_path: the place of the Units table inside an NWB file.
        identifier: the NWB file's identifier.
        start_time: the moment at which the recording's clock reads zero, where it is known.
        removed: how many units each filter of ``load`` left out.
        notes: what was repaired or looks suspicious so far. Each is also given once as a warning.

    Examples:
        >>> sorted(set(session.units["region"]))
        ['CA1', 'LP', 'VISp']
        >>> session.time_series("running_speed").sizes["time"]
        1000
    """

    units: pd.DataFrame
    source: str
    _open_trains: TrainOpener
    intervals: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    path: Path | None = None
    units_path: str | None = None
    identifier: str | None = None
    start_time: datetime | None = None
    removed: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _named_epochs: dict[str, np.ndarray] = field(default_factory=dict)
    _aliases: dict[str, np.ndarray] = field(default_factory=dict)  # further names, which `epochs` does not list
    _table_epochs: tuple[str, ...] = ()  # the interval tables that are listed among the epochs
    _default_epochs: tuple[str, ...] = ()
    _recorded: np.ndarray | None = None  # the intervals of the whole recording, where the source knows them
    _series: Mapping[str, SeriesReader] = field(default_factory=dict)
    _time_scale: float = 1.0  # seconds per unit of the stored spike times
    _resolution: float | None = None  # seconds between the times that a spike can have
    _said: set[str] = field(default_factory=set)

    @cached_property
    def epochs(self) -> pd.DataFrame:
        """By name: ``start_time``, ``stop_time``, ``duration`` (without gaps) and ``n_intervals``."""
        spans = dict(self._named_epochs)
        for name in self._table_epochs:
            table = self.intervals[name]
            spans.setdefault(name, in_order(repair_intervals(table["start_time"], table["stop_time"], name)[0]))
        rows = {name: (s.min(), s.max(), np.diff(s).sum(), len(s)) for name, s in spans.items() if len(s)}
        types = {"start_time": float, "stop_time": float, "duration": float, "n_intervals": int}
        index = pd.Index(list(rows), name="epoch", dtype=object)
        return pd.DataFrame(list(rows.values()), index=index, columns=list(types)).astype(types)

    def spike_times(self, unit_id: Any) -> np.ndarray:
        """The unit's spike times in seconds, sorted. They are read from the source at each call."""
        (train,) = self._trains([unit_id])
        return train.times

    def trials(
        self,
        table: str = "trials",
        *,
        where: Conditions | None = None,
        align: str = "start_time",
        window: tuple[float, float] | None = None,
        relative: bool = False,
    ) -> np.ndarray:
        """Rows of an interval table as an (n, 2) array, which ``bin_spikes`` takes as one epoch.

        The counts keep each row's columns, and ``trial_time`` from ``align``. So do those of a selection from the
        array, but arithmetic on it gives plain intervals.

        Args:
            table: a name in ``intervals``.
            where: conditions on its columns, such as ``"response = correct"``.
            align: the column of times, on the recording's clock, from which ``window`` is measured.
            window: seconds from ``align`` to each interval's start and stop. By default, the rows' own ends.
            relative: the times in ``align`` count from each row's start.
        """
        if table not in self.intervals:
            raise InputError(f"There is no interval table {table!r}. {suggest(table, self.intervals)}")
        rows = self.intervals[table]
        conditions = parse_conditions(where)
        check_spelling(rows, conditions, f"row of {table!r}")
        # Ends are repaired before rows are chosen: a trial without a stop ends at the next trial of any kind.
        spans, notes = repair_intervals(rows["start_time"], rows["stop_time"], table)
        zeros = spans[:, 0]
        if relative and align == "start_time":
            raise InputError("--relative (relative=True) is about the column to align to. Name it with --align.")
        if window is not None:
            zeros, notes = event_times(rows, spans, table, align, relative)
            spans = zeros[:, None] + check_window(window)
        elif align != "start_time":
            raise InputError(f"Aligning to {align!r} needs a window, such as --around -0.5 1 (window=(-0.5, 1.0)).")
        else:
            notes += overrun(rows, spans, table)
        for note in notes:
            self._note(note)
        chosen, _ = select_rows(rows.assign(_row=np.arange(len(rows))), conditions, f"The table {table!r}")
        kept = chosen["_row"].to_numpy()
        kept = kept[spans[kept, 1] > spans[kept, 0]]
        kept = kept[np.argsort(spans[kept, 0], kind="stable")]
        if not len(kept):
            wanted = f" with {' and '.join(map(str, conditions))}" if conditions else ""
            raise InputError(f"The table {table!r} has no usable row{wanted}. Choose other rows, or give a window.")
        columns = rows.drop(columns=["start_time", "stop_time"])
        columns = columns if "trial" in columns else columns.assign(trial=rows.index)
        return Trials.of(spans[kept], columns.iloc[kept], zeros[kept])

    @property
    def time_series_names(self) -> list[str]:
        """The names that ``time_series`` takes."""
        return list(_short_names(self._series))

    def time_series(self, name: str, *, start: float | None = None, stop: float | None = None) -> xr.DataArray:
        """A time series of the file, such as running speed, over (time) or (time, channel), in its own unit.

        Events, such as those of an ``EventsTable``, are ones at their times, with their columns as coordinates.

        Args:
            name: one of ``time_series_names``. ``"position[0]"`` is one channel, and ``"licks[side=left]"`` the events
                that meet a condition.
            start: in seconds, from which samples are read.
            stop: in seconds, before which they end.
        """
        names, choice = _short_names(self._series), None
        is_whole = name in names or any(path.endswith("/" + name.strip("/")) for path in self._series)
        if not is_whole and (match := re.fullmatch(_WITH_BRACKETS, name)):
            name, choice = match.groups()
        path = names.get(name, "/" + name.strip("/"))
        namesakes = [short for short, full in names.items() if full.endswith("/" + name)]
        if path not in self._series and len(namesakes) == 1:
            path = names[namesakes[0]]
        if path not in self._series:
            if namesakes:
                raise InputError(f"There is no single time series {name!r}. Choose one of: {some(namesakes)}.")
            raise InputError(f"There is no time series {name!r}. {suggest(name, names)}")
        ends = as_seconds([-np.inf if start is None else start, np.inf if stop is None else stop])
        series = self._series[path](*ends)
        if self.start_time is not None:
            series.attrs["start_time"] = self.start_time.isoformat()
        return series if choice is None else _part_of(series, choice)

    def _epoch(self, name: str, **alignment: Any) -> np.ndarray:
        """The intervals that a name stands for: an epoch, a table, ``table[condition]...``, or all with one label."""
        if name in self._named_epochs:
            return self._named_epochs[name]
        if name in self._aliases:
            return self._aliases[name]
        if name in self.intervals:
            return self.trials(name, **alignment)
        if match := re.fullmatch(_WITH_BRACKETS, name):
            return self.trials(match[1], where=_bracketed(match[2]), **alignment)
        numbered = re.compile(rf"{re.escape(name)}_\d+")
        if same := [spans for key, spans in self._named_epochs.items() if numbered.fullmatch(key)]:
            return in_order(np.concatenate(same))
        # Allen's tables of presentations would crowd out the epochs that they are named after.
        tables = [table for table in self.intervals if not re.fullmatch("epochs|invalid_times|.*_presentations", table)]
        labelled = [
            (table, column)
            for table in tables
            for column in self.intervals[table].columns.intersection(_LABEL_COLUMNS)
            if (self.intervals[table][column] == name).any()
        ]
        if len(labelled) == 1:
            return self.trials(labelled[0][0], where={labelled[0][1]: [name]}, **alignment)
        if labelled:
            choices = some(f"{table}[{column}={name}]" for table, column in labelled)
            raise InputError(f"Several tables have intervals called {name!r}. Choose one of: {choices}.")
        if not len(self.epochs) and not tables:
            raise InputError(f"There is no epoch {name!r}: this recording names none. Give a start and a stop time.")
        raise InputError(f"There is no epoch {name!r}. {suggest(name, [*self.epochs.index, *tables, *self._aliases])}")

    def _trains(self, unit_ids: Iterable[Any]) -> Iterator[Train]:
        with self._open_trains() as read:
            for unit_id in unit_ids:
                if unit_id not in self.units.index:
                    reason = " A filter may have removed it." if any(self.removed.values()) else ""
                    raise InputError(f"There is no unit {unit_id!r}.{reason} The ids are {some(self.units.index)}.")
                train = read(unit_id)
                yield train._replace(times=self._tidy(train.times, unit_id))

    def _tidy(self, times: np.ndarray, unit_id: Any) -> np.ndarray:
        def note(fault: str, repair: str) -> None:
            self._note(f"Some spike times are {fault}, first seen in unit {unit_id}. {repair}", key=fault)

        return tidy(times, unit_id, note)

    def _note(self, text: str, key: str | None = None) -> None:
        if (key or text) not in self._said:
            self._said.add(key or text)
            if text not in self.notes:
                self.notes.append(text)
            warnings.warn(text, stacklevel=4)

    def _overview(self) -> dict[str, str]:
        regions = self.units["region"].value_counts()
        lines = {
            "units": str(len(self.units)) + (f" ({n} removed by filters)" if (n := sum(self.removed.values())) else ""),
            "regions": some((f"{region} {n}" for region, n in regions.items()), 12),
            "epochs": some(self.epochs.index, 6) or "none",
            "time series": some(self.time_series_names, 4),
            "notes": " ".join(self.notes),
        }
        return {label: text for label, text in lines.items() if text}

    def __repr__(self) -> str:
        lines = [f"<Session: {self.source}>", *(f"  {label:<12}{text}" for label, text in self._overview().items())]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{k}</th><td {cell}>{html.escape(v)}</td></tr>" for k, v in self._overview().items()
        )
        tables = "".join(
            f"<details><summary>{name}</summary>{table.to_html(max_rows=40, max_cols=12, escape=True)}</details>"
            for name, table in (("units", self.units), ("epochs", self.epochs))
            if len(table)
        )
        return f"<div><strong>Session</strong> {html.escape(self.source)}<table>{rows}</table>{tables}</div>"


def printable(text: str) -> str:
    """Text from a user's file, with the characters that would steer a terminal spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _bracketed(text: str) -> list[str]:
    return re.split(r"\]\s*\[", text)


def _part_of(series: xr.DataArray, choice: str) -> xr.DataArray:
    """A channel by its number, or the events that meet conditions."""
    name, n_channels = f"{series.name}[{choice}]", series.sizes.get("channel", 1)
    columns = {str(key): values.values for key, values in series.coords.items() if key != "time"}
    if columns and not choice.isdecimal():
        rows, conditions = pd.DataFrame(columns), parse_conditions(_bracketed(choice))
        check_spelling(rows, conditions, f"event of {series.name!r}")
        return series.isel(time=select_rows(rows, conditions, f"The table {series.name!r}")[0].index).rename(name)
    if not choice.isdecimal() or int(choice) >= n_channels:
        raise InputError(f"There is no {name}. Choose among the channels {series.name}[0] to [{n_channels - 1}].")
    return (series.isel(channel=int(choice)) if series.ndim == 2 else series).rename(name)


def _short_names(paths: Iterable[str]) -> dict[str, str]:
    by_name: dict[str, list[str]] = {}
    for path in paths:
        by_name.setdefault(path.rsplit("/", 1)[-1], []).append(path)
    return {name if len(same) == 1 else path.strip("/"): path for name, same in by_name.items() for path in same}
