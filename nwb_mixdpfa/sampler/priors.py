"""The priors over partitions: the paper's (its section 2.2) for populations, and a sparse one for assemblies."""

import math

import numpy as np
from scipy.special import gammaln, logsumexp

from ..core.settings import Priors


def sparse_log_sizes(n_units: int) -> np.ndarray:
    """The log prior of an assembly of each size, where being alone is free: what it takes to name its members.

    Beyond half of the units that cost would fall again, and draw in units that follow nothing. It stays level instead.
    """
    sizes = np.arange(n_units + 1)
    log_sizes = np.minimum.accumulate(gammaln(sizes + 1) + gammaln(n_units - sizes + 1) - gammaln(n_units + 1))
    return np.where(sizes > 1, log_sizes, 0.0)


class PartitionPrior:
    """The mixture of finite mixtures (Miller and Harrison 2018) as a prior over partitions of n units.

    A partition into t clusters has log probability ``log_v[t] + sum(log_size[size] for each cluster)``.
    """

    def __init__(self, n_units: int, priors: Priors) -> None:
        self.gamma = gamma = priors.gamma
        self.log_size = gammaln(np.arange(n_units + 1) + gamma) - gammaln(gamma)
        # The geometric tail of the series for V_n(t) outweighs its polynomial part long before this many terms.
        k = np.arange(1, int((2 * n_units + 200) / priors.nu) + 1)
        log_factorial = gammaln(np.arange(len(k) + 1) + 1.0)
        terms = log_factorial[k] - gammaln(gamma * k + n_units) + gammaln(gamma * k)
        terms += math.log(priors.nu) + (k - 1) * math.log1p(-priors.nu)
        self.log_v = np.zeros(n_units + 2)  # the entry for no clusters only ever cancels
        for t in range(1, n_units + 2):
            self.log_v[t] = logsumexp(terms[t - 1 :] - log_factorial[: len(k) - t + 1])

    def log_probability(self, sizes: np.ndarray | list[int]) -> float:
        """Log probability of one partition, from the sizes of its clusters."""
        return float(self.log_v[len(sizes)] + self.log_size[sizes].sum())
