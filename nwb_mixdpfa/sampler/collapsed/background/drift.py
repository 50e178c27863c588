"""Each unit's own drift in the description, if a partition supports it."""

import numpy as np

from .estimate import Estimate
from .terms import Background, drift_spectrum

_MOST_COSINES = 16  # further ones would take the populations' own slow activity
_BINS_PER_COSINE = 25  # the same in a short epoch
_NEARLY_ALL = 0.9  # of the evidence of the most cosines; the fewest that reach it are taken, for the same reason
_COST = 1.0  # nats for each unit; drift that gains less does not repeat
_VARIANCES = (0.002, 0.01, 0.05, 0.25)  # starts, from which each unit's own amount is learnt


def with_drift(estimate: Estimate) -> Estimate:
    """The estimate with drift, if that is worth its cost."""
    drifting = _likely_drift(estimate)
    rival = estimate.under(estimate.regressed(drifting, drifting.drift_columns)).settled()
    return rival if rival.score > estimate.score + _COST * estimate.model.n_units else estimate


def _likely_drift(estimate: Estimate) -> Background:
    """The estimate's background with the drift that looks best, its weights zero."""
    most = int(np.clip(estimate.model.data.n_bins // _BINS_PER_COSINE, 1, _MOST_COSINES))
    widest = estimate.background.with_drift(most, 1.0)
    regression = estimate.regression(widest)

    def evidence(n_cosines: int, variance: float) -> float:
        prior = widest.prior_variance.copy()
        prior[:, widest.drift_columns] = np.where(np.arange(most) < n_cosines, variance * drift_spectrum(most), 1e-12)
        return regression.solve(widest.prior_mean, prior).evidence

    none = evidence(0, 1.0)
    gain, variance = max((evidence(most, variance) - none, variance) for variance in _VARIANCES)
    if gain <= 0:  # clusters may have taken their members' drift for factors, which only a refit gives up
        return estimate.background.with_drift(most, _VARIANCES[-2])
    enough = (number for number in range(1, most) if evidence(number, variance) - none >= _NEARLY_ALL * gain)
    return estimate.background.with_drift(next(enough, most), variance)
