"""The mixture that the partition moves see: the paper's negative-binomial marginal, given the offsets."""

import math

import numpy as np

from .dynamics import draw_from_prior
from .kernels.autoregression import information_form, innovations
from .kernels.ffbs import PathGaussian, sample_path
from .kernels.gamma_marginal import expand_in_baseline, log_gaussian, log_marginals
from .kernels.stream import normals
from .state import Cluster, Data, rough_baseline

_NEWTON_STEPS = 3
_LOG_VARIANCE_SCALE = 0.4


def resemblance(data: Data) -> np.ndarray:
    """The correlation between the units' smoothed log counts."""
    traces = np.log(data.local_rates)
    traces -= traces.mean(axis=1, keepdims=True)
    traces /= np.linalg.norm(traces, axis=1, keepdims=True) + 1e-3
    # Rounding hides the last bits, in which BLAS differs from one thread count to another.
    return np.round(traces.astype(float) @ traces.T.astype(float), 4)


class MarginalMixture:
    """Implements ``Mixture`` for clusters.

    An heir copies its parent's factors and all its dynamics. Any other cluster draws its factors from the prior, so
    their density cancels, and its baseline's dynamics near the parent's. Either then draws its baseline from a Laplace
    approximation, so that a weight is close to the evidence with the baseline integrated out.
    """

    def __init__(self, data: Data, offsets: np.ndarray, rng: np.random.Generator, stream: np.ndarray) -> None:
        self.data, self.offsets, self.rng, self.stream = data, offsets, rng, stream

    def draw(self) -> Cluster:
        log_prior = self.data.log_n_factors
        n_factors = int((log_prior + self.rng.gumbel(size=len(log_prior))).argmax())
        return draw_from_prior(self.data, 1 + n_factors, self.stream)

    def log_likelihoods(self, theta: Cluster, items: np.ndarray) -> np.ndarray:
        return log_marginals(self.data.counts, items, self.offsets, theta.paths[0], _spreads(theta))

    def propose(self, items: np.ndarray, parent: Cluster, heir: bool) -> tuple[Cluster, float]:
        if heir:
            theta = Cluster(parent.paths.copy(), parent.dynamics.copy())
        else:
            theta = self.draw()
            variance = parent.dynamics[0, 2] * math.exp(self.rng.logistic(scale=_LOG_VARIANCE_SCALE))
            theta.dynamics[0, :2] = parent.dynamics[0, :2] + self._drift_scale(variance) * self.rng.standard_cauchy(2)
            theta.dynamics[0, 2] = variance
        with np.errstate(all="ignore"):  # wild dynamics end in a weight of NaN, and the move is refused
            gaussian, mean = self._laplace(items, theta)
            theta.paths[0] = sample_path(gaussian, normals(len(mean), self.stream)[None])[0]
            return theta, self._log_weight(items, theta, parent, heir, gaussian, mean)

    def log_weight(self, items: np.ndarray, theta: Cluster, parent: Cluster, heir: bool) -> float:
        with np.errstate(all="ignore"):
            return self._log_weight(items, theta, parent, heir, *self._laplace(items, theta))

    def _laplace(self, items: np.ndarray, theta: Cluster) -> tuple[PathGaussian, np.ndarray]:
        """A Gaussian near the baseline's conditional, and its mean. It must not depend on the present baseline."""
        data, spreads = self.data, _spreads(theta)
        prior = PathGaussian(*information_form(theta.dynamics[:1], data.restarts))
        point = mean = rough_baseline(data, items, self.offsets)
        no_noise = np.zeros((1, len(mean)))
        for _ in range(_NEWTON_STEPS):
            point = np.minimum(np.maximum(mean, point - 2), point + 2)
            slope, curvature = expand_in_baseline(data.counts, items, self.offsets, point, spreads)
            gaussian = PathGaussian(
                prior.precision + curvature, prior.coupling, prior.linear + slope + curvature * point
            )
            mean = sample_path(gaussian, no_noise)[0]
        return gaussian, mean

    def _log_weight(
        self, items: np.ndarray, theta: Cluster, parent: Cluster, heir: bool, gaussian: PathGaussian, mean: np.ndarray
    ) -> float:
        baseline, restarts = theta.paths[0], self.data.restarts
        intercept, slope, variance = theta.dynamics[0].tolist()
        steps = innovations(baseline, intercept, slope, variance, restarts)
        weight = -(np.square(steps).sum() + (len(restarts) - np.count_nonzero(restarts)) * math.log(variance)) / 2
        weight += self.log_likelihoods(theta, items).sum()
        weight -= log_gaussian(baseline, mean, gaussian.precision[0, 0], gaussian.coupling[0])
        if not heir:
            weight += self._log_dynamics_prior(intercept, slope, variance)
            weight -= self._log_dynamics_proposal(theta.dynamics[0], parent.dynamics[0])
        return float(weight) if math.isfinite(weight) else math.nan

    def _drift_scale(self, variance: float) -> float:
        """About how well a path determines its own intercept and slope."""
        return 2 * math.sqrt(variance / len(self.data.restarts))

    def _log_dynamics_prior(self, intercept: float, slope: float, variance: float) -> float:
        mean_intercept, mean_slope, dof, typical = self.data.dynamics_prior.tolist()
        squares = dof * typical + (intercept - mean_intercept) ** 2 + (slope - mean_slope) ** 2
        constant = dof / 2 * math.log(dof * typical / 2) - math.lgamma(dof / 2) - math.log(2 * math.pi)
        return constant - (dof / 2 + 2) * math.log(variance) - squares / (2 * variance)

    def _log_dynamics_proposal(self, dynamics: np.ndarray, parent: np.ndarray) -> float:
        scale = self._drift_scale(dynamics[2])
        cauchy = -np.log(math.pi * scale * (1 + ((dynamics[:2] - parent[:2]) / scale) ** 2)).sum()
        distance = abs(math.log(dynamics[2] / parent[2])) / _LOG_VARIANCE_SCALE
        logistic = -distance - 2 * math.log1p(math.exp(-distance)) - math.log(_LOG_VARIANCE_SCALE * dynamics[2])
        return cauchy + logistic


def _spreads(cluster: Cluster) -> np.ndarray:
    return np.square(cluster.paths[1:]).sum(axis=0)
