"""The paper's negative-binomial approximation to a unit's likelihood with its loadings integrated out (equation 3.2).

The count in a bin has mean m = exp(offset + baseline) and variance m + s·m², where the spread s is the squared length
of the factors in that bin.
"""

import math

import numpy as np

from ...jit import kernel
from .elementary import exp, log

# Where the factors cross zero the shape 1/s is infinite. At this spread the law is Poisson to working precision.
_SMALLEST_SPREAD = 1e-9


@kernel
def _log_rising(counts: np.ndarray, spread: np.ndarray, shape: np.ndarray, out: np.ndarray) -> None:
    """log Γ(count + shape) + count·log(spread), but for terms free of the count, by Stirling's series two steps up."""
    for t in range(len(out)):
        inverse = 1 / (counts[t] + shape[t] + 2)
        square = inverse * inverse
        out[t] = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680)))) - counts[t]
    for t in range(len(out)):
        out[t] += (counts[t] + shape[t] + 1.5) * log(1 + (np.float64(counts[t]) + 2) * spread[t])
    for t in range(len(out)):
        grown = 1 + counts[t] * spread[t]
        out[t] -= log(grown * (grown + spread[t]))


@kernel
def log_marginals(
    counts: np.ndarray, units: np.ndarray, offsets: np.ndarray, baseline: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """The log marginal of each of ``units`` in one cluster, without the term log(count!)."""
    n_bins = len(baseline)
    spread, shape, gain, rising = np.empty(n_bins), np.empty(n_bins), np.empty(n_bins), np.empty(n_bins)
    for t in range(n_bins):
        spread[t] = max(spreads[t], _SMALLEST_SPREAD)
        shape[t] = 1 / spread[t]
    for t in range(n_bins):
        gain[t] = spread[t] * exp(min(baseline[t], 300.0))
    empty = np.empty(n_bins)
    _log_rising(np.zeros(n_bins, np.float32), spread, shape, empty)
    out = np.empty(len(units))
    for index, unit in enumerate(units):
        own, offset = counts[unit], offsets[unit]
        scale, total = math.exp(offset), 0.0
        for t in range(n_bins):
            count = np.float64(own[t])
            term = count * (offset + min(baseline[t], 300.0)) - (count + shape[t]) * log(1 + scale * gain[t])
            total += term if count == count else 0.0
        _log_rising(own, spread, shape, rising)
        for t in range(n_bins):
            total += rising[t] - empty[t] if own[t] == own[t] else 0.0
        out[index] = total
    return out


@kernel
def expand_in_baseline(
    counts: np.ndarray, units: np.ndarray, offsets: np.ndarray, baseline: np.ndarray, spreads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and minus the curvature of the units' summed log marginal in each bin's baseline."""
    n_bins = len(baseline)
    slope, curvature, gain = np.zeros(n_bins), np.zeros(n_bins), np.empty(n_bins)
    for t in range(n_bins):
        gain[t] = exp(min(baseline[t], 300.0))
    for unit in units:
        own, scale = counts[unit], math.exp(offsets[unit])
        for t in range(n_bins):
            count, mean = np.float64(own[t]), scale * gain[t]
            damping = 1 / (1 + spreads[t] * mean)
            slope[t] += (count - mean) * damping if count == count else 0.0
            curvature[t] += mean * damping * damping * (1 + spreads[t] * count) if count == count else 0.0
    return slope, curvature


@kernel
def log_gaussian(path: np.ndarray, mean: np.ndarray, precision: np.ndarray, coupling: np.ndarray) -> float:
    """The log density, without its powers of 2π, of one path under a Gaussian with tridiagonal precision."""
    pivots = np.empty(len(path))
    pivot, before, total = 1.0, 0.0, 0.0
    for t in range(len(path)):
        pivot = precision[t] - coupling[t] * coupling[t] / pivot
        pivots[t] = pivot
        now = path[t] - mean[t]
        total -= now * (precision[t] * now - 2 * coupling[t] * before)
        before = now
    for t in range(len(path)):
        total += log(pivots[t]) if pivots[t] > 0 else np.nan
    return total / 2
