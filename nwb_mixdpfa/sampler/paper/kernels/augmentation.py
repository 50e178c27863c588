"""Steps 1 and 3 of the paper's Algorithm 1: Pólya-Gamma pseudo-observations, and the Metropolis-Hastings correction.

The negative binomial that stands in for the Poisson has r = ``stiffness`` times the unit's ``local_rates``, and at
least 1. Every ``block``-th bin from ``first`` on is pinned to its present state. The stretches between pins are then
independent, and each is accepted or rejected on its own.
"""

import math

import numpy as np

from ...jit import kernel
from .elementary import exp, log
from .polya_gamma import polya_gamma
from .regression import log_rates
from .stream import uniform

# Where nothing is observed, only this bound keeps a path with an explosive slope from overflowing.
_FARTHEST = 100.0


@kernel
def add_pseudo_observations(
    counts: np.ndarray,
    local_rates: np.ndarray,
    stiffness: float,
    members: np.ndarray,
    coefficients: np.ndarray,
    paths: np.ndarray,
    stream: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
) -> None:
    """Draw ω for every member and bin, and add the Gaussian likelihood that follows to ``precision`` and ``linear``."""
    size, n_bins = paths.shape
    shape, pull, shift = np.empty(n_bins), np.empty(n_bins), np.empty(n_bins)
    for unit in members:
        own, local, offset = counts[unit], local_rates[unit], coefficients[unit, 0]
        tilt = log_rates(coefficients[unit], paths)
        for t in range(n_bins):
            r = max(stiffness * local[t], 1.0)
            count = np.float64(own[t]) if own[t] == own[t] else 0.0
            shape[t], pull[t], shift[t] = r + count, (count - r) / 2, log(r)
        for t in range(n_bins):
            tilt[t] -= shift[t]
        omega = polya_gamma(shape, tilt, stream)
        for t in range(n_bins):
            seen = own[t] == own[t]
            pull[t] = pull[t] + omega[t] * (shift[t] - offset) if seen else 0.0
            omega[t] = omega[t] if seen else 0.0
        for i in range(size):
            loading = coefficients[unit, i] if i > 0 else 1.0
            for t in range(n_bins):
                linear[i, t] += loading * pull[t]
            for j in range(i + 1):
                product = loading * coefficients[unit, j] if j > 0 else loading
                for t in range(n_bins):
                    precision[i, j, t] += product * omega[t]


@kernel
def pin(paths: np.ndarray, first: int, block: int, coupling: np.ndarray, linear: np.ndarray) -> None:
    """Condition a path Gaussian on the present state of the pinned bins. What it then draws there is meaningless."""
    size, n_bins = paths.shape
    for t in range(first, n_bins, block):
        for k in range(size):
            if t > 0:
                linear[k, t - 1] += coupling[k, t] * paths[k, t]
                coupling[k, t] = 0.0
            if t + 1 < n_bins:
                linear[k, t + 1] += coupling[k, t + 1] * paths[k, t]
                coupling[k, t + 1] = 0.0


@kernel
def log_ratios(
    counts: np.ndarray,
    local_rates: np.ndarray,
    stiffness: float,
    members: np.ndarray,
    coefficients: np.ndarray,
    paths: np.ndarray,
    proposal: np.ndarray,
) -> np.ndarray:
    """Each bin's share of the log acceptance ratio: the change in the Poisson less that in the negative binomial."""
    out = np.zeros(paths.shape[1])
    for unit in members:
        own, local = counts[unit], local_rates[unit]
        old, new = log_rates(coefficients[unit], paths), log_rates(coefficients[unit], proposal)
        for t in range(len(out)):
            old[t] = exp(old[t])
        for t in range(len(out)):
            new[t] = exp(new[t])
        for t in range(len(out)):
            r = max(stiffness * local[t], 1.0)
            old[t], new[t] = new[t] - old[t], (r + new[t]) / (r + old[t])
        for t in range(len(out)):
            count = np.float64(own[t])
            gain = (max(stiffness * local[t], 1.0) + count) * log(new[t]) - old[t]
            out[t] += gain if count == count else 0.0
    return out


@kernel
def accept_blocks(
    ratios: np.ndarray, proposal: np.ndarray, first: int, block: int, stream: np.ndarray, paths: np.ndarray
) -> float:
    """Copy the accepted stretches of ``proposal`` into ``paths``. Returns the share of bins that moved."""
    size, n_bins = paths.shape
    moved = 0
    for pinned in range(first - block, n_bins, block):
        start, stop = max(pinned + 1, 0), min(pinned + block, n_bins)
        total = 0.0
        for t in range(start, stop):
            total += ratios[t]
        for k in range(size):
            for t in range(start, stop):
                total += 0.0 if abs(proposal[k, t]) < _FARTHEST else -np.inf
        if math.log(uniform(stream)) < total:
            moved += stop - start
            for k in range(size):
                for t in range(start, stop):
                    paths[k, t] = proposal[k, t]
    return moved / n_bins


@kernel
def freedom(mean_counts: np.ndarray, members: np.ndarray, coefficients: np.ndarray, dynamics: np.ndarray) -> float:
    """About how many degrees of freedom per bin the counts determine, as for random walks seen through noise."""
    total = 0.0
    for k in range(len(dynamics)):
        signal = 0.0
        for unit in members:
            signal += dynamics[k, 2] * mean_counts[unit] * (coefficients[unit, k] ** 2 if k > 0 else 1.0)
        total += math.sqrt(signal / (signal + 4))
    return total
