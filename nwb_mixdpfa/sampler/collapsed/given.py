"""The posterior given one partition: for ``labels=``, and for the trajectories that a fit reports."""

from functools import partial

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import expit

from ..cores import in_parallel
from ..interface import ClusterPosterior, Description, Draw, Dynamics
from ..priors import PartitionPrior
from .background.description import describe_background
from .background.drift import with_drift
from .background.estimate import Estimate
from .folding import unfold
from .model import MAX_FACTORS, Fitted, Trajectories

_Z_95 = 1.959964
_FIRST_SIZE = 0.3  # of a signal, so that couplings of variance 1 are a wide prior


class GivenPartition:
    """Every cluster of a partition, fitted. As a chain it repeats itself, having nothing left to sample."""

    def __init__(
        self,
        estimate: Estimate,
        labels: np.ndarray,
        signals: np.ndarray,
        drift: bool,
        loadings: np.ndarray | None = None,
    ) -> None:
        """From a start, and first guesses at the (signal, time) ``signals``. ``drift`` is added where it is supported.

        With ``loadings``, each cluster has no factors, and its members follow its baseline in these proportions.
        """
        clusters = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        background = estimate.background
        for path in signals:
            background = background.with_signal(_FIRST_SIZE * (path - path.mean()) / (path.std() + 1e-12), 0.0, 1.0)
        if len(signals):
            estimate = estimate.under(estimate.regressed(background, background.signal_columns), refit=False)
        model = estimate.model.limited(MAX_FACTORS if loadings is None else 0)
        fits = in_parallel(partial(model.fit_afresh, loadings=loadings), clusters)
        estimate = estimate.of(fits).refitted(model.max_factors).settled()
        estimate = with_drift(estimate) if drift else estimate
        self._estimate, self._model, self._fits = estimate, estimate.model, estimate.fits
        self.labels, self._n_bins = labels, int(model.data.n_bins)

    def draw(self, prior: PartitionPrior) -> Draw:
        """The partition as a draw."""
        n_factors = np.array([fit.n_factors for fit in self._fits])[self.labels]
        return Draw(self.labels, n_factors, prior.log_probability(np.bincount(self.labels)) + self._estimate.score)

    def describe(self) -> Description:
        """The posterior of each cluster and of the background, and the mean counts."""
        rates = np.empty_like(self._model.data.counts)

        def posterior(fit: Fitted) -> ClusterPosterior:
            trajectories = self._model.trajectories(fit, rounds=5)
            rates[fit.members] = self._model.rates(fit, trajectories)
            return self._describe(fit, trajectories)

        clusters = in_parallel(posterior, self._fits)
        return Description(clusters, describe_background(self._estimate), unfold(rates, self._n_bins))

    def _describe(self, fit: Fitted, trajectories: Trajectories) -> ClusterPosterior:
        weights, log_dispersion, log_timescale, spread = fit.parameters
        d, scale = len(spread), np.copysign(np.abs(weights[:, 1]).mean(), weights[:, 1].sum())
        moments = unfold(trajectories.moments[:-1].swapaxes(0, 1), self._n_bins).astype(float)
        levels = moments[:d].mean(axis=1)
        means = moments[:d] - levels[:, None]

        # Any multiple of a factor can move into the baseline at little cost, and that doubt belongs in the band.
        factor = trajectories.gauge_factor
        shear = cho_solve((factor, True), np.eye(len(factor))[:, 1:d], check_finite=False)[1:d]
        variance = moments[d] + np.einsum("kt,km,mt->t", means[1:], shear, means[1:])
        background = self._estimate.background
        coupling = background.coupling[fit.members].mean(axis=0)
        half_width = _Z_95 * np.sqrt(scale**2 * variance + coupling @ background.signal_covariance @ coupling)
        baseline = scale * means[0] + coupling @ background.signals

        # The model's loadings have unit prior variance, so their spread goes into the factors.
        factors, loadings = means[1:].T * np.sqrt(spread[1:]), weights[:, 2:] / np.sqrt(spread[1:])
        order = np.argsort(-factors.var(axis=0) * (loadings**2).sum(axis=0))
        sign = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(d - 1)])
        return ClusterPosterior(
            baseline=baseline,
            baseline_low=baseline - half_width,
            baseline_high=baseline + half_width,
            factors=(factors * sign)[:, order],
            offsets=weights[:, 0] + weights[:, 1:] @ levels,
            loadings=(loadings * sign)[:, order],
            dispersion=np.exp(log_dispersion) * self._model.data.overdispersed,
            dynamics=Dynamics(np.append(scale**2, spread[1:][order]), expit(log_timescale[np.append(0, 1 + order)])),
            baseline_loadings=weights[:, 1] / scale,
        )


class FixedChain:
    """The chain for a fixed partition."""

    def __init__(self, given: GivenPartition, prior: PartitionPrior) -> None:
        self._draw = given.draw(prior)

    def step(self) -> Draw:
        return self._draw

    def expected_counts(self) -> np.ndarray:
        return np.empty((len(self._draw.labels), 0))  # the description has them

    def snapshot(self) -> dict[str, np.ndarray]:
        return {}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        """It has no state."""
