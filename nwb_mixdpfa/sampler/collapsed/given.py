"""The posterior given one partition: for ``labels=``, and for the trajectories that a fit reports."""

from functools import partial

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import expit

from ..cores import in_parallel
from ..interface import ClusterPosterior, Description, Draw, Dynamics
from ..priors import PartitionPrior
from .background.description import describe_background
from .background.estimate import Estimate
from .background.selection import Allowed, settled, with_drift, with_signals
from .background.terms import Background
from .folding import unfold
from .model import MAX_FACTORS, Fitted, Trajectories

_Z_95 = 1.959964


class GivenPartition:
    """Every cluster of a partition, fitted. As a chain it repeats itself, having nothing left to sample."""

    def __init__(
        self,
        estimate: Estimate,
        allowed: Allowed,
        labels: np.ndarray,
        background: Background | None = None,
        loadings: np.ndarray | None = None,
    ) -> None:
        """From a start, refine a ``background``, or without one choose the terms that the partition supports.

        With ``loadings``, each cluster has no factors, and its members follow its baseline in these proportions.
        """
        if background is not None:
            estimate = estimate.under(background, refit=False)
        clusters = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        model = estimate.model.limited(MAX_FACTORS if loadings is None else 0)
        fits = in_parallel(partial(model.fit_afresh, loadings=loadings), clusters)
        estimate = settled(estimate.of(fits).refitted(model.max_factors))
        if background is None:
            estimate = with_signals(with_drift(estimate, allowed), allowed)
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

    def __init__(self, given: GivenPartition, prior: PartitionPrior, warmup: int) -> None:
        self._draw, self._waiting = given.draw(prior), warmup

    def step(self) -> Draw | None:
        self._waiting -= 1
        return self._draw if self._waiting < 0 else None

    def expected_counts(self) -> np.ndarray:
        return np.empty((len(self._draw.labels), 0))  # the description has them

    def learnt(self) -> dict[str, np.ndarray]:
        return {}

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"waiting": np.array(self._waiting)}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._waiting = int(snapshot["waiting"])
