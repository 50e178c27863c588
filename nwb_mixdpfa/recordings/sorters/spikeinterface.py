"""SpikeInterface sortings and analyzers, in and out."""

import re
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.intervals import complement, number_epochs
from ...core.result import Fit
from ...core.selection import some
from ...core.session import Session, Train
from ..reading import Reading, unit_table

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
    # SpikeInterface's read_phy keeps the clusters that were marked as noise.
    return Reading(session, ("quality != noise",) if "noise" in set(units.get("quality", ())) else ())


def _on_clock(recording: Any, frames: np.ndarray, segment: int) -> np.ndarray:
    """Seconds on the recording's clock, also for the stray spikes that sorters put just beyond its ends."""
    inside = np.clip(frames, 0, recording.get_num_samples(segment) - 1)
    times = np.asarray(recording.sample_index_to_time(inside, segment), float)
    return times + (frames - inside) / recording.get_sampling_frequency()


def write_sorting_properties(fits: Fit | Mapping[str, Fit], sorting: Any, *, overwrite: bool = False) -> list[str]:
    """Store clusters as unit properties of a SpikeInterface sorting or analyzer, and return their names.

    Each epoch gives ``mixdpfa_<epoch>_cluster``, ``_clustered`` and ``_confidence``. A unit that was not fitted gets
    -1, False and NaN. An analyzer in a folder saves them there, where the curation viewers find them.

    Args:
        fits: a mapping from epoch name to ``Fit``, or one ``Fit``.
        sorting: the sorting or analyzer that the spikes came from.
        overwrite: replace properties of the same names.
    """
    is_analyzer = hasattr(sorting, "set_sorting_property")
    if not is_analyzer and not (hasattr(sorting, "set_property") and hasattr(sorting, "unit_ids")):
        raise InputError(f"Give a SpikeInterface sorting or analyzer to write to, not {type(sorting).__name__}.")
    if not isinstance(fits, Mapping):
        fits = {fits.counts.attrs.get("epoch", "recording"): fits}
    ids = pd.Index(np.asarray(sorting.unit_ids).tolist())
    properties = {}
    for epoch, fit in fits.items():
        if len(strangers := fit.units.index[~fit.units.index.isin(ids)]):
            raise InputError(f"The sorting has no unit {some(strangers)}. Give the one that {epoch!r} was fitted on.")
        # An analyzer uses the name as a file name.
        prefix = "mixdpfa_" + re.sub(r"\W+", "_", epoch).strip("_")
        if f"{prefix}_cluster" in properties:
            raise InputError(f"Two epochs would both be stored as {prefix}. Rename {epoch!r}.")
        for column, absent in (("cluster", -1), ("clustered", False), ("confidence", np.nan)):
            properties[f"{prefix}_{column}"] = fit.units[column].reindex(ids, fill_value=absent).to_numpy(type(absent))
    present = set((sorting.sorting if is_analyzer else sorting).get_property_keys())
    if not overwrite and (taken := sorted(present & set(properties))):
        raise InputError(f"The sorting already has {some(taken, 3)}. Use overwrite=True to replace them.")
    for key, values in properties.items():
        (sorting.set_sorting_property if is_analyzer else sorting.set_property)(key, values)
    return list(properties)
