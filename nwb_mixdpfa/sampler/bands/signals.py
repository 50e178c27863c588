"""Signals on which all units load, fitted together with the assemblies as one factor model of the covariances."""

from typing import NamedTuple

import numpy as np

from ..sharing import Allowed
from .evidence import Bands
from .search import ALONE, search

_TURNS = 3  # between fitting the signals and searching for assemblies beneath them
_LOOK_AHEAD = 3  # signals beyond the best number so far: with too few, assemblies stand in for the rest
_STEPS = 25  # of expectation-maximisation


class Signals(NamedTuple):
    """The signals, and how any covariances look without them."""

    coupling: np.ndarray  # (unit, signal)
    readout: np.ndarray  # (band, unit, signal) gives their posterior mean from the units' samples
    doubt: np.ndarray  # (band, signal, signal) their posterior covariance
    score: float  # the Bayesian information criterion, as a log evidence

    def removed_from(self, bands: Bands) -> Bands:
        """The expected covariances of what the signals leave."""
        covariance, coupling = np.empty_like(bands.covariance), self.coupling
        for b, (readout, doubt) in enumerate(zip(self.readout, self.doubt, strict=True)):
            with_mean = bands.covariance[:, b] @ readout.astype(np.float32)
            half = (with_mean - 0.5 * coupling @ (readout.T @ with_mean + doubt)) @ coupling.T
            covariance[:, b] = bands.covariance[:, b] - half - half.T
        variance = np.array(np.einsum("ibi->ib", covariance), float, order="C")
        return bands._replace(covariance=covariance, variance=variance)


def find_signals(bands: Bands, allowed: Allowed) -> Signals:
    """As few signals as are allowed, and more if they raise the evidence."""
    least, most = allowed.least_signals, allowed.most(len(bands.floor))
    labels, loadings, _ = search(bands)
    best = _with_assemblies(bands, least, labels, loadings)
    for number in range(least + 1, most + 1):
        if number > best.coupling.shape[1] + _LOOK_AHEAD:
            break
        rival = _with_assemblies(bands, number, labels, loadings)
        if rival.score > best.score and allowed.admits(rival.coupling):
            best = rival
    return best


def _with_assemblies(bands: Bands, number: int, labels: np.ndarray, loadings: np.ndarray) -> Signals:
    """Start from what the assemblies of a search without signals have in common, so that no signal is one of them."""
    labels = _narrow(labels)
    if not number:
        return _fit(bands, np.empty((len(labels), 0)), labels, loadings)
    scale = np.sqrt(np.maximum(bands.variance, bands.floor[:, None]))
    between = sum(
        np.sqrt(size) * bands.covariance[:, b] / np.outer(scale[:, b], scale[:, b])
        for b, size in enumerate(bands.sizes)
    )
    apart = (labels[:, None] != labels) | ((labels == ALONE) & ~np.eye(len(labels), dtype=bool))
    coupling = np.linalg.eigh(between * apart)[1][:, -number:] * scale[:, :1] * np.sqrt(len(labels))
    for _ in range(_TURNS):
        signals = _fit(bands, coupling, labels, loadings)
        coupling, (labels, loadings, _) = signals.coupling, search(signals.removed_from(bands))
        labels = _narrow(labels)
    return _fit(bands, coupling, labels, loadings)


def _narrow(labels: np.ndarray) -> np.ndarray:
    """Without any assembly of most units. What so many follow is left for a signal to explain."""
    return np.where(np.bincount(labels - ALONE)[labels - ALONE] > len(labels) / 2, ALONE, labels)


def _fit(bands: Bands, coupling: np.ndarray, labels: np.ndarray, loadings: np.ndarray) -> Signals:
    """Every unit loads on the signals, and on its own assembly's trajectory."""
    (n_units, number), sizes = coupling.shape, bands.sizes
    member = labels[:, None] == np.unique(labels[labels != ALONE])
    weights = np.hstack([coupling, member * loadings[:, None]])
    groups = [(np.flatnonzero(labels == ALONE), np.arange(number))]
    groups += [(np.flatnonzero(own), np.append(np.arange(number), number + k)) for k, own in enumerate(member.T)]
    variance = bands.variance.T
    private, eye = np.maximum(variance, bands.floor), np.eye(weights.shape[1])
    power = 0.1 * np.median(private, axis=1)[:, None] / ((weights**2).max(axis=0) + 1e-12)
    for step in range(_STEPS + 1):
        filters = weights / private[..., None]
        doubt = np.linalg.inv(weights.T @ filters + eye / power[:, None])
        readout = filters @ doubt
        with_mean = (bands.covariance.swapaxes(0, 1) @ readout.astype(np.float32)).astype(float)
        moments = readout.swapaxes(1, 2) @ with_mean + doubt
        if step == _STEPS:
            break
        for rows, columns in groups:
            precision = sizes[:, None] / private[:, rows]
            curvature = np.tensordot(precision.T, moments[:, columns][..., columns], 1) + 1e-9 * np.eye(len(columns))
            slope = np.einsum("bi,bik->ik", precision, with_mean[:, rows][..., columns])
            weights[np.ix_(rows, columns)] = np.linalg.solve(curvature, slope[..., None])[..., 0]
        private = np.maximum(variance + ((weights @ moments - 2 * with_mean) * weights).sum(axis=2), bands.floor)
        power = np.einsum("bkk->bk", moments) + 1e-12
    misfit = (np.log(private) + variance / private).sum(axis=1) - (with_mean * filters).sum(axis=(1, 2))
    misfit += np.log(power).sum(axis=1) - np.linalg.slogdet(doubt)[1]
    n_parameters = number * n_units + member.sum() + power.size
    score = bands.log_size[member.sum(axis=0)].sum() - 0.5 * (sizes @ misfit + n_parameters * np.log(sizes.sum()))
    return Signals(weights[:, :number], readout[..., :number], doubt[:, :number, :number], float(score))
