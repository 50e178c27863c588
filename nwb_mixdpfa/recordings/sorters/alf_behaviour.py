"""The trials, the wheel and the licks of an ALF session, which lie in its folder alf or in a folder for each task."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError
from ...core.limits import MAX_SERIES_VALUES, check_limit
from ...core.session import SeriesReader
from ..nwb.series import as_series
from ..reading import as_frame, scalar_column
from .alf_files import contents, files, revisions_of
from .arrays import read_array, read_vector

_WHEEL_RATE = 100.0  # Hz. Its encoder makes an entry at each tick, and none at rest


def _tasks(folder: Path) -> list[Path]:
    folder = folder.absolute()
    homes = (folder / "alf", folder, *folder.parents[:3])
    home = next((place for place in homes if place.name == "alf" and place.is_dir()), folder)
    return [home, *sorted(place for place in home.glob("task_[0-9]*") if place.is_dir())]


def read_trials(folder: Path, notes: list[str]) -> dict[str, pd.DataFrame]:
    """The session's trials. Those of several tasks share one clock, and are told apart by the column ``task``."""
    found = {task.name: table for task in _tasks(folder) if (table := _trials(task, notes)) is not None}
    if "alf" in found or len(found) < 2:
        return {"trials": next(iter(found.values()))} if found else {}
    joined = pd.concat([table.assign(task=name) for name, table in found.items()], ignore_index=True)
    return {"trials": joined.rename_axis("id")}


def _trials(task: Path, notes: list[str]) -> pd.DataFrame | None:
    columns: dict[str, Any] = {}
    for attribute, values in contents(files(revisions_of(task), "trials", "ibl"), notes):
        if isinstance(values, pd.DataFrame):
            columns |= {str(name): column.to_numpy() for name, column in values.items()}
        elif attribute == "intervals" and values.shape[1:] == (2,):
            columns |= {"intervals_0": values[:, 0], "intervals_1": values[:, 1]}
        else:
            columns[attribute] = values
    if not {"intervals_0", "intervals_1"} <= set(columns):
        return None
    ends = {
        "start_time": columns.pop("intervals_0").astype(float),
        "stop_time": columns.pop("intervals_1").astype(float),
    }
    n_rows = len(ends["start_time"])
    scalars = {name: own for name, values in columns.items() if (own := scalar_column(values)) is not None}
    for name in [name for name, values in scalars.items() if len(values) != n_rows]:
        notes.append(f"Left out the trials' {name}, which has {len(scalars.pop(name)):,} rows for {n_rows:,} trials.")
    return as_frame(ends | scalars, pd.RangeIndex(n_rows, name="id"))


def find_series(folder: Path) -> dict[str, SeriesReader]:
    tasks = [revisions_of(task) for task in _tasks(folder)]
    wheels = [own for task in tasks if {"position", "timestamps"} <= set(own := files(task, "wheel", "ibl"))]
    licks = [own["times"] for task in tasks if "times" in (own := files(task, "licks"))]
    found: dict[str, SeriesReader] = {"/licks": partial(_licks, licks[0])} if licks else {}
    for part in ("position", "velocity", "speed") if wheels else ():
        found[f"/wheel_{part}"] = partial(_wheel, wheels, part)
    return found


def _licks(path: Path, start: float, stop: float) -> xr.DataArray:
    times = read_vector(path, whole=False).astype(float)
    return as_series("licks", times, np.ones(len(times)), {"unit": "", "continuity": "events"}, start, stop)


def _wheel(wheels: list[dict[str, Path]], part: str, start: float, stop: float) -> xr.DataArray:
    """At a steady rate, between the first and the last tick of each task."""
    times, values = [], []
    for ticks, position in map(_ticks, wheels):
        low, high = np.ceil(ticks[0] * _WHEEL_RATE), np.floor(ticks[-1] * _WHEEL_RATE)
        check_limit(high - low, MAX_SERIES_VALUES, "samples of the wheel", "Check that its timestamps are seconds.")
        edges = np.arange(low, high + 1) / _WHEEL_RATE
        centres, velocity = edges[:-1] + 0.5 / _WHEEL_RATE, np.diff(np.interp(edges, ticks, position)) * _WHEEL_RATE
        times.append(centres)
        values.append(
            {"position": np.interp(centres, ticks, position), "velocity": velocity, "speed": abs(velocity)}[part]
        )
    unit = "turned by the wheel" if part == "position" else "turned by the wheel per second"
    return as_series(
        f"wheel_{part}", np.concatenate(times), np.concatenate(values), {"unit": f"angle {unit}"}, start, stop
    )


def _ticks(wheel: dict[str, Path]) -> tuple[np.ndarray, np.ndarray]:
    position, times = read_vector(wheel["position"], whole=False).astype(float), read_array(wheel["timestamps"])
    if times.shape[1:] == (2,):  # ALF's short form: the numbers of some samples, and their times
        times = np.interp(np.arange(len(position)), times[:, 0], times[:, 1])
    times = times.ravel().astype(float)
    if len(times) != len(position) or (known := np.isfinite(times) & np.isfinite(position)).sum() < 2:
        raise InputError(
            f"{wheel['position']} has {len(position):,} values and {len(times):,} timestamps. Download both again."
        )
    if (np.diff(times[known]) < -1 / _WHEEL_RATE).any():
        raise InputError(f"The times in {wheel['timestamps']} run backward. Extract or download the wheel again.")
    return np.maximum.accumulate(times[known]), position[known]
