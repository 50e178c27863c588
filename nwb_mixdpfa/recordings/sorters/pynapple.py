"""A pynapple ``TsGroup``."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from ...core.intervals import complement, union
from ...core.session import Session, Train
from ..reading import Reading, unit_table


def read_tsgroup(group: Any) -> Reading:
    trains = {int(unit): np.asarray(group[unit].t, float) for unit in group.keys()}  # noqa: SIM118
    columns = {name: np.asarray(group.get_info(name)) for name in group.metadata_columns}
    units = unit_table(trains, {**columns, "n_spikes": [len(times) for times in trains.values()]})

    support = union(np.column_stack([group.time_support.start, group.time_support.end]))
    # A support that nobody set runs from a first spike to a last one, and says nothing about what was observed.
    ends = [time for times in trains.values() if len(times) for time in (times[0], times[-1])]
    recorded = None if np.isin(support, ends).all() else support
    unobserved = np.empty((0, 2)) if recorded is None else complement(recorded)

    def read(unit: int) -> Train:
        return Train(trains[unit].copy(), unobserved)

    return Reading(Session(units, "a pynapple TsGroup", lambda: nullcontext(read), _recorded=recorded))
