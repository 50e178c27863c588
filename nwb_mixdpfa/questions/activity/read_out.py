"""A unit's expected counts from latent trajectories, by Poisson regression."""

import numpy as np

from .members import mean_counts

_NEWTON_STEPS = 20
_SETTLED = 1e-3  # change in any log rate


def read_out(
    counts: np.ndarray, before: np.ndarray, after: np.ndarray, spread: float, first_weight: float = 0.0
) -> np.ndarray:
    """Learn from (time,) counts and the (regressor, time) values ``before``, and predict from those ``after``.

    The weights' prior is centred on ``first_weight`` and then zeros. Its standard deviation is ``spread``, in log rate
    for one standard deviation of a regressor.
    The prediction stays below the highest rate that was learnt, since an exponential extrapolates badly.
    """
    seen, start = np.isfinite(counts), np.log(mean_counts(counts[None]))
    centre, scale = before.mean(axis=1, keepdims=True), before.std(axis=1, keepdims=True)
    prior = np.zeros(1 + len(before))
    prior[1] = first_weight * scale[0, 0]
    scale = np.where(scale > 1e-6, scale, np.inf)
    known, new = (np.vstack([np.ones(own.shape[1]), (own - centre) / scale]) for own in (before[:, seen], after))
    weights, precision = np.zeros(len(known)), np.append(1.0, np.full(len(before), spread**-2))
    for _ in range(_NEWTON_STEPS):
        rates = np.exp(start + weights @ known)
        slope = known @ (counts[seen] - rates) - precision * (weights - prior)
        step = np.linalg.solve((known * rates) @ known.T + np.diag(precision), slope)
        weights += step / max(1.0, (size := np.abs(step @ known).max(initial=0)) / 2)
        if size < _SETTLED:
            break
    return np.exp(start + np.minimum(weights @ new, (weights @ known).max(initial=0)))
