"""The background's terms and their values. Each term is some regressors, on which every unit has its own weights."""

from typing import NamedTuple

import numpy as np


class Background(NamedTuple):
    """Everything about a background that is learnt. The columns of ``weights`` are covariates, cosines, signals."""

    weights: np.ndarray  # (unit, regressor)
    prior_mean: np.ndarray  # (regressor,) of the weights
    prior_variance: np.ndarray  # (unit, regressor)
    signals: np.ndarray  # (signal, time)
    signal_covariance: np.ndarray  # (signal, signal) the doubt about them in one bin
    n_cosines: int
    cost: float  # the log of the prior times the posterior volume, to be added to the clusters' evidence

    @classmethod
    def empty(cls, n_units: int, n_bins: int, n_covariates: int) -> "Background":
        """No drift, no signals, and no weight yet on any covariate."""
        shape = (n_units, n_covariates)
        none = np.empty((0, n_bins)), np.empty((0, 0))
        return cls(np.zeros(shape), np.zeros(n_covariates), np.ones(shape), *none, 0, 0.0)

    @property
    def covariate_columns(self) -> slice:
        return slice(0, self.drift_columns.start)

    @property
    def drift_columns(self) -> slice:
        return slice(self.signal_columns.start - self.n_cosines, self.signal_columns.start)

    @property
    def signal_columns(self) -> slice:
        return slice(len(self.prior_mean) - len(self.signals), len(self.prior_mean))

    @property
    def coupling(self) -> np.ndarray:
        """(unit, signal)"""
        return self.weights[:, self.signal_columns]

    def with_drift(self, n_cosines: int, variance: float) -> "Background":
        """With this drift in place of any other, its weights zero. ``variance`` is that of the first cosine's."""
        spectrum = variance * drift_spectrum(n_cosines)
        return self._splice(self.drift_columns, np.zeros(n_cosines), spectrum)._replace(n_cosines=n_cosines)

    def with_signal(self, path: np.ndarray, mean: float, variance: float) -> "Background":
        """With one more signal, its couplings zero, and their prior of this mean and variance."""
        grown = self._splice(slice(len(self.prior_mean), None), np.array([mean]), np.array([variance]))
        covariance = np.pad(self.signal_covariance, (0, 1))
        return grown._replace(signals=np.vstack([self.signals, path]), signal_covariance=covariance)

    def _splice(self, columns: slice, mean: np.ndarray, variance: np.ndarray) -> "Background":
        def splice(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            after = old[..., :0] if columns.stop is None else old[..., columns.stop :]
            new = np.broadcast_to(new, (*old.shape[:-1], len(new)))
            return np.concatenate([old[..., : columns.start], new, after], axis=-1)

        return self._replace(
            weights=splice(self.weights, np.zeros(len(mean))),
            prior_mean=splice(self.prior_mean, mean),
            prior_variance=splice(self.prior_variance, variance),
        )


def drift_spectrum(n_cosines: int) -> np.ndarray:
    """The relative variance of the weight on each cosine: that of a random walk."""
    return 1.0 / np.arange(1, n_cosines + 1) ** 2
