"""Telling trials' conditions from their counts, and what that comes to by chance. Plain arrays only."""

import numpy as np
from scipy.linalg import orth

from ...core.timeline import Timeline

_MOST_COMPONENTS = 20  # of a population in one window; more add noise and time, and seldom any signal
_TRIALS_PER_COSINE = 15  # what changes more slowly than over twice this many trials counts as drift,
_CHANGES_PER_COSINE = 3  # if it is also this much slower than the conditions, or it would take their blocks with it
_MOST_CELLS = 250_000  # of a temporary array
_TIED = 1e-8  # between scores, as when no member fires; the guess is then shared


def standardised(counts: np.ndarray) -> np.ndarray:
    """(trial, unit) counts on a common scale. What was not observed takes the unit's mean."""
    seen = np.isfinite(counts)
    roots = np.sqrt(np.where(seen, counts, 0))
    roots = np.where(seen, roots - roots.sum(axis=0) / seen.sum(axis=0).clip(min=1), 0)
    return roots / roots.std(axis=0).clip(min=1e-6)


def components(features: np.ndarray) -> np.ndarray:
    """The leading principal components, at their own scale."""
    variances, axes = np.linalg.eigh(features.T @ features)
    return features @ axes[:, variances > 1e-9 * len(features)][:, -_MOST_COMPONENTS:]


def drift_over(trials: Timeline, codes: np.ndarray) -> np.ndarray:
    """(trial, curve) an orthonormal basis of the mean and the drift, from the timeline of the trials' first bins."""
    n_cosines = min(len(codes) // _TRIALS_PER_COSINE + 1, int(np.count_nonzero(np.diff(codes))) // _CHANGES_PER_COSINE)
    return orth(np.vstack([np.ones(len(codes)), trials.drift_basis(n_cosines)]).T)


def held_out_accuracy(features: np.ndarray, orders: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """For each (order, trial) of conditions, the mean over them of the share of trials that are told right.

    A ridge regression on all other trials tells each, by what the features add to the ``drift``.
    """
    basis = _shrunk(features - drift @ (drift.T @ features)).astype(np.float32)
    slow, conditions = drift.astype(np.float32), np.arange(orders.max() + 1)[:, None, None]
    free = 1 - np.sum(slow**2, axis=1)
    left = free - np.sum(basis**2, axis=1)
    batch, accuracy = max(1, _MOST_CELLS // (len(features) * len(conditions))), []
    for codes in np.split(orders, range(batch, len(orders), batch)):
        truth = (codes == conditions).astype(np.float32)  # (condition, order, trial)
        sizes, residual = truth.sum(axis=2), truth - truth @ slow @ slow.T
        # A residual over one less the leverage is that of a fit without the trial.
        added = residual / free.clip(min=1e-6) - (residual - truth @ basis @ basis.T) / left.clip(min=1e-6)
        # Against each condition's number of other trials, so that a rare one can win.
        scores = added / (sizes[..., None] - truth).clip(min=1)
        best = scores >= scores.max(axis=0) - _TIED
        right = (truth * best / best.sum(axis=0, dtype=np.float32)).sum(axis=2, dtype=float)
        accuracy.append((right / sizes.clip(min=1)).sum(axis=0) / np.count_nonzero(sizes, axis=0))
    return np.concatenate(accuracy)


def _shrunk(features: np.ndarray) -> np.ndarray:
    """B such that B @ B.T is the hat matrix of a ridge regression, whose penalty is the mean variance."""
    if not features.size or not features.any():
        return features[:, :0]
    wide = features.shape[1] > len(features)
    variances, axes = np.linalg.eigh(features @ features.T if wide else features.T @ features)
    variances = variances.clip(min=0)
    scaled = axes * np.sqrt(variances) if wide else features @ axes
    return scaled / np.sqrt(variances + variances.mean())
