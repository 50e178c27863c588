"""One cluster's posterior given its members, in terms that do not depend on the sign, order or number of factors."""

import math

import numpy as np

from ..interface import ClusterPosterior
from ..priors import PartitionPrior
from .chain import PaperChain
from .kernels.stream import new_stream
from .state import Data


def describe_cluster(data: Data, warmup: int, draws: int, rng: np.random.Generator) -> ClusterPosterior:
    """Run a chain in which the units of ``data`` are one cluster, and summarise it.

    The factors and loadings are the leading singular vectors of the posterior mean of loadings × factors. There are as
    many as the commonest number of factors, and no more than there are members.
    """
    n_units, n_bins = data.counts.shape
    chain = PaperChain(data, PartitionPrior(n_units, data.priors), None, np.zeros(n_units, int), warmup, rng)
    for _ in range(warmup):
        chain.step()

    baselines = np.empty((draws, n_bins), np.float32)
    offsets, modulation = np.zeros(n_units), np.zeros((n_units, n_bins))
    visits = np.zeros(data.priors.max_factors + 1, int)
    for draw in range(draws):
        stream = new_stream(rng)
        chain.update_parameters(stream)
        (cluster,) = chain.partition.clusters
        baselines[draw] = cluster.paths[0]
        offsets += chain.coefficients[:, 0] / draws
        modulation += np.einsum("ik,kt->it", chain.coefficients[:, 1 : len(cluster.paths)] / draws, cluster.paths[1:])
        visits[cluster.n_factors] += 1
        chain.update_structure(stream)

    # The chain centres over the observed bins, and the summary over all of them.
    baseline = baselines.mean(axis=0, dtype=float)
    level, levels = baseline.mean(), modulation.mean(axis=1)
    low, high = highest_density_band(baselines, 0.95)
    factors, loadings = principal_factors(modulation - levels[:, None], int(visits.argmax()))
    return ClusterPosterior(
        baseline - level, low - level, high - level, factors, offsets + level + levels, loadings, np.zeros(n_units)
    )


def highest_density_band(draws: np.ndarray, mass: float) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the shortest interval that holds this share of the draws."""
    ordered = np.sort(draws, axis=0)
    span = min(math.ceil(mass * len(draws)), len(draws) - 1)
    start = (ordered[span:] - ordered[: len(draws) - span]).argmin(axis=0)
    columns = np.arange(draws.shape[1])
    return ordered[start, columns].astype(float), ordered[start + span, columns].astype(float)


def principal_factors(modulation: np.ndarray, n_factors: int) -> tuple[np.ndarray, np.ndarray]:
    """(time, factor) factors and (unit, factor) loadings, whose mean square is 1 and whose largest is positive."""
    left, strengths, right = np.linalg.svd(modulation, full_matrices=False)
    left, strengths, right = left[:, :n_factors], strengths[:n_factors], right[:n_factors]
    scales = math.sqrt(len(left)) * np.sign(left[np.abs(left).argmax(axis=0), np.arange(left.shape[1])])
    return right.T * strengths / scales, left * scales
