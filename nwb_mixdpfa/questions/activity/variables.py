"""A continuous, circular or categorical variable, cut into levels on the bins of some counts."""

from collections.abc import Callable
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError
from ...fitting.job import check_whole
from ...recordings.series import as_table, bin_series, bin_width, finite_samples, is_pynapple
from .residuals import trial_column

Kind = Literal["auto", "continuous", "circular", "categorical"]

_USUAL_LEVELS = {"continuous": 12, "circular": 24}
_MOST_LEVELS = 360
_MOST_GUESSED = 12  # distinct numbers that are taken for categories
_MOST_CATEGORIES = 200
_OUTLIERS = 0.5  # per cent at either end, which join the outermost levels and do not stretch the range
_WHOLE_TURN = (0.9, 1.001)  # of 2π or 360, which an angle spans
_WRAP = 0.75  # of a turn; a step this large is an angle that wraps round
_LONGEST_GAP = 3  # sampling intervals or bins, for which a category is held
_ROUNDING = 1e-9  # of a turn; keeps an angle that lies on an edge in the later range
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
    samples, by_bin = _samples(series, counts)
    name = "series" if samples.name is None else str(samples.name)
    numeric = samples.dtype.kind in "iuf" and not isinstance(samples.dtype, pd.CategoricalDtype)
    if kind in ("continuous", "circular") and not numeric and samples.dtype.kind != "b":
        raise InputError(f"{name} does not hold numbers, so it cannot be {kind}. Give kind='categorical'.")
    if kind == "auto":
        few = bins is None and period is None and samples.nunique() <= _MOST_GUESSED
        kind = "categorical" if few or not numeric else "circular" if period or _wraps(samples) else "continuous"

    if kind == "categorical":
        variable = Variable(
            name, kind, *_categories(name, samples.to_numpy(object) if by_bin else _held(samples, counts)), None
        )
    else:
        samples = samples.astype(float)

        def on_bins(values: pd.Series) -> np.ndarray:
            return values.to_numpy() if by_bin or values.empty else bin_series(values, counts)

        samples = samples.where(np.isfinite(samples)) if by_bin else finite_samples(samples)
        _check_covered(name, np.isfinite(on_bins(samples)) if len(samples) else np.zeros(1), samples, counts)
        if kind == "circular":
            period = float(period or _turn(name, samples))
            values, span = _on_circle(samples, on_bins, period, bins)
        else:
            values = on_bins(samples)
            span = tuple(np.nanpercentile(values, [_OUTLIERS, 100 - _OUTLIERS]))
            span = span if span[1] > span[0] else (np.nanmin(values), np.nanmax(values))
        variable = Variable(name, kind, *_ranges(values, span, _USUAL_LEVELS[kind] if bins is None else bins), period)

    codes = np.where(counts.notnull().any("unit").values, variable.codes, -1)
    _check_covered(name, codes >= 0, samples, counts)
    if len(np.unique(codes[codes >= 0])) < 2:
        raise InputError(
            f"{name} has one value throughout the fitted bins. Choose a variable that changes in this epoch."
        )
    return variable._replace(codes=codes)


def _samples(series: Any, counts: xr.DataArray) -> tuple[pd.Series, bool]:
    """The variable as a Series, and whether it has a row for each bin and not times of its own."""
    if isinstance(series, str):
        return pd.Series(trial_column(counts, series), name=series).infer_objects(), True
    if isinstance(series, xr.DataArray):
        series = series.squeeze(drop=True)
        if series.ndim == 1:
            series = pd.Series(series.values, series.indexes.get("time"), name=series.name)
    if is_pynapple(series) or isinstance(series, xr.DataArray):
        series = as_table(series)
    if isinstance(series, pd.DataFrame):
        if series.shape[1] != 1:
            raise InputError(f"The series has {series.shape[1]} channels, and tuning takes one. Choose one of them.")
        series = series.iloc[:, 0]
    if isinstance(series, np.ndarray | list | tuple | pd.Categorical) and np.ndim(series) == 1:
        series = pd.Series(series)
    if not isinstance(series, pd.Series) or series.index.dtype.kind not in "iuf":
        raise InputError("The series must be indexed by seconds: give pandas.Series(values, index=times).")
    n_bins, index = counts.sizes["time"], series.index
    clockless = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    if clockless and len(series) != n_bins:
        raise InputError(
            f"The series has {len(series):,} values and no times, and the fit has {n_bins:,} bins. Give a value for "
            "each bin, or pandas.Series(values, index=times) in seconds."
        )
    return series.infer_objects(), clockless or np.array_equal(index, counts["time"].values)


def _on_circle(
    samples: pd.Series, on_bins: Callable[[pd.Series], np.ndarray], period: float, bins: Any
) -> tuple[np.ndarray, tuple[float, ...]]:
    """Each bin's mean direction, within the turn that starts where the edges or the samples do, and that turn."""
    start = -period / 2 if samples.min() < -period / 100 else 0.0
    if np.ndim(bins) == 1:
        start = float(_edges(bins)[0])
    phase = samples * (2 * np.pi / period)
    turns = np.arctan2(on_bins(np.sin(phase)), on_bins(np.cos(phase))) / (2 * np.pi) + _ROUNDING
    return (turns * period - start) % period + start, (start, start + period)


def _wraps(samples: pd.Series) -> bool:
    values = samples.dropna().to_numpy(float)
    span, step = np.ptp(values), np.abs(np.diff(values))
    # An angle's steps are small but for those of a whole turn; a noisy variable of the same range has all sizes.
    jumps, middling = np.sum(step > _WRAP * span), np.sum((step > (1 - _WRAP) * span) & (step <= _WRAP * span))
    return any(_WHOLE_TURN[0] <= span / turn <= _WHOLE_TURN[1] for turn in (2 * np.pi, 360.0)) and jumps > middling


def _turn(name: str, samples: pd.Series) -> float:
    for turn in (2 * np.pi, 360.0):
        if turn / 2 < samples.max() - samples.min() <= _WHOLE_TURN[1] * turn:
            return turn
    raise InputError(
        f"{name} runs from {samples.min():g} to {samples.max():g}, which could be radians or degrees. Give one turn as "
        "period, such as 360."
    )


def _held(samples: pd.Series, counts: xr.DataArray) -> np.ndarray:
    """The last value before each bin's centre. A list of changes holds on, and other samples do not bridge a gap."""
    samples = samples[np.isfinite(samples.index.to_numpy(float))].sort_index(kind="stable")
    centres, width = counts["time"].values.astype(float), bin_width(counts)
    if samples.empty:
        return np.full(len(centres), np.nan)
    times, values = samples.index.to_numpy(float), samples.to_numpy(object)
    last = np.searchsorted(times, centres + 1e-6 * width, "right") - 1
    known = last >= 0
    if (np.diff(pd.factorize(values)[0]) == 0).any():
        known &= centres - times[last] <= _LONGEST_GAP * max(width, float(np.median(np.diff(times))))
    return np.where(known, values[last], np.nan)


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


def _check_covered(name: str, covered: np.ndarray, samples: pd.Series, counts: xr.DataArray) -> None:
    if (n_bins := int(covered.sum())) < _FEWEST_BINS:
        times = counts["time"].values
        span = f"runs from {samples.index.min():g} to {samples.index.max():g}" if len(samples) else "has no value"
        raise InputError(
            f"{name} covers only {n_bins} of the fit's bins: it {span}, and the fit from {times.min():g} to "
            f"{times.max():g} s. Give it in seconds on the recording's clock, with values inside any edges."
        )
