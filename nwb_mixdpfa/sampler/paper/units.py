"""The update of each unit's offset (δ) and loadings (c): appendix A.2 of the paper."""

import numpy as np

from .kernels.regression import hamiltonian_step, laplace_draw
from .state import Cluster, Data


def update_units(
    data: Data, cluster: Cluster, members: np.ndarray, coefficients: np.ndarray, stream: np.ndarray
) -> float:
    """One step of Hamiltonian Monte Carlo for each member. Returns the acceptance rate."""
    return hamiltonian_step(data.counts, members, cluster.paths, coefficients, stream) / len(members)


def reseat_units(data: Data, cluster: Cluster, units: np.ndarray, coefficients: np.ndarray, stream: np.ndarray) -> None:
    """Give coefficients to units whose cluster or factors have just changed.

    Those moves integrate the loadings out, so the old ones mean nothing. They are drawn afresh before the next update
    of the trajectories conditions on them.
    """
    coefficients[units, 1:] = 0.0
    laplace_draw(data.counts, units, cluster.paths, coefficients, stream)
