"""Transformations of a cluster that leave its members' rates as they are, drawn from what the priors say of them."""

import math

import numpy as np

from ...jit import kernel
from .autoregression import innovations
from .stream import normal, uniform

_RESCALE_TRIES = 4


@kernel
def shear(
    paths: np.ndarray,
    dynamics: np.ndarray,
    restarts: np.ndarray,
    members: np.ndarray,
    coefficients: np.ndarray,
    stream: np.ndarray,
) -> None:
    """Add a multiple of each factor to the baseline and take it off the loadings. Its conditional is Gaussian."""
    steps = innovations(paths[0], dynamics[0, 0], dynamics[0, 1], dynamics[0, 2], restarts)
    for k in range(1, len(paths)):
        change = innovations(paths[k], 0.0, dynamics[0, 1], dynamics[0, 2], restarts)
        precision, pull = float(len(members)), 0.0
        for t in range(len(steps)):
            precision += change[t] * change[t]
            pull -= change[t] * steps[t]
        for unit in members:
            pull += coefficients[unit, k]
        amount = pull / precision + normal(stream) / math.sqrt(precision)
        for t in range(len(steps)):
            paths[0, t] += amount * paths[k, t]
            steps[t] += amount * change[t]
        for unit in members:
            coefficients[unit, k] -= amount


@kernel
def rescale(
    paths: np.ndarray,
    dynamics: np.ndarray,
    restarts: np.ndarray,
    prior: np.ndarray,
    members: np.ndarray,
    coefficients: np.ndarray,
    stream: np.ndarray,
) -> None:
    """Multiply each factor, its intercept and its step size by a number, and divide its loadings by it (Metropolis)."""
    for k in range(1, len(paths)):
        starts, n_starts, loadings = 0.0, 0, 0.0
        for t in range(len(restarts)):
            starts += paths[k, t] ** 2 if restarts[t] else 0.0
            n_starts += restarts[t]
        for unit in members:
            loadings += coefficients[unit, k] ** 2
        intercept, variance = dynamics[k, 0], dynamics[k, 2]
        shrinking = loadings + (prior[2] * prior[3] + (dynamics[k, 1] - prior[1]) ** 2) / variance
        # The Jacobian cancels the density of the steps, and leaves this power of the scale.
        power = n_starts - len(members) - prior[2] - 1
        log_scale, current = 0.0, -np.inf
        for attempt in range(_RESCALE_TRIES + 1):
            trial = log_scale + normal(stream) * 1.5 / math.sqrt(len(members) + n_starts + 2) if attempt else 0.0
            scale = math.exp(trial)
            squares = starts * scale**2 + shrinking / scale**2 + (intercept - prior[0] / scale) ** 2 / variance
            value = power * trial - squares / 2
            if math.log(uniform(stream)) < value - current:
                log_scale, current = trial, value
        scale = math.exp(log_scale)
        for t in range(len(restarts)):
            paths[k, t] *= scale
        dynamics[k, 0], dynamics[k, 2] = intercept * scale, variance * scale**2
        for unit in members:
            coefficients[unit, k] /= scale
