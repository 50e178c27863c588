"""Whether a population's activity tells the trials' conditions apart, and when."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core.counts import trial_clock
from ...core.errors import InputError
from ...core.nulls import sticky_shuffles
from ...core.result import Fit
from ...core.selection import some
from ...core.timeline import Timeline
from ...core.words import distinct
from ...recordings.series import bin_width
from ..activity.members import population_rows
from ..corrections import family_wise, tail_of_largest
from ..provenance import signed
from .decoding import components, drift_over, held_out_accuracy, standardised
from .responses import By, trial_conditions, trial_timeline

TRIALS_PER_CONDITION = 5  # with fewer, its mean is too noisy to hold one out
_FEWEST_CHANGES = 3  # of condition; one or two steps look like any slow change, so nothing can be said
_SHUFFLES = 10  # divided by the level: ten shuffles beyond the threshold keep it steady between seeds
_FEWEST_SHUFFLES = 1000
_BRIEF_WINDOWS = 16  # in a trial; more would time a difference better, and find it less often
_LONG_WINDOWS = 4
_LASTING = 0.8  # the share of trials that must cover a bin, for it to count as part of the whole trial
_COLUMNS = {"n_units": int, "accuracy": float, "chance": float, "p_value": float, "differs": bool}
_TIMES = {"start": float, "stop": float, "peak_time": float, "stretches": object}


class _Window(NamedTuple):
    brief: bool  # a longer one cannot say when within it a difference began
    start: float
    stop: float
    trials: np.ndarray  # those that cover it
    counts: np.ndarray  # (those trials, unit)


@signed
def compare_conditions(fit: Fit, by: By, *, level: float = 0.01, seed: int = 0) -> pd.DataFrame:
    """Test whether each population's counts tell the conditions of trials apart, and when in the trial.

    Slow change over the trials is taken out, and chance comes from orders of the conditions with runs as long as the
    real ones. So drift is not taken for a condition, and conditions that come in only two or three blocks cannot be
    tested. A difference need not be the population's own: other units may show it too.

    Args:
        fit: of counts in trials. Each segment is one, and they may differ in length.
        by: a column of the trials, a list of columns, or a value for each trial, as in ``trial_average``.
        level: the accepted chance of any false difference, over all populations, and of any false time in one.
        seed: for the shuffles.

    Returns:
        By cluster of two or more units: ``accuracy``, the share of held-out trials that are told right, averaged over
        the conditions; its ``chance`` level; its ``p_value``, corrected for the populations; and ``differs``. Where
        that is true, ``stretches`` holds the (start, stop) times in the trial that tell the conditions on their own,
        ``start`` and ``stop`` their outer ends, and ``peak_time`` the clearest. A faint, lasting difference may have
        none. The attribute ``finding`` says it in words.

    Examples:
        >>> cut = {"pieces": [(start, start + 2) for start in range(0, 40, 2)]}
        >>> pieces = mx.fit(mx.bin_spikes(session, cut)["pieces"], labels=fit.labels, chains=1, draws=2)
        >>> mx.compare_conditions(pieces, ["odd", "even"] * 10)["differs"].tolist()
        [False, False, False]
    """
    if not 0.001 <= level <= 0.5:
        raise InputError(f"level is {level}. Give a probability from 0.001 to 0.5, such as 0.01.")
    timeline = trial_timeline(fit)
    if by is None:
        raise InputError("Name the column of the trials that holds their conditions, as in by='side'.")
    name, codes, conditions = trial_conditions(fit, by, timeline)
    observed = np.bincount(timeline.segment, timeline.observed) > 0
    recorded = np.argsort(timeline.times[timeline.first_bins], kind="stable")  # they may be sorted by condition
    trials, codes, conditions = _usable(name, np.where(observed, codes, -1), conditions, recorded)
    members = population_rows(fit)
    table = measure_differences(fit.counts, timeline, list(members.values()), trials, codes, level, seed)
    table.index = pd.Index(list(members), name="cluster", dtype=int)
    changes = int(np.count_nonzero(np.diff(codes)))
    table.attrs = {"by": name, "conditions": distinct(conditions), "n_trials": len(trials), "statistic": "accuracy"}
    table.attrs |= {"level": level, "testable": changes >= max(_FEWEST_CHANGES, len(conditions))}
    if not table.attrs["testable"]:
        table[["p_value", "differs"]] = 1.0, False
        table[["start", "stop", "peak_time"]] = np.nan
        table["stretches"] = pd.Series([()] * len(table), table.index, object)
    table.attrs["finding"] = _finding(table, changes)
    return table


def measure_differences(
    counts: xr.DataArray,
    timeline: Timeline,
    members: list[np.ndarray],
    trials: np.ndarray,
    codes: np.ndarray,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """A row for each list of rows of the counts. ``trials`` are those to use, as they were recorded, with ``codes``."""
    if not members:
        return _table([])
    if not (windows := _windows(counts, timeline, trials, codes)):
        raise InputError(
            f"At no time in the trial do two conditions each have {TRIALS_PER_CONDITION} trials. Align the trials "
            "to an event."
        )
    orders = sticky_shuffles(codes, max(_FEWEST_SHUFFLES, round(_SHUFFLES / level)), np.random.default_rng(seed))
    starts, brief = timeline[timeline.first_bins[trials]], [window for window in windows if window.brief]

    def decoded(features: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return held_out_accuracy(features, orders[:, chosen], drift_over(starts[chosen], codes[chosen]))

    def features(own: np.ndarray, window: _Window) -> np.ndarray:
        return components(standardised(window.counts[:, own]))

    accuracy = np.array(
        [decoded(np.hstack([_spread(features(own, w), w, len(trials)) for w in windows])) for own in members]
    )
    rows = []
    for own, (right, *by_luck), p_value in zip(members, accuracy, tail_of_largest(accuracy), strict=True):
        found = []
        if p_value <= level and brief:
            by_window = np.array([decoded(features(own, window), window.trials) for window in brief])
            clear = family_wise(by_window, level)[1] <= level
            found = [(window, score) for window, score, kept in zip(brief, by_window[:, 0], clear, strict=True) if kept]
        rows.append((len(own), right, np.mean(by_luck), p_value, p_value <= level, *_when(found)))
    return _table(rows)


def _table(rows: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*_COLUMNS, *_TIMES]).astype(_COLUMNS | _TIMES)


def _usable(
    name: str, codes: np.ndarray, conditions: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The trials of conditions that have enough, their conditions numbered anew, and those conditions."""
    sizes = np.bincount(codes[codes >= 0], minlength=len(conditions))
    enough = sizes >= TRIALS_PER_CONDITION
    tally = [f"{condition} ({size})" for condition, size in zip(distinct(conditions), sizes, strict=True)]
    if enough.sum() < 2:
        fault = (
            "only one condition"
            if len(conditions) == 1
            else f"no two conditions with {TRIALS_PER_CONDITION} trials each"
        )
        raise InputError(
            f"{name} has {fault} in this epoch: {some(tally)}. Cluster the trials of all conditions as one epoch, or "
            "choose another column."
        )
    if not enough.all():
        rare = some(np.array(tally)[~enough])
        warnings.warn(
            f"Left out of the test of {name}, with fewer than {TRIALS_PER_CONDITION} trials: {rare}.", stacklevel=4
        )
    trials = order[np.isin(codes[order], np.flatnonzero(enough))]
    return trials, (np.cumsum(enough) - 1)[codes[trials]], conditions[enough]


def _windows(counts: xr.DataArray, timeline: Timeline, trials: np.ndarray, codes: np.ndarray) -> list[_Window]:
    """Brief, longer and whole-trial windows. A trial counts only where it lasts throughout, so length tells nothing."""
    bins = np.full((timeline.n_segments, timeline.n_places), -1)
    bins[timeline.segment, timeline.place] = np.where(timeline.observed, np.arange(len(timeline)), -1)
    bins = bins[trials]

    def comparable(covered: np.ndarray) -> bool:
        return int(np.sum(np.bincount(codes[covered]) >= TRIALS_PER_CONDITION)) > 1

    reach = np.flatnonzero([comparable(column >= 0) for column in bins.T])
    share = np.mean(bins >= 0, axis=0)
    whole = np.flatnonzero(share >= _LASTING * share.max())
    windows, values, width = [], counts.values, bin_width(counts)
    clock = trial_clock(counts, width)
    # No brief window holds the aligning event, or what follows it would be dated before it.
    brief = [side for part in np.array_split(reach, _BRIEF_WINDOWS) for side in np.split(part, [sum(clock[part] < 0)])]
    spans: dict[tuple[int, int], bool] = {}
    for index, part in enumerate([*brief, *np.array_split(reach, _LONG_WINDOWS), whole]):
        if len(part):
            spans.setdefault((part[0], part[-1] + 1), index < len(brief))
    for (first, end), is_brief in spans.items():
        if comparable(covered := np.flatnonzero((bins[:, first:end] >= 0).all(axis=1))):
            edges = np.round(clock[[first, end - 1]] + [-width / 2, width / 2], 9) + 0.0
            sums = values[:, bins[covered, first:end]].sum(axis=2).T
            windows.append(_Window(is_brief, float(edges[0]), float(edges[1]), covered, sums))
    return windows


def _spread(features: np.ndarray, window: _Window, n_trials: int) -> np.ndarray:
    """Features for every trial, with the mean for those that do not reach the window."""
    full = np.zeros((n_trials, features.shape[1]))
    full[window.trials] = features
    return full


def _when(found: list[tuple[_Window, float]]) -> tuple[float, float, float, tuple[tuple[float, float], ...]]:
    """From the brief windows that differ, with their accuracies."""
    if not found:
        return np.nan, np.nan, np.nan, ()
    stretches: list[tuple[float, float]] = []
    for window, _ in found:
        joins = stretches and np.isclose(stretches[-1][1], window.start, rtol=0, atol=1e-6)
        stretches.append((stretches.pop()[0] if joins else window.start, window.stop))
    peak = max(found, key=lambda pair: pair[1])[0]
    return stretches[0][0], stretches[-1][1], round((peak.start + peak.stop) / 2, 9), tuple(stretches)


def describe_difference(row: pd.Series) -> str:
    """The figures of one row of ``compare_conditions``."""
    when = " and ".join(f"{start:g} to {stop:g} s" for start, stop in row["stretches"])
    figures = f"{row['accuracy']:.0%} of held-out trials, chance {row['chance']:.0%}, p = {row['p_value']:.2g}"
    return f"{figures}; from {when}" if when else f"{figures}; too faint at any one moment to be dated"


def _finding(table: pd.DataFrame, changes: int) -> str:
    name = table.attrs["by"]
    if table.empty:
        return "There is no population to test."
    if not table.attrs["testable"]:
        times = "once" if changes == 1 else f"{changes} times"
        return f"Cannot tell: {name} changes only {times}, which drift would imitate. Conditions must recur."
    found = [f"population {label} ({describe_difference(row)})" for label, row in table[table["differs"]].iterrows()]
    return f"Differing by {name}: {', '.join(found)}." if found else f"No population was seen to differ by {name}."
