"""A whole NWB file from a source that is not one: its spikes, and beside them any results."""

import re
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from hdmf.common import DynamicTable, VectorData, VectorIndex
from pynwb import H5DataIO, NWBFile, TimeSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject
from pynwb.misc import IntervalSeries, Units

from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError
from ..core.intervals import complement, union
from ..core.result import Fit
from ..core.selection import some
from ..core.session import UNKNOWN_REGION, Session, Train
from ..core.trials import SEVERAL_VALUES
from ..recordings.nwb.reader import UNKNOWN_START
from .destination import Destination
from .file import file_image, reserve
from .writer import Results, fill

# Names to which NWB or pynwb gives a meaning of its own.
_TAKEN = {"id", "spike_times", "obs_intervals", "electrodes", "electrode_group", "tags", "timeseries", "resolution"}
_TAKEN |= {"waveform_mean", "waveform_sd", "waveforms", "name", "description", "colnames", "columns"}
_MOST_CHANNELS = 16  # of a series that is copied; one with more holds voltages
_CHUNK = 2**16  # spike times


def check_recording(session: Session, path: StrPath, *, overwrite: bool) -> None:
    """Refuse what ``write_recording`` could not write."""
    if session.path is not None:
        raise InputError(f"{session.source} is an NWB file already, and `cluster` adds results to a copy of it.")
    if Path(path).suffix.lower() != ".nwb":  # with overwrite, a slip could cost one of the sorter's files
        raise InputError(f"The file is written as NWB, so {path} should end in .nwb.")
    n_spikes = pd.to_numeric(session.units.get("n_spikes", pd.Series([0])), errors="coerce").sum()
    check_writable(path, overwrite=overwrite, size=int(16 * n_spikes) + 2**20)  # adding results copies the file


def write_recording(
    session: Session,
    path: StrPath,
    results: Results | None = None,
    metadata: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
) -> Path:
    """Write the session's units, spikes, intervals and series. ``metadata`` are keywords of ``NWBFile``."""
    check_recording(session, path, overwrite=overwrite)
    fields = {"session_description": f"Sorted spikes from {Path(session.source).name!a}.", **(metadata or {})}
    if "subject" in fields:
        fields["subject"] = Subject(**fields["subject"])
    if fields.setdefault("session_start_time", session.start_time) is None:
        fields["session_start_time"] = datetime.now(timezone.utc)
        fields["notes"] = UNKNOWN_START
    nwb = NWBFile(identifier=session.identifier or str(uuid.uuid4()), **fields)
    trains = list(session._trains(session.units.index))
    nwb.units = _units(session, trains)
    for name, spans in sorted(session._named_epochs.items(), key=lambda item: item[1].min()):
        for start, stop in spans.tolist():
            nwb.add_epoch(start, stop, tags=[name])
    left_out = []
    for name, rows in session.intervals.items():
        if name not in ("epochs", "invalid_times") and len(rows):  # those two are in the epochs and the obs_intervals
            left_out += [f"{name}/{column}" for column in rows.attrs.get(SEVERAL_VALUES, ())]
            if name == "trials":
                nwb.trials = _intervals(name, rows)
            else:
                nwb.add_time_intervals(_intervals(name, rows))
    for name in session.time_series_names:
        if (series := _series(session, name)) is None:
            left_out.append(name)
        else:
            nwb.add_acquisition(series)
    with replacing(path, overwrite=overwrite) as temporary:
        bare = temporary if results is None else temporary.with_suffix(".spikes.partial")
        try:
            _write(nwb, trains, bare)
            if results is not None:
                results = replace(results, fits={name: _in_seconds(fit) for name, fit in results.fits.items()})
                fill(results, Destination(bare, bare, in_place=True, self_contained=False, overwrite=False), temporary)
        except InputError as error:
            raise InputError(str(error).replace(str(bare), session.source).split(" Name the right")[0]) from None
        except OSError as error:
            raise OSError(
                f"Could not write {path}: {error.strerror or error}. Free some space, or choose another place."
            ) from error
        finally:
            if bare != temporary:
                bare.unlink(missing_ok=True)
    if left_out:
        warnings.warn(f"These series and columns of the source are not in {path}: {some(left_out, 10)}.", stacklevel=2)
    return Path(path).expanduser()


def _write(nwb: NWBFile, trains: list[Train], path: Path) -> None:
    """All but the spikes is laid out in memory, and they get their room first, so that HDF5 never meets a full disk."""
    path.write_bytes(file_image(nwb))
    ends = np.cumsum([0, *(len(train.times) for train in trains)])
    reserve(path, int(8.1 * ends[-1]) + 8 * _CHUNK)
    with h5py.File(path, "r+") as file:
        spikes = file["units/spike_times"]
        spikes.resize((ends[-1],))
        for train, start, stop in zip(trains, ends, ends[1:], strict=False):
            spikes[start:stop] = train.times


def _in_seconds(fit: Fit) -> Fit:
    """The fit as one of the new file, whose times need no conversion."""
    counts = fit.counts.copy(deep=False)
    counts.attrs = {key: value for key, value in counts.attrs.items() if key != "time_scale"}
    return replace(fit, counts=counts)


def _units(session: Session, trains: list[Train]) -> Units:
    """With an empty column for the spike times."""
    table = session.units
    if (table["region"] == UNKNOWN_REGION).all():
        table = table.drop(columns="region")
    ids = table.index.to_numpy()
    if ids.dtype.kind not in "iu":  # NWB's ids are numbers
        table, ids = table.assign(unit_name=ids), np.arange(len(ids))
    sizes = [len(train.times) for train in trains]
    spikes = H5DataIO(np.empty(0), maxshape=(None,), chunks=(int(np.clip(sum(sizes), 1, _CHUNK)),))
    columns = _ragged("spike_times", "The unit's spike times, in seconds.", spikes, sizes)
    if any(len(train.unobserved) for train in trains):
        ends = np.concatenate(
            [part.ravel() for train in trains for part in (train.times[:1], train.times[-1:], train.unobserved)]
        )
        low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        observed = [union(np.clip(complement(train.unobserved), low, high)) for train in trains]
        columns += _ragged(
            "obs_intervals",
            "When the unit was observed, in seconds.",
            np.concatenate(observed),
            list(map(len, observed)),
        )
    columns += _columns(table)
    resolution = _resolution(session, trains)
    return Units(name="units", description="The sorted units.", id=ids, columns=columns, resolution=resolution)


def _resolution(session: Session, trains: list[Train]) -> float | None:
    """Without one, a repeated spike time is an error to DANDI. Spikes show it by the smallest step between any two."""
    if session._resolution or not any((np.diff(train.times) == 0).any() for train in trains):
        return session._resolution
    steps = np.diff(np.unique(np.concatenate([train.times[:_CHUNK] for train in trains])))
    return float(steps.min()) if len(steps) else None


def _intervals(name: str, table: pd.DataFrame) -> TimeIntervals:
    ids = table.index.to_numpy() if table.index.is_unique and table.index.dtype.kind in "iu" else np.arange(len(table))
    return TimeIntervals(name=_plain(name), description=f"The source's {name!a}.", id=ids, columns=_columns(table))


def _series(session: Session, name: str) -> Any:
    """None for one that cannot be read, or that holds voltages."""
    try:
        if session.time_series(name, start=0, stop=0).sizes.get("channel", 1) > _MOST_CHANNELS:
            return None
        series: xr.DataArray = session.time_series(name)
    except InputError:
        return None
    times, continuity = series["time"].values, series.attrs.get("continuity")
    about = {"name": _plain(name), "description": f"The source's {name!a}."}
    if len(times) < series.sizes.get("channel", 1):
        return None
    if continuity == "events":
        table = pd.DataFrame({"timestamp": times} | {key: series[key].values for key in series.coords if key != "time"})
        return DynamicTable(**about, id=np.arange(len(table)), columns=_columns(table))
    if continuity == "intervals":
        return IntervalSeries(**about, data=series.values.astype(np.int8), timestamps=times)
    unit = series.attrs.get("unit") or "unknown"
    return TimeSeries(**about, data=series.values, timestamps=times, unit=unit, continuity=continuity)


def _ragged(name: str, description: str, values: Any, sizes: list[int]) -> list[Any]:
    data = VectorData(name=name, description=description, data=values)
    ends = H5DataIO(np.cumsum(sizes, dtype=np.uint64))  # hdmf narrows a bare array to fit the values that it has seen
    return [data, VectorIndex(name=f"{name}_index", data=ends, target=data)]


def _plain(name: object) -> str:
    return re.sub(r"[/:.\0]", "_", str(name))


def _columns(table: pd.DataFrame) -> list[VectorData]:
    columns: dict[str, VectorData] = {}
    for original, values in table.items():
        name = _plain(original)
        if name.endswith("_index"):
            name += "_value"
        while name in _TAKEN or name in columns:
            name = f"source_{name}"
        array = values.to_numpy()
        data = array if array.dtype.kind in "biuf" else [str(value).replace("\0", "") for value in array]
        columns[name] = VectorData(name=name, description=f"The source's {original!a}.", data=data)
    return list(columns.values())
