"""Several probes of one recording, each with a sorting of its own, as one source."""

import os
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.intervals import union
from ..core.session import Session, Train
from .reading import Reading, unit_table

_LARGEST_OFFSET = 0.01  # seconds between the starts of the probes' clocks


def are_probes(source: Any) -> bool:
    """Whether this is a mapping to sources, and not to spike times."""
    if not isinstance(source, Mapping) or type(source).__module__.startswith(("pynapple", "h5py")):
        return False
    kinds = {name: _is_source(value) for name, value in source.items()}
    if len(set(kinds.values())) > 1:
        raise InputError(
            f"{max(kinds, key=kinds.__getitem__)!r} is a source and {min(kinds, key=kinds.__getitem__)!r} is not. Map "
            "each probe's name to its sorting, or each unit id to its seconds."
        )
    return any(kinds.values())


def _is_source(value: Any) -> bool:
    is_object = not isinstance(value, pd.Series) and any(hasattr(type(value), key) for key in ("unit_ids", "add_unit"))
    return is_object or isinstance(value, str | os.PathLike | Session | Mapping)


def join_probes(readings: Mapping[Any, Reading]) -> Reading:
    """Unit 12 of the probe imec0 becomes "imec0_12", with the columns ``probe`` and ``id_on_probe``."""
    sessions = {str(name): reading.session for name, reading in readings.items()}
    parts = list(sessions.values())
    starts = [session.start_time for session in parts if session.start_time]
    if starts and (offset := (max(starts) - min(starts)).total_seconds()) > _LARGEST_OFFSET:
        raise InputError(
            f"The probes' files start up to {offset:g} s apart, so they do not share a clock. Give the probes of one "
            "recording, or load each one's spike times, on one clock, as a mapping from unit id."
        )
    homes = [(name, unit) for name, session in sessions.items() for unit in session.units.index]
    table = pd.concat([session.units for session in parts], ignore_index=True)
    table = table.rename(columns={name: f"source_{name}" for name in ("probe", "id_on_probe")})
    columns = {"probe": [name for name, _ in homes], "id_on_probe": np.array([unit for _, unit in homes], object)}
    units = unit_table(
        [f"{name}_{unit}" for name, unit in homes], {**{k: v.to_numpy() for k, v in table.items()}, **columns}
    )
    home_of = dict(zip(units.index, homes, strict=True))

    @contextmanager
    def open_trains() -> Iterator[Callable[[Any], Train]]:
        with ExitStack() as stack:
            readers = {name: stack.enter_context(session._open_trains()) for name, session in sessions.items()}
            yield lambda unit: readers[home_of[unit][0]](home_of[unit][1])

    def merged(field: str) -> Any:
        """What belongs to the recording as a whole is taken from the first probe that has it."""
        return ChainMap(*(getattr(session, field) for session in parts))

    recorded = [session._recorded for session in parts if session._recorded is not None]
    session = Session(
        units,
        f"the probes {', '.join(sessions)}",
        open_trains,
        intervals=merged("intervals"),
        start_time=min(starts, default=None),
        removed=dict(sum((Counter(session.removed) for session in parts), Counter())),
        notes=[f"{name}: {note}" for name, own in sessions.items() for note in own.notes if note not in own._said],
        _named_epochs=dict(merged("_named_epochs")),
        _table_epochs=tuple(dict.fromkeys(name for session in parts for name in session._table_epochs)),
        _default_epochs=next((session._default_epochs for session in parts if session._default_epochs), ()),
        _recorded=union(np.vstack(recorded)) if len(recorded) == len(parts) else None,
        _series=dict(merged("_series")),
    )
    return Reading(session, tuple(dict.fromkeys(c for reading in readings.values() for c in reading.default_filters)))
