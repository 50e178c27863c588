"""The posterior given one partition: for ``labels=``, and for the trajectories that a fit reports."""

import numpy as np
from scipy.linalg import cho_solve

from ..interface import ClusterPosterior, Draw
from ..priors import PartitionPrior
from .folding import unfold
from .gain import fit_gain
from .model import Fitted, Model

_Z_95 = 1.959964


class GivenPartition:
    """Every cluster of a partition, fitted. As a chain it repeats itself, having nothing left to sample."""

    def __init__(self, model: Model, labels: np.ndarray, prior: PartitionPrior, common_gain: bool) -> None:
        self._n_bins = int(model.data.n_bins)
        fits = [model.fit_near(np.flatnonzero(labels == label), None) for label in range(labels.max() + 1)]
        gain = fit_gain(model, fits, None) if common_gain else None
        if gain:
            model = model.under(gain.apply(model.data))
            fits = [model.refit(fit) for fit in fits]
        self._gain_variance = gain.variance if gain else 0.0
        self._model, self._fits = model, [model.refit(fit) for fit in fits]
        log_density = prior.log_probability(np.bincount(labels)) + sum(fit.score for fit in self._fits)
        n_factors = np.array([fit.n_factors for fit in self._fits])[labels]
        self.draw = Draw(labels, n_factors, log_density + (gain.cost if gain else 0.0))

    def expected_counts(self) -> np.ndarray:
        """The (unit, time) posterior mean counts."""
        rates = np.empty_like(self._model.data.counts)
        for fit in self._fits:
            rates[fit.members] = self._model.rates(fit, self._model.trajectories(fit, rounds=5))
        return unfold(rates, self._n_bins)

    def clusters(self) -> list[ClusterPosterior]:
        """The posterior of each cluster."""
        return [self._describe(fit) for fit in self._fits]

    def _describe(self, fit: Fitted) -> ClusterPosterior:
        data, trajectories = self._model.data, self._model.trajectories(fit, rounds=5)
        weights, log_dispersion, _, spread = fit.parameters
        d, scale = len(spread), weights[0, 1]
        moments = unfold(trajectories.moments[:-1].swapaxes(0, 1), self._n_bins).astype(float)
        levels = moments[:d].mean(axis=1)
        means = moments[:d] - levels[:, None]

        # Any multiple of a factor can move into the baseline at little cost, and that doubt belongs in the band.
        factor = trajectories.gauge_factor
        shear = cho_solve((factor, True), np.eye(len(factor))[:, 1:d], check_finite=False)[1:d]
        variance = moments[d] + np.einsum("kt,km,mt->t", means[1:], shear, means[1:])
        coupling = data.coupling[fit.members].mean()
        half_width = _Z_95 * np.sqrt(scale**2 * variance + coupling**2 * self._gain_variance)
        gain = unfold(data.gain, self._n_bins).astype(float)
        baseline = scale * means[0] + coupling * (gain - gain.mean())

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
            dispersion=np.exp(log_dispersion) * data.overdispersed,
        )


class FixedChain:
    """The chain for a fixed partition."""

    def __init__(self, given: GivenPartition, warmup: int) -> None:
        self._given, self._waiting = given, warmup
        self.expected_counts = given.expected_counts

    def step(self) -> Draw | None:
        self._waiting -= 1
        return self._given.draw if self._waiting < 0 else None

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"waiting": np.array(self._waiting)}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._waiting = int(snapshot["waiting"])
