"""Priors, Newton steps and the Laplace integral over one cluster's offsets, loadings and dynamics.

With the trajectories held still, each unit's offset and loadings have their own curvature D. That is far too large
along the *gauge* directions (shift, shear, scale and rotation), where the trajectories can move to make up for the
change. There the curvature is replaced by the Fisher information M of the model with its trajectories integrated
out, summed over frequencies. With G spanning the gauge, the Hessian's inverse is D⁻¹ + G(M⁻¹ − (G'DG)⁻¹)G'.

Gauge direction ``k·d + j`` adds the loadings on trajectory k to the offsets (j = 0) or to the loadings on factor j.
After those come the log scale of the baseline and each log timescale.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from ...jit import inline, subroutine
from .addresses import by_address
from .dense import factorise, inverse_diagonal, solve
from .lanes import WIDTH, if_less, log1p, maximum, rows, scratch, splat, total
from .sites import FOLDED, MATRIX, VECTOR, Folded
from .smoother import invert, packed

OFFSET_VARIANCE = 16.0  # normal
BASELINE_MEAN_SCALE = 0.5  # the baseline's standard deviation is exponential
SPREAD_SHAPE, SPREAD_SCALE = 1.0, 0.03  # the variance of the loadings on one factor is inverse gamma
LOG_TIMESCALE_MEAN, LOG_TIMESCALE_VARIANCE = 2.3, 4.0  # normal
LOG_TIMESCALE_WALL = 8.0  # its tail is cut off smoothly here, before single precision takes a for 1
# Dispersion is chi-squared with one degree of freedom.

_LOG_2PI = math.log(2 * math.pi)


class Parameters(NamedTuple):
    """A cluster of n units with d trajectories of unit variance: the baseline, then the factors."""

    weights: np.ndarray  # (n, 1 + d) offset, the baseline's scale (the same in every row), loadings
    log_dispersion: np.ndarray  # (n,)
    log_timescale: np.ndarray  # (d,) the timescale is a / (1 − a) bins, for AR coefficient a
    spread: np.ndarray  # (d,) prior variance of the offsets, then of the loadings on each factor


class Slopes(NamedTuple):
    """First and second derivatives of the variational bound."""

    weights: np.ndarray  # (n, 1 + d)
    curvature: np.ndarray  # (n, 1 + d, 1 + d)
    dispersion: np.ndarray  # (n, 3) slope and information in log φ, and its last change
    dynamics: np.ndarray  # (d,) in the AR coefficients


class Step(NamedTuple):
    """A Newton step, and what was learnt in finding it."""

    units: np.ndarray  # (n, d) the part outside the gauge
    gauge: np.ndarray  # (d² + 1 + d,)
    dispersion: np.ndarray  # (n,)
    spread: np.ndarray  # (d,) the new values
    factor: np.ndarray  # the Cholesky factor of M
    worth: np.ndarray  # (d,) roughly the log-likelihood that each trajectory adds to the others


PARAMETERS = types.NamedTuple([MATRIX, VECTOR, VECTOR, VECTOR], Parameters)
_SLOPES = types.NamedTuple([MATRIX, types.float64[:, :, ::1], MATRIX, VECTOR], Slopes)
_STEP = types.NamedTuple([MATRIX, VECTOR, VECTOR, VECTOR, MATRIX, VECTOR], Step)


@inline
def free_column(j: int) -> int:
    """The column of ``weights`` that holds a unit's own parameter j."""
    return 0 if j == 0 else j + 1


@subroutine
def unit_laplace(
    weights: np.ndarray,
    spread: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    factor: np.ndarray,
    step: np.ndarray,
) -> tuple[float, float]:
    """Integrate out one unit's offset and loadings. Return the log prior times the volume, and the step's gain."""
    value = 0.0
    for j in range(len(spread)):
        own = weights[free_column(j)]
        value -= 0.5 * (own * own / spread[j] + math.log(spread[j]))
        step[j] = slope[free_column(j)] - own / spread[j]
        for m in range(j + 1):
            factor[j, m] = curvature[free_column(j), free_column(m)]
        factor[j, j] += 1.0 / spread[j]
    value -= 0.5 * factorise(factor)
    return value, 0.5 * solve(factor, step)


@subroutine
def dispersion_laplace(log_dispersion: float, slope: float, information: float) -> tuple[float, float, float]:
    """Integrate out one unit's log φ. Return the log prior times the volume, the step's gain, and the step."""
    dispersion = math.exp(log_dispersion)
    slope += 0.5 - 0.5 * dispersion
    value = 0.5 * (log_dispersion - dispersion - math.log(information + 0.5))
    # The likelihood is closer to quadratic in φ than in log φ, so the step solves for the mode in φ.
    linear = information + slope - 0.5
    if information > 1e-6:
        ratio = (linear + math.sqrt(linear * linear + 2.0 * information)) / (2.0 * information)
    else:
        ratio = 0.5 / max(-linear, 1e-3)
    step = math.log(min(max(ratio, 0.2), 10.0))
    step = min(max(log_dispersion + step, -14.0), 4.0) - log_dispersion
    return value, 0.5 * slope * step, step


@inline
def _power_of_mean(timescale: float, length: float) -> float:
    """The spectrum at frequency zero in a segment of finite length: the variance of its mean, times the length."""
    a = timescale / (timescale + 1.0)
    return 1.0 + 2.0 * timescale - 2.0 * a * (1.0 - a ** round(length)) / (round(length) * (1.0 - a) ** 2)


@subroutine
def _fisher(
    data: Folded, parameters: Parameters, slopes: Slopes, work: np.ndarray, step: Step, rigid: np.ndarray
) -> None:
    """Write M without its priors to ``step.factor``, and in ``rigid`` how closely the data fix each trajectory."""
    n, d = len(parameters.weights), len(parameters.spread)
    shape = parameters.spread
    mean_information, posterior, marginal = scratch(shape), scratch(shape), scratch(shape)
    pivots, column, spectrum = scratch(shape), scratch(shape), scratch(shape)
    for k in range(d):
        for m in range(k + 1):
            value = 0.0
            for i in range(n):
                value += slopes.curvature[i, 0, 0] * parameters.weights[i, 1 + k] * parameters.weights[i, 1 + m]
            posterior[packed(k, m)] = mean_information[packed(k, m)] = splat(value / data.n_bins)

    versine, weight = rows(data.frequencies)[0], rows(data.frequencies)[1]
    size = d * d + 1 + d
    pair = np.zeros((size, 2), np.int64)  # each direction adds c(ω)·(e_k e_m' + e_m e_k') to the spectrum
    coefficient = rows(work)
    for k in range(d):
        timescale = math.exp(parameters.log_timescale[k])
        a = timescale / (timescale + 1.0)
        denominator = (1.0 - a) ** 2 + 2.0 * a * versine
        power = (1.0 - a * a) / denominator
        change = (power * ((1.0 - a) - versine) - a) / denominator * (a * (1.0 - a))
        level = _power_of_mean(timescale, data.segment_length)
        level_change = 50.0 * (_power_of_mean(timescale * 1.01, data.segment_length) - level)
        spectrum[k] = if_less(0.0, versine, power, level)
        coefficient[d * d + 1 + k] = if_less(0.0, versine, change, level_change)
        posterior[packed(k, k)] += 1.0 / spectrum[k]
        pivots[k] = splat(1.0)
        pair[d * d + 1 + k, 0] = pair[d * d + 1 + k, 1] = k
    coefficient[d * d] = spectrum[0]
    invert(d, posterior, pivots, column)
    for k in range(d):
        for m in range(k + 1):
            product = splat(0.0)
            for j in range(d):
                product += posterior[packed(k, j)] * mean_information[packed(j, m)]
            marginal[packed(k, m)] = product / spectrum[k]
        for j in range(d):
            coefficient[k * d + j] = spectrum[j] if j else splat(0.0)
            pair[k * d + j, 0], pair[k * d + j, 1] = k, j
        known = maximum(spectrum[k] * marginal[packed(k, k)], 1e-12)
        odds = known * spectrum[k] / posterior[packed(k, k)]
        step.worth[k] = 0.5 * total(weight * (odds - log1p(odds)))
        share = weight * spectrum[k] * known
        rigid[k] = max(2.0 * total(share * known) / total(share) - 1.0, 0.0)

    for first in range(size):
        k, j = pair[first, 0], pair[first, 1]
        scaled = coefficient[first] * weight
        for second in range(first + 1):
            m, o = pair[second, 0], pair[second, 1]
            both = marginal[packed(k, m)] * marginal[packed(j, o)] + marginal[packed(k, o)] * marginal[packed(j, m)]
            step.factor[first, second] = total(scaled * coefficient[second] * both)
    for k in range(d):
        for m in range(k + 1):
            coefficient[0] = marginal[packed(k, m)]
            step.factor[k * d, m * d] = data.n_bins * work[0, 0]  # the first node is at frequency zero


@by_address(0, types.Tuple([types.float64, types.float64, _STEP])(FOLDED, PARAMETERS, _SLOPES))
def integrate(data: Folded, parameters: Parameters, slopes: Slopes) -> tuple[float, float, Step]:
    """Return what the priors and the Laplace integral add to the bound, the gain of a Newton step, and that step."""
    weights, spread = parameters.weights, parameters.spread
    n, d = len(weights), len(spread)
    size = d * d + 1 + d
    step = Step(np.empty((n, d)), np.zeros(size), np.zeros(n), spread.copy(), np.empty((size, size)), np.empty(d))
    rigid = np.empty(d)
    _fisher(data, parameters, slopes, np.empty((size, WIDTH), np.float32), step, rigid)

    value = gain = 0.0
    factor, work, gram = np.empty((d, d)), np.empty(d), np.zeros((d, d))
    held, gauge_slope, variance = np.zeros((d * d, d * d)), np.zeros(d * d), np.zeros(d)
    for i in range(n):
        own, own_gain = unit_laplace(weights[i], spread, slopes.weights[i], slopes.curvature[i], factor, step.units[i])
        value, gain = value + own, gain + own_gain
        if data.overdispersed:
            own, own_gain, step.dispersion[i] = dispersion_laplace(
                parameters.log_dispersion[i], slopes.dispersion[i, 0], slopes.dispersion[i, 1]
            )
            value, gain = value + own, gain + own_gain
        for j in range(1, d):
            variance[j] += inverse_diagonal(factor, j, work)
        for j in range(d):
            work[j] = slopes.weights[i, free_column(j)] - weights[i, free_column(j)] / spread[j]
            for o in range(d):
                factor[j, o] = slopes.curvature[i, free_column(j), free_column(o)]
        for k in range(d):
            for j in range(d):
                gauge_slope[k * d + j] += weights[i, 1 + k] * work[j]
            for m in range(k + 1):
                product = weights[i, 1 + k] * weights[i, 1 + m]
                gram[k, m] += product
                for j in range(d):
                    for o in range(d):
                        held[k * d + j, m * d + o] += product * factor[j, o]
        step.gauge[d * d] += slopes.weights[i, 1] * weights[i, 1]

    for k in range(d):
        for j in range(d):
            step.gauge[k * d + j] = gauge_slope[k * d + j]
            for m in range(k + 1):
                held[k * d + j, m * d + j] += gram[k, m] / spread[j]
                step.factor[k * d + j, m * d + j] += gram[k, m] / spread[j]

    shape = SPREAD_SHAPE + 0.5 * n
    for k in range(1, d):
        value += (
            SPREAD_SHAPE * math.log(SPREAD_SCALE / spread[k]) - SPREAD_SCALE / spread[k] - math.lgamma(SPREAD_SHAPE)
        )
        value += 0.5 * (_LOG_2PI - math.log(shape)) + math.log(2.0 * k)  # 2ᵖ·p! modes differ in sign and order alone
        step.spread[k] = (SPREAD_SCALE + 0.5 * (gram[k, k] + variance[k])) / shape
        # Scaling a factor's loadings scales their posterior volume and their prior spread too. Left out, that pull
        # would let the loadings of a large cluster shrink away.
        pull = gram[k, k] / spread[k] - gram[k, k] / step.spread[k] + rigid[k] * (n - variance[k] / step.spread[k])
        step.gauge[k * d + k] += pull
        step.factor[k * d + k, k * d + k] += 2.0 - rigid[k] * gram[k, k] / spread[k]

    scale = weights[0, 1] / BASELINE_MEAN_SCALE
    value += math.log(scale) - scale + 0.5 * _LOG_2PI
    step.gauge[d * d] += 1.0 - scale
    step.factor[d * d, d * d] += 2.0
    for k in range(d):
        timescale = math.exp(parameters.log_timescale[k])
        excess = parameters.log_timescale[k] - LOG_TIMESCALE_MEAN
        value -= 0.5 * (excess * excess / LOG_TIMESCALE_VARIANCE + math.log(LOG_TIMESCALE_VARIANCE))
        index = d * d + 1 + k
        slope = slopes.dynamics[k] * timescale / (timescale + 1.0) ** 2
        step.gauge[index] = slope - excess / LOG_TIMESCALE_VARIANCE
        wall = math.exp(2.0 * (parameters.log_timescale[k] - LOG_TIMESCALE_WALL))
        value -= wall
        step.gauge[index] -= 2.0 * wall
        # Towards white noise, and towards a constant, the information vanishes and the curvature comes from the slope.
        outward = (
            (1.0 - timescale) * -slope if timescale < 1.0 else timescale / (timescale + data.segment_length) * slope
        )
        step.factor[index, index] += 1.0 / LOG_TIMESCALE_VARIANCE + 4.0 * wall + max(outward, 0.0)

    value += 0.5 * (factorise(held) - factorise(step.factor))
    gain += 0.5 * (solve(step.factor, step.gauge) - solve(held, gauge_slope))
    for i in range(n):
        for k in range(d):
            for j in range(d):
                step.units[i, j] -= weights[i, 1 + k] * gauge_slope[k * d + j]
    return value, gain, step


@by_address(1, types.void(PARAMETERS, _STEP, types.float64, MATRIX, VECTOR))
def advance(parameters: Parameters, step: Step, damping: float, anchor: np.ndarray, last: np.ndarray) -> None:
    """Take a step, within limits.

    ``anchor`` receives the weights without the move along the gauge. The trajectories will make up for that move,
    so these weights and the present trajectories are the best guess at the next log rates. ``last`` holds the
    previous move along the gauge, and receives this one.
    """
    weights = parameters.weights
    n, d = len(weights), len(parameters.spread)
    size = np.zeros(d)
    for i in range(n):
        longest = 1.0
        for j in range(d):
            longest = max(longest, abs(step.units[i, j]))
        for j in range(d):
            weights[i, free_column(j)] += damping * step.units[i, j] / longest
        for j in range(d + 1):
            anchor[i, j] = weights[i, j]
        for k in range(d):
            size[k] += weights[i, 1 + k] ** 2 / n
        parameters.log_dispersion[i] += damping * step.dispersion[i]

    # A step that would undo part of the last one shows M to be too small in that direction: take the secant.
    overlap, norm = 0.0, 1e-12
    for j in range(len(last)):
        before = now = 0.0
        for i in range(j, len(last)):
            before, now = before + step.factor[i, j] * last[i], now + step.factor[i, j] * step.gauge[i]
        overlap, norm = overlap + before * now, norm + before * before
    undone = max(-overlap / norm, 0.0)
    for j in range(len(last)):
        step.gauge[j] += last[j] * undone * undone / (1.0 + undone)

    longest = max(1.0, abs(step.gauge[d * d]) / 0.7)
    for k in range(d):
        longest = max(longest, abs(step.gauge[k * d]) * math.sqrt(size[k]), abs(step.gauge[d * d + 1 + k]) / 1.4)
        for j in range(1, d):
            longest = max(longest, abs(step.gauge[k * d + j]) * math.sqrt(size[k] / (size[j] + 1e-12)) / 0.7)
    length = damping / longest
    for j in range(len(last)):
        last[j] = length * step.gauge[j]

    term, following = np.empty(d), np.empty(d)
    for i in range(n):
        for k in range(d):
            term[k] = anchor[i, 1 + k]
        for order in range(1, 4):  # a matrix exponential, so that scalings and rotations follow their curves
            for j in range(d):
                following[j] = 0.0
                for k in range(d):
                    following[j] += term[k] * step.gauge[k * d + j] * length / order
                weights[i, free_column(j)] += following[j]
            following[0] = term[0] * step.gauge[d * d] * length / order
            term, following = following, term
        weights[i, 1] *= math.exp(length * step.gauge[d * d])
    for k in range(d):
        moved = parameters.log_timescale[k] + length * step.gauge[d * d + 1 + k]
        parameters.log_timescale[k] = min(max(moved, -7.0), LOG_TIMESCALE_WALL + 1.5)
        if k:
            square = 0.0
            for i in range(n):
                square += weights[i, 1 + k] ** 2
            parameters.spread[k] = max(step.spread[k] + 0.5 * (square - n * size[k]) / (SPREAD_SHAPE + 0.5 * n), 1e-4)
