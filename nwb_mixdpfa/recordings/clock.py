"""Catching spike times that are not in seconds, and converting them when told their unit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.session import SeriesReader, Session, Train

_TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6}


def ticks_per_second(time_unit: str | None, sampling_rate: float | None) -> float | None:
    """What the user says about the unit of time, or None. A sampling rate alone says that times are in samples."""
    if time_unit == "samples" or (time_unit is None and sampling_rate is not None):
        if sampling_rate is None:
            raise InputError("Times in samples need a sampling rate. Give sampling_rate= (--sampling-rate).")
        return sampling_rate
    if time_unit is not None and time_unit not in _TICKS_PER_SECOND:
        raise InputError(f"There is no time unit {time_unit!r}. Choose among: s, ms, us, samples.")
    return None if time_unit is None else _TICKS_PER_SECOND[time_unit]


def usable(sample: np.ndarray) -> np.ndarray:
    return np.unique(sample[np.isfinite(sample)])


def check_seconds(sample: np.ndarray) -> None:
    """Refuse times that would have the busiest unit pause for seconds between most spikes, for a long time."""
    times = usable(sample)
    if len(times) < 20:
        return
    gap, length = np.median(np.diff(times)), np.ptp(times)
    # The second case is multi-unit activity, whose spikes can be less than 2 ms apart. 500,000 s is six days.
    if not ((gap >= 2 and length >= 2000) or (gap >= 0.3 and length >= 500_000)):
        return
    guess = "samples" if (times == times.round()).all() and gap > 100 else "milliseconds"
    other = "milliseconds" if guess == "samples" else "samples"
    raise InputError(
        f"The spike times look like {guess} (or {other}), not seconds: the busiest unit typically waits {gap:,.4g} "
        f"between spikes, over a span of {length:,.0f}. Give time_unit= (--time-unit) as ms, us, or samples with a "
        "sampling rate; or s if they are right."
    )


def to_seconds(session: Session, sample: np.ndarray, ticks: float) -> Session:
    """Convert the spike times, and any intervals and series whose size shows that they share the spikes' unit."""
    # On a logarithmic scale, halfway between where the spikes are in seconds and where they are in ticks.
    threshold = np.abs(usable(sample)).max(initial=0) / np.sqrt(ticks)

    def in_ticks(spans: np.ndarray) -> bool:
        return bool(np.abs(spans[np.isfinite(spans)]).max(initial=0) > threshold)

    notes = list(session.notes)
    tables = {}
    for name, table in session.intervals.items():
        if in_ticks(table[["start_time", "stop_time"]].to_numpy()):
            times = [column for column in table.select_dtypes("number") if column.endswith("_time")]
            table = table.assign(**{column: table[column] / ticks for column in times})
            notes.append(f"The times in {name!r} are as large as the spike times, so they are converted likewise.")
        tables[name] = table
    epochs = session._named_epochs
    if epochs and in_ticks(np.vstack(list(epochs.values()))):
        epochs = {name: spans / ticks for name, spans in epochs.items()}

    @contextmanager
    def open_trains() -> Iterator[Callable[[Any], Train]]:
        def convert(train: Train) -> Train:
            # The placeholder -1 is no time, and must stay recognisable.
            times = np.where(train.times == -1, -1.0, train.times / ticks)
            return Train(times, train.unobserved / ticks if in_ticks(train.unobserved) else train.unobserved)

        with session._open_trains() as read:
            yield lambda unit: convert(read(unit))

    def read_series(read: SeriesReader, start: float, stop: float) -> xr.DataArray:
        series = read(-np.inf, np.inf)
        times = series["time"].values / (ticks if in_ticks(series["time"].values) else 1)
        return series.assign_coords(time=times).isel(time=(times >= start) & (times < stop))

    return replace(
        session,
        _open_trains=open_trains,
        intervals=tables,
        _named_epochs=epochs,
        _series={path: partial(read_series, read) for path, read in session._series.items()},
        notes=notes,
        _time_scale=1 / ticks,
    )
