"""The evidence of a partition as a quadratic function of an addition to the log rates."""

from typing import NamedTuple

import numpy as np

from ...cores import in_parallel
from ..folding import unfold
from ..model import Fitted, Smoother

_ROUNDS = 3  # on the trajectories; with fewer, the slopes still carry the error of the units' own sites


class Block(NamedTuple):
    """One cluster. Its trajectories have unit prior variance, and the baseline is the first."""

    members: np.ndarray
    loadings: np.ndarray  # (member, trajectory)
    log_timescale: np.ndarray  # (trajectory,)
    means: np.ndarray  # (trajectory, time)


class Linearised(NamedTuple):
    """Slopes with the trajectories integrated out, and curvatures with the trajectories held."""

    blocks: list[Block]
    slope: np.ndarray  # (unit, time)
    curvature: np.ndarray  # (unit, time)

    @property
    def mean_curvature(self) -> np.ndarray:
        """(unit,) over time."""
        return self.curvature.mean(axis=1, dtype=float) + 1e-9

    def own_log_rates(self) -> np.ndarray:
        """(unit, time) what each unit has from its cluster's trajectories."""
        rates = np.empty_like(self.slope)
        for block in self.blocks:
            rates[block.members] = block.loadings @ block.means
        return rates


def linearise(model: Smoother, fits: list[Fitted]) -> Linearised:
    """Expand the evidence of these clusters, which hold every unit, around the model's background."""
    n_bins = int(model.data.n_bins)
    slope, curvature = np.empty((2, model.n_units, n_bins), np.float32)

    def block(fit: Fitted) -> Block:
        weights, trajectories = fit.parameters.weights, model.trajectories(fit, _ROUNDS)
        means = unfold(trajectories.moments[:-1, : fit.n_factors + 1].swapaxes(0, 1), n_bins)
        linear, own_curvature = unfold(np.moveaxis(trajectories.sites, 2, 0), n_bins)
        slope[fit.members] = linear - own_curvature * (weights[:, :1] + weights[:, 1:] @ means)
        curvature[fit.members] = own_curvature
        return Block(fit.members, weights[:, 1:], fit.parameters.log_timescale, means)

    return Linearised(in_parallel(block, fits), slope, curvature)
