"""Stretches without spikes that may be time that was not recorded.

Only the pauses between a file's trials are taken for unrecorded without asking. Any other silence may be real, as in a
culture or a sleeping brain, so it is reported and left to the user.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.intervals import overlapping, repair_intervals, shared_time, union
from ..core.selection import some
from ..core.session import Session, Train

# Shorter joint silences are common in cortex, as down states.
MIN_SILENCE = 0.3
# A burst counts as one event, or the pauses between bursts would all look too long for chance.
BURST_GAP = 0.02
# The events that a silence must have lost. Independent units would lose 20 once in 500 million times; real ones are
# correlated, and healthy recordings reach 35.
MIN_LOST_EVENTS = 45.0
# One unit is absent when a few of its pauses last this long, and this many times longer than all its others.
MIN_ABSENCE, ABSENCE_RATIO, MOST_ABSENCES = 10.0, 5.0, 3
# It must have fired for this share of the recording: a few bursts show no rate that could have ended.
MIN_PRESENCE = 0.05
# Spikes this near to a trial belong to it, since trial times are often rounded.
TRIAL_SLACK = 0.002
# Margins around trials are believed only when this many pauses show the same ones.
MIN_PAUSES = 5

_NONE = np.empty((0, 2))
REMEDY = "If nothing was recorded then, make those bins missing with mask_silence=True (--mask-silence)."


class _Bouts:
    """The stretches in which some unit fires, with no pause as long as MIN_SILENCE."""

    def __init__(self) -> None:
        self.spans = _NONE

    def add(self, times: np.ndarray) -> None:
        if not len(times) or (len(self.spans) == 1 and self.spans[0, 0] <= times[0] and times[-1] <= self.spans[0, 1]):
            return
        spans = np.vstack([self.spans, self._join(times, times)])
        spans = spans[np.argsort(spans[:, 0], kind="stable")]
        self.spans = self._join(spans[:, 0], np.maximum.accumulate(spans[:, 1]))

    def silences(self) -> np.ndarray:
        return self.spans.ravel()[1:-1].reshape(-1, 2)

    @staticmethod
    def _join(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        last = np.flatnonzero(starts[1:] - stops[:-1] >= MIN_SILENCE)
        return np.column_stack([starts[np.r_[0, last + 1]], stops[np.r_[last, -1]]])


class _Unit(NamedTuple):
    n_events: int
    pauses: np.ndarray  # its longer ones, those before its first spike and after its last included
    unobserved: np.ndarray


class Silences(NamedTuple):
    """What ``Activity`` found, as (n, 2) intervals."""

    between_trials: np.ndarray  # not recorded
    joint: np.ndarray  # all units are silent
    absences: dict[Any, np.ndarray]  # one unit is silent while the others go on


class Activity:
    """Takes in a session's trains one at a time, and keeps only where they pause."""

    def __init__(self, session: Session) -> None:
        self.first, self.last, self.n_spikes = np.inf, -np.inf, 0
        self._session, self._bouts, self._trials = session, _Bouts(), _TrialPauses(session)
        self._units: dict[Any, _Unit] = {}

    def add(self, unit: Any, train: Train) -> None:
        times = train.times
        if not len(times):
            return
        self.first, self.last = min(self.first, times[0]), max(self.last, times[-1])
        self.n_spikes += len(times)
        self._bouts.add(times)
        self._trials.add(times)
        steps = np.diff(times)
        long = np.flatnonzero(steps >= MIN_ABSENCE / ABSENCE_RATIO)
        pauses = np.column_stack([np.r_[-np.inf, times[long], times[-1]], np.r_[times[0], times[long + 1], np.inf]])
        self._units[unit] = _Unit(1 + int(np.count_nonzero(steps > BURST_GAP)), pauses, union(train.unobserved))

    @property
    def reach(self) -> tuple[float, float]:
        """The first and the last spike, also of the other units if ``silences`` had to consult them."""
        return self._bouts.spans[0, 0], self._bouts.spans[-1, 1]

    def silences(self, start: float = np.inf, stop: float = -np.inf, *, read_others: bool = True) -> Silences:
        """The silences from the first spike to the last, or from ``start`` to ``stop`` where those lie further out."""
        if not self.last > self.first:
            return Silences(_NONE, _NONE, {})
        between = self._between_trials() if read_others else _NONE
        units = {
            key: unit._replace(unobserved=union(np.vstack([unit.unobserved, between])))
            for key, unit in self._units.items()
        }
        joint = self._joint(start, stop, list(units.values()))
        # Units that were not chosen can show that the recording went on. On a stream they would cost a download.
        if len(joint) and read_others and "://" not in self._session.source:
            for times in self._others():
                self._bouts.add(times)
            joint = self._joint(start, stop, list(units.values()))
        absences = {key: spans for key, unit in units.items() if len(spans := self._absences(unit, joint))}
        return Silences(between, joint, absences)

    def _between_trials(self) -> np.ndarray:
        """Units that were not chosen have a say too, so that a unit's counts do not depend on the choice."""
        pauses = self._trials.pauses
        length = np.diff(pauses).sum()
        if all(shared_time(pauses, unit.unobserved).sum() >= 0.999 * length for unit in self._units.values()):
            return _NONE  # there are none, or the file says so itself
        if self._trials.may_be_unrecorded():
            for times in self._others():
                self._trials.add(times)
                if not self._trials.may_be_unrecorded():
                    break
        return self._trials.unrecorded()

    def _others(self) -> Iterator[np.ndarray]:
        if others := [unit for unit in self._session.units.index if unit not in self._units]:
            with self._session._open_trains() as read:
                for unit in others:
                    try:
                        times = read(unit).times
                    except InputError:  # a faulty unit may have been left out on purpose
                        continue
                    yield np.sort(times[np.isfinite(times) & (times != -1)])

    def _joint(self, start: float, stop: float, units: list[_Unit]) -> np.ndarray:
        ends = self._bouts.spans.ravel()
        candidates = np.r_[min(start, ends[0]), ends, max(stop, ends[-1])].reshape(-1, 2)
        lengths = np.diff(candidates)[:, 0]
        found = np.zeros(len(candidates), bool)
        for _ in range(2):  # long silences lower the mean rate, which would hide the short ones
            lost, total = np.zeros(len(candidates)), 0.0
            for unit in units:
                rate = unit.n_events / self._observed(np.vstack([unit.unobserved, candidates[found]]))
                lost += rate * (lengths - shared_time(candidates, unit.unobserved))
                total += rate
            found = lost >= max(MIN_LOST_EVENTS, MIN_SILENCE * total)
            if not found.any():
                break
        return candidates[found]

    def _absences(self, unit: _Unit, joint: np.ndarray) -> np.ndarray:
        pauses = np.clip(unit.pauses, self.first, self.last)
        excused = np.vstack([unit.unobserved, joint])
        lengths = np.diff(pauses)[:, 0] - shared_time(pauses, excused)
        order = np.argsort(-lengths)[: MOST_ABSENCES + 1]
        longest = np.append(lengths[order], 0.0)[: MOST_ABSENCES + 1]
        apart = np.flatnonzero(longest[:-1] >= np.maximum(MIN_ABSENCE, ABSENCE_RATIO * longest[1:]))
        if not len(apart) or unit.n_events < MIN_LOST_EVENTS:
            return _NONE
        rows = np.sort(order[: apart[-1] + 1])
        present = self._observed(np.vstack([excused, pauses[rows]]))
        if present < MIN_PRESENCE * self._observed(excused):
            return _NONE
        return unit.pauses[rows[unit.n_events / present * lengths[rows] >= MIN_LOST_EVENTS]]

    def _observed(self, unobserved: np.ndarray) -> float:
        whole = np.array([[self.first, self.last]])
        return max(self.last - self.first - float(shared_time(whole, unobserved)[0]), MIN_SILENCE)


class _TrialPauses:
    """Tells whether spikes were kept only during trials, or during trials and a fixed margin around each."""

    def __init__(self, session: Session) -> None:
        spans = [_NONE]
        for name in session.intervals:
            if "trial" in name.casefold():
                with suppress(InputError):  # a damaged table is refused when it is asked for
                    table = session.intervals[name]
                    spans.append(repair_intervals(table["start_time"], table["stop_time"], name)[0])
        self._trials = union(np.vstack(spans))
        pauses = self._trials.ravel()[1:-1].reshape(-1, 2)
        self.pauses = pauses[np.diff(pauses)[:, 0] > 2 * TRIAL_SLACK]
        self._bouts = _Bouts()
        self._n_inside = self._n_between = 0

    def add(self, times: np.ndarray) -> None:
        if len(self.pauses):
            self._bouts.add(times)
            self._n_inside += int(np.diff(np.searchsorted(times, self._trials)).sum())
            inner = self.pauses + np.array([TRIAL_SLACK, -TRIAL_SLACK])
            self._n_between += int(np.diff(np.searchsorted(times, inner)).sum())

    def may_be_unrecorded(self) -> bool:
        starts, stops = self.pauses.T
        return not self._n_between or overlapping(starts, stops, self._bouts.silences()).sum() >= MIN_PAUSES

    def unrecorded(self) -> np.ndarray:
        rate = self._n_inside / np.diff(self._trials).sum()
        margins = self._margins(rate) if self._n_between else (0.0, 0.0)
        if margins is None:
            return _NONE
        after, before = margins
        empty = union(self.pauses + np.array([after, -before]))
        if rate * np.diff(empty).sum() < MIN_LOST_EVENTS:
            return _NONE
        start, stop = self._trials[0, 0] - before, self._trials[-1, 1] + after
        slack = MIN_SILENCE if self._n_between else TRIAL_SLACK
        first, last = self._bouts.spans[0, 0], self._bouts.spans[-1, 1]
        head = [[-np.inf, min(start, first)]] if first >= start - slack else _NONE
        tail = [[max(stop, last), np.inf]] if last <= stop + slack else _NONE
        return np.vstack([head, empty, tail])

    def _margins(self, rate: float) -> tuple[float, float] | None:
        """How long firing goes on after each trial, and how early it starts before the next, if it ends abruptly."""
        silences = self._bouts.silences()
        silences = silences[rate * np.diff(silences)[:, 0] >= MIN_LOST_EVENTS / 3]
        if len(silences) < MIN_PAUSES:
            return None
        pause = np.searchsorted(self.pauses[:, 0], silences.mean(axis=1)) - 1
        between = (pause >= 0) & (silences.mean(axis=1) < self.pauses[pause, 1])
        if len(set(pause[between])) < MIN_PAUSES or between.mean() < 0.5:  # or it falls silent in trials as well
            return None
        after = max(float((silences[:, 0] - self.pauses[pause, 0])[between].max()), 0.0)
        before = max(float((self.pauses[pause, 1] - silences[:, 1])[between].max()), 0.0)
        empty = union(self.pauses + np.array([after, -before]))
        length, margin = np.diff(empty).sum(), np.diff(self.pauses).sum() - np.diff(empty).sum()
        is_empty = len(empty) >= MIN_PAUSES and shared_time(empty, self._bouts.silences()).sum() > length - 1e-6
        # Sparse firing between trials also leaves silences, but its margins are far quieter than the trials.
        return (after, before) if is_empty and self._n_between >= 0.25 * rate * margin else None


def describe_joint(spans: np.ndarray) -> str:
    lengths = np.diff(spans)[:, 0]
    start, stop = spans[lengths.argmax()]
    if len(spans) == 1:
        return f"All units are silent at once from {start:.1f} to {stop:.1f} s."
    return (
        f"All units are silent at once {len(spans)} times, for {lengths.sum():.1f} s in all, and longest from "
        f"{start:.1f} to {stop:.1f} s."
    )


def describe_absences(absences: Iterable[tuple[Any, np.ndarray]]) -> str:
    def when(spans: np.ndarray) -> str:
        start, stop = spans[np.diff(spans).argmax()]
        if np.isinf(start) or np.isinf(stop):
            return f"until {stop:.0f} s" if np.isinf(start) else f"after {start:.0f} s"
        return f"from {start:.0f} to {stop:.0f} s"

    listed = [f"{unit} {when(spans)}" for unit, spans in absences]
    who = "1 unit falls" if len(listed) == 1 else f"{len(listed)} units fall"
    return f"{who} silent for long while others fire, and may have been lost: unit {some(listed)}."
