"""Signals on which all units load, fitted beside some populations, and how covariances look without them."""

from typing import NamedTuple

import numpy as np

from ..collapsed.kernels.lanes import WIDTH, rows
from ..jit import kernel
from .search import Search
from .sets import Moments

_STEPS = 3  # of expectation-maximisation, with the populations held
_MOST_CHANGE = 3.0  # of a power in one step, as a factor


class Signals(NamedTuple):
    """The signals, with their posterior given the populations."""

    coupling: np.ndarray  # (unit, signal) with a mean square of 1
    power: np.ndarray  # (band, signal)
    readout: np.ndarray  # (band, unit, signal) gives their posterior mean from the units' samples
    doubt: np.ndarray  # (band, signal, signal) their posterior covariance
    cost: float = 0.0  # in nats, of their time courses and their parameters

    @classmethod
    def none(cls, n_units: int) -> "Signals":
        return cls(np.empty((n_units, 0)), np.empty((WIDTH, 0)), np.empty((WIDTH, n_units, 0)), np.empty((WIDTH, 0, 0)))

    @property
    def number(self) -> int:
        return self.coupling.shape[1]

    def removed_from(self, moments: Moments) -> Moments:
        """The expected covariances of what the signals leave."""
        if not self.number:
            return moments
        with_mean = _times(moments.covariance, self.readout)
        half = with_mean - 0.5 * self.coupling @ (self.readout.swapaxes(1, 2) @ with_mean + self.doubt)
        left = np.empty_like(moments.covariance)
        _subtract(moments.covariance, _in_lanes(half), self.coupling.astype(np.float32, order="C"), left)
        return moments._replace(covariance=left)


def with_more(signals: Signals, search: Search, number: int) -> Signals:
    """Add the directions that different populations share most, in what the signals leave. ``refitted`` must follow."""
    (covariance, _, sizes), labels = search.sets.moments, search.labels
    labels = labels if np.ptp(labels) else search.sets.everyone
    scale, apart = np.sqrt(search.sets.moments.variance), labels[:, None] != labels
    between = covariance / scale[:, None] / scale * apart[..., None]
    weights = np.sqrt(sizes * np.maximum(sizes * np.einsum("ijb,ijb->b", between, between) / apart.sum() - 1, 0.05))
    coupling = np.linalg.eigh(between @ weights)[1][:, -number:] * (scale @ (weights + 1e-9))[:, None].astype(float)
    coupling /= np.sqrt(np.mean(coupling**2, axis=0))
    scaled = coupling / scale.T[:, :, None]
    length = (scaled**2).sum(axis=1)
    power = np.maximum((scaled * _times(between, scaled)).sum(axis=1) / length**2, 0.1 / length)
    return signals._replace(coupling=np.hstack([signals.coupling, coupling]), power=np.hstack([signals.power, power]))


def refitted(signals: Signals, moments: Moments, search: Search) -> Signals:
    """Improve the signals in the whole ``moments``, given the populations and private variances of a search."""
    coupling, power, sizes = signals.coupling, signals.power, moments.sizes.astype(float)
    eye, private, populations = np.eye(signals.number), search.sets.private.T.astype(float), []
    for fit in search.found:
        private[:, fit.units] = own = fit.state[: len(fit)].T
        filters, prior = fit.loadings / own[..., None], np.eye(fit.n_factors + 1) / fit.state[len(fit) :].T[:, None]
        populations.append(
            (fit.units, filters @ np.linalg.inv(fit.loadings.T @ filters + prior), filters.swapaxes(1, 2))
        )

    def whitened(values: np.ndarray) -> np.ndarray:
        """(band, unit, signal) times the inverse of the covariance that units have without the signals."""
        result = values / private[..., None]
        for units, readout, filters in populations:
            result[:, units] -= readout @ (filters @ values[..., units, :])
        return result

    weights = (sizes[:, None] / private).T
    for step in range(_STEPS + 1):
        filters = whitened(coupling)
        doubt = np.linalg.inv(coupling.T @ filters + eye / power[:, None])
        readout = filters @ doubt
        with_mean = _times(moments.covariance, readout)
        spread, told = readout.swapaxes(1, 2) @ with_mean, 1 - np.einsum("bkk->bk", doubt) / power
        mean, variance = coupling.mean(axis=0), coupling.var(axis=0) + 0.01
        if step == _STEPS:
            break
        slope = np.tensordot(sizes, whitened(with_mean) - filters @ (spread + doubt), 1) - (coupling - mean) / variance
        curvature = np.tensordot(weights, spread + doubt, 1) + eye / variance
        coupling = coupling + np.linalg.solve(curvature, slope[..., None])[..., 0]
        best = np.einsum("bkk->bk", spread) / np.maximum(told, 1e-6)
        square = np.mean(coupling**2, axis=0) + 1e-12
        power = np.clip(best, power / _MOST_CHANGE, power * _MOST_CHANGE) * square + 1e-6
        coupling = coupling / np.sqrt(square)
    paths = (np.einsum("bkk->bk", spread + doubt) / power - 1 + np.log(power)).sum(axis=1) - np.linalg.slogdet(doubt)[1]
    couplings = np.linalg.slogdet(np.tensordot(weights, spread * variance, 1) + eye)[1].sum()
    couplings += ((coupling - mean) ** 2 / variance).sum()
    powers = np.log1p(0.5 * sizes[:, None] * told**2).sum()
    return Signals(coupling, power, readout, doubt, 0.5 * float(sizes @ paths + couplings + powers))


def _in_lanes(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values.transpose(1, 2, 0), np.float32)


def _times(covariance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In each band, the covariance times (band, unit, signal) values."""
    product = np.zeros((*values.shape[1:], WIDTH), np.float32)
    _add_product(covariance, _in_lanes(values), product)
    return product.transpose(2, 0, 1).astype(float, order="C")


@kernel
def _add_product(covariance: np.ndarray, values: np.ndarray, product: np.ndarray) -> None:
    n_units, number = values.shape[:2]
    for i in range(n_units):
        for j in range(n_units):
            entry = rows(covariance)[i * n_units + j]
            for k in range(number):
                rows(product)[i * number + k] += entry * rows(values)[j * number + k]


@kernel
def _subtract(covariance: np.ndarray, half: np.ndarray, coupling: np.ndarray, left: np.ndarray) -> None:
    """Write the covariance less ``half · couplingᵀ`` and its transpose."""
    n_units, number = coupling.shape
    for i in range(n_units):
        for j in range(n_units):
            entry = rows(covariance)[i * n_units + j]
            for k in range(number):
                entry -= rows(half)[i * number + k] * coupling[j, k] + rows(half)[j * number + k] * coupling[i, k]
            rows(left)[i * n_units + j] = entry
