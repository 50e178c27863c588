"""A background fitted together with one partition, and the steps that improve it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....core.timeline import Timeline
from ...cores import in_parallel
from ..folding import with_background
from ..model import MAX_FACTORS, Fitted, Model
from .linearised import Linearised, linearise
from .regression import Regression, Weights
from .signals import signal_cost, update_signals
from .spectrum import Spectrum
from .terms import Background, drift_spectrum

_LONGEST_STEP = 1.0  # root mean square change in one unit's log rate; beyond it the quadratic is a poor guide
_TAILS = 4.0  # degrees of freedom of the prior on each unit's amount of drift: a few units drift far more than most
_PRIOR_ROUNDS = 3  # of expectation-maximisation on the weights' priors, in each step
_LEAST_VARIANCE = 1e-5
_ROUNDS, _SETTLED = 3, 2.0  # of improvement at most, and the nats of gain at which they stop
_COLLINEAR = 1e-3  # a combination of regressors this much weaker than the strongest is passed over


class Known(NamedTuple):
    """What is given of the background."""

    covariates: np.ndarray  # (covariate, time), standardised
    timeline: Timeline
    fixed: np.ndarray | None  # (unit, time) log rates with no weight to fit, such as the trial average

    def design(self, background: Background) -> np.ndarray:
        """(regressor, time) all that the units have weights on."""
        return np.vstack([self.covariates, self.timeline.drift_basis(background.n_cosines), background.signals])

    def log_rates(self, background: Background) -> np.ndarray:
        """(unit, time) the whole background."""
        rates = background.weights @ self.design(background)
        return rates if self.fixed is None else rates + self.fixed


@dataclass(frozen=True)
class Estimate:
    """A background, and clusters that hold every unit, fitted under it."""

    known: Known
    background: Background
    model: Model
    fits: list[Fitted]

    @property
    def score(self) -> float:
        """The log evidence, with the background integrated out."""
        return sum(fit.score for fit in self.fits) + self.background.cost

    @cached_property
    def around(self) -> Linearised:
        """The evidence near this background."""
        return linearise(self.model, self.fits)

    def under(self, background: Background, refit: bool = True) -> "Estimate":
        """The same partition under another background."""
        model = self.model.under(with_background(self.model.data, self.known.log_rates(background)))
        return Estimate(self.known, background, model, in_parallel(model.refit, self.fits) if refit else self.fits)

    def whole_model(self, background: Background) -> Model:
        """A model that can search under a background. Unlike ``under``, it fits every unit alone again."""
        if not len(background.prior_mean):
            return self.model
        return Model(with_background(self.model.data, self.known.log_rates(background)), self.model.priors)

    def regression(self, background: Background) -> Regression:
        """The evidence for the weights of a background that gives the same log rates as the present one."""
        return Regression(self.model.data, self.around, self.known.design(background), background.weights)

    def improved(self) -> "Estimate":
        """One step in the signals and one in the weights, and the clusters refitted."""
        estimate, background, signals = self, self.background, None
        if not len(background.prior_mean):
            return self
        if len(background.signals):
            spectrum = Spectrum(self.model.data)
            signals = update_signals(self.around, spectrum, background.signals, background.coupling)
            covariance = np.tensordot(spectrum.sizes, signals.covariance, 1) / spectrum.n_bins
            background = background._replace(signals=signals.paths, signal_covariance=covariance)
            estimate = self.under(background, refit=False)
        background = estimate.stepped(background)
        if signals is not None:
            cost = signal_cost(estimate.around, spectrum, signals, background.coupling)
            background = background._replace(cost=background.cost + cost)
        return estimate.under(background)

    def settled(self) -> "Estimate":
        """Improved until that gains little."""
        best = self.improved()
        for _ in range(_ROUNDS - 1):
            if (rival := best.improved()).score <= best.score:
                break
            rise, best = rival.score - best.score, rival
            if rise < _SETTLED:
                break
        return best

    def stepped(self, background: Background) -> Background:
        """A Newton step in the weights of a background that gives the same log rates as the present one."""
        regression = self.regression(background)
        posterior = regression.solve(background.prior_mean, background.prior_variance)
        for _ in range(_PRIOR_ROUNDS):
            background = _with_likely_priors(background, posterior)
            posterior = regression.solve(background.prior_mean, background.prior_variance)
        step = posterior.mean - background.weights
        spread = np.atleast_2d(np.cov(self.known.design(background)))
        length = np.sqrt(((step @ spread) * step).sum(axis=1).clip(min=0.0))
        weights = background.weights + step / np.maximum(length / _LONGEST_STEP, 1.0)[:, None]
        misfit = ((weights - background.prior_mean) ** 2 / background.prior_variance).sum()
        return background._replace(weights=weights, cost=posterior.volume - 0.5 * misfit)

    def regressed(self, background: Background, columns: slice = slice(None)) -> Background:
        """Add to a background that gives the present log rates all of the trajectories that some regressors express.

        The most probable weights depend on the partition, because a cluster's trajectories take a share that a lone
        or misplaced unit's do not. These hardly do, so they favour no partition in a search.
        """
        design, weights = self.known.design(background)[columns], background.weights.copy()
        if len(design):
            weights[:, columns] += self.around.own_log_rates() @ np.linalg.pinv(design, _COLLINEAR)
        return background._replace(weights=weights)

    def of(self, fits: list[Fitted]) -> "Estimate":
        """This background with other clusters."""
        return replace(self, fits=fits)

    def refitted(self, max_factors: int = MAX_FACTORS) -> "Estimate":
        """With every cluster refitted under a limit on factors, and single units scored as clusters are."""
        model = self.model.limited(max_factors)
        return replace(self, model=model, fits=in_parallel(model.refit, self.fits))

    def for_search(self) -> "Estimate":
        """Under the background that ``regressed`` gives, with the cost that leaves the score as it is."""
        if not len(self.background.prior_mean):
            return self
        regressed = self.under(self.regressed(self.background))
        return replace(
            regressed,
            background=regressed.background._replace(cost=self.background.cost + self.score - regressed.score),
        )


def _with_likely_priors(background: Background, posterior: Weights) -> Background:
    mean, variance = background.prior_mean.copy(), np.empty_like(background.prior_variance)
    mean[background.signal_columns] = posterior.mean[:, background.signal_columns].mean(axis=0)
    squares = (posterior.mean - mean) ** 2 + posterior.variance
    variance[:] = squares.mean(axis=0)
    if n_cosines := background.n_cosines:
        spectrum = drift_spectrum(n_cosines)
        own = (squares[:, background.drift_columns] / spectrum).sum(axis=1)
        usual = 1.0 / np.mean(1.0 / background.prior_variance[:, background.drift_columns.start])
        variance[:, background.drift_columns] = np.outer((_TAILS * usual + own) / (_TAILS + n_cosines), spectrum)
    return background._replace(prior_mean=mean, prior_variance=variance.clip(min=_LEAST_VARIANCE))
