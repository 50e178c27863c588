"""The time courses of the shared signals, given each unit's couplings.

Each signal is a stationary AR(1) process. Slopes are exact. Curvatures take the weights of the counts as constant in
time, which makes them diagonal in the cosine basis.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from .linearised import Linearised
from .spectrum import Spectrum

_VARIANCES, _LOG_TIMESCALES = np.geomspace(1e-4, 8.0, 50), np.linspace(-3.0, 8.0, 23)


class Signals(NamedTuple):
    """The posterior of the signals."""

    paths: np.ndarray  # (signal, time)
    prior: np.ndarray  # (band, signal) the variance of one cosine coefficient
    covariance: np.ndarray  # (band, signal, signal) the same, given the counts


def update_signals(around: Linearised, spectrum: Spectrum, paths: np.ndarray, coupling: np.ndarray) -> Signals:
    """One Newton step from ``paths``, with the most probable variance and timescale for each signal."""
    curvature = _curvature(around, spectrum, coupling)
    coefficients = dct(paths, norm="ortho")
    slope = dct(coupling.T.astype(np.float32) @ around.slope, norm="ortho")
    linear = slope + np.einsum("tkm,mt->kt", curvature[spectrum.band], coefficients)
    linear[:, 0] = 0.0  # the offsets hold the mean

    choices = (_VARIANCES[:, None, None] * spectrum.of(_LOG_TIMESCALES)).reshape(-1, len(curvature))
    prior = np.full((len(curvature), len(paths)), _VARIANCES[-1])
    for signal in [*range(len(paths)), *range(len(paths) - 1)]:
        # With the other signals integrated out, and this one's prior left out.
        precision = 1.0 / prior
        precision[:, signal] = 0.0
        column = np.linalg.inv(curvature + _diagonal(precision))[:, signal]
        own = 1.0 / column[:, signal]
        power = spectrum.power(np.einsum("tk,kt->t", column[spectrum.band], linear)) * own**2
        evidence = power * choices / (1.0 + choices * own) - spectrum.sizes * np.log1p(choices * own)
        prior[:, signal] = choices[evidence.sum(axis=1).argmax()]

    covariance = np.linalg.inv(curvature + _diagonal(1.0 / prior))
    step = idct(np.einsum("tkm,mt->kt", covariance[spectrum.band], linear), norm="ortho") - paths
    # Where the rates are high the true curvature is above its mean, and a whole step would overshoot.
    local = (coupling**2).T.astype(np.float32) @ around.curvature + 1e-9
    paths = paths + step / np.maximum(local / local.mean(axis=1, keepdims=True), 1.0)
    return Signals(paths - paths.mean(axis=1, keepdims=True), prior, covariance)


def signal_cost(around: Linearised, spectrum: Spectrum, signals: Signals, coupling: np.ndarray) -> float:
    """The log of the signals' prior times their posterior volume."""
    ratio = np.eye(len(signals.paths)) + _curvature(around, spectrum, coupling) * signals.prior[:, None, :]
    power = spectrum.power(dct(signals.paths, norm="ortho"))
    return float(-0.5 * (spectrum.sizes @ np.linalg.slogdet(ratio)[1] + (power.T / signals.prior).sum()))


def _curvature(around: Linearised, spectrum: Spectrum, coupling: np.ndarray) -> np.ndarray:
    """(band, signal, signal) with every cluster's trajectories integrated out."""
    weight, n_signals = around.mean_curvature, coupling.shape[1]
    curvature = np.tile((coupling.T * weight) @ coupling + 1e-6 * np.eye(n_signals), (len(spectrum.sizes), 1, 1))
    # Lone units are the most of a large recording, and are done all at once.
    if lone := [block for block in around.blocks if len(block.members) == 1]:
        units = np.concatenate([block.members for block in lone])
        loading = np.array([block.loadings[0, 0] for block in lone])
        variance = spectrum.of(np.concatenate([block.log_timescale for block in lone])).T
        taken = (loading * weight[units]) ** 2 / (1.0 / variance + weight[units] * loading**2)
        curvature -= (taken[:, None, :] * coupling[units].T) @ coupling[units]
    for block in (block for block in around.blocks if len(block.members) > 1):
        weighted = block.loadings.T * weight[block.members]
        overlap = weighted @ coupling[block.members]
        precision = _diagonal(1.0 / spectrum.of(block.log_timescale).T) + weighted @ block.loadings
        curvature -= overlap.T @ np.linalg.solve(precision, overlap[None])
    return curvature


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])
