"""The most promising further factor, from what a fitted cluster leaves unexplained."""

import math

import numpy as np
from numba import types

from ...jit import subroutine
from .addresses import by_address
from .lanes import WIDTH, from_previous_lane, rows, splat, total
from .laplace import PARAMETERS, SPREAD_SCALE, SPREAD_SHAPE, Parameters
from .products import project_means
from .sites import FOLDED, MATRIX, ROWS, SITES, Folded

# The AR coefficient of each filter through which the residuals are searched, and the spacing at which it is read.
_FILTERS = ((0.3, 1), (0.8, 3), (0.95, 8))
_RUN_IN = 4  # spacings of the previous lane that a filter is run over first, to take up most of its state
_POWER_ITERATIONS = 6  # the direction is only a start, and a factor worth adding stands out within a few
_LEAST_EXCESS = 1e-3  # of variance over noise; keeps the loadings off zero, from where they could not move
_LOADING_SHRINKAGE = 0.1  # a prior precision, so that a nearly silent unit gets no huge loading
_MAX_LOADING = 2.0  # a larger start would overshoot the log rates
_TIMESCALE_STRETCH = 1.5  # over the filter's own timescale; only a start, which the fit corrects
_LEAST_POISSON_SHARE = 0.3  # limits the correction for dispersion, or every bursty set would seem to need a factor
_DISPERSION_POWER = 3  # of that correction; higher tries more factors in vain, lower leaves some in the dispersion


@subroutine
def _standardise(sites: np.ndarray, fitted: np.ndarray, n_bins: float) -> float:
    """Replace the first row of each step of ``fitted`` with the residual, and return the unit's mean curvature."""
    curvature = splat(0.0)
    for step in range(sites.shape[0]):
        rows(fitted)[2 * step] = rows(sites)[2 * step] - rows(sites)[2 * step + 1] * rows(fitted)[2 * step]
        curvature += rows(sites)[2 * step + 1]
    return total(curvature) / n_bins + 1e-12


@subroutine
def _filter(residual: np.ndarray, slope: float, spacing: int, scale: float, out: np.ndarray) -> float:
    """Write the filtered residual at every ``spacing``-th step, and return its sum of squares."""
    n_steps = residual.shape[0]
    state, squares = splat(0.0), splat(0.0)
    for step in range(max(0, n_steps - _RUN_IN * spacing), n_steps):
        state = state * slope + rows(residual)[2 * step]
    state = from_previous_lane(state, 0.0)
    for index in range((n_steps + spacing - 1) // spacing):
        for step in range(index * spacing, min((index + 1) * spacing, n_steps)):
            state = state * slope + rows(residual)[2 * step]
        rows(out)[index] = state * scale
        squares += rows(out)[index] * rows(out)[index]
    return total(squares)


@subroutine
def _leading_direction(series: np.ndarray, length: int, first: int, path: np.ndarray, direction: np.ndarray) -> float:
    """Power iteration from unit ``first``. Return the largest eigenvalue of the covariance between the series."""
    n, stride = series.shape[0], series.shape[1]
    for i in range(n):
        direction[i] = i == first
    norm = 0.0
    for _ in range(_POWER_ITERATIONS):
        for index in range(length):
            rows(path)[index] = splat(0.0)
        for i in range(n):
            weight = splat(direction[i])
            for index in range(length):
                rows(path)[index] += weight * rows(series)[i * stride + index]
        norm = 1e-30
        for i in range(n):
            product = splat(0.0)
            for index in range(length):
                product += rows(path)[index] * rows(series)[i * stride + index]
            direction[i] = total(product)
            norm += direction[i] ** 2
        norm = math.sqrt(norm)
        for i in range(n):
            direction[i] /= norm
    return norm / (length * WIDTH)


@by_address(5, types.float64(FOLDED, MATRIX, ROWS, SITES, PARAMETERS))
def leading_factor(
    data: Folded, weights: np.ndarray, moments: np.ndarray, sites: np.ndarray, grown: Parameters
) -> float:
    """Write a starting point to the last factor of ``grown``. Return roughly the log-likelihood that it would add."""
    n, n_steps, last = len(weights), sites.shape[1], len(grown.spread) - 1
    curvature, direction = np.empty(n), np.empty(n)
    fitted, path = np.empty((n, n_steps, 2, WIDTH), np.float32), np.empty((n_steps, WIDTH), np.float32)
    series, squares = np.empty((len(_FILTERS), n, n_steps, WIDTH), np.float32), np.empty((len(_FILTERS), n))
    project_means(weights, rows(moments), rows(fitted), np.intp(2), n_steps)
    for i in range(n):
        curvature[i] = _standardise(sites[i], fitted[i], data.n_bins)
        for index, (slope, spacing) in enumerate(_FILTERS):
            scale = math.sqrt((1.0 - slope * slope) / curvature[i])
            squares[index, i] = _filter(fitted[i], slope, spacing, scale, series[index, i])

    best = -np.inf
    for index, (slope, spacing) in enumerate(_FILTERS):
        first = 0
        for i in range(n):
            if squares[index, i] > squares[index, first]:
                first = i
        variance = _leading_direction(
            series[index], (n_steps + spacing - 1) // spacing, np.intp(first), path, direction
        )
        excess = max(variance - 1.0, _LEAST_EXCESS)
        pooled = (1.0 + slope * slope) / (1.0 - slope * slope)  # bins that the filter averages
        promise = 0.5 * data.n_bins / pooled * (excess - math.log1p(excess))
        if promise > best:
            best, square = promise, 0.0
            for i in range(n):
                precision = curvature[i] * pooled
                loading = direction[i] * math.sqrt(excess * precision) / (precision + _LOADING_SHRINKAGE)
                grown.weights[i, 1 + last] = min(max(loading, -_MAX_LOADING), _MAX_LOADING)
                square += grown.weights[i, 1 + last] ** 2
            grown.log_timescale[last] = math.log(_TIMESCALE_STRETCH * slope / (1.0 - slope))
            grown.spread[last] = (SPREAD_SCALE + 0.5 * square) / (SPREAD_SHAPE + 0.5 * n)
    # A factor that is missing hides in the dispersion, which shrinks the residuals by the Poisson share of variance.
    poisson_share = 1.0
    for i in range(n):
        poisson_share -= math.exp(grown.log_dispersion[i]) * curvature[i] / n
    return best / max(poisson_share, _LEAST_POISSON_SHARE) ** _DISPERSION_POWER
