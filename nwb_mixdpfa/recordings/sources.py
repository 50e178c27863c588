"""``load``: tell what a source is, read it, and apply the options that all sources share."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.selection import Conditions, check_spelling, parse_conditions, select_rows, some, suggest
from ..core.session import Session
from . import clock
from .formats import explain_folder
from .nwb.allensdk import read_ecephys_session
from .nwb.reader import read_nwb_path
from .nwb.zarr_store import is_zarr, open_zarr_path, read_zarr
from .probes import are_probes, join_probes
from .reading import NO_UNITS, Reading, without_units
from .restarts import check_clock
from .sorters import alf, alf_behaviour, phy, spikeinterface_folder
from .sorters.mapping import read_mapping
from .sorters.pynapple import read_tsgroup
from .sorters.spikeinterface import read_spikeinterface
from .tables.epochs import add_epochs
from .tables.trials import add_trials
from .tables.unit_labels import add_unit_columns

FilePath = str | os.PathLike[str]

_KINDS = (
    "an NWB file or URL, a Phy, Kilosort, ALF or SpikeInterface folder, an NWBFile, an EcephysSession, "
    "a SpikeInterface sorting or analyzer, a TsGroup, or a mapping from unit id to spike times"
)

_BY_UNIT = "Give a mapping from unit id to spike times"
_HINTS = {
    "builtins.int": "For an Allen session id, use load_allen.",
    "builtins.list": f"{_BY_UNIT}, such as dict(enumerate(trains)), or from each probe's name to its sorting.",
    "numpy.ndarray": f"If it holds counts, give it to fit. Otherwise: {_BY_UNIT}.",
    "xarray.DataArray": "If it holds counts, give it to fit.",
    "pandas.DataFrame": f"{_BY_UNIT}, such as dict(list(table.groupby('unit')['time'])).",
    "h5py.Group": "Give the file's path.",
    "hdmf.HDMFIO": "Give the NWBFile that its read() returns, or the file's path.",
    "pynwb.Units": "Give the NWBFile that holds it.",
    "pynapple.NWBFile": "Give its TsGroup, such as data['units'], or the file's path.",
    "pynapple.TsdFrame": "If it holds counts, give it to fit. Otherwise give the TsGroup.",
    "spikeinterface.BaseRecording": "It holds voltages. Sort its spikes first, and give the sorting.",
    "allensdk.BehaviorEcephysSession": "Give its NWB file, or its id to load_allen.",
    "neo.Block": f"{_BY_UNIT}, such as dict(enumerate(block.segments[0].spiketrains)).",
    "neo.Segment": f"{_BY_UNIT}, such as dict(enumerate(segment.spiketrains)).",
}


def load(
    source: Any,
    *,
    filters: bool | Conditions = True,
    units_table: str | None = None,
    sampling_rate: float | None = None,
    time_unit: Literal["s", "ms", "us", "samples"] | None = None,
    epochs_file: FilePath | None = None,
    units_file: FilePath | None = None,
    trials_file: FilePath | None = None,
) -> Session:
    """Read a spike-sorted recording. The source is never changed, and spikes are read when they are needed.

    The source's usual quality filters apply unless you turn them off. ``session.removed`` says what they left out.

    Args:
        source: the path or URL of an NWB file or NWB-Zarr store; a DANDI address; a Phy, Kilosort, ALF or saved
            SpikeInterface folder; an open ``NWBFile``; an allensdk ``EcephysSession``; a SpikeInterface sorting or
            analyzer; a pynapple ``TsGroup``; a mapping from unit id to spike times; or, for
            probes that share a clock, a mapping from their names to any of these.
        filters: True for the source's usual filters (Allen's quality criteria, Phy's noise label) and False for none.
            Conditions such as ``["amplitude_cutoff <= 0.2", "presence_ratio = any"]`` replace the usual filter on
            their column, and leave the others.
        units_table: the name or path of the Units table, in an NWB file that has several.
        sampling_rate: in Hz, for spike times in samples where the source does not give it.
        time_unit: "s", "ms", "us" or "samples", for an NWB file or mapping whose times do not look like seconds.
        epochs_file: a CSV, TSV or Excel table with a name, a start and a stop for each epoch.
        units_file: such a table with unit ids and further columns, such as the region.
        trials_file: such a table with a row for each trial: its start, and any stop, events and conditions.

    Examples:
        >>> len(mx.load("recording.nwb").units)
        24
        >>> mx.load({"a": [0.1, 0.5, 2.3], "b": [0.2, 1.9]}).units.index.tolist()
        ['a', 'b']
    """
    if sampling_rate is not None and not (isinstance(sampling_rate, Real) and 0 < float(sampling_rate) < np.inf):
        raise InputError(f"The sampling rate must be a number of Hz above 0, such as 30000, not {sampling_rate!r}.")
    session, default_filters, _ = _in_seconds(source, units_table, sampling_rate, time_unit)
    if epochs_file is not None:
        session = add_epochs(session, Path(epochs_file))
    if trials_file is not None:
        session = add_trials(session, Path(trials_file))
    if units_file is not None:
        session = add_unit_columns(session, Path(units_file))
    session = _filter(session, default_filters, filters)
    if filters is True and "quality" in session.units and (n := int((session.units["quality"] == "noise").sum())):
        session.notes.append(
            f"{n} units are labelled noise, and this source has no usual filter. Leave them out with --filter "
            '"quality != noise" (filters=), or keep them with --no-filters (filters=False).'
        )
    for note in list(session.notes):
        session._note(note)
    return session


def load_any(source: Any, *, cache_dir: FilePath = "allen_cache", **options: Any) -> Session:
    """``load``, where a number that is not the name of a file is an Allen session id."""
    match = re.fullmatch(r"(?:allen:)?([0-9]{6,})", str(source)) if isinstance(source, int | str) else None
    if match and not os.path.exists(str(source)):
        from .nwb.allen_cache import cached_file

        source = cached_file(match[1], cache_dir, None, progress=True)
    return load(source, **options)


def load_series(source: Any, name: str) -> xr.DataArray:
    """A time series of a source, whose units are not read and need not be there."""
    return _read(source, NO_UNITS, None, None).session.time_series(name)


def _in_seconds(source: Any, units_table: str | None, sampling_rate: float | None, time_unit: str | None) -> Reading:
    """The source with all its units, on a clock that has been checked."""
    ticks = clock.ticks_per_second(time_unit, sampling_rate)
    if are_probes(source):
        return join_probes(
            {name: _in_seconds(own, units_table, sampling_rate, time_unit) for name, own in source.items()}
        )
    session, default_filters, sample = _read(source, units_table, sampling_rate, time_unit)
    if sample is None:
        if time_unit is not None and not (time_unit == "samples" and phy.find_folder(Path(session.source))):
            raise InputError(f"{session.source} fixes its own unit of time. Leave out time_unit= (--time-unit).")
    elif ticks is None:
        clock.check_seconds(sample)
    elif ticks != 1:
        if time_unit is None and not np.array_equal(clock.usable(sample), clock.usable(sample).round()):
            raise InputError(
                f"The spike times of {session.source} are not whole numbers, so they are not in samples. "
                "Leave out sampling_rate= (--sampling-rate)."
            )
        session = clock.to_seconds(session, sample, ticks)
    if not isinstance(source, Session):
        check_clock(session)
    if units_table is not None and session.units_path is None:
        raise InputError(f"{session.source} is not NWB. Leave out units_table= (--units-table).")
    return Reading(session, default_filters)


def _read(source: Any, units_table: str | None, sampling_rate: float | None, time_unit: str | None) -> Reading:
    # Objects are told by the names of their classes, so that no optional library is imported to ask.
    classes = {f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in type(source).__mro__}
    is_url = isinstance(source, str) and re.match(r"(?i)[a-z][\w+.-]+://|dandi:\d{6}|doi:10\.", source)
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) and not is_url else None

    if is_url:  # this reader and the one for pynwb import large libraries, so they wait until needed
        from .nwb.remote import read_url

        return read_url(source, units_table)
    if path is not None:
        return _read_path(path, units_table, sampling_rate, time_unit)
    if isinstance(source, Session):
        return Reading(replace(source, notes=list(source.notes), _said=set(source._said)))
    if classes & {"spikeinterface.BaseSorting", "spikeinterface.SortingAnalyzer"}:
        return read_spikeinterface(source)
    if "pynwb.NWBFile" in classes:
        from .nwb.nwbfile import read_nwbfile

        return read_nwbfile(source, units_table)
    if "allensdk.EcephysSession" in classes:
        return read_ecephys_session(source)
    if "pynapple.TsGroup" in classes:
        return read_tsgroup(source)
    if isinstance(source, Mapping) and not classes & {"h5py.Group", "pynapple.NWBFile"}:
        return read_mapping(source)
    hint = next((hint for kind, hint in _HINTS.items() if kind in classes), f"Give {_KINDS}.")
    raise InputError(f"A source of type {type(source).__name__} cannot be loaded. {hint}")


def _read_path(path: Path, units_table: str | None, sampling_rate: float | None, time_unit: str | None) -> Reading:
    if not path.exists():
        if path.is_symlink():
            raise InputError(f"{path} is a link to a file that is not there. In a DataLad dataset, run `datalad get`.")
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        advice = suggest(path.name, beside)
        raise InputError(f"There is no file or folder {path}. {advice if advice[:3] == 'Did' else 'Check the path.'}")
    if units_table == NO_UNITS and path.is_dir() and not is_zarr(path):  # of sorters' folders, only ALF has series
        return Reading(without_units(str(path), alf_behaviour.find_series(path)))
    if folder := spikeinterface_folder.find_sorting(path):
        return spikeinterface_folder.read_saved(path, folder)
    if folder := phy.find_folder(path):
        return phy.read_phy(folder, sampling_rate, time_unit)
    if not is_zarr(path) and (folder := alf.find_folder(path)):
        return alf.read_alf(folder, path if path.is_file() else None)
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the recording as a file first.")
        return read_nwb_path(path, units_table)
    if is_zarr(path):
        return read_zarr(open_zarr_path(path), units_table)
    if inside := sorted(entry.name for pattern in ("*.nwb", "*.nwb.zarr") for entry in path.glob(pattern)):
        raise InputError(f"{path} is a folder. Give one of its files: {some(inside)}.")
    below = [found.parent for depth in range(1, 5) for found in path.glob("*/" * depth + "spike[s_]*times*.npy")]
    if below := list(dict.fromkeys(below)):
        raise InputError(f"{path} has no spikes itself. Give one of the folders in it: {some(below)}.")
    raise InputError(
        explain_folder(path) or f"The folder {path} has no spike_times.npy and is no saved sorting. Give {_KINDS}."
    )


def _filter(session: Session, defaults: tuple[str, ...], filters: bool | Conditions | None) -> Session:
    own = [] if isinstance(filters, bool) else parse_conditions(filters)
    check_spelling(session.units, own, "unit")
    replaced = {condition.column for condition in own}
    usual = [] if filters is False else [c for c in parse_conditions(defaults) if c.column not in replaced]
    units, removed = select_rows(session.units, usual + own, "The units table")
    if not len(units):
        causes = ", ".join(f"{condition} ({n})" for condition, n in removed.items() if n)
        raise InputError(f"The filters removed every unit: {causes}. Loosen them, or use filters=False (--no-filters).")
    earlier = session.removed
    return replace(session, units=units, removed=earlier | {key: earlier.get(key, 0) + n for key, n in removed.items()})
