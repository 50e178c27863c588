"""The trajectories of fitted clusters in any counts, with their loadings and dynamics held."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..cores import in_parallel
from ..interface import Dynamics, Observations
from .background.linearised import Linearised, linearise
from .background.regression import Regression
from .background.signals import update_signals
from .background.spectrum import Spectrum
from .compiling import compile_kernels
from .folding import fold_observations, unfold, with_background
from .kernels.laplace import OFFSET_VARIANCE, Parameters
from .model import MAX_FACTORS, POISSON_LOG_DISPERSION, Fitted, Smoother, Trajectories

_LEVEL_VARIANCE = 1.0  # of the change in a unit's mean log rate; wide, as rates differ severalfold between states
_MOST_ROUNDS = 8
_SETTLED = 0.01  # root mean square change of the log rates, at which further steps change no figure that is read


class Held(NamedTuple):
    """One cluster's parameters."""

    members: np.ndarray
    loadings: np.ndarray  # (member, trajectory), the baseline first
    dynamics: Dynamics


class Terms(NamedTuple):
    """Each unit's parameters outside its cluster."""

    offsets: np.ndarray
    dispersion: np.ndarray
    known: np.ndarray  # (unit, time) log rates that need no inference
    coupling: np.ndarray  # (unit, signal) on signals whose time courses are inferred
    drift_variance: np.ndarray  # (unit, cosine) the prior of its drift, which is inferred


class _WarmSmoother(Smoother):
    """Starts each cluster from where it last ended."""

    def trajectories(self, fitted: Fitted, rounds: int = 2) -> Trajectories:
        found = super().trajectories(fitted, rounds)
        self.data.own_sites[fitted.members] = found.sites
        return found


class Follower:
    """Infers each unit's level and drift and the shared signals, by turns with the clusters' trajectories.

    Attributes:
        offsets: (unit,) in these counts.
        signals: (signal, time).
    """

    def __init__(self, observations: Observations, clusters: list[Held], terms: Terms) -> None:
        compile_kernels()
        counts, self._clusters, self._terms = observations.counts, clusters, terms
        self._smoother = _WarmSmoother(fold_observations(observations, bool(terms.dispersion.any())))
        self._n_bins = counts.shape[1]
        self._basis = observations.timeline.drift_basis(terms.drift_variance.shape[1])
        self._drift = np.zeros_like(terms.drift_variance)
        self.signals = np.zeros((terms.coupling.shape[1], self._n_bins))
        expected = (np.exp(terms.known + terms.offsets[:, None]) * np.isfinite(counts)).sum(axis=1)
        self.offsets = terms.offsets + np.log((np.nansum(counts, axis=1) + 1.0) / (expected + 1.0))
        rates = self._set_background()
        for _ in range(_MOST_ROUNDS):
            before, weight = rates + self.offsets[:, None], self._improve()
            rates = self._set_background()
            if np.mean(weight * (rates + self.offsets[:, None] - before) ** 2) < _SETTLED**2 * weight.mean():
                break

    def paths(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each cluster its (trajectory, time) posterior means, and the (time,) variance of its baseline."""

        def one(cluster: Held) -> tuple[np.ndarray, np.ndarray]:
            fitted = self._fitted(cluster)
            d, variance = fitted.n_factors + 1, cluster.dynamics.variance
            moments = unfold(self._smoother.trajectories(fitted).moments[:-1].swapaxes(0, 1), self._n_bins)
            means = np.pad(moments[:d], ((0, len(variance) - d), (0, 0))) * _scales(cluster)[:, None]
            return means, moments[d] * variance[0]

        return in_parallel(one, self._clusters)

    def levels(self) -> np.ndarray:
        """(unit, time) each unit's offset, with its drift."""
        return self.offsets[:, None] + self._drift @ self._basis

    def likely_dynamics(self) -> list[Dynamics]:
        """The dynamics with the highest evidence in these counts, for clusters whose own are only a guess."""

        def one(cluster: Held) -> Dynamics:
            variance, ar = (part.copy() for part in cluster.dynamics)
            start = self._fitted(cluster, len(cluster.members))
            fitted = self._smoother.optimised(start.members, start.parameters)
            if math.isfinite(fitted.score):
                d = fitted.n_factors + 1
                variance[:d] = _mean_squares(fitted.parameters.weights[:, 1:]) / _mean_squares(cluster.loadings[:, :d])
                ar[:d] = expit(fitted.parameters.log_timescale)
            return Dynamics(variance, ar)

        return in_parallel(one, self._clusters)

    def _fitted(self, cluster: Held, most: int = MAX_FACTORS + 1) -> Fitted:
        """In the kernels' terms, where trajectories have unit variance."""
        members, d = cluster.members, min(cluster.loadings.shape[1], most, MAX_FACTORS + 1)
        loadings = (cluster.loadings * _scales(cluster))[:, :d]
        parameters = Parameters(
            np.ascontiguousarray(np.column_stack([self.offsets[members], loadings])),
            np.log(self._terms.dispersion[members].clip(min=math.exp(POISSON_LOG_DISPERSION))),
            logit(cluster.dynamics.ar[:d]),
            np.append(OFFSET_VARIANCE, _mean_squares(loadings)[1:]),
        )
        return Fitted(0.0, members, parameters)

    def _set_background(self) -> np.ndarray:
        rates = self._terms.known + self._terms.coupling @ self.signals + self._drift @ self._basis
        self._smoother.data = with_background(self._smoother.data, rates)
        return rates

    def _linearised(self) -> Linearised:
        return linearise(self._smoother, [self._fitted(cluster) for cluster in self._clusters])

    def _improve(self) -> np.ndarray:
        """A Newton step in each term. Gives the (unit, time) weights of the counts."""
        terms, around = self._terms, self._linearised()
        pull = around.slope.sum(axis=1) - (self.offsets - terms.offsets) / _LEVEL_VARIANCE
        self.offsets = self.offsets + (pull / (around.curvature.sum(axis=1) + 1.0 / _LEVEL_VARIANCE)).clip(-1.0, 1.0)
        for block in around.blocks:  # the offsets hold the mean
            self.offsets[block.members] += block.loadings @ block.means.mean(axis=1)
        if len(self.signals):
            spectrum = Spectrum(self._smoother.data)
            self.signals = update_signals(self._linearised(), spectrum, self.signals, terms.coupling).paths
            self._set_background()
        if len(self._basis):
            regression = Regression(self._smoother.data, self._linearised(), self._basis, self._drift)
            step = regression.solve(np.zeros(len(self._basis)), terms.drift_variance).mean - self._drift
            self._drift = self._drift + step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1.0)
        return around.curvature


def _scales(cluster: Held) -> np.ndarray:
    """Of each trajectory, with the sign that the kernels need: the first member's loading is positive."""
    return np.copysign(np.sqrt(cluster.dynamics.variance), cluster.loadings[0])


def _mean_squares(loadings: np.ndarray) -> np.ndarray:
    return (loadings**2).mean(axis=0) + 1e-9
