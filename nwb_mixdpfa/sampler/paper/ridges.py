"""Moves along the directions in which the likelihood is flat, where the paper's alternating updates only creep.

Each leaves every rate and the posterior unchanged (they are group moves in the sense of Liu and Sabatti 2000).
"""

import numpy as np

from .kernels.ridges import rescale, shear
from .state import Cluster, Data


def update_ridges(
    data: Data, cluster: Cluster, members: np.ndarray, coefficients: np.ndarray, stream: np.ndarray
) -> None:
    """Trade each factor between the baseline and the mean loading, then its size against the size of its loadings."""
    shear(cluster.paths, cluster.dynamics, data.restarts, members, coefficients, stream)
    rescale(cluster.paths, cluster.dynamics, data.restarts, data.dynamics_prior, members, coefficients, stream)
