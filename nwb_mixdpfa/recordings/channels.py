"""The one reader of series: from any form in which users have behaviour, stimuli or events to ``Channel``s."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.intervals import union
from ..core.seconds import as_seconds, intervals_of
from . import traits
from .channel import Channel, warn
from .restarts import runs_again
from .series import is_pynapple
from .tables.times import SECONDS, unit_word

Arrays = Literal["values", "events"]

_BY_SECONDS = "indexed by seconds: give pandas.Series(values, index=times)."


def read_channels(series: Any, name: str = "series", arrays: Arrays = "values") -> list[Channel]:
    """Each channel of a series, or of a mapping from names to series.

    ``name`` is for a series that has none. ``arrays`` says what a plain array holds: a value for each bin, or the
    times of events.
    """
    if isinstance(series, Channel):
        return [series]
    if isinstance(series, list) and series and all(isinstance(item, Channel) for item in series):
        return series
    if isinstance(series, Mapping) and series:
        return [channel for key, own in series.items() for channel in _called(str(key), own, arrays)]
    if (spans := intervals_of(series)) is not None:
        return [_state(name, spans)]
    classes = {f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in type(series).__mro__}
    if classes & {"pynapple.Ts", "neo.Event", "neo.SpikeTrain"}:
        times = series.t if is_pynapple(series) else series.times
        return [_events(_name(series, "events" if name == "series" else name), times, is_declared=True)]
    if arrays == "events" and isinstance(series, np.ndarray | list | tuple | pd.Index) and not hasattr(series, "times"):
        return [_events("events" if name == "series" else name, series)]
    table, about = _as_table(series, name, classes)
    if not about.get("continuity") and _logs_any_change(table):
        about = about | {"continuity": "step"}
    return [
        channel
        for column, values in table.items()
        for channel in _channels(str(column), values, about, is_alone=table.shape[1] == 1)
    ]


def _logs_any_change(table: pd.DataFrame) -> bool:
    """Whether several lines were all written down whenever one of them changed."""
    if table.shape[1] < 2 or len(table) < 3 or not all(traits.is_discrete(own.to_numpy()) for _, own in table.items()):
        return False
    rows = table.to_numpy()
    # Of many lines that are sampled, too, one or another changes at each step. But then it is seldom just one.
    return bool(np.mean((rows[1:] != rows[:-1]).sum(axis=1) == 1) > 0.9)


def _name(series: Any, otherwise: str) -> str:
    name = getattr(series, "name", None)
    return otherwise if name is None or name == "" else str(name)


def _called(name: str, series: Any, arrays: Arrays) -> list[Channel]:
    if arrays == "events" and isinstance(series, pd.Series) and series.index.dtype.kind not in "fm":
        series = series.to_numpy()  # a column of trials
    found = read_channels(series, name, arrays)
    return [replace(own, name=name if len(found) == 1 else f"{name}[{place}]") for place, own in enumerate(found)]


def _events(name: str, given: Any, is_declared: bool = False) -> Channel:
    try:
        times = as_seconds(given)
    except (TypeError, ValueError):
        times = np.empty((0, 0))
    times = times[np.isfinite(times)] if times.ndim == 1 else np.empty(0)
    lacking = traits.codes_among_events(times)
    codes, times = np.unique(times[lacking]), times[~lacking]
    # Order is what tells a plain list of times from the values of a variable.
    if not len(times) or (not is_declared and (np.diff(times) < 0).any()):
        raise InputError(
            f"The {name} are not a list of rising times. Give events in seconds, in order. A variable must be "
            f"{_BY_SECONDS}"
        )
    if len(codes):
        warn(f"Left out {lacking.sum()} times of {name}, where {_listed(codes)} is taken to mean none.")
    return Channel(name, np.ones(len(times)), np.sort(times), "events")


def _state(name: str, spans: np.ndarray) -> Channel:
    """1 inside the intervals, and 0 outside."""
    times = np.r_[-np.inf, union(spans).ravel()]
    return Channel(name, np.arange(len(times)) % 2.0, times, "changes", dtype=np.dtype(int))


def _as_table(series: Any, name: str, classes: set[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A column for each channel, and what the series says of itself."""
    about: dict[str, Any] = {}
    if classes & {"pynapple.Tsd", "pynapple.TsdFrame"}:
        series = series.as_dataframe() if hasattr(series, "as_dataframe") else series.as_series()
    elif classes & {"neo.AnalogSignal", "neo.IrregularlySampledSignal"}:
        about = {"unit": series.dimensionality.string}
        series = _by_time(np.asarray(series.magnitude), as_seconds(series.times), _name(series, name))
    elif "pynwb.TimeSeries" in classes:
        about = {
            "unit": series.unit,
            "continuity": "intervals" if "pynwb.IntervalSeries" in classes else series.continuity,
        }
        series = _by_time(np.asarray(series.get_data_in_units()), np.asarray(series.get_timestamps()[:]), series.name)
    if isinstance(series, xr.DataArray):
        about |= {"is_fitted": "covariate" in series.dims}
        return _from_xarray(series, _name(series, name)), series.attrs | about
    if isinstance(series, np.ndarray | list | tuple | pd.Categorical):
        return _from_array(series, name), about | {"is_plain": True}
    if not isinstance(series, pd.Series | pd.DataFrame):
        raise InputError(f"A {type(series).__name__} is no series. It must be {_BY_SECONDS}")
    return series.to_frame(_name(series, name)) if isinstance(series, pd.Series) else series, series.attrs | about


def _by_time(values: np.ndarray, times: np.ndarray, name: str) -> xr.DataArray:
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim > 2 or len(values) != len(times):
        raise InputError(f"{name} is not a number or a row of numbers at each time. Choose another series.")
    return xr.DataArray(values, {"time": times}, ("time", "channel")[: values.ndim], name=name)


def _from_array(array: Any, name: str) -> pd.DataFrame:
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    values = np.asarray(array, object if isinstance(array, list | tuple) else None)
    if values.ndim not in (1, 2):
        raise InputError(
            f"{name} has the shape {values.shape}. Give a row for each time and a column for each channel."
        )
    table = pd.DataFrame(values).infer_objects()
    return table.set_axis([name] if values.ndim == 1 else [f"{name}[{n}]" for n in table.columns], axis=1)


def _from_xarray(array: xr.DataArray, name: str) -> pd.DataFrame:
    array = array.transpose("time", ...) if "time" in array.dims else array
    array = array.squeeze([dim for dim in array.dims[1:] if array.sizes[dim] == 1]) if array.ndim > 2 else array
    table = _from_array(array.values, name)
    if array.ndim == 2 and array.dims[1] in array.indexes:
        labels = array.get_index(array.dims[1])
        are_names = "covariate" in array.dims or "time" not in array.indexes
        table.columns = labels if are_names else [f"{name}[{label}]" for label in labels]
    if "time" in array.indexes:
        times, about = array["time"].values, array["time"].attrs
        stated = unit_word(str(about.get("units") or about.get("unit") or "")) or "s"
        if stated not in SECONDS:
            raise InputError(f"The times of {name} are in {stated}. Give them in seconds, on the recording's clock.")
        table.index = pd.Index(times * SECONDS[stated] if times.dtype.kind in "iuf" else times)
    return table


def _channels(name: str, given: pd.Series, about: Mapping[str, Any], is_alone: bool) -> Iterator[Channel]:
    channel = _ordered(name, given, about)
    if about.get("is_fitted"):  # a fit's own covariates, which were read when it was made
        yield channel
        return
    times, values, continuity = channel.times, channel.values, about.get("continuity")
    known = pd.notna(values)
    if times is not None and not channel.is_numbered and not channel.restarts and known.any():
        times, values = times[known], values[known]
        is_marked = continuity == "instantaneous" and traits.is_discrete(values) and not (values == 0).any()
        if continuity == "events" or is_marked or traits.marks_events(times, values):
            if (values != values[0]).any() and channel.is_numeric:  # each has the code of its kind
                yield replace(channel, times=times, values=values, kind="events")
            else:
                yield replace(_events(name, times, is_declared=True), start_time=channel.start_time)
            return
        if (lines := traits.switched_lines(values)) or (continuity == "intervals" and channel.is_numeric):
            entries = {f"{name}[{line:g}]": np.abs(values) == line for line in lines} or {name: values != 0}
            for label, own in entries.items():
                yield replace(_switched(label, times[own], np.sign(values[own])), start_time=channel.start_time)
            return
        if continuity == "step" or traits.lists_changes(times, values):
            # In a table, the blanks of one log are where the others have their entries.
            channel = channel if is_alone else replace(channel, times=times, values=values)
            channel = _from_before(replace(channel, kind="changes"))
    if channel.is_numeric and known.any():
        channel = _as_angle(_without_codes(channel))
    yield channel


def _ordered(name: str, given: pd.Series, about: Mapping[str, Any]) -> Channel:
    """The channel as samples, with nothing guessed."""
    index, given = given.index, given.infer_objects()
    if index.dtype.kind not in "iufm":
        raise InputError(f"The series must be {_BY_SECONDS}")
    if given.dtype.kind in "biuf":
        values, dtype = given.to_numpy(float, na_value=np.nan), np.dtype(getattr(given.dtype, "type", float))
        values = np.where(np.isfinite(values), values, np.nan)
    else:
        values, dtype = np.where(given.isna(), np.nan, given.to_numpy(object)), None
        if any(isinstance(value, list | dict | set | np.ndarray) for value in values):
            raise InputError(
                f"{name} holds lists. Give one number or text at each time, and a column for each channel."
            )
    start = pd.to_datetime(about.get("start_time"), errors="coerce")
    start = None if pd.isna(start) or start.tzinfo is None else start.to_pydatetime()
    channel = Channel(
        name, values, unit=str(about.get("unit") or about.get("units") or ""), start_time=start, dtype=dtype
    )
    is_numbered = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    if about.get("is_plain") or (is_numbered and about.get("is_fitted")):
        return channel
    times = as_seconds(index)
    values, times = values[np.isfinite(times)], times[np.isfinite(times)]
    if (np.diff(times) < 0).any():
        if about.get("continuity") != "events" and runs_again(times):
            return replace(channel, values=values, times=times, restarts=True)
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    return replace(channel, values=values, times=times, is_numbered=is_numbered)


def _switched(name: str, times: np.ndarray, signs: np.ndarray) -> Channel:
    """From +1 at each start and −1 at each stop. Intervals may overlap, and the first may have begun before."""
    n_open = np.r_[0, np.cumsum(signs)]
    state = n_open > np.minimum.accumulate(n_open)
    if abs(n_open[-1]) > 1:  # some entries are lost or repeated, so they cannot be counted
        state[1:] = signs > 0
    state[0] = len(signs) and signs[0] < 0
    return Channel(name, state.astype(float), np.r_[-np.inf, times], "changes", dtype=np.dtype(int))


def _from_before(log: Channel) -> Channel:
    """A line whose log begins by switching it on was off until then."""
    levels = np.unique(log.known) if log.is_numeric else np.empty(0)
    if log.times is None or len(levels) != 2 or log.values[0] != levels[1] or levels[0] not in (0, -1):
        return log
    return replace(log, times=np.r_[-np.inf, log.times], values=np.r_[levels[0], log.values])


def _without_codes(channel: Channel) -> Channel:
    codes = traits.codes_for_lost(channel.known)
    if 0 in codes and (channel.times is None or channel.is_numbered):  # in a design matrix, zeros are meant
        codes.remove(0)
        warn(f"{channel.name} jumps to 0 and back, which is used as a value. If it means missing, make it NaN.")
    if not codes:
        return channel
    lost = np.isin(channel.values, codes)
    warn(
        f"{channel.name} jumps to {_listed(codes)} in {lost.sum():,} of {len(lost):,} samples, which are taken for "
        "missing, as when tracking is lost. If they are true values, add a constant that lifts them above 0."
    )
    return replace(channel, values=np.where(lost, np.nan, channel.values))


def _as_angle(channel: Channel) -> Channel:
    if period := traits.wrapping_turn(channel.known, channel.unit):
        return replace(channel, period=period)
    period = traits.unwrapped_turn(channel.known, channel.unit)
    return replace(channel, period=period, is_unwrapped=period is not None)


def _listed(codes: Any) -> str:
    return " or ".join(f"{code:g}" for code in codes)
