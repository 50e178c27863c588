"""The AR(1) prior of the baseline and the factors (equation 2.2 of the paper).

A row of ``dynamics`` is one path's intercept, slope and step variance. ``prior`` is the prior mean of the intercept
and of the slope, then ν₀ and σ₀². Each segment starts afresh from N(0, 1).
"""

import math

import numpy as np

from ...jit import kernel
from .stream import gamma, normal, normals

PATH_LIMIT = 20.0


@kernel
def information_form(dynamics: np.ndarray, restarts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior over paths, as the fields of a ``PathGaussian``."""
    size, n_bins = len(dynamics), len(restarts)
    precision, coupling, linear = np.zeros((size, size, n_bins)), np.empty((size, n_bins)), np.empty((size, n_bins))
    continues = restarts[1:]
    for k in range(size):
        intercept, slope, weight = dynamics[k, 0], dynamics[k, 1], 1 / dynamics[k, 2]
        for t in range(n_bins):
            precision[k, k, t] = 1.0 if restarts[t] else weight
            coupling[k, t] = 0.0 if restarts[t] else slope * weight
            linear[k, t] = 0.0 if restarts[t] else intercept * weight
        for t in range(n_bins - 1):
            precision[k, k, t] += 0.0 if continues[t] else slope * slope * weight
            linear[k, t] -= 0.0 if continues[t] else slope * intercept * weight
    return precision, coupling, linear


@kernel
def innovations(path: np.ndarray, intercept: float, slope: float, variance: float, restarts: np.ndarray) -> np.ndarray:
    """A path's steps in units of their standard deviation: independent N(0, 1) under the prior."""
    out = np.empty(len(path))
    out[0] = path[0]
    scale = 1 / math.sqrt(variance)
    later, fresh, rest = path[1:], restarts[1:], out[1:]
    for t in range(len(later)):
        step = (later[t] - intercept - slope * path[t]) * scale
        rest[t] = later[t] if fresh[t] else step
    return out


@kernel
def draw_dynamics(
    paths: np.ndarray, restarts: np.ndarray, prior: np.ndarray, stream: np.ndarray, dynamics: np.ndarray
) -> None:
    """Fill ``dynamics`` from its normal-inverse-gamma conditional (appendix A.3). Paths of one bin give the prior."""
    fresh = restarts[1:]
    for k in range(len(paths)):
        path, later = paths[k], paths[k, 1:]
        # Regress what the prior mean leaves over, which keeps the sums small.
        n, sum_x, sum_xx, sum_e, sum_xe, sum_ee = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for t in range(len(later)):
            weight = 0.0 if fresh[t] else 1.0
            x, e = weight * path[t], weight * (later[t] - prior[0] - prior[1] * path[t])
            n += weight
            sum_x += x
            sum_xx += x * x
            sum_e += e
            sum_xe += x * e
            sum_ee += e * e
        lean = sum_x / (n + 1)
        slope_precision = sum_xx + 1 - lean * sum_x
        slope = (sum_xe - lean * sum_e) / slope_precision
        residual = max(sum_ee - sum_e * sum_e / (n + 1) - slope * slope * slope_precision, 0.0)
        variance = (prior[2] * prior[3] + residual) / max(2 * gamma((prior[2] + n) / 2, stream), 1e-100)
        slope += math.sqrt(variance / slope_precision) * normal(stream)
        intercept = sum_e / (n + 1) - lean * slope + math.sqrt(variance / (n + 1)) * normal(stream)
        dynamics[k, 0], dynamics[k, 1], dynamics[k, 2] = prior[0] + intercept, prior[1] + slope, variance


@kernel
def draw_paths(dynamics: np.ndarray, restarts: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """Paths from the prior. About half of its slopes are explosive, so paths are held within ``PATH_LIMIT``."""
    size, n_bins = len(dynamics), len(restarts)
    noise = normals(size * n_bins, stream)
    paths = np.empty((size, n_bins))
    for k in range(size):
        value, sd = 0.0, math.sqrt(dynamics[k, 2])
        for t in range(n_bins):
            shock = noise[k * n_bins + t]
            value = shock if restarts[t] else dynamics[k, 0] + sd * shock + dynamics[k, 1] * value
            value = min(max(value, -PATH_LIMIT), PATH_LIMIT)
            paths[k, t] = value
    return paths


@kernel
def centre(paths: np.ndarray, weights: np.ndarray, members: np.ndarray, coefficients: np.ndarray) -> None:
    """Move each path's mean under ``weights``, which sum to 1, into the members' offsets."""
    for k in range(len(paths)):
        mean = 0.0
        for t in range(len(weights)):
            mean += weights[t] * paths[k, t]
        for t in range(len(weights)):
            paths[k, t] -= mean
        for unit in members:
            coefficients[unit, 0] += mean * coefficients[unit, k] if k > 0 else mean
