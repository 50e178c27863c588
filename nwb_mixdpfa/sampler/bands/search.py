"""A greedy search for the assemblies with the highest evidence and prior."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import kernel, subroutine
from .evidence import Bands, Fitted, fit_set, screen

ALONE = -1
_MEMBERS_PER_MOVE = 3  # a set changes by a third at a time, as its gains hold only for the members that it had
_SETBACKS = 3  # stages without gain that a growing set bears, as an assembly may show only in several units
_FIRM = 10  # members, from which it stops at the first: those that it still lacks join it afterwards
_FAILED_SEEDS = 8  # in a row, after which the weaker seeds are not tried
_ROUNDS = 8  # of any kind of move; each stops sooner when it gains nothing
_FAINT = 3.0  # nats; a unit that gains less from a set cannot pay for its loading
_NEGLIGIBLE = 0.5  # nats


class Grouping(NamedTuple):
    """Units in numbered slots. An empty slot has size and value 0."""

    labels: np.ndarray  # (unit,)
    loadings: np.ndarray  # (unit,) in its own slot
    sizes: np.ndarray  # (slot,)
    values: np.ndarray  # (slot,)
    gains: np.ndarray  # (slot, unit) as ``screen`` gives them
    offers: np.ndarray  # (slot, unit) the loadings that go with them


@subroutine
def _total(state: Grouping) -> float:
    total = 0.0
    for value in state.values:
        total += value
    return total


@subroutine
def _members(labels: np.ndarray, slot: int, other: int) -> np.ndarray:
    found, count = np.empty(len(labels), np.int64), 0
    for unit in range(len(labels)):
        if labels[unit] == slot or labels[unit] == other:
            found[count], count = unit, count + 1
    return found[:count]


@subroutine
def _picked(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    picked = np.empty(len(members))
    for j in range(len(members)):
        picked[j] = values[members[j]]
    return picked


@subroutine
def _take_best(scores: np.ndarray) -> int:
    """The place of the highest score, which is struck out. −1 when all are."""
    best = 0
    for place in range(len(scores)):
        if scores[place] > scores[best]:
            best = place
    if scores[best] == -np.inf:
        return -1
    scores[best] = -np.inf
    return best


@subroutine
def _vacate(state: Grouping, slot: int) -> None:
    for unit in range(len(state.labels)):
        if state.labels[unit] == slot:
            state.labels[unit] = ALONE
    state.sizes[slot], state.values[slot] = 0, 0.0


@subroutine
def _admit(bands: Bands, state: Grouping, fit: Fitted) -> None:
    """Give a slot to a set of units that are alone, if they are better off together."""
    if not fit.value > 0:
        return
    slot = 0
    while state.sizes[slot]:
        slot += 1
    state.sizes[slot], state.values[slot] = len(fit.members), fit.value
    for j in range(len(fit.members)):
        state.labels[fit.members[j]], state.loadings[fit.members[j]] = slot, fit.loadings[j]
    screen(bands, fit, np.ones(len(state.labels), np.bool_), _FAINT, state.gains[slot], state.offers[slot])


@subroutine
def _pairs(bands: Bands) -> np.ndarray:
    """(unit, unit) the squared z-scores of the correlations, with their signs, summed over the bands."""
    n_units, n_bands = bands.variance.shape
    pairs, weights = np.zeros((n_units, n_units), np.float32), np.empty((n_bands, n_units), np.float32)
    for unit in range(n_units):
        for b in range(n_bands):
            weights[b, unit] = math.sqrt(bands.sizes[b]) / max(bands.variance[unit, b], bands.floor[unit])
    for unit in range(n_units):
        for b in range(n_bands):
            row, own = bands.covariance[unit, b], weights[b, unit]
            for other in range(n_units):
                pairs[unit, other] += row[other] * abs(row[other]) * own * weights[b, other]
        pairs[unit, unit] = 0.0
    return pairs


@subroutine
def _grow(bands: Bands, seed: int, partner: int, sign: float, labels: np.ndarray) -> Fitted:
    """Grow a pair by the lone units that fit it best, and give the stage with the most value for each member.

    Judged by its total, a set would go on to swallow the assemblies that resemble it.
    """
    n_units = len(labels)
    free, members, start = np.empty(n_units, np.bool_), np.empty(n_units, np.int64), np.empty(n_units)
    gains, offers = np.full(n_units, -np.inf), np.empty(n_units)
    for unit in range(n_units):
        free[unit] = labels[unit] == ALONE and unit != seed and unit != partner
    members[0], members[1], start[0], start[1] = seed, partner, 1.0, sign
    size, setbacks = 2, 0
    fit = fit_set(bands, members[:size], start[:size])
    best = fit
    while setbacks < (1 if len(best.members) >= _FIRM else _SETBACKS):
        screen(bands, fit, free, np.inf, gains, offers)
        for j in range(size):
            start[j] = fit.loadings[j]
        for _ in range(max(size // _MEMBERS_PER_MOVE, 1)):
            recruit = _take_best(gains)
            if recruit >= 0:
                members[size], start[size], free[recruit] = recruit, offers[recruit], False
                size += 1
        if size == len(fit.members):
            break
        fit, setbacks = fit_set(bands, members[:size], start[:size]), setbacks + 1
        if fit.value / size > best.value / len(best.members):
            best, setbacks = fit, 0
    return best


@subroutine
def _found(bands: Bands, pairs: np.ndarray, state: Grouping) -> None:
    """Grow new assemblies among the lone units, from the strongest pairs down."""
    labels, n_units = state.labels, len(state.labels)
    strengths, partners, failures = np.full(n_units, -np.inf), np.full(n_units, -1), 0

    for unit in range(n_units):
        if labels[unit] == ALONE:
            strengths[unit] = np.inf  # until it is looked at
    while failures < _FAILED_SEEDS:
        seed = _take_best(strengths)
        if seed < 0:
            break
        if labels[seed] != ALONE:
            continue
        partner = partners[seed]
        if partner < 0 or labels[partner] != ALONE:
            for other in range(n_units):
                if labels[other] == ALONE and abs(pairs[seed, other]) > max(strengths[seed], 0.0):
                    strengths[seed], partners[seed] = abs(pairs[seed, other]), other
            continue
        fit = _grow(bands, seed, partner, math.copysign(1.0, pairs[seed, partner]), labels)
        _admit(bands, state, fit)
        failures = 0 if fit.value > 0 else failures + 1
        if partners[partner] == seed:
            strengths[partner] = -np.inf


@subroutine
def _reassign(bands: Bands, state: Grouping) -> None:
    """Move units to where they gain most, or leave them alone, and refit the sets that changed."""
    labels, sizes, log_size = state.labels, state.sizes, bands.log_size
    n_units, n_slots = len(labels), len(sizes)
    for _ in range(_ROUNDS):
        before = _total(state)
        best, targets, leads = np.zeros(n_units), np.full(n_units, ALONE), np.zeros(n_units)
        for slot in range(n_slots):
            size = sizes[slot]
            if size:
                joining = log_size[min(size + 1, n_units)] - log_size[size]
                for unit in range(n_units):
                    gain = state.gains[slot, unit] + joining
                    if labels[unit] == slot:
                        gain = state.gains[slot, unit] + log_size[size] - log_size[size - 1]
                        gain = gain if size > 2 else state.values[slot]
                        leads[unit] = gain
                    if gain > best[unit]:
                        best[unit], targets[unit] = gain, slot
        for unit in range(n_units):
            leads[unit] = best[unit] - leads[unit] if targets[unit] != labels[unit] else -np.inf

        changes = np.zeros(n_slots + 1, np.int64)  # the last stands for being alone
        while True:
            unit = _take_best(leads)
            if unit < 0:
                break
            source, target = labels[unit], targets[unit]
            if (source == ALONE or changes[source] * _MEMBERS_PER_MOVE < sizes[source]) and (
                target == ALONE or changes[target] * _MEMBERS_PER_MOVE < sizes[target]
            ):
                changes[source] += 1
                changes[target] += 1
                labels[unit], state.loadings[unit] = target, state.offers[target, unit]
        for slot in range(n_slots):
            if changes[slot]:
                members = _members(labels, slot, slot)
                _vacate(state, slot)
                if len(members) > 1:
                    _admit(bands, state, fit_set(bands, members, _picked(state.loadings, members)))
        if abs(_total(state) - before) < _NEGLIGIBLE:
            break


@subroutine
def _neighbour(state: Grouping, slot: int) -> int:
    """The other slot whose trajectory explains this one's members best, or this one if none explains them."""
    if not state.sizes[slot]:
        return slot
    members, best, nearest = _members(state.labels, slot, slot), 0.0, slot
    for other in range(len(state.sizes)):
        if other != slot and state.sizes[other]:
            gain = 0.0
            for unit in members:
                gain += max(state.gains[other, unit], 0.0)
            if gain > best:
                best, nearest = gain, other
    return nearest


@subroutine
def _merge(bands: Bands, state: Grouping) -> None:
    """Merge each set with its neighbour where that is better."""
    for slot in range(len(state.sizes)):
        other = _neighbour(state, slot)
        if other != slot:
            members = _members(state.labels, slot, other)
            larger = slot if state.sizes[slot] > state.sizes[other] else other
            fit = fit_set(bands, members, _picked(state.offers[larger], members))
            if fit.value > state.values[slot] + state.values[other]:
                _vacate(state, slot)
                _vacate(state, other)
                _admit(bands, state, fit)


@kernel
def search(bands: Bands) -> tuple[np.ndarray, np.ndarray, float]:
    """Each unit's slot or ``ALONE``, its loading, and the log evidence and prior relative to all being alone."""
    n_units, n_slots = len(bands.floor), len(bands.floor) // 2 + 1
    labels, sizes, table = np.full(n_units, ALONE), np.zeros(n_slots, np.int64), (n_slots, n_units)
    state = Grouping(labels, np.zeros(n_units), sizes, np.zeros(n_slots), np.zeros(table), np.zeros(table))
    pairs = _pairs(bands)
    for _ in range(_ROUNDS):
        before = _total(state)
        _found(bands, pairs, state)
        _reassign(bands, state)
        _merge(bands, state)
        if _total(state) < before + _NEGLIGIBLE:
            break
    return labels, state.loadings, _total(state)
