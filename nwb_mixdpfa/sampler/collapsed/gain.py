"""A gain common to all units, such as arousal: log rate gains ``coupling[unit] · path[time]``.

It is estimated given a partition, with each cluster's trajectories integrated out, and is used only where the
evidence says that separate clusters share one. The path is a stationary AR(1) process, and the couplings are normal
around 1. Slopes are exact. Curvatures treat the weights of the counts as constant in time, which makes them diagonal
in a cosine basis.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.special import expit

from .folding import fold, unfold
from .kernels.laplace import Parameters
from .kernels.sites import Folded
from .model import Fitted, Model

_MIN_EVIDENCE = 20.0  # nats
_ROUNDS = 6
_BANDS = 32


class Gain(NamedTuple):
    """A common gain, with the log of its prior times its posterior volume."""

    path: np.ndarray
    coupling: np.ndarray
    cost: float
    variance: float = 0.0  # of the path in one bin

    def apply(self, data: Folded) -> Folded:
        """The recording with this gain in place of the one it has."""
        path = fold(self.path)
        own_sites = data.own_sites.copy()
        for unit, sites in enumerate(own_sites):
            sites[:, 0] -= sites[:, 1] * (self.coupling[unit] * path - data.coupling[unit] * data.gain)
        return data._replace(gain=path, coupling=self.coupling, own_sites=own_sites)


class _Linearised(NamedTuple):
    """One cluster's marginal likelihood as a function of an addition to its members' log rates."""

    members: np.ndarray
    slope: np.ndarray  # (member, time)
    weight: np.ndarray  # (member,)
    weighted_loadings: np.ndarray  # (member, d)
    covariance: np.ndarray  # (band, d, d) of the trajectories

    def curvature(self, power: np.ndarray) -> np.ndarray:
        """(member, member) for an addition with this much power in each band."""
        absorbed = self.weighted_loadings @ np.tensordot(power, self.covariance, 1) @ self.weighted_loadings.T
        return np.diag(self.weight * power.sum()) - absorbed

    def curvature_by_band(self, coupling: np.ndarray) -> np.ndarray:
        """(band,) for an addition in proportion to the couplings."""
        own = coupling[self.members]
        along = own @ self.weighted_loadings
        return own**2 @ self.weight - self.covariance @ along @ along


class _Spectrum:
    """The cosine basis in bands of frequency."""

    def __init__(self, data: Folded) -> None:
        self.n_bins = int(data.n_bins)
        edges = np.unique(np.append(0, np.geomspace(1, self.n_bins, _BANDS).round().astype(int)))
        self.sizes = np.diff(edges)
        self.band = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.cosine = np.cos(np.pi * (edges[:-1] + edges[1:] - 1).clip(min=1) / (2 * self.n_bins))
        self.continuity = 1.0 - 1.0 / data.segment_length + 1.0 / data.n_bins

    def of(self, log_timescale: np.ndarray) -> np.ndarray:
        """(..., band) the spectra of AR(1) processes with unit variance. Restarts shorten their memory."""
        a = expit(log_timescale)[..., None] * self.continuity
        return (1.0 - a * a) / (1.0 + a * a - 2.0 * a * self.cosine)

    def power(self, coefficients: np.ndarray) -> np.ndarray:
        return np.bincount(self.band, coefficients**2)


def fit_gain(model: Model, fits: list[Fitted], start: Gain | None) -> Gain | None:
    """Find a gain, or improve the one that ``model`` has. Return None if nothing better is found."""
    spectrum = _Spectrum(model.data)
    gain = start or Gain(np.zeros(spectrum.n_bins), np.ones(model.n_units), 0.0)
    fits = [model.refit(fit) if len(fit.members) == 1 else fit for fit in fits]  # scored as the rivals will be
    best, best_score = None, sum(fit.score for fit in fits) + (start.cost if start else _MIN_EVIDENCE)
    score = -np.inf
    for attempt in range(2 if start else _ROUNDS):
        clusters = [_linearise(model, fit, spectrum) for fit in fits]
        path, variance, cost, promise = _update_path(clusters, gain, spectrum)
        if start is None and attempt == 0 and promise < 0.25 * _MIN_EVIDENCE:
            break
        coupling, coupling_cost = _update_coupling(clusters, gain, path, variance, spectrum)
        gain = Gain(path, coupling, cost + coupling_cost, float(variance @ spectrum.sizes) / spectrum.n_bins)
        model = model.under(gain.apply(model.data))
        fits = [model.refit(fit) for fit in fits]
        previous, score = score, sum(fit.score for fit in fits) + gain.cost
        if score > best_score:
            best, best_score = gain, score
        if not score > previous + 2.0:
            break
    return best


def worth_keeping(gain: Gain, fits: list[Fitted], plain: Model) -> bool:
    """Whether clusters fitted under a gain beat the same clusters without it."""
    scores = [(plain.singles[fit.members[0]] if len(fit.members) == 1 else plain.refit(fit)).score for fit in fits]
    return sum(fit.score for fit in fits) + gain.cost > sum(scores) + _MIN_EVIDENCE


def _linearise(model: Model, fit: Fitted, spectrum: _Spectrum) -> _Linearised:
    parameters: Parameters = fit.parameters
    trajectories, loadings = model.trajectories(fit), parameters.weights[:, 1:]
    means = unfold(trajectories.moments[:-1, : loadings.shape[1]].swapaxes(0, 1), spectrum.n_bins)
    linear, curvature = unfold(np.moveaxis(trajectories.sites, 2, 0), spectrum.n_bins)
    weight = curvature.mean(axis=1, dtype=float)
    weighted = loadings * weight[:, None]
    prior_precision = np.eye(loadings.shape[1]) / spectrum.of(parameters.log_timescale).T[:, None, :]
    slope = linear - curvature * (parameters.weights[:, :1] + loadings @ means)
    return _Linearised(fit.members, slope, weight, weighted, np.linalg.inv(prior_precision + loadings.T @ weighted))


def _update_path(
    clusters: list[_Linearised], gain: Gain, spectrum: _Spectrum
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return a new path, its variance per coefficient in each band, its cost, and the evidence for having one."""
    curvature = np.sum([cluster.curvature_by_band(gain.coupling) for cluster in clusters], axis=0).clip(min=1e-9)
    slope = np.sum([gain.coupling[cluster.members] @ cluster.slope for cluster in clusters], axis=0)
    linear = dct(slope, norm="ortho") + curvature[spectrum.band] * dct(gain.path, norm="ortho")
    linear[0] = 0.0  # the offsets hold the mean
    priors = np.geomspace(1e-4, 4.0, 60)[:, None, None] * spectrum.of(np.linspace(-3.0, 8.0, 34))
    priors = priors.reshape(-1, len(curvature))
    variances = priors / (1.0 + priors * curvature)
    evidence = 0.5 * (variances * spectrum.power(linear) + spectrum.sizes * np.log(variances / priors)).sum(axis=1)
    prior, variance = priors[evidence.argmax()], variances[evidence.argmax()]
    coefficients = variance[spectrum.band] * linear
    cost = 0.5 * (spectrum.sizes * np.log(variance / prior) - spectrum.power(coefficients) / prior).sum()
    return idct(coefficients, norm="ortho"), variance, float(cost), float(evidence.max())


def _update_coupling(
    clusters: list[_Linearised], gain: Gain, path: np.ndarray, variance: np.ndarray, spectrum: _Spectrum
) -> tuple[np.ndarray, float]:
    """Return new couplings for a new path, and their cost."""
    coefficients = dct(path, norm="ortho")
    power = spectrum.power(coefficients) + spectrum.sizes * variance
    overlap = np.bincount(spectrum.band, coefficients * dct(gain.path, norm="ortho"))
    modes = []
    for cluster in clusters:
        curvature = cluster.curvature(power)
        linear = cluster.slope @ path + cluster.curvature(overlap) @ gain.coupling[cluster.members]
        values, vectors = np.linalg.eigh(curvature)
        modes.append((values.clip(min=0.0), vectors, vectors.T @ (linear - curvature.sum(axis=1))))
    values, linear = (np.concatenate([mode[part] for mode in modes]) for part in (0, 2))
    spreads = np.geomspace(1e-3, 1.0, 20)[:, None]
    evidence = (linear**2 / (values + 1.0 / spreads) - np.log1p(values * spreads)).sum(axis=1)
    spread = spreads[evidence.argmax(), 0]
    coupling = np.ones(len(gain.coupling))
    for cluster, (own_values, vectors, own_linear) in zip(clusters, modes, strict=True):
        coupling[cluster.members] += vectors @ (own_linear / (own_values + 1.0 / spread))
    return coupling, float(-0.5 * (np.log1p(values * spread).sum() + ((coupling - 1.0) ** 2).sum() / spread))
