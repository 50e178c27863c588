"""What the members of a population say of its trajectories, and how well that predicts one unit.

``evidence.py`` has the model. The bands are the lanes of a vector, so they are the last axis of every array.
"""

import math
from typing import Any

import numpy as np

from ...core.tuning import EXCESS_COST, NO_EXCESS
from ..collapsed.kernels.dense import factorise, solve
from ..collapsed.kernels.lanes import WIDTH, log1p, maximum, rows, scratch, splat, total
from ..jit import inline, kernel, subroutine


@inline
def log(x: Any) -> Any:
    return log1p(x - 1.0)


@inline
def private_variance(left: Any, doubt: Any, floor: Any, sizes: Any) -> Any:
    """The most probable private variance of a unit, of which a prediction with this ``doubt`` has so much ``left``."""
    return maximum(floor, left * sizes / (sizes + 2.0 * EXCESS_COST) - doubt)


@inline
def log_prior_of(private: Any, doubt: Any, floor: Any, sizes: Any) -> float:
    """The log prior of a private variance, with what the chance that it has no excess at all adds to the evidence."""
    excess = (private - floor) / (floor + doubt)
    against = 0.5 * total(sizes * (excess - log1p(excess)))
    return math.log1p(math.exp(NO_EXCESS - against)) - EXCESS_COST * total(log(private / floor))


@inline
def _predicted(left: Any, doubt: Any, floor: Any, sizes: Any) -> float:
    """The log evidence of one unit given a prediction of it, up to a constant of its own."""
    private = private_variance(left, doubt, floor, sizes)
    misfit = log((private + doubt) / floor) + left / (private + doubt) - 1.0
    return log_prior_of(private, doubt, floor, sizes) - 0.5 * total(sizes * misfit)


@inline
def residual(own: np.ndarray, variance: Any, cross: Any, doubt: Any, spread: Any) -> tuple[Any, Any]:
    """The variance that a unit's loadings leave of it, and the doubt about their prediction.

    Here and below, ``doubt`` is the trajectories' posterior covariance, ``spread`` is the covariance of their posterior
    mean, and ``cross`` is the covariance of that mean with the unit.
    """
    d, left, unsure = len(own), variance, splat(0.0)
    for k in range(d):
        known, unknown = splat(0.0), splat(0.0)
        for j in range(d):
            known += spread[k * d + j] * own[j]
            unknown += doubt[k * d + j] * own[j]
        left += (known - 2.0 * cross[k]) * own[k]
        unsure += unknown * own[k]
    return maximum(left, 0.0), maximum(unsure, 0.0)


@inline
def toggle(own: np.ndarray, private: Any, variance: Any, cross: Any, doubt: Any, spread: Any, sign: float) -> None:
    """Take what a unit says out of the trajectories' posterior, or with a ``sign`` of −1 put it in."""
    d, work = len(own), scratch(0)
    leverage, with_unit, square = splat(0.0), variance, variance
    for k in range(d):
        gain, with_mean = splat(0.0), cross[k]
        for j in range(d):
            gain += doubt[k * d + j] * own[j]
            with_mean -= spread[k * d + j] * own[j]
        work[k], work[d + k] = gain, with_mean
        leverage += gain * own[k]
        with_unit -= cross[k] * own[k]
        square -= (cross[k] + with_mean) * own[k]
    scale = sign / maximum(private - sign * leverage, 1e-4 * private)
    for k in range(d):
        step = work[k] * scale
        cross[k] -= step * with_unit
        change = (step * square - work[d + k]) * scale
        for j in range(d):
            doubt[k * d + j] += step * work[j]
            spread[k * d + j] += change * work[j] - step * work[d + j]


@inline
def regress(
    own: np.ndarray, variance: Any, floor: Any, sizes: Any, cross: Any, doubt: Any, spread: Any, curvature: np.ndarray
) -> float:
    """Improve a unit's loadings on the factors, and give the log determinant of their curvature."""
    d = len(own)
    if d == 1:
        return 0.0
    left, unsure = residual(own, variance, cross, doubt, spread)
    whole = private_variance(left, unsure, floor, sizes) + unsure
    weight = sizes / whole
    spare = weight * maximum(1.0 - left / whole, 0.0)
    for k in range(1, d):
        own[k] = total(weight * (cross[k] - spread[k * d]) - spare * doubt[k * d])
        for j in range(1, k + 1):
            curvature[k - 1, j - 1] = total(weight * spread[k * d + j] + spare * doubt[k * d + j])
        curvature[k - 1, k - 1] += 1.0
    volume = factorise(curvature)
    solve(curvature, own[1:])
    return volume


@inline
def meet(m: int, d: int, with_members: Any, filters: Any, doubt: Any, cross: Any) -> None:
    """Write the covariance of the trajectories' posterior mean with a unit, from its covariances with the members."""
    sums = scratch(0)
    for k in range(d):
        even, odd, own = splat(0.0), splat(0.0), filters + k * m
        for j in range(0, m - 1, 2):
            even += own[j] * with_members[j]
            odd += own[j + 1] * with_members[j + 1]
        if m % 2:
            even += own[m - 1] * with_members[m - 1]
        sums[k] = even + odd
    for k in range(d):
        value = splat(0.0)
        for j in range(d):
            value += doubt[k * d + j] * sums[j]
        cross[k] = value


@subroutine
def posterior(
    among: Any, loadings: np.ndarray, power: Any, private: Any, filters: Any, doubt: Any, spread: Any
) -> tuple[Any, Any]:
    """Write the trajectories' posterior and the (trajectory, member) ``filters``.

    Returns:
        The two terms of −2 log-likelihood for a sample: the log determinant over that of the private variances, and
        the trace less the number of members.
    """
    m, d = loadings.shape
    cross, log_determinant, trace = scratch(0), splat(0.0), splat(0.0)
    for k in range(d * d):
        doubt[k], spread[k] = splat(0.0), splat(0.0)
    for i in range(m):
        precision = 1.0 / private[i]
        for k in range(d):
            filters[k * m + i] = precision * loadings[i, k]
            for j in range(d):
                doubt[k * d + j] += filters[k * m + i] * loadings[i, j]
    for k in range(d):  # Gauss-Jordan, with each prior added as its pivot comes up
        pivot = maximum(doubt[k * d + k], 0.0) + 1.0 / power[k]
        log_determinant += log(pivot * power[k])
        doubt[k * d + k], scale = splat(1.0), 1.0 / pivot
        for j in range(d):
            doubt[k * d + j] *= scale
        for i in range(d):
            if i != k:
                multiple, doubt[i * d + k] = doubt[i * d + k], splat(0.0)
                for j in range(d):
                    doubt[i * d + j] -= multiple * doubt[k * d + j]
    for i in range(m):
        meet(m, d, among + i * m, filters, doubt, cross)
        left = among[i * m + i]
        for k in range(d):
            left -= cross[k] * loadings[i, k]
            readout = splat(0.0)
            for j in range(d):
                readout += doubt[k * d + j] * filters[j * m + i]
            for j in range(k + 1):
                spread[k * d + j] += readout * cross[j]
        trace += left / private[i] - 1.0
    for k in range(d):
        for j in range(k):
            spread[j * d + k] = spread[k * d + j]
    return log_determinant, trace


@subroutine
def gather(covariance: np.ndarray, floor: np.ndarray, members: np.ndarray, own: np.ndarray) -> None:
    m = len(members)
    for i in range(m):
        rows(own)[m * m + i] = rows(floor)[members[i]]
        for j in range(m):
            rows(own)[i * m + j] = rows(covariance)[members[i] * len(covariance) + members[j]]


@kernel
def alone(covariance: np.ndarray, floor: np.ndarray, sizes: np.ndarray, private: np.ndarray) -> np.ndarray:
    """Each unit's log evidence by itself, up to a constant of its own. Writes its (unit, band) private variance."""
    n_units, samples = len(covariance), rows(sizes)[0]
    values = np.empty(n_units)
    for unit in range(n_units):
        variance = rows(covariance)[unit * n_units + unit]
        values[unit] = _predicted(variance, splat(0.0), rows(floor)[unit], samples)
        rows(private)[unit] = private_variance(variance, splat(0.0), rows(floor)[unit], samples)
    return values


@subroutine
def _screen(
    covariance: np.ndarray,
    floor: np.ndarray,
    samples: np.ndarray,
    members: np.ndarray,
    loadings: np.ndarray,
    state: np.ndarray,
    units: np.ndarray,
    work: np.ndarray,
) -> np.ndarray:
    (m, d), n_units, sizes = loadings.shape, len(covariance), rows(samples)[0]
    with_members = rows(work) + (m * m + m)
    filters, doubt, spread, cross = with_members + m, scratch(0), scratch(0), scratch(0)
    own_doubt, own_spread = scratch(0), scratch(0)
    gather(covariance, floor, members, work)
    posterior(rows(work), loadings, rows(state) + m, rows(state), filters, doubt, spread)
    values, own, curvature = np.empty(len(units)), np.ones(d), np.empty((d - 1, d - 1))
    for index in range(len(units)):
        unit, place = units[index], -1
        variance, least = rows(covariance)[unit * n_units + unit], rows(floor)[unit]
        for j in range(m):
            with_members[j] = rows(covariance)[members[j] * n_units + unit]
            place = j if members[j] == unit else place
        meet(m, d, with_members, filters, doubt, cross)
        for k in range(1, d):
            own[k] = loadings[place, k] if place >= 0 else 0.0
        unsure, known = doubt, spread
        if place >= 0:
            unsure, known = own_doubt, own_spread
            for k in range(d * d):
                unsure[k], known[k] = doubt[k], spread[k]
            toggle(own, rows(state)[place], variance, cross, unsure, known, 1.0)
        cost = 0.0
        for _ in range(2):
            cost = regress(own, variance, least, sizes, cross, unsure, known, curvature)
        for k in range(1, d):
            cost += own[k] ** 2
        left, its_doubt = residual(own, variance, cross, unsure, known)
        values[index] = _predicted(left, its_doubt, least, sizes) - 0.5 * cost
    return values


@kernel
def screen(
    covariance: np.ndarray,
    floor: np.ndarray,
    sizes: np.ndarray,
    members: np.ndarray,
    loadings: np.ndarray,
    state: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """The log evidence of each of some ``units`` given a fitted set's other members, on the scale of ``alone``."""
    m, d = loadings.shape
    work = np.empty((m * (m + 2 + d), WIDTH), np.float32)
    return _screen(covariance, floor, sizes, members, loadings, state, units, work)
