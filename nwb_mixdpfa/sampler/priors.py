"""The prior over partitions (section 2.2 of the paper)."""

import math

import numpy as np
from scipy.special import gammaln, logsumexp

from ..core.settings import Priors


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
