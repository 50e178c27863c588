"""What the updates read, and what they change."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...core.settings import Priors
from ..interface import Observations

_SMOOTHING_BINS = 4.0


class Data(NamedTuple):
    """The counts, and all that follows from them and the priors alone."""

    counts: np.ndarray  # (unit, time) float32; NaN where not observed
    restarts: np.ndarray  # (time,)
    local_rates: np.ndarray  # (unit, time) float32; smoothed counts, positive everywhere
    mean_counts: np.ndarray  # (unit,)
    time_weights: np.ndarray  # (time,) equal in the bins where any unit is observed, 0 elsewhere; they sum to 1
    priors: Priors
    dynamics_prior: np.ndarray  # as the autoregression kernels take it
    log_n_factors: np.ndarray  # the log prior of 0, 1, … factors
    overshoot: bool  # whether birth and death apply the event that ends them


@dataclass(eq=False)
class Cluster:
    """One cluster's parameters (θ). Row 0 is the baseline (μ), and each further row is a factor (x)."""

    paths: np.ndarray  # (1 + factors, time)
    dynamics: np.ndarray  # (1 + factors, 3) intercept, slope and step variance

    @property
    def n_factors(self) -> int:
        return len(self.paths) - 1


def prepare(observations: Observations, priors: Priors, overshoot: bool = False) -> Data:
    """Work out once what every chain needs."""
    counts = np.require(observations.counts, np.float32, ["C", "W"])
    seen = ~np.isnan(counts)
    filled = np.where(seen, counts, np.float32(0))
    mean_counts = (filled.sum(axis=1, dtype=float) + 0.5) / (seen.sum(axis=1) + 0.5)
    # A little of the unit's mean keeps the rate positive in silences and defined in gaps.
    local_rates = gaussian_filter1d(filled, _SMOOTHING_BINS) + 0.1 * mean_counts[:, None].astype(np.float32)
    local_rates /= gaussian_filter1d(seen.astype(np.float32), _SMOOTHING_BINS) + 0.1
    watched = seen.any(axis=0) | ~seen.any()
    dynamics_prior = [priors.dynamics_intercept, priors.dynamics_slope, priors.dynamics_dof, priors.dynamics_variance]
    restarts = np.array(observations.restarts, dtype=bool)
    weights = watched / watched.sum()
    return Data(
        counts,
        restarts,
        local_rates,
        mean_counts,
        weights,
        priors,
        np.array(dynamics_prior),
        priors.log_n_factors(1),
        overshoot,
    )


def rough_baseline(data: Data, members: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A baseline read straight from the members' smoothed counts."""
    return np.log(data.local_rates[members].sum(axis=0, dtype=float) / np.exp(offsets[members]).sum())
