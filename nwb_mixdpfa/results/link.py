"""Find a fit's units in a recording, and make sure that the fit came from it."""

import math
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import h5py
import numpy as np
import xarray as xr

from ..core.atomic import StrPath
from ..core.errors import InputError
from ..recordings.nwb.columns import row_bounds
from ..recordings.nwb.hdf5 import HDF5Contents
from ..recordings.nwb.reader import units_tables
from ..recordings.sorters.matching import FORMER_IDS

_UNITS_CHECKED = 12


class Link(NamedTuple):
    table: str  # the HDF5 path of the Units table
    rows: np.ndarray  # each fitted unit's row in it


def bin_width(counts: xr.DataArray) -> float | None:
    width = counts.attrs.get("bin_size")
    return float(width) if isinstance(width, Real) and math.isfinite(width) and float(width) > 0 else None


def foreign(epoch: str, path: StrPath, evidence: str) -> InputError:
    return InputError(
        f"The epoch {epoch!r} did not come from {path}: {evidence}. "
        "Name the right recording, or write a separate file with --results-only (results_only=True)."
    )


def link_units(epoch: str, counts: xr.DataArray, file: h5py.File, path: StrPath) -> Link:
    """Link counts to the Units table that they were binned from, or raise InputError."""
    expected, identifier = counts.attrs.get("identifier"), HDF5Contents(file).text("identifier")
    if expected and identifier and str(expected).strip() != identifier.strip():
        raise foreign(epoch, path, f"its recording has the identifier {expected!r}, and this one {identifier!r}")
    tables = units_tables(file)
    if counts.attrs.get("units_path") in tables:
        tables = [counts.attrs["units_path"]]
    evidence = "that file has no Units table"
    for table in tables:
        for column in ("id", *FORMER_IDS):  # a converter may have numbered the rows, and kept the ids beside them
            ids = file[table].get(column)
            if not isinstance(ids, h5py.Dataset) or ids.size != file[table]["id"].size:
                continue
            # As text, so that ids which went through a CSV file or SpikeInterface still find their rows.
            row_of = {_id_text(unit): row for row, unit in enumerate(np.ravel(ids[:]).tolist())}
            units = [_id_text(unit) for unit in counts["unit"].values.tolist()]
            if missing := [unit for unit in units if unit not in row_of]:
                evidence = f"that file has no unit {missing[0]}" if column == "id" else evidence
                continue
            rows = np.array([row_of[unit] for unit in units], dtype=np.int64)
            if evidence := mismatch(counts, _spike_reader(file, table, rows, counts.attrs.get("time_scale", 1.0))):
                continue
            if file[table].file != file:  # an HDF5 reference cannot point into another file
                raise InputError(
                    f"{table} in {path} is a link to {file[table].file.filename}, so results cannot refer to it. "
                    "Give that file as the recording, or write --results-only (results_only=True)."
                )
            return Link(table, rows)
    raise foreign(epoch, path, evidence)


def _id_text(unit: object) -> str:
    if isinstance(unit, bytes):
        return unit.decode(errors="replace")
    return str(int(unit) if isinstance(unit, float) and unit.is_integer() else unit)


def _spike_reader(file: h5py.File, path: str, rows: np.ndarray, scale: float) -> Callable[[int], np.ndarray]:
    table = HDF5Contents(file).datasets(path)
    ends, spikes = row_bounds(table, "spike_times", path), table["spike_times"]
    return lambda position: np.sort(
        spikes[ends[rows[position]] : ends[rows[position] + 1]].astype(float).ravel() * scale
    )


def mismatch(counts: xr.DataArray, spikes_of: Callable[[int], np.ndarray]) -> str:
    """How the counts differ from a source's own spikes, if they do. Those are asked for by position in the counts.

    Identifiers and ids cannot settle this: labs reuse identifiers, and most sortings number their units from 0.
    """
    width, times = bin_width(counts), counts["time"].values
    if width is None or times.dtype.kind not in "iuf":
        return "its counts have no bin_size and times to show where they came from, as those of bin_spikes do"
    # A spike within rounding of an edge may have been counted on either side.
    slack = 1e-4 * width + 8 * np.spacing(np.abs(times, dtype=float))
    for position in np.unique(np.linspace(0, len(counts) - 1, _UNITS_CHECKED).astype(int)):
        counted, spikes = counts.values[position], spikes_of(position)
        certain = spikes[spikes >= 0]  # the reader takes some negative times for placeholders
        fewest = np.diff(np.searchsorted(certain, [times - width / 2 + slack, times + width / 2 - slack]), axis=0)[0]
        most = np.diff(np.searchsorted(spikes, [times - width / 2 - slack, times + width / 2 + slack]), axis=0)[0]
        wrong = np.count_nonzero((counted < fewest) | (counted > most))  # never true of NaN
        # Leave room for a few bins that the user has edited, such as an artefact that was clipped.
        if wrong > 0.1 * np.count_nonzero(np.isfinite(counted) & ((counted > 0) | (most > 0))):
            return f"the counts of unit {counts['unit'].values[position]} do not match its spikes there"
    return ""
