"""The update of a cluster's baseline and factors: Algorithm 1 of the paper, and the projection that follows it."""

import math

import numpy as np

from .kernels import augmentation, autoregression
from .kernels.ffbs import PathGaussian, sample_path
from .kernels.stream import normals, uniform
from .state import Cluster, Data

BLOCK_BINS = 250
TARGET_ACCEPTANCE = 0.45


def update_trajectories(
    data: Data,
    cluster: Cluster,
    members: np.ndarray,
    coefficients: np.ndarray,
    tuning: float,
    stream: np.ndarray,
    block: int = BLOCK_BINS,
) -> float:
    """Propose new paths under a negative binomial and correct them to the Poisson. Returns the acceptance rate.

    The log acceptance ratio scatters as the root of the degrees of freedom in a block, over r per expected count. So r
    is set in proportion to both, and one ``tuning`` serves every cluster, those born after warm-up included.
    """
    paths = cluster.paths
    freedom = augmentation.freedom(data.mean_counts, members, coefficients, cluster.dynamics)
    stiffness = tuning * math.sqrt(1 + freedom * min(block, paths.shape[1]))
    likelihood = (data.counts, data.local_rates, stiffness, members, coefficients, paths)

    gaussian = PathGaussian(*autoregression.information_form(cluster.dynamics, data.restarts))
    augmentation.add_pseudo_observations(*likelihood, stream, gaussian.precision, gaussian.linear)
    first = int(uniform(stream) * block)
    augmentation.pin(paths, first, block, gaussian.coupling, gaussian.linear)
    proposal = sample_path(gaussian, normals(paths.size, stream).reshape(paths.shape))
    ratios = augmentation.log_ratios(*likelihood, proposal)
    return augmentation.accept_blocks(ratios, proposal, first, block, stream, paths)


def retune(tuning: float, acceptance: float, iteration: int) -> float:
    """One Robbins-Monro step of warm-up: a larger r is nearer the Poisson, and is accepted more often."""
    return min(max(tuning * math.exp((TARGET_ACCEPTANCE - acceptance) * 2 / (iteration + 4) ** 0.6), 0.05), 100.0)


def project(data: Data, cluster: Cluster, members: np.ndarray, coefficients: np.ndarray) -> None:
    """Make every path sum to zero. The offsets take up the difference, so that no rate changes."""
    autoregression.centre(cluster.paths, data.time_weights, members, coefficients)
