"""Counts as nearly Gaussian series in units of log rate, without what is known of them and without gaps."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..interface import Observations

_LOCAL_BINS = 51  # over which a unit's level is taken, to bridge a gap


def stabilised(observations: Observations, rng: np.random.Generator) -> np.ndarray:
    """(unit, time) float32 with mean zero. A unit that never varies gets zeros."""
    series = np.zeros_like(observations.counts)
    for counts, row in zip(observations.counts, series, strict=True):
        seen = np.flatnonzero(np.isfinite(counts))
        if not len(seen) or not np.ptp(counts[seen]):
            continue
        mean = counts[seen].mean(dtype=float)
        slope = mean / (np.sqrt(mean + 1.25) + np.sqrt(mean + 0.25))  # of the root's mean in the log rate
        values = _unexplained(np.sqrt(counts[seen].astype(float) + 0.25), seen, observations) / slope
        row[:] = bridged(values, seen, len(row), rng)
    return series - series.mean(axis=1, keepdims=True)


def _unexplained(roots: np.ndarray, seen: np.ndarray, observations: Observations) -> np.ndarray:
    """The roots of counts less their mean given the trial average and the covariates."""
    mean = roots.mean()
    known = np.empty((0, len(seen))) if observations.covariates is None else observations.covariates[:, seen]
    if not observations.trial_average and not len(known):
        return roots - mean
    place = np.unique(observations.timeline.place[seen] * observations.trial_average, return_inverse=True)[1]

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(place, values) / np.bincount(place))[place]

    def residual(regressors: np.ndarray) -> np.ndarray:
        design = np.array([centred(row) for row in regressors])
        return left - np.linalg.lstsq(design @ design.T, design @ left, rcond=1e-10)[0] @ design

    left = centred(roots)
    if len(known):
        # A rate is exponential in its covariates, and the curvature that a straight line leaves would join units.
        linear = roots - mean - residual(known)
        linear /= linear.std() + 1e-12
        left = residual(np.vstack([known, linear**2, linear**3]))
    # Sparse units are noisier when they are driven, and would coincide there more often than their variances say.
    return left * np.sqrt(_noise(mean) / _noise(np.maximum(roots - left, mean)))


def _noise(mean_root: np.ndarray | float) -> np.ndarray:
    """Nearly the variance of the root of a Poisson count, from its mean."""
    return -0.25 * np.expm1(2.5 * (0.5 - np.asarray(mean_root)))


def bridged(values: np.ndarray, seen: np.ndarray, n_bins: int, rng: np.random.Generator) -> np.ndarray:
    """Fill gaps with the unit's level and its own noise. Left flat, gaps that units share would join them."""
    if len(seen) == n_bins:
        return values
    level = uniform_filter1d(values, _LOCAL_BINS)
    whole = np.interp(np.arange(n_bins), seen, level) + rng.choice(values - level, n_bins)
    whole[seen] = values
    return whole
