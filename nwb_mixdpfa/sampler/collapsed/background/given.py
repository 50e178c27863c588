"""The part of the background that the user gives: covariates, and each unit's mean response over trials."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.stats import rankdata

from ....core.settings import Priors
from ...interface import Observations
from ..folding import with_background
from ..kernels.sites import Folded
from ..model import Model
from .estimate import Estimate, Known
from .terms import Background

_ROUNDS = 4  # of Newton's method on the covariates' weights
_NEIGHBOUR_BINS = 2.0  # how far the mean response is smoothed, to stand in where a bin has few spikes
_NEIGHBOUR_SPIKES = 2.0  # and how many spikes that smoothed mean counts for


def start_from_known(observations: Observations, data: Folded, priors: Priors) -> Estimate:
    """Every unit alone, under what is given of the background. All chains start here."""
    n_units, n_bins = observations.counts.shape
    known = Known(
        covariates=np.empty((0, n_bins)) if observations.covariates is None else observations.covariates,
        clock=drift_clock(np.arange(n_bins) if observations.clock is None else observations.clock),
        fixed=trial_average(observations) if observations.trial_average else None,
    )
    background = Background.empty(n_units, n_bins, len(known.covariates))
    model = Model(data if known.fixed is None else with_background(data, known.fixed), priors)
    estimate = Estimate(known, background, model, model.singles)
    if not len(known.covariates):
        return estimate
    for _ in range(_ROUNDS):
        estimate = estimate.for_search().improved()
    background = estimate.for_search().background
    model = estimate.whole_model(background)
    return Estimate(known, background, model, model.singles)


def drift_clock(times: np.ndarray) -> np.ndarray:
    """From 0 to 1, half by the time that has passed and half by the bins: a unit drifts in the gaps too."""
    by_bins = (rankdata(times) - 0.5) / len(times)
    return 0.5 * (by_bins + (times - times.min()) / np.ptp(times)) if np.ptp(times) else by_bins


def trial_average(observations: Observations) -> np.ndarray:
    """(unit, time) the log of each unit's mean count at the same place in all segments, centred."""
    bins = np.arange(len(observations.restarts))
    place = bins - np.maximum.accumulate(bins * observations.restarts)
    spikes = np.array([np.bincount(place, np.nan_to_num(own)) for own in observations.counts])
    seen = np.array([np.bincount(place, ~np.isnan(own)) for own in observations.counts])
    mean = (spikes.sum(axis=1, keepdims=True) + 0.5) / (seen.sum(axis=1, keepdims=True) + 0.5)
    near_spikes, near_seen = gaussian_filter1d(np.array([spikes, seen]), _NEIGHBOUR_BINS)
    smoothed = (near_spikes + 0.5) / (near_seen + 0.5 / mean)
    log_rates = np.log((spikes + _NEIGHBOUR_SPIKES) / (seen + _NEIGHBOUR_SPIKES / smoothed))[:, place]
    return (log_rates - log_rates.mean(axis=1, keepdims=True)).astype(np.float32)
