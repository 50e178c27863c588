"""What the samples of a series show about it: a state, a list of changes, events, an angle, or a code for "lost"."""

import re

import numpy as np
import pandas as pd

MOST_STATES = 12  # distinct numbers that are taken for states, and not for a measurement
TURNS = {r"rad(ian)?s?": 2 * np.pi, r"deg(ree)?s?|°": 360.0}  # by the name of their unit
WHOLE_TURN = (0.9, 1.001)  # of 2π or 360, which an angle spans
_WRAP = 0.75  # of a turn; a step this large is an angle that wraps round
_LENGTH = r"[cm]m|(centi|milli)met(er|re)s?|pixels?|px"  # "meters" is NWB's default, and says nothing
_JITTER, _STEADY = 0.2, 2 / 3  # a clock is steady if this share of its steps are that close to the usual one
_SLOWEST_SAMPLING = 0.5  # seconds; a steady series of ones that is slower marks events
_ENOUGH = 200_000  # samples, of which a part tells whether a clock is steady
_MOST_ZEROS = 0.3  # of a series; more are a baseline
_LEAST_HIGH_CODE = 99


def is_discrete(values: np.ndarray) -> bool:
    """Whether known values are states, between which nothing can be interpolated."""
    most = min(MOST_STATES, max(2, len(values) // 2))
    return values.dtype == object or (len(pd.unique(values[:1000])) <= most and len(pd.unique(values)) <= most)


def is_steady(times: np.ndarray) -> bool:
    """Whether a clock took these samples, with gaps perhaps, and not the events that they record."""
    steps = np.diff(times)[:: 1 + len(times) // _ENOUGH * 2]
    usual = np.median(steps) if len(steps) else 0.0
    return not len(steps) or bool(np.mean(np.abs(steps - usual) <= _JITTER * usual) >= _STEADY)


def marks_events(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether the series says nothing but when: one value throughout, which no clock would have sampled."""
    if len(times) < 2 or values.dtype == object or not values[0] or (values != values[0]).any():
        return False
    steps = np.diff(times)
    is_marker = values[0] == 1 and (steps.std() > steps.mean() / 2 or np.median(steps) > _SLOWEST_SAMPLING)
    return bool(is_marker or not is_steady(times))


def lists_changes(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether an entry was made when the value changed, so that each holds until the next however late that is."""
    last_at_its_time = np.r_[times[1:] > times[:-1], True]
    times, values = times[last_at_its_time], values[last_at_its_time]
    if len(times) < 2:
        return False
    repeats = np.mean(values[1:] == values[:-1])
    if is_discrete(values) and repeats < 0.5 / len(pd.unique(values)):  # half as often as among random states
        return True
    if is_steady(times):
        return False
    # Measurements at uneven times seldom come back to a value. Settings do, and so do the ticks of an encoder.
    return is_discrete(values) or (repeats < 2 / 3 and len(pd.unique(values)) <= len(values) / 2)


def switched_lines(values: np.ndarray) -> list[float]:
    """The numbers of the lines in a log in which +n switches line n on and −n switches it off, if it has several."""
    if values.dtype == object or not values.all() or (values[:1000] % 1).any():
        return []
    if not 1 < len(lines := np.sort(pd.unique(np.abs(values)))) <= MOST_STATES:
        return []
    signs = [np.sign(values[np.abs(values) == line]) for line in lines]
    return lines.tolist() if all(len(own) > 1 and (own[1:] != own[:-1]).all() for own in signs) else []


def turn_of(unit: str) -> float | None:
    """One turn in a unit of angles."""
    return next((turn for name, turn in TURNS.items() if re.fullmatch(name, unit.strip(), re.I)), None)


def wrapping_turn(values: np.ndarray, unit: str) -> float | None:
    """2π or 360, if the values wrap round at that."""
    if is_discrete(values) or re.fullmatch(_LENGTH, unit.strip(), re.I):
        return None
    span, step = np.ptp(values), np.abs(np.diff(values))
    # An angle's steps are small but for those of a whole turn; a noisy variable of the same range has all sizes.
    jumps, middling = np.sum(step > _WRAP * span), np.sum((step > (1 - _WRAP) * span) & (step <= _WRAP * span))
    for turn in TURNS.values():
        if WHOLE_TURN[0] <= span / turn <= WHOLE_TURN[1] and (jumps > middling or turn == turn_of(unit)):
            return turn
    return None


def unwrapped_turn(values: np.ndarray, unit: str) -> float | None:
    """One turn, if the values are in a unit of angles and creep on through more than that."""
    turn = turn_of(unit)
    if turn is None or is_discrete(values) or np.ptp(values) <= turn:
        return None
    return turn if np.median(np.abs(np.diff(values))) < turn / 8 else None


def codes_for_lost(values: np.ndarray) -> list[float]:
    """The numbers, such as −1, 0 or 9999, to which a smooth measurement jumps while it is not known."""
    if is_discrete(values):
        return []
    low, high, codes = values.min(), values.max(), []
    for code in dict.fromkeys([min(low, 0.0), high if high >= _LEAST_HIGH_CODE and not high % 1 else 0.0, -1.0, 0.0]):
        if _is_code(values, code):
            codes.append(float(code))
            values = values[values != code]
    return codes


def _is_code(values: np.ndarray, code: float) -> bool:
    lost = values == code
    if lost.sum() < (1 if code == -1 else 2) or (code == 0 and lost.mean() > _MOST_ZEROS):
        return False
    rest = values[~lost]
    steps = np.abs(np.diff(rest))
    if is_discrete(rest):
        return False
    if code == -1 and rest.min() >= 0 and (rest % 1).any():
        return True
    if np.mean(steps > 0) < 0.1:  # levels that an experimenter has set
        return False
    distance, step = np.abs(rest - code), np.median(steps[steps > 0])
    if step > rest.std() / 2:  # among noise, no jump stands out
        return False
    if distance.min() > max(rest.std(), 3 * step):
        return True
    # A speed comes to rest through its lowest values, while tracking is lost and found again anywhere.
    sides = (values[:-1][lost[1:] & ~lost[:-1]], values[1:][lost[:-1] & ~lost[1:]])
    if code == 0 and min(map(len, sides)) < 2:  # once may be chance, or the time before a stimulus began
        return False
    jump = min(np.median(np.abs(side - code)) for side in sides if len(side))
    is_apart = code < 0 <= rest.min() or distance.min() > 3 * step or lost.sum() > pd.Series(rest).value_counts().max()
    return bool(is_apart and jump > max(np.quantile(distance, 0.1), 3 * step))


def codes_among_events(times: np.ndarray) -> np.ndarray:
    """Which entries of a list with a time for each trial stand for no event: −1, say, or a 0 that is not the first."""
    negative = times[times < 0]
    is_code = (times < 0) if len(negative) and (negative == negative[0].round()).all() else np.zeros(len(times), bool)
    rest = times[~is_code]
    if (rest == 0).sum() > 1 or (rest[: np.argmax(rest == 0) if len(rest) else 0] > 0).any():
        is_code |= times == 0
    return is_code
