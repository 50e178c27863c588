"""SpikeInterface sortings and analyzers."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from ...core.intervals import complement, number_epochs
from ...core.selection import some
from ...core.session import Session, Train
from ..reading import Reading, unit_table
from .phy import with_quality

METRIC_EXTENSIONS = ("quality_metrics", "template_metrics", "spiketrain_metrics")


def read_spikeinterface(source: Any) -> Reading:
    if not hasattr(source, "sorting") or not hasattr(source, "get_extension"):
        return read_sorting(source, "a SpikeInterface sorting")
    metrics = [source.get_extension(name).get_data() for name in METRIC_EXTENSIONS if source.has_extension(name)]
    columns = {
        name: pd.to_numeric(column.reindex(source.unit_ids), errors="coerce").astype(float).to_numpy()
        for table in metrics
        for name, column in table.items()
    }
    # An analyzer's copy of the sorting has lost its start time, which the recording still has.
    has_clock = source.has_recording() or source.has_temporary_recording()
    return read_sorting(source.sorting, "a SpikeInterface analyzer", source.recording if has_clock else None, columns)


def read_sorting(
    sorting: Any, name: str, recording: Any = None, metrics: Mapping[str, np.ndarray] | None = None
) -> Reading:
    """Segments keep their times where those follow one another, and are otherwise laid end to end."""
    properties = {key: sorting.get_property(key) for key in sorting.get_property_keys()}
    if "KSLabel" in properties:  # read_phy gives `quality` only where somebody has curated
        properties = with_quality(properties, ("quality", "kslabel"))
    units = unit_table(np.asarray(sorting.unit_ids), {**properties, **(metrics or {})})
    own_ids = dict(zip(units.index, sorting.unit_ids, strict=True))
    segments = range(sorting.get_num_segments())

    def seconds(unit: Any, segment: int) -> np.ndarray:
        if recording is None:
            return np.asarray(sorting.get_unit_spike_train(own_ids[unit], segment, return_times=True), float)
        frames = sorting.get_unit_spike_train(own_ids[unit], segment)
        return _on_clock(recording, np.asarray(frames, np.int64), segment)

    clock = recording if recording is not None else getattr(sorting, "_recording", None)
    period = 1 / sorting.get_sampling_frequency()
    spans = np.empty((len(segments), 2))
    n_spikes = np.zeros(len(units), int)
    for segment in segments:
        trains = (seconds(unit, segment) for unit in units.index)
        sizes, lasts = zip(*((len(times), times.max(initial=-np.inf)) for times in trains), strict=True)
        n_spikes += sizes
        start = float(
            sorting.sample_index_to_time(0, segment) if recording is None else recording.get_start_time(segment)
        )
        if clock is None:
            spans[segment] = start, max(*lasts, start) + period
        else:
            first, last = _on_clock(clock, np.array([0, clock.get_num_samples(segment) - 1]), segment)
            spans[segment] = start, start + (last - first) + period

    notes = []
    shifts = np.zeros(len(segments))
    if (spans[1:, 0] < spans[:-1, 1] - period / 2).any():
        for segment in segments[1:]:
            shifts[segment] = np.ceil(spans[segment - 1, 1] + shifts[segment - 1] - period / 2) - spans[segment, 0]
        starts = some(f"{start:g}" for start in spans[:, 0] + shifts)
        notes.append(
            f"The clocks of the {len(segments)} segments overlap, so they are laid end to end, from {starts} s."
        )
    spans += shifts[:, None]
    # Without a recording, a lone segment has no known end, and only its spikes tell how long it ran.
    recorded = spans if clock is not None or len(segments) > 1 else None
    unobserved = np.empty((0, 2)) if recorded is None else complement(recorded)

    def read(unit: Any) -> Train:
        return Train(np.concatenate([seconds(unit, segment) + shifts[segment] for segment in segments]), unobserved)

    units["n_spikes"] = n_spikes
    epochs = number_epochs(["segment"] * len(spans), spans) if len(spans) > 1 else {}
    session = Session(units, name, lambda: nullcontext(read), notes=notes, _named_epochs=epochs, _recorded=recorded)
    session._resolution = period
    # SpikeInterface's read_phy keeps the clusters that were marked as noise.
    return Reading(session, ("quality != noise",) if "noise" in set(units.get("quality", ())) else ())


def _on_clock(recording: Any, frames: np.ndarray, segment: int) -> np.ndarray:
    """Seconds on the recording's clock, also for the stray spikes that sorters put just beyond its ends."""
    inside = np.clip(frames, 0, recording.get_num_samples(segment) - 1)
    times = np.asarray(recording.sample_index_to_time(inside, segment), float)
    return times + (frames - inside) / recording.get_sampling_frequency()
