"""Each population's activity read from its counts, in a way that no shared signal can link to another's.

Fitted trajectories will not do. Where the counts leave doubt whether some activity is a signal's or a population's,
an error goes into all populations at once, and they correlate although they are independent.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, null_space

from ...core.result import Fit
from .members import Members, clusters_of, mean_counts, precisions, shared_terms

_MOST_DIRECTIONS = 4  # of a population; each further one adds noise to every test
_WEAKEST = 0.1  # of the first direction's signal-to-noise ratio, below which another adds more noise than signal
_SMOOTHED_BINS = 4.0  # over which noise is averaged before populations are compared
_DISPUTED = 0.5  # of the signals' amplitude in a baseline, which is allowed to be the population's own
_CONFINED = 0.1  # mean square coupling outside a pair over that inside, below which a signal is the pair's own
_REARRANGEMENTS = 500  # of the couplings over the units, none of which may be as confined


class _Evidence(NamedTuple):
    """What one cluster's counts say of its own trajectories and of the signals."""

    rows: np.ndarray
    own: np.ndarray  # (direction, time), with signals mixed in
    mixing: np.ndarray  # (direction, signal)
    pull: np.ndarray  # (signal, time)
    information: np.ndarray  # (signal, signal)


class Readouts:
    """The (direction, time) activity of a fit's populations. NaN marks the bins in which one was not observed."""

    def __init__(self, fit: Fit) -> None:
        weights, values = shared_terms(fit)
        counts, n_signals = fit.counts.values, 0 if fit.background is None else fit.background.sizes["signal"]
        self._coupling = weights[:, :n_signals]
        precision, dispersion = precisions(fit), fit.units["dispersion"].to_numpy(float)[:, None]
        self._evidence = {}
        for cluster in clusters_of(fit):
            rows = cluster.rows
            if len(rows) == 1 and not n_signals:
                continue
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
        return own.own - own.mixing @ np.linalg.solve(own.information + np.eye(len(own.pull)), own.pull)

    def without_signals(self, label: int, other: int) -> np.ndarray | None:
        """With the signals cancelled exactly, by all units but the ``other`` population's. None without signals."""
        own, left_out = self._evidence[label], self._evidence[other]
        if not (basis := self._broad_signals(np.append(own.rows, left_out.rows))).size:
            return None
        information = basis.T @ (self._information - left_out.information) @ basis + 1e-9 * np.eye(basis.shape[1])
        return own.own - own.mixing @ basis @ np.linalg.solve(information, basis.T @ (self._pull - left_out.pull))

    def _broad_signals(self, rows: np.ndarray) -> np.ndarray:
        """(signal, combination) all but those that only these rows follow. Such a signal is a link by another name."""
        n_units, n_signals = self._coupling.shape
        if len(rows) == n_units or not n_signals:
            return np.eye(n_signals)
        whole = self._coupling.T @ self._coupling + 1e-9 * np.eye(n_signals)
        shares, combinations = eigh(self._coupling[rows].T @ self._coupling[rows], whole)
        confined = (1 - shares) / (n_units - len(rows)) < _CONFINED * shares / len(rows)
        if confined.any():
            confined &= shares > self._most_confined(len(rows))
        return null_space(combinations[:, confined].T) if confined.any() else np.eye(n_signals)

    def _most_confined(self, n_rows: int) -> float:
        """The largest share of any signal that so many units hold, when they are drawn at random."""
        n_units = len(self._coupling)
        directions = np.linalg.svd(self._coupling, full_matrices=False)[0]
        orders = np.random.default_rng(0).permuted(np.tile(np.arange(n_units), (_REARRANGEMENTS, 1)), axis=1)
        drawn = directions[orders[:, :n_rows]]
        return float(np.linalg.eigvalsh(drawn.swapaxes(1, 2) @ drawn).max())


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
