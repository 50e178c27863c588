"""One channel of a series, such as running speed or licks, and its values on the bins of some counts."""

import warnings
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from .series import bin_width
from .traits import is_discrete

Kind = Literal["samples", "changes", "events"]

_LONGEST_GAP = 3  # sampling intervals or bins; a longer gap in a series is not bridged
_COARSE = 20  # bins between samples, from which the series' clock is suspect
# How many times longer than the spikes a series lasts if it counts frames, or if it counts milliseconds.
_AS_FRAMES, _AS_MILLISECONDS = 10, 500
_DOUBTFUL = 3  # and from how many that is worth a warning
_AS_MINUTES = 20  # how many times earlier than the spikes it ends if it counts minutes
_ROUNDING = 1e-9  # of a turn; keeps an angle that lies on an edge in the later range
_ON_THE_CLOCK = "Give it in seconds on the recording's clock"


@dataclass(frozen=True, eq=False)
class Channel:
    """Made by ``read_channels``. Whatever puts it on bins first refuses a clock that cannot be theirs."""

    name: str
    values: np.ndarray  # floats, or objects for text, with NaN where they are not known
    times: np.ndarray | None = None  # in seconds, and in order unless they restart; None for a value in each bin
    kind: Kind = "samples"  # a change holds until the next, and events are counted
    period: float | None = None  # one turn, if it is an angle
    unit: str = ""
    start_time: datetime | None = None  # at which its clock reads zero
    restarts: bool = False
    is_numbered: bool = False  # its times are pandas' default index, which may count bins or seconds
    dtype: np.dtype | None = None  # of the values as they were given
    is_unwrapped: bool = False  # its period rests on its unit alone

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype != object

    @cached_property
    def known(self) -> np.ndarray:
        return self.values[pd.notna(self.values)]

    @property
    def first_angle(self) -> float:
        """Where an angle's turn starts: at 0, or half a turn before if it has negative values."""
        return -self.period / 2 if self.period and self.known.min(initial=0) < -self.period / 100 else 0.0

    def numbers(self, counts: xr.DataArray) -> np.ndarray:
        """Each bin's mean or number of events, and NaN where it is not known. An angle's is its mean direction."""
        if not self.is_numeric:
            raise InputError(f"The series {self.name} does not hold numbers. Give a numeric series.")
        if self.period is None:
            return self._means(counts, self._on(counts), self.values)
        cosine, sine = self.regressors(counts).values()
        turns = np.arctan2(sine, cosine) / (2 * np.pi) + _ROUNDING
        return (turns * self.period - self.first_angle) % self.period + self.first_angle

    def regressors(self, counts: xr.DataArray) -> dict[str, np.ndarray]:
        """By name, what a linear model can use: the numbers or, of an angle, the cosine and the sine."""
        if self.period is None:
            return {self.name: self.numbers(counts)}
        if self.is_unwrapped:
            warn(
                f"{self.name} is in {self.unit} and goes on through {np.ptp(self.known) / self.period:.3g} turns. "
                "It is taken for a direction. If it is a distance, as on a wheel, give its rate of change."
            )
        times, phase = self._on(counts), self.values * (2 * np.pi / self.period)
        return {f"{self.name}[{part.__name__}]": self._means(counts, times, part(phase)) for part in (np.cos, np.sin)}

    def categories(self, counts: xr.DataArray) -> np.ndarray:
        """The value that holds at each bin's centre, as objects. Events of one kind are counted."""
        times = self._on(counts)
        if self.kind == "events" and not np.ptp(self.values):
            return self._means(counts, times, self.values).astype(int).astype(object)
        values = self.values
        if times is not None:
            lasts = self.kind != "samples" or not (self.known[1:] == self.known[:-1]).any()
            values = _held(times, values, counts, np.inf if lasts else self._longest_gap(counts))
        found, known = values.astype(object), pd.notna(values)
        if self.is_numeric and self.dtype is not None:
            found[known] = values[known].astype(self.dtype)
        return found

    def check_covered(self, covered: np.ndarray, counts: xr.DataArray, fewest: float) -> None:
        """Refuse a channel that is known in too few bins, and tell of one that is known in less than half."""
        observed, times = counts.notnull().any("unit").values, counts["time"].values
        n_bins, name = int((covered & observed).sum()), self.name
        if n_bins >= max(fewest, observed.sum() / 2):
            return
        fault = f"{name} covers only {n_bins:,} of {observed.sum():,} bins"
        fault += f" of {counts.attrs['epoch']}" if counts.attrs.get("epoch") else ""
        if self.times is None or self.is_numbered or not len(self.known):
            fault, remedy = f"{fault}, and is missing in {1 - n_bins / observed.sum():.0%}", "Choose another series"
        else:
            fault = f"{fault}: it {self.extent()}, and the bins from {times.min():g} to {times.max():g} s"
            remedy = _ON_THE_CLOCK
        if n_bins < fewest:
            raise InputError(f"{fault}. {remedy}, or fit the time that it covers.")
        warn(f"{fault}. The other bins are left out.")

    def extent(self) -> str:
        """For a message."""
        times = self._known_times
        return f"runs from {times.min():g} to {times.max():g}" if len(times) else "has no value"

    @cached_property
    def _known_times(self) -> np.ndarray:
        times = np.empty(0) if self.times is None else self.times[pd.notna(self.values)]
        return times[np.isfinite(times)]

    @cached_property
    def _step(self) -> float:
        steps = np.diff(self._known_times)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0

    def _longest_gap(self, counts: xr.DataArray) -> float:
        return _LONGEST_GAP * max(bin_width(counts), self._step)

    def _means(self, counts: xr.DataArray, times: np.ndarray | None, values: np.ndarray) -> np.ndarray:
        if times is None:
            return values.copy()
        centres, width = counts["time"].values.astype(float), bin_width(counts)
        if self.kind == "changes":
            return _time_average(times, values, counts)
        times, values = times[np.isfinite(values)], values[np.isfinite(values)]
        # What lies on an edge belongs to the later bin, whichever way the edge was rounded.
        start, stop = (np.searchsorted(times, centres + width * side - _rounding(counts)) for side in (-0.5, 0.5))
        if self.kind == "events":
            return (stop - start).astype(float)
        if stop.max() - start.min() < 2:  # a line between two far samples says nothing about these bins
            return np.full(len(centres), np.nan)
        if is_discrete(self.known):
            between = _held(times, values, counts, self._longest_gap(counts))
        else:
            between = np.interp(centres, times, values, left=np.nan, right=np.nan)
            after = np.searchsorted(times, centres).clip(1, len(times) - 1)
            between[times[after] - times[after - 1] > self._longest_gap(counts)] = np.nan
        sums = np.add.reduceat(np.append(values, 0.0), np.column_stack([start, stop]).ravel())[::2]
        return np.where(stop > start, sums / (stop - start).clip(min=1), between)

    def _on(self, counts: xr.DataArray) -> np.ndarray | None:
        """The times by which to bin the values, or None if there is a value for each bin."""
        bins, n_values = counts["time"].values, len(self.values)
        clockless = self.times is None or self.is_numbered
        if self.kind != "events" and n_values == len(bins) and clockless:
            return None
        is_timed = bins.dtype.kind in "iuf"
        if is_timed and counts.attrs.get("bin_size") != 1 and np.array_equal(bins, np.arange(len(bins))):
            numbers = self._known_times  # which can only be those of the bins
            is_timed = not (numbers % 1).any() and len(bins) / 2 <= numbers.max(initial=0) < len(bins)
        if self.times is not None and self.kind != "events" and np.array_equal(self.times, bins):
            return None
        if self.times is None or (clockless and not (is_timed and 0.9 <= n_values / _ends(counts)[1] <= 1.1)):
            raise InputError(
                f"{self.name} has {n_values:,} values and no times, and there are {len(bins):,} bins. Give a value for "
                "each bin (in a table, a row for each bin), or pandas.Series(values, index=times) in seconds."
            )
        if not is_timed:
            raise InputError(
                f"The counts have no times in seconds, so {self.name} cannot be matched to their {len(bins):,} bins. "
                "Give a row for each bin, or give the counts their times."
            )
        if self.restarts:
            raise InputError(restart_message(self.name))
        if len(self._known_times):
            self._check_start(counts)
            self._check_pace(counts)
        return self.times

    def _check_start(self, counts: xr.DataArray) -> None:
        """NWB files say when their clocks read zero, though not all of them truly."""
        ours = pd.to_datetime(counts.attrs.get("start_time"), errors="coerce", utc=True)
        if self.start_time is None or pd.isna(ours):
            return
        shift, (first, last) = (self.start_time - ours).total_seconds(), _ends(counts)
        remedy = "If both files share one clock all the same, give --shift 0 (del series.attrs['start_time'])."
        is_apart = self._known_times[0] + shift > last or self._known_times[-1] + shift < first
        if is_apart and abs(shift) > last - first:
            raise InputError(
                f"{self.name} is from another recording: its file starts at {self.start_time:%Y-%m-%d %H:%M:%S%z}, "
                f"and that of the spikes at {ours.astimezone(self.start_time.tzinfo):%Y-%m-%d %H:%M:%S%z}. {remedy}"
            )
        if abs(shift) > bin_width(counts) / 2:
            warn(
                f"The file of {self.name} says that its clock starts {abs(shift):.6g} s "
                f"{'after' if shift > 0 else 'before'} that of the spikes, and its times are used as they are. To put "
                f"them on the spikes' clock, add {shift:.6g} s to them (--shift {shift:.6g}). {remedy}"
            )

    def _check_pace(self, counts: xr.DataArray) -> None:
        """Times that are not seconds make a series last far longer than the recording, or far shorter."""
        times, (first, last), is_sure = self._known_times, _ends(counts), "spike_span" in counts.attrs
        early, late = np.quantile(times, [0.05, 0.95], method="nearest")  # a stray timestamp is no other clock
        ratio = (late - early) / 0.9 / (last - min(first, early))
        is_sampled, is_slow = self.kind == "samples", self._step >= 1
        facts = f"{self.name} {self.extent()}" + (f" with a sample every {self._step:g}" if is_sampled else "")
        facts += f", and the {'spikes' if is_sure else 'bins'} from {first:g} to {last:g} s"
        cause = "may count frames or milliseconds" + (", or its rate may be a period" if is_sampled else "")
        if ratio >= (_AS_FRAMES if is_sampled and is_slow else _AS_MILLISECONDS):
            if is_sure:
                raise InputError(f"{facts}. Its timestamps {cause}. {_ON_THE_CLOCK}, and cut it to the recording.")
            warn(f"{facts}. Unless the recording is that long, its timestamps {cause}, and not seconds.")
        elif is_sure and ratio >= _DOUBTFUL and (is_slow or not is_sampled):
            warn(f"{facts}. Its timestamps are taken for seconds, but {cause}.")
        elif is_sure and not is_sampled and len(times) >= 10 and _AS_MINUTES * abs(late) < last - first:
            warn(
                f"{facts}. Its timestamps are taken for seconds on that clock, but may be minutes or count from trials."
            )
        elif is_sampled and self._step > _COARSE * bin_width(counts) and not is_discrete(self.known):
            warn(f"{self.name} has a sample only every {self._step:g} s and is interpolated. Is its clock in seconds?")
        elif is_sampled and self._step > bin_width(counts) and np.mean(np.diff(times) == 0) > 0.25:
            warn(f"Samples of {self.name} share timestamps, which are {self._step:g} s apart. Were they rounded?")


def _ends(counts: xr.DataArray) -> tuple[float, float]:
    """Of the recording as far as the counts know it, which is at least their own bins."""
    times, half = counts["time"].values.astype(float), bin_width(counts) / 2
    ends = [times.min() - half, times.max() + half, *counts.attrs.get("spike_span", ())]
    return float(min(ends)), float(max(ends))


def _rounding(counts: xr.DataArray) -> float:
    """Seconds within which two times are the same. They are more on a clock that counts from 1970."""
    return max(1e-7 * bin_width(counts), 4 * float(np.spacing(float(np.abs(counts["time"].values).max()))))


def _held(times: np.ndarray, values: np.ndarray, counts: xr.DataArray, longest: float) -> np.ndarray:
    """The last value before each bin's centre, unless that is older than ``longest``."""
    centres = counts["time"].values.astype(float)
    if not len(times):
        return np.full(len(centres), np.nan)
    last = np.searchsorted(times, centres + _rounding(counts), "right") - 1
    return np.where((last >= 0) & (centres - times[last] <= longest), values[last], np.nan)


def _time_average(times: np.ndarray, values: np.ndarray, counts: xr.DataArray) -> np.ndarray:
    """The mean over each bin of values that hold until the next, where they are known for half of it or more."""
    centres, width, slack = counts["time"].values.astype(float), bin_width(counts), _rounding(counts)
    left, right = centres - width / 2, centres + width / 2
    knots = np.append(times.clip(left.min(), right.max()), right.max())

    def integral(levels: np.ndarray) -> np.ndarray:
        total = np.r_[0, np.cumsum(levels * np.diff(knots))]
        return np.interp(right, knots, total) - np.interp(left, knots, total)

    seen = integral(np.isfinite(values))
    means = np.where(seen > 0.499 * width, integral(np.nan_to_num(values)) / seen.clip(min=width / 4), np.nan)
    # A bin without a change has its value exactly, so that a constant is seen to be one.
    first, last = (np.searchsorted(times, edge, "right") - 1 for edge in (left + slack, right - slack))
    return np.where((first == last) & (first >= 0), values[first], means)


def restart_message(name: str) -> str:
    return (
        f"The timestamps of {name} start again, as when each video or trial counts from zero, and sorting them would "
        "lay different moments on one another. Put them on the recording's clock, by adding each part's start."
    )


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
