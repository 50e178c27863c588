"""The model's priors (section 2.2 of the paper), and the prior over partitions that follows from them."""

import math
from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
from scipy.special import gammaln, logsumexp

from ..core.errors import InputError


@dataclass(frozen=True)
class Priors:
    """Prior settings. The defaults are the paper's.

    Priors matter most where the counts say little, and ``compare_epochs`` judges a change only between fits with the
    same priors.

    Attributes:
        nu: ν. The number of populations is Geometric(ν), so a smaller value expects more of them.
        gamma: γ, the Dirichlet concentration of their sizes.
        alpha: α. The number of factors in a cluster is Poisson(α), truncated.
        max_factors: where it is truncated.
        dynamics_dof: ν₀. A trajectory's step variance q is InverseGamma(ν₀/2, ν₀σ₀²/2).
        dynamics_variance: σ₀².
        dynamics_intercept: the prior mean of the AR(1) intercept (τ₀, first entry), whose variance is q.
        dynamics_slope: the prior mean of the AR(1) slope (τ₀, second entry), whose variance is q.

    The four ``dynamics_`` settings belong to ``method="paper"``.

    Examples:
        >>> mx.fit(counts["rest_1"], priors=mx.Priors(nu=0.33), chains=1, draws=6).settings["priors"]["nu"]
        0.33
    """

    nu: float = 0.2
    gamma: float = 1.0
    alpha: float = 2.0
    max_factors: int = 20
    dynamics_dof: float = 1.0
    dynamics_variance: float = 0.01
    dynamics_intercept: float = 0.0
    dynamics_slope: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"The prior setting {field.name} is {value!r}. Give a finite number.")
        if not 0.001 <= self.nu < 1:
            raise InputError(f"nu is {self.nu}. Give a probability of at least 0.001 and below 1, such as 0.2.")
        for name in ("gamma", "alpha", "dynamics_dof", "dynamics_variance"):
            if getattr(self, name) <= 0:
                raise InputError(f"{name} is {getattr(self, name)}. Give a number above 0.")
        if self.max_factors not in range(1, 51):
            raise InputError(f"max_factors is {self.max_factors}. Give a whole number from 1 to 50.")
        for field in fields(self):  # NumPy scalars would not survive being stored as JSON
            kind = int if field.name == "max_factors" else float
            object.__setattr__(self, field.name, kind(getattr(self, field.name)))

    def log_n_factors(self, fewest: int) -> np.ndarray:
        """Log prior of p = 0 … max_factors, with no mass below ``fewest``."""
        p = np.arange(self.max_factors + 1)
        log_mass = np.where(p >= fewest, p * math.log(self.alpha) - gammaln(p + 1), -np.inf)
        return log_mass - logsumexp(log_mass)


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
