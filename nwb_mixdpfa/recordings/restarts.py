"""Refusing times whose clock starts again, since sorting them would lay different moments on one another."""

from contextlib import suppress

import numpy as np

from ..core.errors import InputError
from ..core.session import Session

# A sorter's merge leaves one unit in several runs, but a clock that restarts does so in all the busiest.
_UNITS_ASKED, _MIN_AGREEMENT = 8, 0.75
_MIN_SPIKES = 10
_MOST_BACKWARD = 0.4  # of the steps; times with more are in no order at all
_LONGEST_TRIAL = 120.0


def check_clock(session: Session) -> None:
    """Raise InputError for times that count from each trial or file, or that have wrapped around."""
    sizes = session.units.get("n_spikes")
    if sizes is None or sizes.dtype.kind not in "iuf":
        return
    sizes = sizes[sizes >= 2 * _MIN_SPIKES].sort_values(ascending=False, kind="stable")
    trains: list[np.ndarray] = []
    with session._open_trains() as read:
        for unit in sizes.index[:_UNITS_ASKED]:
            with suppress(InputError):  # a unit's own faults are refused when it is used
                times = read(unit).times
                trains.append(times[np.isfinite(times) & (times != -1)])
            if len(trains) == 2 and not any(map(_restarts, trains)):
                break
    if not (trains := [times for times in trains if len(times) > 1]):
        return
    low, high = min(times.min() for times in trains), max(times.max() for times in trains)
    restarts = np.array([_restarts(times) for times in trains])
    if (restarts > 0).mean() >= _MIN_AGREEMENT and (len(trains) > 1 or restarts[0] >= _UNITS_ASKED):
        n = int(np.median(restarts[restarts > 0]))
        raise InputError(
            f"The spike times start again {'once' if n == 1 else f'{n} times'} within each unit, "
            f"between {low:,.6g} and {high:,.6g} s. They count from the start of each trial or file, or an integer "
            "has wrapped around, and sorting would lay different moments on one another. Put them on one clock, for "
            "instance by adding each trial's start, and load them as a mapping from unit id to sorted seconds."
        )
    if high - low < _LONGEST_TRIAL and "trials" in session.intervals:
        starts = session.intervals["trials"]["start_time"].dropna()
        if len(starts) >= 5 and (starts > high).mean() > 0.75 and low < 1 and np.ptp(starts) > 3 * (high - low):
            fault = (
                f"The spikes run from {low:.3g} to {high:.3g} s and the trials until {starts.max():.0f} s, so the "
                "spike times seem to count from each trial's start."
            )
            if any((np.diff(times) < 0).any() for times in trains):
                raise InputError(f"{fault} Add those starts, and load the times as a mapping from unit id to seconds.")
            session.notes.append(f"{fault} If so, all trials lie on one another, and the counts mean nothing.")


def runs_again(times: np.ndarray) -> bool:
    """Whether a series' timestamps go back, to the start or by seconds, and cover the same time a second time."""
    steps = np.diff(times)
    n_back, n_far = np.count_nonzero(steps < 0), np.count_nonzero(steps < -1)
    if not n_back or n_back > _MOST_BACKWARD * len(steps):
        return False
    return bool(_restarts(times) or (n_far >= n_back / 2 and _interleaved(times) >= _MIN_SPIKES * n_far))


def _interleaved(times: np.ndarray) -> int:
    """The steps forward that pass over another of the times."""
    return int(np.count_nonzero(np.diff(np.searchsorted(np.sort(times), times))[np.diff(times) > 0] > 1))


def _restarts(times: np.ndarray) -> int:
    """How often a train goes back to near its beginning, and runs again over time that it has covered."""
    steps = np.diff(times)
    back = np.flatnonzero(steps < 0)
    if not len(back) or len(back) > _MOST_BACKWARD * len(steps):
        return 0
    low, span = times.min(), np.ptp(times)
    far = back[(-steps[back] > 0.5 * (times[back] - low)) & (-steps[back] > 0.02 * span)]
    # A stray spike makes a step back as well, but the train then goes on from where it was.
    runs = [run for run in np.split(times, far + 1) if len(run)]
    interleaved = _interleaved(times)
    covered = sum(float(np.ptp(run[1:-1])) for run in runs if len(run) > 2)
    is_layered = interleaved >= max(_MIN_SPIKES, 4 * len(far) if len(far) < 20 else 0.25 * len(times))
    if is_layered and covered > span * 1.01:
        return len(far)
    # A signed integer that overflows goes from its largest value to the opposite one.
    return int(len(back) == 1 and steps[back[0]] < -1000 and np.isclose(times[back[0]], -times[back[0] + 1], 0.01))
