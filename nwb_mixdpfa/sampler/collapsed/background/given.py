"""The part of the background that the user gives: covariates, and each unit's mean response over trials."""

import numpy as np

from ....core.settings import Settings
from ...interface import Observations
from ...trial_average import mean_log_response
from ..folding import fold_observations, with_background
from ..model import Model
from .estimate import Estimate, Known
from .terms import Background

_ROUNDS = 4  # of Newton's method on the covariates' weights


def start_from_known(observations: Observations, settings: Settings) -> Estimate:
    """Every unit alone, under what is given of the background. All chains start here."""
    n_units, n_bins = observations.counts.shape
    data = fold_observations(observations, settings.noise != "poisson")
    known = Known(
        covariates=np.empty((0, n_bins)) if observations.covariates is None else observations.covariates,
        timeline=observations.timeline,
        fixed=mean_log_response(observations.counts, observations.timeline) if observations.trial_average else None,
    )
    background = Background.empty(n_units, n_bins, len(known.covariates))
    model = Model(data if known.fixed is None else with_background(data, known.fixed), settings.priors)
    estimate = Estimate(known, background, model, model.singles)
    if not len(known.covariates):
        return estimate
    for _ in range(_ROUNDS):
        estimate = estimate.for_search().improved()
    background = estimate.for_search().background
    model = estimate.whole_model(background)
    return Estimate(known, background, model, model.singles)
