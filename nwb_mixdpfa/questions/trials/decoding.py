"""Telling trials' conditions from their counts, and what that comes to by chance. Plain arrays only."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.fft import dct, idct
from scipy.linalg import orth
from scipy.sparse import csr_matrix

_MOST_COMPONENTS = 20  # of a population in one window; more add noise and time, and seldom any signal
_TRIALS_PER_COSINE = 15  # what changes more slowly than over twice this many trials counts as drift
_BAND_RATIO = 1.4  # between a band's highest and lowest frequency; narrower bands follow drift better, and noise too
_MOST_CELLS = 4_000_000  # of a temporary array


def standardised(counts: np.ndarray) -> np.ndarray:
    """(trial, unit) counts on a common scale. What was not observed takes the unit's mean."""
    seen = np.isfinite(counts)
    roots = np.sqrt(np.where(seen, counts, 0))
    roots = np.where(seen, roots - roots.sum(axis=0) / seen.sum(axis=0).clip(min=1), 0)
    return roots / roots.std(axis=0).clip(min=1e-6)


def components(features: np.ndarray) -> np.ndarray:
    """The leading principal components, at their own scale."""
    variances, axes = np.linalg.eigh(features.T @ features)
    return features @ axes[:, variances > 1e-9 * len(features)][:, -_MOST_COMPONENTS:]


def separations(features: Sequence[np.ndarray], shuffles: np.ndarray) -> np.ndarray:
    """(population, shuffle) how much of the conditions' variance the features explain, once drift is out of both."""
    number, n_trials = shuffles.shape
    n_conditions, n_slow = shuffles.max() + 1, 1 + n_trials // _TRIALS_PER_COSINE
    place = (np.arange(n_trials) + 0.5) / n_trials
    slow = orth(np.column_stack([np.cos(np.pi * np.outer(place, np.arange(n_slow))), place, place**2]))
    rows = (np.arange(number)[:, None] * n_conditions + shuffles).ravel()
    members = csr_matrix(
        (np.ones(len(rows)), (rows, np.tile(np.arange(n_trials), number))), (number * n_conditions, n_trials)
    )
    left = members.getnnz(axis=1) - _squared_sums(members, slow)
    weights = np.where(left > 1e-6, 1 / left.clip(min=1e-6), 0)
    scores = np.zeros((len(features), number))
    for score, values in zip(scores, features, strict=True):
        if (basis := _shrunk(components(values - slow @ (slow.T @ values)))).size:
            basis = _whitened(basis, n_slow)
            basis -= slow @ (slow.T @ basis)
            score[:] = (weights * _squared_sums(members, basis)).reshape(number, -1).sum(axis=1)
    return scores


def held_out_accuracy(features: np.ndarray, shuffles: np.ndarray) -> np.ndarray:
    """(shuffle) the mean over conditions of the share of trials that a ridge regression on all others gets right."""
    n_trials = len(features)
    basis = np.column_stack([_shrunk(features - features.mean(axis=0)), np.full(n_trials, n_trials**-0.5)])
    leverage = np.sum(basis**2, axis=1, keepdims=True)
    accuracy = np.empty(len(shuffles))
    for index, codes in enumerate(shuffles):
        truth = np.equal.outer(codes, np.arange(shuffles.max() + 1)).astype(float)
        sizes = truth.sum(axis=0)
        predicted = (basis @ (basis.T @ truth) - leverage * truth) / (1 - leverage)
        # Against each condition's share of the other trials, so that a rare one can win.
        guessed = np.argmax(predicted / (sizes - truth).clip(min=1), axis=1)
        accuracy[index] = np.mean(np.bincount(codes, guessed == codes, len(sizes)) / sizes)
    return accuracy


def _shrunk(features: np.ndarray) -> np.ndarray:
    """B such that B @ B.T is the hat matrix of a ridge regression, whose penalty is the mean variance."""
    if not features.size or not features.any():
        return features[:, :0]
    wide = features.shape[1] > len(features)
    variances, axes = np.linalg.eigh(features @ features.T if wide else features.T @ features)
    variances = variances.clip(min=0)
    scaled = axes * np.sqrt(variances) if wide else features @ axes
    return scaled / np.sqrt(variances + variances.mean())


def _whitened(basis: np.ndarray, lowest: int) -> np.ndarray:
    """With its spectrum over trials made flat, or blocks would match whatever drift has their period.

    The spectrum is taken to fall with frequency. A peak, which the conditions may have caused, is thus mostly kept.
    """
    spectrum = dct(basis, axis=0, norm="ortho")
    power = np.sum(spectrum**2, axis=1)
    edges = [lowest]
    while edges[-1] < len(power):
        end = min(len(power), max(edges[-1] + 2, round(edges[-1] * _BAND_RATIO)))
        while len(edges) > 1 and power[edges[-1] : end].mean() > power[edges[-2] : edges[-1]].mean():
            edges.pop()
        edges.append(end)
    for start, end in pairwise(edges):
        spectrum[start:end] /= np.sqrt(power[start:end].mean() + 1e-12)
    return idct(spectrum, axis=0, norm="ortho")


def _squared_sums(members: csr_matrix, basis: np.ndarray) -> np.ndarray:
    width = max(1, _MOST_CELLS // members.shape[0])
    parts = (members @ basis[:, start : start + width] for start in range(0, basis.shape[1], width))
    return np.sum([np.einsum("ij,ij->i", part, part) for part in parts], axis=0)
