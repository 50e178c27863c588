"""The time series and the events of an NWB file, each as a DataArray over time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError
from ...core.limits import MAX_SERIES_VALUES, check_limit
from ...core.session import SeriesReader
from ..channel import restart_message
from ..reading import as_text, scalar_column
from ..restarts import runs_again
from .columns import NOT_THERE, Contents, Opener, ragged_column, read_columns

# Allen's eye tracking keeps the size of the pupil beside its position, which is the series' data.
ELLIPSE_PARTS = ("area", "area_raw", "width", "height", "angle")
_CONTINUITY = {"IntervalSeries": "intervals", "LabeledEvents": "events", "TTLs": "events"}


def find_series(opener: Opener, groups: Mapping[str, set[str]]) -> dict[str, SeriesReader]:
    """A reader for each path."""
    found: dict[str, SeriesReader] = {}
    for path, names in sorted(groups.items()):
        if "data" in names and names & {"timestamps", "starting_time"}:
            found[path] = partial(_read_series, opener, path, "data")
            found |= {
                f"{path}/{part}": partial(_read_series, opener, path, part) for part in ELLIPSE_PARTS if part in names
            }
        elif (names == {"timestamps"} and f"{path}/timestamps" not in groups) or (
            "id" in names and names & {"timestamp", "event_times"} and "spike_times" not in names
        ):
            found[path] = partial(_read_events, opener, path)
    return found


def _read_series(opener: Opener, path: str, part: str, start: float, stop: float) -> xr.DataArray:
    """The samples of a TimeSeries from start up to stop, in the series' own unit."""
    name = path.rsplit("/", 1)[-1] if part == "data" else part
    with opener() as contents:
        parts = contents.datasets(path)
        data = parts.get(part)
        data = np.asarray(data) if isinstance(data, list | tuple) else data
        if data is None or (parts.get("timestamps") is None and parts.get("starting_time") is None):
            raise InputError(f"The time series {path} {NOT_THERE}")
        is_text = data.dtype.kind in "OSU" and len(data.shape) == 1
        if not is_text and (data.dtype.kind not in "biuf" or len(data.shape) not in (1, 2)):
            raise InputError(
                f"The time series {path} is not a number or a row of numbers at each time. Choose another."
            )
        rows, times = _times(contents, path, data.shape, start, stop)
        if is_text:  # annotations
            return _as_events(name, times, {"label": scalar_column(data[rows])}, start, stop)
        conversion, offset, unit, continuity, labels = (
            contents.attribute(f"{path}/{part}", key)
            for key in ("conversion", "offset", "unit", "continuity", "labels")
        )
        # Old files write NaN for a conversion that nobody set.
        scale = conversion if conversion is not None and np.isfinite(conversion) and conversion else 1.0
        if parts.get("channel_conversion") is not None:
            by_channel = np.ravel(parts["channel_conversion"][:]).astype(float)
            if len(by_channel) != np.prod(data.shape[1:]):
                raise InputError(f"The channel_conversion of {path} does not fit its channels. Choose another series.")
            scale = scale * by_channel
        values = np.asarray(data[rows], float) * scale + np.nan_to_num(offset or 0.0)
        continuity = _CONTINUITY.get(as_text(contents.attribute(path, "neurodata_type")), as_text(continuity))
    columns = {}
    if continuity == "events" and labels is not None and values.ndim == 1:
        texts = dict(enumerate(map(as_text, labels)))
        columns["label"] = np.array([texts.get(code, f"{code:g}") for code in values], object)
    about = {"unit": as_text(unit)} | ({"continuity": continuity} if continuity else {})
    return as_series(name, times, values, about, start, stop, columns)


def _times(
    contents: Contents, path: str, shape: tuple[int, ...], start: float, stop: float
) -> tuple[slice, np.ndarray]:
    """The rows that hold the samples from start to stop, and their times."""
    parts, what = contents.datasets(path), f"values in {path}"
    if (stamps := parts.get("timestamps")) is None:
        origin = float(np.ravel(parts["starting_time"][()])[0])
        rate = float(contents.attribute(f"{path}/starting_time", "rate") or np.nan)
        if not 0 < rate < np.inf:
            raise InputError(f"The time series {path} has neither timestamps nor a rate. Choose another.")
        if not np.isfinite(origin):
            raise InputError(
                f"The starting_time of {path} is {origin}, so it is not known when its samples were taken. Read its "
                "data with pynwb, and give pandas.Series(values, index=times) on the recording's clock."
            )
        low, high = np.clip((np.array([start, stop]) - origin) * rate + [-1, 2], 0, shape[0]).astype(int)
    else:
        if len(stamps) != shape[0]:
            raise InputError(
                f"The time series {path} is damaged: it has {shape[0]:,} samples and {len(stamps):,} timestamps. "
                "Choose another."
            )
        check_limit(len(stamps), MAX_SERIES_VALUES, what, "Choose a smaller series.")
        times = np.ravel(stamps[:]).astype(float)
        if len(times) and not np.isfinite(times).any():
            raise InputError(f"No timestamp of {path} is a number, so its samples have no times. Choose another.")
        inside = np.flatnonzero((times >= start) & (times < stop))
        low, high = (inside[0], inside[-1] + 1) if len(inside) else (0, 0)
    remedy = "Give a start and a stop, or choose a smaller series."
    check_limit((high - low) * np.prod(shape[1:]), MAX_SERIES_VALUES, what, remedy)
    return slice(low, high), origin + np.arange(low, high) / rate if stamps is None else times[low:high]


def _read_events(opener: Opener, path: str, start: float, stop: float) -> xr.DataArray:
    """An EventsTable, or the Events or the AnnotatedEventsTable of ndx-events 0.2."""
    with opener() as contents:
        table = contents.datasets(path)
        stamps = next(name for name in ("timestamp", "event_times", "timestamps") if name in table)
        if table[stamps] is None:
            raise InputError(f"{path}/{stamps} {NOT_THERE}")
        check_limit(len(table[stamps]), MAX_SERIES_VALUES, f"events in {path}", "Choose fewer.")
        columns: dict[str, Any] = read_columns(table, path, [name for name in table if name not in ("id", stamps)])
        times = table[stamps][:]
        if f"{stamps}_index" in table:  # a row for each kind of event
            rows = ragged_column(table, stamps, path)
            columns = {name: np.repeat(values, list(map(len, rows))) for name, values in columns.items()}
            times = np.concatenate([np.empty(0), *rows])
    if (times := np.asarray(times)).dtype.kind not in "iuf" or times.ndim != 1:
        raise InputError(f"{path}/{stamps} is not a list of seconds. Choose other events.")
    return _as_events(path.rsplit("/", 1)[-1], times.astype(float), columns, start, stop)


def _as_events(name: str, times: np.ndarray, columns: Mapping[str, Any], start: float, stop: float) -> xr.DataArray:
    return as_series(name, times, np.ones(len(times)), {"unit": "", "continuity": "events"}, start, stop, columns)


def as_series(
    name: str,
    times: np.ndarray,
    values: np.ndarray,
    about: Mapping[str, str],
    start: float,
    stop: float,
    columns: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """The samples from start up to stop, in time order. ``columns`` have an entry for each."""
    finite = np.isfinite(times)
    # Events may well be listed kind after kind.
    is_sampled = about.get("continuity") not in ("events", "intervals") and (values != values[:1]).any()
    if is_sampled and runs_again(times[finite]):
        raise InputError(restart_message(name))
    rows = np.flatnonzero(finite & (times >= start) & (times < stop))
    rows = rows[np.argsort(times[rows], kind="stable")]
    values = values[:, 0] if values.shape[1:] == (1,) else values
    coords = {key: ("time", own[rows]) for key, own in (columns or {}).items() if own is not None}
    dims = ("time", "channel")[: values.ndim]
    return xr.DataArray(values[rows], coords | {"time": ("time", times[rows])}, dims, name, dict(about))
