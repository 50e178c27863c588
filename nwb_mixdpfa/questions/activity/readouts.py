"""Each population's activity read from its counts, in a way that no shared signal can link to another's.

Fitted trajectories will not do. Where the counts leave doubt whether some activity is a signal's or a population's,
an error goes into all populations at once, and they correlate although they are independent.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, null_space

from ...core.result import Fit
from .members import Members, clusters_of, mean_counts, precisions, shared_terms
from .residuals import Timeline

_MOST_DIRECTIONS = 4  # of a population; each further one adds noise to every test
_WEAKEST = 0.1  # of the first direction's signal-to-noise ratio, below which another adds more noise than signal
_SMOOTHED_BINS = 4.0  # over which noise is averaged before populations are compared
_DISPUTED = 0.5  # of the signals' amplitude in a baseline, which is allowed to be the population's own
_CONFINED = 0.1  # mean square coupling outside a pair over that inside, below which a signal is the pair's own
_REARRANGEMENTS = 500  # of the couplings over the units, none of which may be as confined
_GAIN_TRACE = 0.33  # of a pair's correlation, which each must have with the other units for a gain to be suspected


class _Evidence(NamedTuple):
    """What one cluster's counts say of its own trajectories and of the signals."""

    rows: np.ndarray
    own: np.ndarray  # (direction, time), with signals mixed in
    mixing: np.ndarray  # (direction, signal)
    pull: np.ndarray  # (signal, time)
    information: np.ndarray  # (signal, signal)


class Readouts:
    """The (direction, time) activity of a fit's populations. NaN marks the bins in which one was not observed."""

    def __init__(self, fit: Fit, timeline: Timeline) -> None:
        weights, values = shared_terms(fit)
        counts, n_signals = fit.counts.values, 0 if fit.background is None else fit.background.sizes["signal"]
        # A fit of few populations can leave a gain in their baselines, and older fits do not say if they had one.
        self._gain_only_suspected = not n_signals and bool(fit.settings.get("common_gain"))
        self._coupling = np.ones((len(counts), 1)) if self._gain_only_suspected else weights[:, :n_signals]
        precision, dispersion = precisions(fit), fit.units["dispersion"].to_numpy(float)[:, None]
        self._timeline, self._evidence = timeline, {}
        for cluster in clusters_of(fit):
            rows = cluster.rows
            signals = weights[rows, :n_signals] @ values[:n_signals]
            fitted = cluster.loadings @ cluster.paths + signals
            rates = np.exp(fitted + weights[rows, n_signals:] @ values[n_signals:])
            rates *= (mean_counts(counts[rows]) / rates.mean(axis=1))[:, None]
            slopes = np.nan_to_num((counts[rows] - rates) / (1.0 + dispersion[rows] * rates))
            cluster.paths[0] += _DISPUTED * signals.mean(axis=0)
            noisy = fitted + slopes / precision[rows, None]
            evidence = _weigh(cluster, noisy, _SMOOTHED_BINS * precision[rows], self._coupling[rows])
            evidence.own[:, np.isnan(counts[rows]).all(axis=0)] = np.nan
            self._evidence[cluster.label] = evidence
        self._pull = np.sum([evidence.pull for evidence in self._evidence.values()], axis=0)
        self._information = np.sum([evidence.information for evidence in self._evidence.values()], axis=0)

    def alone(self, label: int) -> np.ndarray:
        """From the population's own members only. Some of the signals remain."""
        own = self._evidence[label]
        if self._gain_only_suspected:
            return own.own
        return own.own - own.mixing @ np.linalg.solve(own.information + np.eye(len(own.pull)), own.pull)

    def without_signals(self, one: int, other: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Each of a pair with the signals cancelled exactly, by means of all units but those of the other.

        None if there is no signal to cancel.
        """
        first, second = self._evidence[one], self._evidence[other]
        if not self._coupling.shape[1] or (self._gain_only_suspected and not self._share_a_gain(first, second)):
            return None
        basis = self._broad_signals(np.append(first.rows, second.rows))

        def cancelled(own: _Evidence, left_out: _Evidence) -> np.ndarray:
            information = basis.T @ (self._information - left_out.information) @ basis + 1e-9 * np.eye(basis.shape[1])
            return own.own - own.mixing @ basis @ np.linalg.solve(information, basis.T @ (self._pull - left_out.pull))

        return (cancelled(first, second), cancelled(second, first)) if basis.size else None

    def _share_a_gain(self, first: _Evidence, second: _Evidence) -> bool:
        if len(self._evidence) < 3:
            return False
        pulls = np.vstack([first.pull, second.pull, self._pull - first.pull - second.pull])
        pulls = self._timeline.smooth(self._timeline.detrend(pulls), _SMOOTHED_BINS / 2)
        pulls /= np.linalg.norm(pulls, axis=1, keepdims=True).clip(min=1e-300)
        return bool((pulls[:2] @ pulls[2]).min() > _GAIN_TRACE * abs(pulls[0] @ pulls[1]))

    def _broad_signals(self, rows: np.ndarray) -> np.ndarray:
        """(signal, combination) all but those that only these rows follow. Such a signal is a link by another name."""
        n_units, n_signals = self._coupling.shape
        if len(rows) == n_units:
            return np.eye(n_signals)
        whole = self._coupling.T @ self._coupling + 1e-9 * np.eye(n_signals)

        def inside(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return eigh(self._coupling[chosen].T @ self._coupling[chosen], whole)

        shares, combinations = inside(rows)
        confined = (1 - shares) / (n_units - len(rows)) < _CONFINED * shares / len(rows)
        if confined.any():
            rng = np.random.default_rng(0)
            confined &= shares > max(
                inside(rng.permutation(n_units)[: len(rows)])[0][-1] for _ in range(_REARRANGEMENTS)
            )
        return null_space(combinations[:, confined].T) if confined.any() else np.eye(n_signals)


def _weigh(cluster: Members, log_rates: np.ndarray, precision: np.ndarray, coupling: np.ndarray) -> _Evidence:
    """Generalised least squares, with the cluster's trajectories as random effects."""
    root = np.sqrt(precision)[:, None]
    variances, rotation = np.linalg.eigh(np.atleast_2d(np.cov(cluster.paths)))
    effects = root * cluster.loadings @ rotation * np.sqrt(variances.clip(min=0.0))
    directions, sizes, _ = np.linalg.svd(effects, full_matrices=False)
    whitened, coupled = root * log_rates, root * coupling
    own, mixing = directions.T @ whitened, directions.T @ coupled
    unexplained = coupled - directions * (sizes**2 / (1.0 + sizes**2)) @ mixing
    kept = min(_MOST_DIRECTIONS, int(np.sum(sizes**2 >= _WEAKEST * min(sizes[0] ** 2, 1.0))))
    return _Evidence(cluster.rows, own[:kept], mixing[:kept], unexplained.T @ whitened, unexplained.T @ coupled)
