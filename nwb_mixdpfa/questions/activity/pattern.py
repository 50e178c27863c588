"""The correlations between units from moment to moment, and the part of them that the background could cause."""

import numpy as np
from scipy.linalg import orth

from .members import mean_counts
from .residuals import Trends, smooth

_SMOOTHING = 1.0  # bins; more would help slow populations in sparse counts, and blur fast events
_MOST_TERMS = 8  # of the background; the patterns that they can cause grow with the square of this


def fluctuations(counts: np.ndarray, trends: Trends) -> tuple[np.ndarray, np.ndarray]:
    """(unit, time) z-scores without drift and mean response, and how far a unit's moves with its log rate."""
    left = smooth(trends.detrend(counts), trends.timeline, _SMOOTHING) * np.isfinite(counts)
    spread = left.std(axis=1)
    scale = np.divide(1.0, spread, out=np.zeros(len(spread)), where=spread > 1e-6)
    return left * scale[:, None], mean_counts(counts) * scale


def main_couplings(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(unit, direction) the strongest directions in which some shared terms move the log rates."""
    if not weights.shape[1]:
        return weights
    return np.linalg.svd(weights * values.std(axis=1), full_matrices=False)[0][:, :_MOST_TERMS]


def background_patterns(coupling: np.ndarray, sensitivity: np.ndarray, pairs: tuple[np.ndarray, ...]) -> np.ndarray:
    """(pair, pattern) the correlations that signals with these couplings can give, whatever their time courses."""
    scaled = coupling * sensitivity[:, None]
    one, other = scaled[pairs[0]], scaled[pairs[1]]
    k, m = np.triu_indices(coupling.shape[1])
    return one[:, k] * other[:, m] + one[:, m] * other[:, k]


def without(values: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What no combination of the patterns expresses."""
    sizes = np.linalg.norm(patterns, axis=0)
    if not sizes.any():
        return values
    basis = orth(patterns[:, sizes > 0] / sizes[sizes > 0], rcond=1e-6)
    return values - basis @ (basis.T @ values)
