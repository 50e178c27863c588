"""Factor analysis as a rival in predicting hidden units: factors of the roots of counts, and a Poisson read-out."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.linalg import eigh

from ...core.counts import timeline_of
from .read_out import read_out

_DIMENSIONS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36)
_TIME_FOLDS = 4
_PATIENCE = 2  # dimensions that are tried beyond the best
_ROUNDS = 10  # between the loadings and the private variances
_SPREAD = 0.15  # of the read-out's weights; about the best for it on real recordings
_LEAST_PRIVATE = 0.05  # of a unit's variance


def predict_by_factors(fitted: xr.DataArray, counts: np.ndarray, folds: np.ndarray) -> tuple[np.ndarray, int]:
    """(unit, time) expected counts, each fold's from the other folds' units. And the dimension that was chosen."""
    timeline = timeline_of(fitted)
    known, blocks = fitted.values[:, timeline.observed], timeline.blocks(4 * _TIME_FOLDS)[timeline.observed]
    roots = np.sqrt(np.ma.masked_invalid(known) + 0.25)
    centre, scale = roots.mean(axis=1).filled(0)[:, None], roots.std(axis=1).filled(0)[:, None]
    old, new = (
        np.nan_to_num((np.sqrt(own + 0.25) - centre) / np.where(scale > 0, scale, np.inf)) for own in (known, counts)
    )
    dimension = _dimension(old, blocks % _TIME_FOLDS, folds)
    expected = np.empty(counts.shape)
    for hidden, _, readout in _readouts(old @ old.T / old.shape[1], dimension, folds):
        before, after = (readout @ own[~hidden] for own in (old, new))
        expected[hidden] = [read_out(own, before, after, _SPREAD) for own in known[hidden]]
    return expected, dimension


def _dimension(values: np.ndarray, turns: np.ndarray, folds: np.ndarray) -> int:
    """That which predicts hidden units best in held-out time."""
    parts = [
        (values[:, turns == turn] @ values[:, turns == turn].T, np.sum(turns != turn)) for turn in np.unique(turns)
    ]
    whole = values @ values.T
    errors: list[float] = []
    for dimension in _DIMENSIONS:
        if errors and (dimension > len(values) / 2 or len(errors) - np.argmin(errors) > _PATIENCE):
            break
        errors.append(0.0)
        for part, n_bins in parts:
            for hidden, loadings, readout in _readouts((whole - part) / max(n_bins, 1), dimension, folds):
                across, among = readout @ part[~hidden][:, hidden], readout @ part[~hidden][:, ~hidden] @ readout.T
                errors[-1] += np.sum(loadings * (loadings @ among - 2 * across.T))
    return _DIMENSIONS[int(np.argmin(errors))]


def _readouts(covariance: np.ndarray, dimension: int, folds: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For each fold: its units, their loadings, and the (factor, other unit) weights that give the factors' means."""
    n_units, private = len(covariance), np.ones(len(covariance))
    for _ in range(_ROUNDS):
        root = np.sqrt(private)[:, None]
        sizes, directions = eigh(covariance / (root * root.T), subset_by_index=(n_units - dimension, n_units - 1))
        loadings = root * directions * np.sqrt((sizes - 1).clip(min=0))
        private = (covariance.diagonal() - (loadings**2).sum(axis=1)).clip(min=_LEAST_PRIVATE)
    for fold in np.unique(folds):
        shown = folds != fold
        filters = loadings[shown].T / private[shown]
        yield ~shown, loadings[~shown], np.linalg.solve(filters @ loadings[shown] + np.eye(dimension), filters)
