"""What is left of some activity without its drift and its mean response over trials."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri
from scipy.stats import rankdata

from ...core.counts import time_coordinates, timeline_of
from ...core.errors import InputError
from ...core.selection import suggest
from ...core.timeline import DRIFT_COSINES, TRIALS_TO_AVERAGE, Timeline

_RESPONSE_COSINES = 3  # of the drift basis, by which the trial's response may change over the session
_VALUES_PER_COSINE = 10


class Trends:
    """Drift, and the mean response at each place in a trial of each condition."""

    def __init__(self, counts: xr.DataArray, by: str | None = None) -> None:
        self.timeline = timeline = timeline_of(counts)
        keys = timeline.place if by is None else timeline.place + timeline.n_places * _conditions(counts, by, timeline)
        order = np.argsort(keys, kind="stable")
        _, first, sizes = np.unique(keys[order], return_index=True, return_counts=True)
        # Bins that are alike but for their trial, as a (group, trial) array for each number of trials.
        self.groups = [
            order[first[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes >= TRIALS_TO_AVERAGE])
        ]
        self._basis = np.vstack([np.ones(len(timeline)), timeline.drift_basis()]).T

    @property
    def freedom(self) -> float:
        """The share of the bins' degrees of freedom that ``detrend`` leaves."""
        used = sum(len(group) * self._n_waves(group.shape[1], _RESPONSE_COSINES) for group in self.groups)
        return 1.0 - used / len(self.timeline)

    def detrend(self, values: np.ndarray) -> np.ndarray:
        """(row, time) less its slowest changes, and less its mean response, which may change slowly. NaN gives 0."""
        seen = np.isfinite(values)
        left = np.where(seen, values, 0.0).astype(float, copy=False)
        for bins in [np.arange(len(self.timeline))[None], *self.groups]:
            most = DRIFT_COSINES if bins.shape[1] == len(self.timeline) else _RESPONSE_COSINES
            waves = self._basis[bins, : self._n_waves(bins.shape[1], most)]
            left[:, bins] = _regress_out(left[:, bins], seen[:, bins], waves)
        return left

    @staticmethod
    def _n_waves(n_values: int, most: int) -> int:
        return 1 + min(most, n_values // _VALUES_PER_COSINE)


def smooth(values: np.ndarray, timeline: Timeline, width: float) -> np.ndarray:
    """(row, time) averaged under a Gaussian of ``width`` bins, which does not reach into other segments."""
    places = np.arange(len(timeline)) + timeline.segment * int(3 * width + 1)
    apart = np.zeros((len(values) + 1, places[-1] + 1))
    apart[:-1, places], apart[-1, places] = values, 1.0
    smoothed = gaussian_filter1d(apart, width, mode="constant", truncate=3)[:, places]
    return smoothed[:-1] / smoothed[-1]


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each row with a normal distribution in place of its own, so that no rare event outweighs the rest."""
    return ndtri((rankdata(values, axis=-1) - 0.5) / values.shape[-1])


def trial_column(counts: xr.DataArray, name: str) -> np.ndarray:
    """A coordinate of the counts that has a value for each bin."""
    columns = time_coordinates(counts)
    if not isinstance(name, str) or name not in columns:
        others = [column for column in columns if column not in ("time", "segment")]
        advice = suggest(name, others) if others else "Bin the recording by trials, which keeps the trials' columns."
        raise InputError(f"The counts have no trial column {name!r}. {advice}")
    return columns[name].values


def _conditions(counts: xr.DataArray, by: str, timeline: Timeline) -> np.ndarray:
    codes = pd.factorize(trial_column(counts, by))[0] + 1
    n_trials = np.bincount(codes[timeline.starts])
    if n_trials[n_trials >= TRIALS_TO_AVERAGE].sum() < n_trials.sum() / 2:
        raise InputError(
            f"Most values of {by!r} occur in fewer than {TRIALS_TO_AVERAGE} trials, so it is no condition. Choose a "
            "column with a few values, or leave it out."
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
