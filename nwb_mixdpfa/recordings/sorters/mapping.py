"""Spike times that are in memory already."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_UNITS, check_limit
from ...core.seconds import as_seconds
from ...core.session import Session, Train
from ..reading import Reading, unit_table


def read_mapping(spikes: Mapping[Any, Any]) -> Reading:
    check_limit(len(spikes), MAX_UNITS, "units", "Load a part of them.")
    trains = [_as_times(unit, times) for unit, times in spikes.items()]
    units = unit_table(spikes, {"n_spikes": [len(times) for times in trains]})
    by_id = dict(zip(units.index, trains, strict=True))
    session = Session(units, "spike times in memory", lambda: nullcontext(lambda unit: Train(by_id[unit].copy())))
    return Reading(session, sample=max(trains, key=len))


def _as_times(unit: Any, values: Any) -> np.ndarray:
    try:
        times = as_seconds(values)
        if getattr(values, "dtype", None) != np.dtype(bool) and times.ndim and times.size in (0, max(times.shape)):
            return times.ravel()
    except (TypeError, ValueError):
        pass
    raise InputError(f"The spike times of unit {unit!r} are not a list of numbers. Map each unit id to its seconds.")
