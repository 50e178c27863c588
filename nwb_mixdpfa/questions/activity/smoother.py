"""All trajectories of a recording at once, and each unit's level and drift, with the loadings held.

This is Newton's method on the log posterior. Its equations couple every cluster to the signals and the drift, so they
are solved by conjugate gradients, with each cluster's own equations solved exactly as the preconditioner.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .chains import ChainPosterior, ChainPrior
from .members import mean_counts
from .timescales import Dynamics

_MOST_ROUNDS = 25
_SETTLED = 0.01  # root mean square change of the log rates, at which further steps change no figure that is read
_ROUGHLY_SETTLED = 0.05  # the same, from which the doubt about the paths is worth working out
_STEP_ITERATIONS = 6  # of conjugate gradients; the next Newton step makes up for an inexact one
_LONGEST_PULL = 2.0  # how far one count may pull its log rate in one step; a burst would otherwise overshoot
_MOST_DOUBT = 2.0  # variance of a log rate; beyond it the correction of the mean rate is not to be trusted


class Term(NamedTuple):
    """Trajectories on which some units load: a cluster's, or the shared signals."""

    rows: slice
    loadings: np.ndarray  # (unit, trajectory)
    dynamics: Dynamics


class Smoothed(NamedTuple):
    """The posterior."""

    paths: list[np.ndarray]  # for each term, (trajectory, time)
    doubts: list[np.ndarray]  # for each term, (time,) the variance of its first path
    weights: np.ndarray  # (unit, wave)


class Smoother:
    """Counts whose log mean is ``known`` + the terms + weights × ``waves``. The first wave is constant."""

    def __init__(
        self,
        counts: np.ndarray,
        known: np.ndarray,
        dispersion: np.ndarray,
        starts: np.ndarray,
        terms: list[Term],
        waves: np.ndarray,
        weight_variance: np.ndarray,
    ) -> None:
        self._seen, self._counts = np.isfinite(counts), np.nan_to_num(counts).astype(np.float32)
        self._known, self._dispersion = known.astype(np.float32), dispersion.astype(np.float32)[:, None]
        self._ceiling = np.log1p(self._counts.max(axis=1, keepdims=True)) + np.float32(2)
        self._terms = [term._replace(loadings=term.loadings.astype(np.float32)) for term in terms]
        self._priors = [ChainPrior(term.dynamics, starts) for term in terms]
        self._waves, self._weight_precision = waves.astype(np.float32), 1.0 / weight_variance
        self._ends = np.cumsum([prior.diagonal.size for prior in self._priors])
        self._state = np.zeros(self._ends[-1] + weight_variance.size)
        self._split(self._state)[1][:, 0] = np.log(mean_counts(counts) / np.exp(known).mean(axis=1))
        self._trade_offs = [self._trade_off(term, prior) for term, prior in zip(terms, self._priors, strict=True)]

    def run(self) -> Smoothed:
        """Find the mode, and then move to the mean by allowing for the doubt about each log rate."""
        log_rates = self._known + self._log_rates(self._state)
        doubts: list[np.ndarray] = []
        for remaining in range(_MOST_ROUNDS, 0, -1):
            slope, curvature = self._linearise(log_rates)
            posteriors = [
                ChainPosterior(prior, self._information(term, curvature))
                for term, prior in zip(self._terms, self._priors, strict=True)
            ]
            step = self._newton_step(slope, curvature, posteriors)
            self._state += step
            change = self._log_rates(step)
            log_rates += change
            size = np.sqrt(np.mean(curvature * change**2) / max(curvature.mean(), 1e-12))
            if doubts and size < _SETTLED:
                break
            if not doubts and (size < _ROUGHLY_SETTLED or remaining < _MOST_ROUNDS // 2):
                for term, posterior in zip(self._terms, posteriors, strict=True):
                    covariance = posterior.covariances()
                    variance = _products(term.loadings) @ covariance.reshape(len(covariance), -1).T.astype(np.float32)
                    log_rates[term.rows] += 0.5 * variance.clip(max=_MOST_DOUBT)
                    doubts.append(covariance[:, 0, 0].copy())
        paths, weights = self._split(self._state)
        return Smoothed(paths, doubts, weights)

    def _linearise(self, log_rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates = np.exp(np.minimum(log_rates, self._ceiling))
        damping = self._seen / (1 + self._dispersion * rates)
        slope = (self._counts - rates) * damping
        curvature = rates * damping * damping * (1 + self._dispersion * self._counts)
        return slope, np.maximum(curvature, np.abs(slope) / _LONGEST_PULL)

    def _newton_step(self, slope: np.ndarray, curvature: np.ndarray, posteriors: list[ChainPosterior]) -> np.ndarray:
        weight_curvature = curvature @ (self._waves**2).T + self._weight_precision

        def hessian(direction: np.ndarray) -> np.ndarray:
            return self._gather(curvature * self._log_rates(direction)) + self._prior_times(direction)

        def roughly_solve(residual: np.ndarray) -> np.ndarray:
            slopes, weight_slopes = self._split(residual)
            paths, weights = [], weight_slopes / weight_curvature
            for term, posterior, trade_off, own in zip(self._terms, posteriors, self._trade_offs, slopes, strict=True):
                push = self._waves @ own.T.astype(np.float32) - weight_slopes[term.rows].T @ term.loadings
                traded = (trade_off @ push[..., None])[..., 0].astype(np.float32)
                paths.append(posterior.solve(own) + traded.T @ self._waves)
                weights[term.rows] -= term.loadings @ traded.T
            return _joined(paths, weights)

        shape = (len(self._state), len(self._state))
        gradient = self._gather(slope) - self._prior_times(self._state)
        system, inverse = (LinearOperator(shape, product, dtype=float) for product in (hessian, roughly_solve))
        return cg(system, gradient, M=inverse, maxiter=_STEP_ITERATIONS, atol=1e-9)[0]

    def _trade_off(self, term: Term, prior: ChainPrior) -> np.ndarray:
        """(wave, trajectory, trajectory) the covariance of moves from the units' weights into the paths.

        Such a move changes no rate, so only the priors resist it, and conjugate gradients alone would crawl.
        """
        d, waves = term.loadings.shape[1], self._waves.astype(float)
        stiffness = waves**2 @ prior.diagonal.T + 2 * (waves[:, 1:] * waves[:, :-1]) @ prior.beside.T
        resistance = (self._weight_precision[term.rows].T @ _products(term.loadings)).reshape(-1, d, d)
        return np.linalg.inv(resistance + stiffness[..., None] * np.eye(d))

    def _information(self, term: Term, curvature: np.ndarray) -> np.ndarray:
        d = term.loadings.shape[1]
        return (curvature[term.rows].T @ _products(term.loadings.astype(float))).reshape(-1, d, d)

    def _log_rates(self, state: np.ndarray) -> np.ndarray:
        paths, weights = self._split(state.astype(np.float32))
        total = np.dot(weights, self._waves)
        for term, own in zip(self._terms, paths, strict=True):
            total[term.rows] += np.dot(term.loadings, own)
        return total

    def _gather(self, slope: np.ndarray) -> np.ndarray:
        return _joined([np.dot(term.loadings.T, slope[term.rows]) for term in self._terms], slope @ self._waves.T)

    def _prior_times(self, state: np.ndarray) -> np.ndarray:
        paths, weights = self._split(state)
        pulls = [prior.times(own) for prior, own in zip(self._priors, paths, strict=True)]
        return _joined(pulls, weights * self._weight_precision)

    def _split(self, state: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        *paths, weights = np.split(state, self._ends)
        return [own.reshape(-1, self._waves.shape[1]) for own in paths], weights.reshape(-1, len(self._waves))


def _joined(paths: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    return np.concatenate([part.ravel() for part in (*paths, weights)], dtype=float)


def _products(loadings: np.ndarray) -> np.ndarray:
    return (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
