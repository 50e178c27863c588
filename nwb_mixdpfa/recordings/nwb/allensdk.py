"""An allensdk ``EcephysSession``, with the units that its own filters left."""

import os
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...core.intervals import number_epochs
from ...core.session import Session, Train
from ..reading import Reading, unit_table
from . import allen
from .reader import read_nwb_path
from .series import as_series


def read_ecephys_session(source: Any) -> Reading:
    table = source.units
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Session includes invalid time")  # here they become missing data
        spikes = source.spike_times
    # The cache renames this column.
    areas = table["ecephys_structure_acronym" if "ecephys_structure_acronym" in table else "structure_acronym"]
    columns = {name: values.to_numpy() for name, values in table.items() if name != "location"}
    columns |= {"region": [allen.area(place) for place in areas], "probe_name": table["probe_description"].to_numpy()}
    units = unit_table(table.index.to_numpy(), columns | {"n_spikes": [len(spikes[unit]) for unit in table.index]})

    blocks = source.get_stimulus_epochs(duration_thresholds={})
    epochs = number_epochs(blocks["stimulus_name"], blocks[["start_time", "stop_time"]].to_numpy(float))
    faults = source.get_invalid_times().reindex(columns=["start_time", "stop_time", "tags"])
    spans = faults[["start_time", "stop_time"]].to_numpy(float)
    invalid = allen.invalid_by_unit(units, spans, [set(map(str, tags)) for tags in faults["tags"]])

    def read(unit: int) -> Train:
        return Train(np.array(spikes[unit], float), invalid[unit])

    def running_speed(start: float, stop: float) -> xr.DataArray:
        times, speed = source.running_speed[["start_time", "velocity"]].to_numpy(float).T
        return as_series("running_speed", times, speed, {"unit": "cm/s"}, start, stop)

    session = Session(units, "an allensdk EcephysSession", lambda: nullcontext(read), _named_epochs=epochs)
    path = getattr(source.api, "path", None)
    if isinstance(path, str | os.PathLike) and Path(path).is_file():
        # The file supplies what allensdk does not pass on: its identity, its other tables and its time series.
        native = read_nwb_path(Path(path)).session
        return Reading(replace(native, units=units, _open_trains=session._open_trains, _named_epochs=epochs))
    return Reading(replace(session, _series={"/running_speed": running_speed}))
