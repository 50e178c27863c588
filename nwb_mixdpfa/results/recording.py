"""A whole NWB file from a source that is not one: its spikes, and beside them any results."""

import re
import uuid
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hdmf.common import VectorData, VectorIndex
from pynwb import NWBHDF5IO, NWBFile
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject
from pynwb.misc import Units

from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError
from ..core.intervals import complement, union
from ..core.result import Fit
from ..core.session import UNKNOWN_REGION, Session
from ..recordings.nwb.reader import UNKNOWN_START
from .destination import Destination
from .writer import Results, write

# Names to which NWB or pynwb gives a meaning of its own.
_TAKEN = {"id", "spike_times", "obs_intervals", "electrodes", "electrode_group", "tags", "timeseries", "resolution"}
_TAKEN |= {"waveform_mean", "waveform_sd", "waveforms", "name", "description", "colnames", "columns"}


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
    """Write the session's units, spikes and intervals. ``metadata`` are keywords of ``NWBFile``."""
    check_recording(session, path, overwrite=overwrite)
    fields = {"session_description": f"Sorted spikes from {Path(session.source).name!a}.", **(metadata or {})}
    if "subject" in fields:
        fields["subject"] = Subject(**fields["subject"])
    if fields.setdefault("session_start_time", session.start_time) is None:
        fields["session_start_time"] = datetime.now(timezone.utc)
        fields["notes"] = UNKNOWN_START
    nwb = NWBFile(identifier=session.identifier or str(uuid.uuid4()), **fields)
    nwb.units = _units(session)
    for name, spans in sorted(session._named_epochs.items(), key=lambda item: item[1].min()):
        for start, stop in spans.tolist():
            nwb.add_epoch(start, stop, tags=[name])
    for name in session._table_epochs:
        table = _intervals(name, session.intervals[name])
        if name == "trials":
            nwb.trials = table
        else:
            nwb.add_time_intervals(table)
    with replacing(path, overwrite=overwrite) as temporary:
        whole = temporary.with_suffix(".nwb")  # pynwb warns of any other ending
        try:
            with NWBHDF5IO(whole, "w") as writer:
                writer.write(nwb)
            if results is not None:
                results = replace(results, fits={name: _in_seconds(fit) for name, fit in results.fits.items()})
                write(results, Destination(whole, whole, in_place=True, self_contained=False, overwrite=False))
            whole.replace(temporary)
        except InputError as error:
            raise InputError(str(error).replace(str(whole), session.source).split(" Name the right")[0]) from None
        finally:
            whole.unlink(missing_ok=True)
    return Path(path)


def _in_seconds(fit: Fit) -> Fit:
    """The fit as one of the new file, whose times need no conversion."""
    counts = fit.counts.copy(deep=False)
    counts.attrs = {key: value for key, value in counts.attrs.items() if key != "time_scale"}
    return replace(fit, counts=counts)


def _units(session: Session) -> Units:
    table = session.units
    if (table["region"] == UNKNOWN_REGION).all():
        table = table.drop(columns="region")
    ids = table.index.to_numpy()
    if ids.dtype.kind not in "iu":  # NWB's ids are numbers
        table, ids = table.assign(unit_name=ids), np.arange(len(ids))
    trains = list(session._trains(session.units.index))
    columns = _ragged("spike_times", "The unit's spike times, in seconds.", [train.times for train in trains])
    if any(len(train.unobserved) for train in trains):
        ends = np.concatenate(
            [part.ravel() for train in trains for part in (train.times[:1], train.times[-1:], train.unobserved)]
        )
        low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        observed = [union(np.clip(complement(train.unobserved), low, high)) for train in trains]
        columns += _ragged("obs_intervals", "When the unit was observed, in seconds.", observed)
    return Units(name="units", description="The sorted units.", id=ids, columns=[*columns, *_columns(table)])


def _intervals(name: str, table: pd.DataFrame) -> TimeIntervals:
    return TimeIntervals(
        name=name, description=f"The source's {name}.", id=np.arange(len(table)), columns=_columns(table)
    )


def _ragged(name: str, description: str, rows: list[np.ndarray]) -> list[Any]:
    data = VectorData(name=name, description=description, data=np.concatenate(rows))
    ends = np.cumsum([len(row) for row in rows], dtype=np.uint64)
    return [data, VectorIndex(name=f"{name}_index", data=ends, target=data)]


def _columns(table: pd.DataFrame) -> list[VectorData]:
    columns: dict[str, VectorData] = {}
    for original, values in table.items():
        name = re.sub(r"[/:.\0]", "_", str(original))
        if name.endswith("_index"):
            name += "_value"
        while name in _TAKEN or name in columns:
            name = f"source_{name}"
        array = values.to_numpy()
        data = array if array.dtype.kind in "biuf" else [str(value).replace("\0", "") for value in array]
        columns[name] = VectorData(name=name, description=f"The source's {original!a}.", data=data)
    return list(columns.values())
