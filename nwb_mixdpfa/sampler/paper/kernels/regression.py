"""Each unit's Poisson regression on its cluster's paths.

``paths`` is (1 + factors, time), the baseline first. A unit's coefficients are its offset and then its loadings, all
with N(0, 1) priors; ``coefficients`` has a row for every unit and may have spare columns. NaN counts are missing.
"""

import math

import numpy as np

from ...jit import kernel
from .elementary import exp
from .stream import normal, uniform

_LEAPFROGS = 3
_NEWTON_STEPS = 50


@kernel
def log_rates(coefficients: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """One unit's log expected count in every bin (equation 2.1)."""
    out = np.empty(paths.shape[1])
    offset = coefficients[0]
    for t in range(len(out)):
        out[t] = offset + paths[0, t]
    for k in range(1, len(paths)):
        loading = coefficients[k]
        for t in range(len(out)):
            out[t] += loading * paths[k, t]
    return out


@kernel
def log_posterior(
    counts: np.ndarray, coefficients: np.ndarray, paths: np.ndarray, gradient: np.ndarray
) -> tuple[float, np.ndarray]:
    """One unit's log posterior up to a constant, and its expected counts (0 where missing). Fills ``gradient``."""
    rates = log_rates(coefficients, paths)
    residuals = np.empty(len(rates))
    value, total = 0.0, 0.0
    for t in range(len(rates)):
        seen = counts[t] == counts[t]
        count, rate = (np.float64(counts[t]) if seen else 0.0), (exp(rates[t]) if seen else 0.0)
        value += count * rates[t] - rate
        total += count - rate
        rates[t], residuals[t] = rate, count - rate
    for k in range(len(paths)):
        if k > 0:
            total = 0.0
            for t in range(len(rates)):
                total += residuals[t] * paths[k, t]
        gradient[k] = total - coefficients[k]
        value -= coefficients[k] ** 2 / 2
    return value, rates


@kernel
def inverse_root(weights: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The lower triangular R with R′R the inverse of I + Σ weight·zz′, where z is 1 followed by the factors."""
    size = len(paths)
    root = np.zeros((size, size))
    weighted = np.empty(len(weights))
    for i in range(size):
        for t in range(len(weights)):
            weighted[t] = weights[t] * paths[i, t] if i > 0 else weights[t]
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for t in range(len(weights)):
                total += weighted[t] * paths[j, t] if j > 0 else weighted[t]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            # The identity bounds each pivot below by 1, whatever rounding does.
            root[i, j] = math.sqrt(max(total, 1.0)) if i == j else total / root[j, j]
    for j in range(size):
        root[j, j] = 1 / root[j, j]
        for i in range(j + 1, size):
            total = 0.0
            for k in range(j, i):
                total -= root[i, k] * root[k, j]
            root[i, j] = total / root[i, i]
    return root


@kernel
def _push(root: np.ndarray, vector: np.ndarray, scale: float, transpose: bool, out: np.ndarray) -> float:
    """Add scale·R·vector, or scale·R′·vector, to ``out``, and return the squared length of ``out``."""
    length = 0.0
    for i in range(len(root)):
        for j in range(len(root)):
            out[i] += scale * (root[j, i] if transpose else root[i, j]) * vector[j]
        length += out[i] * out[i]
    return length


@kernel
def hamiltonian_step(
    counts: np.ndarray, members: np.ndarray, paths: np.ndarray, coefficients: np.ndarray, stream: np.ndarray
) -> int:
    """One HMC transition for each member. Returns how many were accepted."""
    size, n_bins = paths.shape
    gradient, momentum, position, weights = np.empty(size), np.empty(size), np.empty(size), np.empty(n_bins)
    accepted = 0
    for unit in members:
        own = counts[unit]
        # The counts stand in for the rates, so the mass matrix is near the curvature without depending on the state.
        for t in range(n_bins):
            weights[t] = own[t] + 4 / n_bins if own[t] == own[t] else 0.0
        root = inverse_root(weights, paths)
        # In these coordinates a quarter turn is π/2 long. A rare short step frees a unit that sits on a steep wall.
        step = (0.3 + 0.35 * uniform(stream)) * min(1.0, 3 / math.sqrt(size + 4))
        if uniform(stream) < 0.05:
            step *= 0.01 ** uniform(stream)

        kinetic = 0.0
        for k in range(size):
            position[k], momentum[k] = coefficients[unit, k], normal(stream)
            kinetic += momentum[k] ** 2 / 2
        value = log_posterior(own, position, paths, gradient)[0]
        start = value - kinetic
        for _ in range(_LEAPFROGS):
            _push(root, gradient, step / 2, np.bool_(False), momentum)
            _push(root, momentum, step, np.bool_(True), position)
            value = log_posterior(own, position, paths, gradient)[0]
            kinetic = _push(root, gradient, step / 2, np.bool_(False), momentum) / 2
        if math.log(uniform(stream)) < value - kinetic - start:
            accepted += 1
            for k in range(size):
                coefficients[unit, k] = position[k]
    return accepted


@kernel
def laplace_draw(
    counts: np.ndarray, members: np.ndarray, paths: np.ndarray, coefficients: np.ndarray, stream: np.ndarray
) -> None:
    """Draw each member's coefficients from the Gaussian at their posterior mode, searching from where they are."""
    size = len(paths)
    gradient, trial = np.empty(size), np.empty(size)
    for unit in members:
        position = coefficients[unit]
        value, rates = log_posterior(counts[unit], position, paths, gradient)
        for _ in range(_NEWTON_STEPS):
            root = inverse_root(rates, paths)
            direction = np.zeros(size)
            if not _push(root, gradient, 1.0, np.bool_(False), direction) > 0.5:
                # So near the mode the last Newton step is safe, and the draw can ride on it.
                for k in range(size):
                    direction[k] += normal(stream)
                for k in range(size):
                    trial[k] = position[k]
                _push(root, direction, 1.0, np.bool_(True), trial)
                # A silent unit's posterior ends in a wall, which a Gaussian draw can overshoot.
                if log_posterior(counts[unit], trial, paths, gradient)[0] > value - 20 - 2 * size:
                    for k in range(size):
                        position[k] = trial[k]
                break
            step, reached = 1.0, -np.inf
            while step > 1e-12 and not reached > value:
                for k in range(size):
                    trial[k] = position[k]
                _push(root, direction, step, np.bool_(True), trial)
                reached, rates = log_posterior(counts[unit], trial, paths, gradient)
                step /= 2
            if not reached > value:
                break
            value = reached
            for k in range(size):
                position[k] = trial[k]


@kernel
def add_expected_counts(
    members: np.ndarray, paths: np.ndarray, coefficients: np.ndarray, ceilings: np.ndarray, totals: np.ndarray
) -> None:
    """Add each member's expected counts, up to its ceiling, to its row of ``totals``."""
    for unit in members:
        rates, ceiling = log_rates(coefficients[unit], paths), ceilings[unit]
        for t in range(len(rates)):
            totals[unit, t] += min(exp(rates[t]), ceiling)
