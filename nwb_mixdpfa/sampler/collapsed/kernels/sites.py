"""Passes over one unit's bins. A *site* is the Gaussian stand-in exp(e·η − wη²/2) for the likelihood of one count.

η is the log rate less the background. A unit's *weights* are its offset, then its loading on each trajectory.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from ...jit import inline, subroutine
from .addresses import by_dimension
from .lanes import exp, if_less, log1p, maximum, minimum, rows, scratch, splat, sqrt, total, wide_add, wide_zero
from .smoother import packed, row_length

LOG_DISPERSION_GRID = (-18.0, 0.125, 193)  # start, spacing, points
VECTOR, MATRIX, ROWS = types.float64[::1], types.float64[:, ::1], types.float32[:, :, ::1]
SITES = types.float32[:, :, :, ::1]


class Folded(NamedTuple):
    """The recording as the kernels see it, with time folded into (step, lane)."""

    counts: np.ndarray  # (unit, step, lane); −1 where not observed
    links: np.ndarray  # (step + 1, lane), as the smoother takes them
    background: np.ndarray  # (unit, step, lane) the part of the log rate that is no population's
    ceiling: np.ndarray  # (unit,) a log rate above any that the unit can have
    count_terms: np.ndarray  # (unit, grid, 2) the log-likelihood's part free of the rate, and its slope in log φ
    own_sites: np.ndarray  # (unit, step, 2, lane) e and w from fitting each unit alone: where every fit starts
    frequencies: np.ndarray  # (2, lane) 1 − cos ω at the nodes of a sum over frequencies, and their weights
    overdispersed: bool  # false holds every φ where it starts
    n_bins: float
    segment_length: float  # mean bins between restarts


_LANES, _CUBE, _REAL = types.float32[:, ::1], types.float64[:, :, ::1], types.float64
FOLDED = types.NamedTuple([ROWS, _LANES, ROWS, VECTOR, _CUBE, SITES, _LANES, types.boolean, _REAL, _REAL], Folded)


@inline
def projection(d: int, weights: Any, moments: Any) -> tuple[Any, Any]:
    """Mean and variance of η in one step."""
    mean, variance = weights[0], splat(0.0)
    for i in range(d):
        mean += weights[1 + i] * moments[i]
        half = 0.5 * weights[1 + i] * moments[d + packed(i, i)]
        for j in range(i):
            half += weights[1 + j] * moments[d + packed(i, j)]
        variance += weights[1 + i] * half
    return mean, variance + variance


@by_dimension(2, types.void(VECTOR, ROWS, ROWS))
def project(shape: Any, weights: np.ndarray, moments: np.ndarray, out: np.ndarray) -> None:
    """Write the mean and variance of η to ``out`` (step, 2, lane)."""
    d = np.intp(len(shape))
    own = scratch(shape)
    for i in range(d + 1):
        own[i] = splat(weights[i])
    for step in range(out.shape[0]):
        rows(out)[2 * step], rows(out)[2 * step + 1] = projection(d, own, rows(moments) + step * row_length(d))


@subroutine
def linearise(
    data: Folded, unit: int, log_dispersion: float, offset: float, sites: np.ndarray, exponentials: np.ndarray
) -> tuple[float, float, float, float]:
    """Turn the moments of η in ``sites`` into the sites that match the likelihood's expected slope and curvature.

    Expectations are by three-point Gauss-Hermite quadrature. The likelihood is negative binomial with variance
    μ + φμ², which covers Poisson with a vanishing φ. ``exponentials`` is working space of the shape of ``sites``.

    Returns:
        The expected log-likelihood less the expected log sites (taken relative to η = ``offset``), the slope in
        log φ, and the information on log φ with the trajectories held still and with them free.
    """
    n_steps = sites.shape[0]
    site, node, ceiling = rows(sites), rows(exponentials), splat(data.ceiling[unit])
    counts, background = rows(data.counts) + unit * n_steps, rows(data.background) + unit * n_steps
    dispersion = math.exp(log_dispersion)
    phi, size = splat(dispersion), splat(1.0 / dispersion)
    # Short loops overlap their steps better than one long one.
    for step in range(n_steps):
        # An overshooting Newton step is brought back to where the next one can recover.
        log_rate = maximum(minimum(site[2 * step] + background[step], ceiling), -20.0)
        variance = minimum(maximum(site[2 * step + 1], 0.0), 6.0)
        site[2 * step], site[2 * step + 1] = log_rate, variance
        node[2 * step], node[2 * step + 1] = exp(log_rate), exp(sqrt(3.0 * variance))

    constant, dispersion_slope, squares, free_squares = wide_zero(), splat(0.0), splat(0.0), splat(0.0)
    for step in range(n_steps):
        seen = if_less(counts[step], 0.0, 0.0, 1.0)
        count = counts[step] * seen
        middle = node[2 * step] * seen
        high, low = middle * node[2 * step + 1], middle / node[2 * step + 1]
        u_middle, u_high, u_low = phi * middle, phi * high, phi * low
        r_middle, r_high, r_low = 1.0 / (1.0 + u_middle), 1.0 / (1.0 + u_high), 1.0 / (1.0 + u_low)
        middle, high, low = middle * r_middle * 4.0, high * r_high, low * r_low
        # One logarithm will serve all three nodes: (1 + u)(1 + v) − 1 = u + v + uv.
        outer = u_high + u_low + u_high * u_low
        inner = u_middle * (2.0 + u_middle)
        inner = inner * (2.0 + inner)
        node[2 * step] = minimum(inner + outer + inner * outer, 1e37)

        inflation = 1 / 6 + phi * (1 / 6) * count
        damped = middle + high + low
        slope = count - inflation * damped
        curvature = inflation * (middle * r_middle + high * r_high + low * r_low)
        # Far from a count the likelihood is nearly straight, and an undamped Newton step would swing ever wider.
        curvature = maximum(curvature, maximum(-0.3 * slope, 0.5 * slope - 2.0))
        log_rate, variance = site[2 * step], site[2 * step + 1]
        eta = log_rate - background[step]
        centred = eta - offset
        node[2 * step + 1] = count * log_rate - centred * slope + 0.5 * curvature * (variance - centred * centred)
        dispersion_slope += slope
        squares += damped * damped
        damped *= maximum(1.0 - curvature * variance, 0.5)  # the share of a residual that the trajectories leave
        free_squares += damped * damped
        site[2 * step], site[2 * step + 1] = slope + curvature * eta, curvature

    for step in range(n_steps):
        softplus, count = log1p(node[2 * step]) * (1 / 6), maximum(counts[step], 0.0)
        constant = wide_add(constant, node[2 * step + 1] - (count + size) * softplus)
        dispersion_slope += size * softplus - count

    terms, terms_slope = _count_terms(data.count_terms, unit, log_dispersion)
    scale = dispersion**2 / 72
    return (
        total(constant) + terms,
        terms_slope + total(dispersion_slope),
        scale * total(squares),
        scale * total(free_squares),
    )


@inline
def _count_terms(table: np.ndarray, unit: int, log_dispersion: float) -> tuple[float, float]:
    """Value and slope by cubic Hermite interpolation."""
    start, spacing, points = LOG_DISPERSION_GRID
    position = (log_dispersion - start) / spacing
    cell = min(max(int(position), 0), points - 2)
    t = position - cell
    rise = table[unit, cell + 1, 0] - table[unit, cell, 0]
    left, right = table[unit, cell, 1] * spacing, table[unit, cell + 1, 1] * spacing
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    return table[unit, cell, 0] + t * (left + t * (square + t * cube)), (
        left + t * (2 * square + 3 * t * cube)
    ) / spacing


@by_dimension(3, types.void(VECTOR, ROWS, types.float64, ROWS))
def add_sites(shape: Any, weights: np.ndarray, sites: np.ndarray, sign: float, information: np.ndarray) -> None:
    """Add to the trajectories' information what a unit's sites say of them, or with ``sign`` −1 take it out."""
    d = np.intp(len(shape))
    own = scratch(shape)
    for i in range(d + 1):
        own[i] = splat(weights[i])
    for step in range(sites.shape[0]):
        row = rows(information) + step * row_length(d)
        curvature = rows(sites)[2 * step + 1] * sign
        slope = rows(sites)[2 * step] * sign - curvature * own[0]
        for i in range(d):
            row[i] += slope * own[1 + i]
            scaled = curvature * own[1 + i]
            for j in range(i + 1):
                row[d + packed(i, j)] += scaled * own[1 + j]


@by_dimension(4, types.void(VECTOR, ROWS, ROWS, VECTOR, MATRIX))
def regress(
    shape: Any, weights: np.ndarray, sites: np.ndarray, moments: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> None:
    """The slope of the expected log sites in a unit's weights, and their curvature at the trajectories' means."""
    d = np.intp(len(shape))
    own, first, second, spread = scratch(shape), scratch(shape), scratch(shape), scratch(shape)
    for i in range(d + 1):
        own[i], first[i] = splat(weights[i]), splat(0.0)
    for entry in range(row_length(d) + 1):
        second[entry] = spread[entry] = splat(0.0)
    for step in range(sites.shape[0]):
        row = rows(moments) + step * row_length(d)
        weight, mean = rows(sites)[2 * step + 1], own[0]
        for i in range(d):
            mean += own[1 + i] * row[i]
        residual = rows(sites)[2 * step] - weight * mean
        first[0] += residual
        second[0] += weight
        for i in range(d):
            first[1 + i] += residual * row[i]
            scaled = weight * row[i]
            second[packed(1 + i, 0)] += scaled
            for j in range(i + 1):
                second[packed(1 + i, 1 + j)] += scaled * row[j]
                spread[packed(i, j)] += weight * row[d + packed(i, j)]
    for i in range(d):
        for j in range(d):
            first[1 + i] -= spread[packed(i, j)] * own[1 + j]
    for i in range(d + 1):
        slope[i] = total(first[i])
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = total(second[packed(i, j)])
