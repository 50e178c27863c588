"""The posterior given one partition: for ``labels=``, and for the trajectories that a fit reports."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import expit

from ..cores import in_parallel
from ..interface import ClusterPosterior, Description, Draw, Dynamics
from .background.description import describe_background
from .background.selection import settled, with_drift, with_signals
from .background.terms import Background
from .folding import unfold
from .model import Fitted

if TYPE_CHECKING:
    from . import CollapsedMethod

_Z_95 = 1.959964


class GivenPartition:
    """Every cluster of a partition, fitted. As a chain it repeats itself, having nothing left to sample."""

    def __init__(self, method: "CollapsedMethod", labels: np.ndarray, background: Background | None) -> None:
        """Refine a ``background``, or with None choose the terms that this partition supports."""
        estimate = method.start_estimate
        if background is not None:
            estimate = estimate.under(background, refit=False)
        clusters = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        estimate = settled(estimate.of(in_parallel(partial(estimate.model.fit_near, near=None), clusters)).refitted())
        if background is None:
            estimate = with_signals(with_drift(estimate, method.allowed), method.allowed)
        self._estimate, self._model, self._fits, self._n_bins = estimate, estimate.model, estimate.fits, method.n_bins
        n_factors = np.array([fit.n_factors for fit in self._fits])[labels]
        self.draw = Draw(labels, n_factors, method.prior.log_probability(np.bincount(labels)) + estimate.score)

    def expected_counts(self) -> np.ndarray:
        """The (unit, time) posterior mean counts."""
        rates = np.empty_like(self._model.data.counts)
        for fit in self._fits:
            rates[fit.members] = self._model.rates(fit, self._model.trajectories(fit, rounds=5))
        return unfold(rates, self._n_bins)

    def describe(self) -> Description:
        """The posterior of each cluster, and of the background."""
        return Description(in_parallel(self._describe, self._fits), describe_background(self._estimate))

    def _describe(self, fit: Fitted) -> ClusterPosterior:
        data, trajectories = self._model.data, self._model.trajectories(fit, rounds=5)
        weights, log_dispersion, log_timescale, spread = fit.parameters
        d, scale = len(spread), weights[0, 1]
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
            dispersion=np.exp(log_dispersion) * data.overdispersed,
            dynamics=Dynamics(np.append(scale**2, spread[1:][order]), expit(log_timescale[np.append(0, 1 + order)])),
        )


class FixedChain:
    """The chain for a fixed partition."""

    def __init__(self, given: GivenPartition, warmup: int) -> None:
        self._given, self._waiting = given, warmup
        self.expected_counts = given.expected_counts

    def step(self) -> Draw | None:
        self._waiting -= 1
        return self._given.draw if self._waiting < 0 else None

    def learnt(self) -> dict[str, np.ndarray]:
        return {}

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"waiting": np.array(self._waiting)}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._waiting = int(snapshot["waiting"])
