"""A continuous, circular or categorical variable, cut into levels on the bins of some counts."""

from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError
from ...core.selection import some
from ...fitting.job import check_whole
from ...recordings.channel import Channel, warn
from ...recordings.channels import read_channels
from ...recordings.traits import MOST_STATES, TURNS, WHOLE_TURN, turn_of
from .residuals import trial_column

Kind = Literal["auto", "continuous", "circular", "categorical"]

_USUAL_LEVELS = {"continuous": 12, "circular": 24}
_MOST_LEVELS = 360
_MOST_CATEGORIES = 200
_OUTLIERS = 0.5  # per cent at either end, which join the outermost levels and do not stretch the range
_FEWEST_BINS = 20


class Variable(NamedTuple):
    """One variable on the bins."""

    name: str
    kind: str
    codes: np.ndarray  # (time,) the level of each bin, or −1
    levels: np.ndarray  # categories, or the centres of ranges
    period: float | None


def bin_variable(series: Any, counts: xr.DataArray, kind: Kind, bins: Any, period: float | None) -> Variable:
    """Read a variable in any of the forms that ``tuning`` takes."""
    if kind not in get_args(Kind):
        raise InputError(f"kind is {kind!r}. Choose one of: {', '.join(get_args(Kind))}.")
    if period is not None and (
        not isinstance(period, Real) or not 0 < period < np.inf or kind not in ("auto", "circular")
    ):
        raise InputError(f"period is {period!r}. Give one turn of a circular variable, such as 360, or leave it out.")
    channel = _one_channel(series, counts)
    name = channel.name
    if kind in ("continuous", "circular") and not channel.is_numeric:
        raise InputError(f"{name} does not hold numbers, so it cannot be {kind}. Give kind='categorical'.")
    if kind == "circular" or period:
        channel = replace(channel, period=float(period or channel.period or _turn(channel)), is_unwrapped=False)
    if kind == "auto":
        few = bins is None and period is None and len(pd.unique(channel.known)) <= MOST_STATES
        kind = "categorical" if few or not channel.is_numeric else "circular" if channel.period else "continuous"

    if kind == "categorical":
        values = channel.categories(counts)
        channel.check_covered(pd.notna(values), counts, _FEWEST_BINS)
        variable = Variable(name, kind, *_categories(name, values), None)
    else:
        channel = channel if kind == "circular" else replace(channel, period=None)
        values = channel.numbers(counts)
        channel.check_covered(np.isfinite(values), counts, _FEWEST_BINS)
        span: tuple[float, ...]
        if channel.period:
            start = float(_edges(bins)[0]) if np.ndim(bins) == 1 else channel.first_angle
            values, span = (values - start) % channel.period + start, (start, start + channel.period)
        else:
            span = tuple(np.nanpercentile(values, [_OUTLIERS, 100 - _OUTLIERS]))
            span = span if span[1] > span[0] else (np.nanmin(values), np.nanmax(values))
        ranges = _ranges(values, span, _USUAL_LEVELS[kind] if bins is None else bins)
        variable = Variable(name, kind, *ranges, channel.period)

    codes = np.where(counts.notnull().any("unit").values, variable.codes, -1)
    if (n_bins := int((codes >= 0).sum())) < _FEWEST_BINS:
        raise InputError(f"{name} has a level in only {n_bins} of the fit's bins. Give edges that hold its values.")
    if len(np.unique(codes[codes >= 0])) < 2:
        raise InputError(
            f"{name} has one value throughout the fitted bins. Choose a variable that changes in this epoch."
        )
    return variable._replace(codes=codes)


def _one_channel(series: Any, counts: xr.DataArray) -> Channel:
    channels = read_channels({series: trial_column(counts, series)} if isinstance(series, str) else series)
    if len(channels) != 1:
        raise InputError(
            f"The series has {len(channels)} channels, and tuning takes one. Choose one of them, by its name in place "
            f"of the series': {some(channel.name for channel in channels)}."
        )
    return channels[0]


def _turn(channel: Channel) -> float:
    """Of an angle that does not wrap round: by its unit, or else by its range."""
    if turn := turn_of(channel.unit):
        return turn
    low, high = (channel.known.min(), channel.known.max()) if len(channel.known) else (np.nan, np.nan)
    facts, remedy = f"{channel.name} runs from {low:g} to {high:g}", "Give one turn as period, such as 360."
    for turn in TURNS.values():
        if turn / 2 < high - low <= WHOLE_TURN[1] * turn:
            if turn == 360 and np.median(np.abs(np.diff(channel.known))) < 1 and (channel.known % 1).any():
                warn(f"{facts} and is taken for degrees, but could be radians that add up. {remedy}")
            return turn
    raise InputError(f"{facts}, which could be radians or degrees. {remedy}")


def _categories(name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = pd.Series(values).dropna()
    known = known[known != ""].infer_objects()
    levels, codes = np.unique(known.to_numpy(None if known.dtype.kind in "biuf" else str), return_inverse=True)
    if len(levels) > _MOST_CATEGORIES:
        raise InputError(f"{name} has {len(levels):,} values, too many for categories. Give kind='continuous'.")
    return pd.Series(codes, known.index).reindex(range(len(values)), fill_value=-1).to_numpy(int), levels


def _ranges(values: np.ndarray, span: tuple[float, ...], bins: Any) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(values)
    if np.ndim(bins) == 0:
        edges = np.linspace(span[0], span[1], check_whole("bins", bins, 2, _MOST_LEVELS) + 1)
    else:
        edges = _edges(bins)
        known &= (values >= edges[0]) & (values <= edges[-1])
    return np.where(known, np.searchsorted(edges[1:-1], values, "right"), -1), (edges[:-1] + edges[1:]) / 2


def _edges(bins: Any) -> np.ndarray:
    edges = np.asarray(bins)
    if edges.ndim != 1 or edges.dtype.kind not in "iuf" or len(edges) < 3 or not (np.diff(edges) > 0).all():
        raise InputError("bins must be a number of ranges, or three or more rising edges.")
    return edges
