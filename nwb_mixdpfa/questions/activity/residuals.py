"""What is left of some activity without its drift and its mean response over trials."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri
from scipy.stats import rankdata

from ...core.errors import InputError
from ...core.selection import suggest
from ...fitting.covariates import FEWEST_TRIALS
from ...fitting.job import segment_starts
from ..trust.controls import trials_of
from .members import time_coordinates

_DRIFT_COSINES = 4  # more would take slow populations away, and fewer would leave drift in
_RESPONSE_COSINES = 3  # the same for changes in the trial's response over the session
_VALUES_PER_COSINE = 10


class Timeline:
    """Where each bin lies: in which segment, and at which place in a trial of which condition."""

    def __init__(self, counts: xr.DataArray, by: str | None = None) -> None:
        self.starts = segment_starts(counts)
        bins = np.arange(len(self.starts))
        self.segment, self.place = trials_of(counts)
        keys = self.place if by is None else self.place + (self.place.max() + 1) * _conditions(counts, by)
        order = np.argsort(keys, kind="stable")
        _, first, sizes = np.unique(keys[order], return_index=True, return_counts=True)
        # Bins that are alike but for their trial, as a (group, trial) array for each number of trials.
        self.groups = [
            order[first[sizes == size, None] + np.arange(size)] for size in np.unique(sizes) if size >= FEWEST_TRIALS
        ]
        self._clock = (bins + 0.5) / len(bins)

    @property
    def freedom(self) -> float:
        """The share of the bins' degrees of freedom that ``detrend`` leaves."""
        used = sum(len(group) * self._n_waves(group.shape[1], _RESPONSE_COSINES) for group in self.groups)
        return 1.0 - used / len(self.starts)

    def detrend(self, values: np.ndarray) -> np.ndarray:
        """(row, time) less its slowest changes, and less its mean response, which may change slowly. NaN gives 0."""
        seen = np.isfinite(values)
        left = np.where(seen, values, 0.0).astype(float, copy=False)
        for bins in [np.arange(len(self.starts))[None], *self.groups]:
            most = _DRIFT_COSINES if bins.shape[1] == len(self.starts) else _RESPONSE_COSINES
            waves = np.cos(np.pi * self._clock[bins][..., None] * np.arange(self._n_waves(bins.shape[1], most)))
            left[:, bins] = _regress_out(left[:, bins], seen[:, bins], waves)
        return left

    def smooth(self, values: np.ndarray, width: float) -> np.ndarray:
        """(row, time) averaged under a Gaussian of ``width`` bins, which does not reach into other segments."""
        places = np.arange(len(self.starts)) + self.segment * int(3 * width + 1)
        apart = np.zeros((len(values) + 1, places[-1] + 1))
        apart[:-1, places], apart[-1, places] = values, 1.0
        smoothed = gaussian_filter1d(apart, width, mode="constant", truncate=3)[:, places]
        return smoothed[:-1] / smoothed[-1]

    @staticmethod
    def _n_waves(n_values: int, most: int) -> int:
        return 1 + min(most, n_values // _VALUES_PER_COSINE)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each row with a normal distribution in place of its own, so that no rare event outweighs the rest."""
    return ndtri((rankdata(values, axis=-1) - 0.5) / values.shape[-1])


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values corrected for their number, by Holm's method."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return corrected.clip(max=1.0)


def trial_column(counts: xr.DataArray, name: str) -> np.ndarray:
    """A coordinate of the counts that has a value for each bin."""
    columns = time_coordinates(counts)
    if not isinstance(name, str) or name not in columns:
        others = [column for column in columns if column not in ("time", "segment")]
        advice = suggest(name, others) if others else "Bin the recording by trials, which keeps the trials' columns."
        raise InputError(f"The counts have no trial column {name!r}. {advice}")
    return columns[name].values


def _conditions(counts: xr.DataArray, by: str) -> np.ndarray:
    codes = pd.factorize(trial_column(counts, by))[0] + 1
    n_trials = np.bincount(codes[segment_starts(counts)])
    if n_trials[n_trials >= FEWEST_TRIALS].sum() < n_trials.sum() / 2:
        raise InputError(
            f"Most values of {by!r} occur in fewer than {FEWEST_TRIALS} trials, so it is no condition. Choose a column "
            "with a few values, or leave it out."
        )
    return codes


def _regress_out(values: np.ndarray, seen: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Residuals of (row, group, bin) on (group, bin, wave), where ``seen``."""
    values, seen = values.swapaxes(0, 1), seen.swapaxes(0, 1)
    n_groups, n_bins, n_waves = waves.shape
    products = (waves[..., :, None] * waves[..., None, :]).reshape(n_groups, n_bins, -1)
    normal = (seen @ products).reshape(n_groups, -1, n_waves, n_waves) + 1e-8 * np.eye(n_waves)
    weights = np.linalg.solve(normal, (values @ waves)[..., None])[..., 0]
    return ((values - weights @ waves.swapaxes(1, 2)) * seen).swapaxes(0, 1)
