"""The linear dynamics: their Gibbs update (appendix A.3 of the paper), and draws of new paths from the prior."""

import numpy as np

from .kernels.autoregression import centre, draw_dynamics, draw_paths
from .state import Cluster, Data


def update_dynamics(data: Data, cluster: Cluster, stream: np.ndarray) -> None:
    """Draw each path's intercept, slope and step variance from their conjugate conditional."""
    draw_dynamics(cluster.paths, data.restarts, data.dynamics_prior, stream, cluster.dynamics)


def draw_from_prior(data: Data, n_paths: int, stream: np.ndarray) -> Cluster:
    """Dynamics from their prior, and centred paths that follow them."""
    dynamics = np.empty((n_paths, 3))
    draw_dynamics(np.zeros((n_paths, 1)), data.restarts[:1], data.dynamics_prior, stream, dynamics)
    paths = draw_paths(dynamics, data.restarts, stream)
    centre(paths, data.time_weights, np.empty(0, np.int64), np.empty((0, 0)))
    return Cluster(paths, dynamics)
