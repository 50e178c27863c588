"""The evidence that a set of units is one population, from their covariances in eight bands of frequency.

In band b the set's covariance is ``loadings · diag(power[b]) · loadingsᵀ + diag(private[b])``. The first trajectory is
the baseline, on which every member loads 1. The other loadings are standard normal, and hold for all bands.
"""

import math

import numpy as np

from ..collapsed.kernels.lanes import WIDTH, log1p, maximum, rows, scratch, splat, sqrt, total
from ..jit import kernel, subroutine
from .posterior import gather, log, log_prior_of, meet, posterior, private_variance, regress, residual, toggle

_SWEEPS = 12  # over the members; each is a Newton step for one unit given the rest, so few are needed
_SETTLED = 0.015  # nats for each loading
_PATIENCE = 4.0  # sweeps like the last, within which a fit must be able to reach what it needs
_PROMISING = 0.3  # nats for each member, that a further factor must show before it is fitted
_POWER_STEPS = 12  # to find its direction
_DOUBTFUL = 5.0  # nats beyond twice the cost of its loadings, below which a fit is tried without a factor


@subroutine
def _climb(
    own: np.ndarray, samples: np.ndarray, loadings: np.ndarray, state: np.ndarray, work: np.ndarray, needed: float
) -> tuple[float, int, bool]:
    """Fit a set in place, and integrate by Laplace's method.

    ``own`` has the members' covariances and then their floors. ``state`` has their private variances and then the
    trajectories' powers. A fit that will not reach ``needed`` is left rough.

    Returns:
        The log evidence up to a constant of each member, the weakest factor, and whether to try without it.
    """
    m, d = loadings.shape
    among, private, filters, sizes = rows(own), rows(state), rows(work), rows(samples)[0]
    floor, power = among + m * m, private + m
    doubt, spread, cross = scratch(0), scratch(0), scratch(0)
    curvature, value, volume, prior = np.empty((d - 1, d - 1)), -np.inf, 0.0, 0.0
    for sweep in range(_SWEEPS + 1):
        for k in range(1, d):
            square = 1e-12
            for i in range(m):
                square += loadings[i, k] ** 2 / m
            for i in range(m):
                loadings[i, k] /= math.sqrt(square)
            power[k] = maximum(power[k] * square, 1e-9)
        log_determinant, trace = posterior(among, loadings, power, private, filters, doubt, spread)
        for i in range(m):
            trace += log(private[i] / floor[i])
        last, value = value, prior - 0.5 * (total(sizes * (log_determinant + trace)) + volume + m * (d - 1))
        for k in range(d):
            told = 1.0 - doubt[k * d + k] / power[k]
            value -= 0.5 * total(log1p(0.5 * sizes * told * told))
        change = abs(value - last)
        if sweep == _SWEEPS or (sweep > 1 and (change < _SETTLED * m * d or value + _PATIENCE * change < needed)):
            break
        volume = prior = 0.0
        for i in range(m):
            unit, variance = loadings[i], among[i * m + i]
            meet(m, d, among + i * m, filters, doubt, cross)
            toggle(unit, private[i], variance, cross, doubt, spread, 1.0)
            volume += regress(unit, variance, floor[i], sizes, cross, doubt, spread, curvature)
            left, unsure = residual(unit, variance, cross, doubt, spread)
            private[i] = private_variance(left, unsure, floor[i], sizes)
            prior += log_prior_of(private[i], unsure, floor[i], sizes)
            toggle(unit, private[i], variance, cross, doubt, spread, -1.0)
            for k in range(d):
                filters[k * m + i] = unit[k] / private[i]
        for k in range(d):
            information = maximum(1.0 / doubt[k * d + k] - 1.0 / power[k], 1e-6 / power[k])
            told = information * doubt[k * d + k]
            best = spread[k * d + k] / (told * told) - 1.0 / information
            power[k] = maximum(best, maximum(0.3 * power[k], 1e-3 / information))
    weakest, least = 0, np.inf
    for k in range(1, d):
        odds = maximum(power[k] / doubt[k * d + k] - 1.0, 0.0)
        worth = 0.5 * total(sizes * (odds - log1p(odds)))
        if k == 1 or worth < least:
            weakest, least = k, worth
    return value if math.isfinite(value) else -np.inf, weakest, least < volume / max(d - 1, 1) + m + _DOUBTFUL


@subroutine
def _propose(own: np.ndarray, samples: np.ndarray, loadings: np.ndarray, state: np.ndarray, work: np.ndarray) -> float:
    """Write as the last factor the strongest direction that the others leave, and give roughly what it gains."""
    m, d = loadings.shape
    among, private, scale, sizes = rows(own), rows(state), rows(work), rows(samples)[0]
    power, left, weighted, squares = private + m, scale + m, scratch(0), splat(0.0)
    for i in range(m):
        scale[i] = 1.0 / sqrt(private[i])
        for k in range(d - 1):
            weighted[k] = power[k] * loadings[i, k]
        for j in range(i):
            rest = among[i * m + j]
            for k in range(d - 1):
                rest -= weighted[k] * loadings[j, k]
            left[i * m + j] = rest * scale[i] * scale[j]
            squares += left[i * m + j] * left[i * m + j]
    weight = sqrt(sizes * maximum(sizes * squares * (2.0 / (m * m - m)) - 1.0, 0.05))
    pooled, direction, following = np.zeros((m, m)), np.zeros(m), np.zeros(m)
    for i in range(m):
        for j in range(i):
            pooled[i, j] = pooled[j, i] = total(weight * left[i * m + j])
            following[i] += pooled[i, j] ** 2
            following[j] += pooled[i, j] ** 2
    first = 0
    for i in range(m):
        first = i if following[i] > following[first] else first
    direction[first], shift = 1.0, math.sqrt(following[first]) + 1e-9
    for _ in range(_POWER_STEPS):
        square = 0.0
        for i in range(m):
            value = shift * direction[i]
            for j in range(m):
                value += pooled[i, j] * direction[j]
            following[i], square = value, square + value * value
        for i in range(m):
            direction[i] = following[i] / math.sqrt(square)
    along, pairs, length = splat(0.0), splat(0.0), splat(0.0)
    for i in range(m):
        loadings[i, d - 1] = direction[i] * total(weight / scale[i]) / (total(weight) + 1e-30)
        scale[i] *= loadings[i, d - 1]
        for j in range(i):
            along += left[i * m + j] * scale[i] * scale[j]
        pairs += length * scale[i] * scale[i]
        length += scale[i] * scale[i]
    power[d - 1] = maximum(along / (pairs + 1e-6 * length * length + 1e-20), 0.01 / (length + 1e-10))
    odds = power[d - 1] * length
    return 0.5 * total(sizes * (odds - log1p(odds)))


@subroutine
def _begin(own: np.ndarray, samples: np.ndarray, places: np.ndarray, earlier: np.ndarray, state: np.ndarray) -> None:
    """Write the state of an ``earlier`` fit, in which members had these ``places`` or −1, or else a first guess."""
    m, among, sizes = len(places), rows(own), rows(samples)[0]
    shared = splat(0.0)
    for i in range(m):
        alone = private_variance(among[i * m + i], splat(0.0), among[m * m + i], sizes)
        rows(state)[i] = rows(earlier)[places[i]] if places[i] >= 0 else alone
        for j in range(0 if len(earlier) else i):
            shared += among[i * m + j] * (2.0 / (m * m - m))
    rows(state)[m] = maximum(shared, rows(state)[0] * (0.02 / m))
    for k in range(len(state) - m if len(earlier) else 0):
        rows(state)[len(state) - 1 - k] = rows(earlier)[len(earlier) - 1 - k]


@subroutine
def _resized(loadings: np.ndarray, state: np.ndarray, dropped: int) -> tuple[np.ndarray, np.ndarray]:
    """Copies without a factor, or for 0 with room for another."""
    m, d = loadings.shape
    size = d - 1 if dropped else d + 1
    new_loadings, new_state = np.empty((m, size)), np.empty((m + size, WIDTH), np.float32)
    for i in range(m):
        for k in range(min(d, size)):
            new_loadings[i, k] = loadings[i, k + (0 < dropped <= k)]
    for i in range(m + min(d, size)):
        for b in range(WIDTH):
            new_state[i, b] = state[i + (0 < dropped <= i - m), b]
    return new_loadings, new_state


@kernel
def fit_set(
    covariance: np.ndarray,
    floor: np.ndarray,
    sizes: np.ndarray,
    log_prior: np.ndarray,
    members: np.ndarray,
    earlier_members: np.ndarray,
    earlier_loadings: np.ndarray,
    earlier_state: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Fit two or more units, from the fit of a set that overlaps them or is empty, and choose their number of factors.

    Args:
        covariance: (unit, unit, band).
        floor: (unit, band) the least private variance.
        sizes: (band,) the independent samples in each.
        log_prior: of each number of factors that is allowed, from 0.
        members: ascending.
        earlier_members: the same of the other set.
        earlier_loadings: what its fit gave.
        earlier_state: likewise.

    Returns:
        The log evidence on the scale of ``alone``, the (member, trajectory) loadings, and the state: the members'
        private variances and then the trajectories' powers.
    """
    m, d, most = len(members), max(earlier_loadings.shape[1], 1), min(len(log_prior), max(len(members) - 1, 2))
    own, work = np.empty((m * m + m, WIDTH), np.float32), np.empty((m * (m + d + most), WIDTH), np.float32)
    loadings, state, places, place = np.zeros((m, d)), np.empty((m + d, WIDTH), np.float32), np.empty(m, np.int64), 0
    for i in range(m):
        while place < len(earlier_members) and earlier_members[place] < members[i]:
            place += 1
        places[i] = place if place < len(earlier_members) and earlier_members[place] == members[i] else -1
        loadings[i, 0] = 1.0
        for k in range(1, d if places[i] >= 0 else 0):
            loadings[i, k] = earlier_loadings[place, k]
    gather(covariance, floor, members, own)
    _begin(own, sizes, places, earlier_state, state)

    while d > most:
        loadings, state = _resized(loadings, state, _climb(own, sizes, loadings, state, work, np.inf)[1])
        d -= 1
    value, weakest, doubtful = _climb(own, sizes, loadings, state, work, -np.inf)
    value += log_prior[d - 1]
    for step in (1, -1):
        before = d
        while d < most if step > 0 else doubtful:
            rival, its_state = _resized(loadings, state, 0 if step > 0 else weakest)
            if step > 0 and _propose(own, sizes, rival, its_state, work) < _PROMISING * m:
                break
            prior = log_prior[d + step - 1]
            its_value, weakest_next, doubtful_next = _climb(own, sizes, rival, its_state, work, value - prior)
            if not its_value + prior > value:
                break
            value, loadings, state, d = its_value + prior, rival, its_state, d + step
            weakest, doubtful = weakest_next, doubtful_next
        if d != before:
            break
    return value, loadings, state
