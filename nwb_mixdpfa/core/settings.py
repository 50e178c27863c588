"""The options of a fit, each declared once. The checks, the flags, the record and refits all follow from here.

``--help`` reads this module, so it imports no large library.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from .errors import InputError

if TYPE_CHECKING:
    import numpy as np


class Option(NamedTuple):
    """What is known of an option besides its name and type."""

    default: Any  # as ``fit`` takes it; None leaves the value to the other options
    help: str | None  # None for one that has no flag
    values: tuple[str, ...] | range | type[bool] | None = None  # None for one with a check of its own
    role: Literal["model", "background", "run"] = "model"  # fits that differ only in "run" can be compared
    earlier: Any = None  # what a fit that was stored without it had
    flag: Mapping[str, Any] = {}  # further arguments of ``add_argument``, and the flag's ``name`` if that differs


def _option(*arguments: Any, **keywords: Any) -> Any:
    option = Option(*arguments, **keywords)
    return field(default=option.default, metadata={"option": option})


def number_or_auto(text: str) -> int | str:
    """Read a flag's value. argparse names this function when it refuses one."""
    return text if text == "auto" else int(text)


def options_of(kind: type) -> dict[str, Option]:
    """The options of ``Settings`` or ``Priors``, by name."""
    return {entry.name: entry.metadata["option"] for entry in fields(kind)}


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

    nu: float = _option(0.2, "the number of populations is geometric with this parameter; smaller expects more")
    gamma: float = _option(1.0, "Dirichlet concentration of the populations' sizes")
    alpha: float = _option(2.0, "Poisson mean of a cluster's number of factors")
    max_factors: int = _option(20, "most factors in one cluster")
    dynamics_dof: float = _option(1.0, "degrees of freedom of the step variance's prior; --method paper")
    dynamics_variance: float = _option(0.01, "scale of the step variance's prior; --method paper")
    dynamics_intercept: float = _option(0.0, "prior mean of the AR(1) intercept; --method paper")
    dynamics_slope: float = _option(1.0, "prior mean of the AR(1) slope; --method paper")

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"The prior setting {entry.name} is {value!r}. Give a finite number.")
        if not 0.001 <= self.nu < 1:
            raise InputError(f"nu is {self.nu}. Give a probability of at least 0.001 and below 1, such as 0.2.")
        for name in ("gamma", "alpha", "dynamics_dof", "dynamics_variance"):
            if getattr(self, name) <= 0:
                raise InputError(f"{name} is {getattr(self, name)}. Give a number above 0.")
        if self.max_factors not in range(1, 51):
            raise InputError(f"max_factors is {self.max_factors}. Give a whole number from 1 to 50.")
        for entry in fields(self):  # NumPy scalars would not survive being stored as JSON
            kind = int if entry.name == "max_factors" else float
            object.__setattr__(self, entry.name, kind(getattr(self, entry.name)))

    def log_n_factors(self, fewest: int) -> "np.ndarray":
        """Log prior of p = 0 … max_factors, with no mass below ``fewest``."""
        import numpy as np
        from scipy.special import gammaln, logsumexp

        p = np.arange(self.max_factors + 1)
        log_mass = np.where(p >= fewest, p * math.log(self.alpha) - gammaln(p + 1), -np.inf)
        return log_mass - logsumexp(log_mass)


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides a fit's result. ``fit`` documents each, and ``prepare`` resolves them."""

    method: str = _option("collapsed", "the sampler", ("collapsed", "paper"))
    resolution: str = _option(
        "coarse",
        "coarse finds populations and the assemblies too; fine fits the assemblies alone, far sooner",
        ("coarse", "fine"),
        earlier="coarse",
    )
    noise: str = _option(
        None,
        "distribution of the counts (default: negative_binomial; --method paper is always poisson)",
        ("negative_binomial", "poisson"),
    )
    chains: int = _option(4, "chains, each with its own random start", range(1, 257), "run")
    draws: int = _option(None, "kept iterations per chain (default: the method's)", range(1, 10**9 + 1), "run")
    warmup: int = _option(None, "discarded iterations per chain, for --method paper", range(10**9 + 1), "run")
    seed: int = _option(0, "the same seed gives the same result", range(2**63), "run")
    priors: Priors = _option(None, None)
    common_gain: bool = _option(
        None,
        "allow only one shared signal, which raises or lowers all units; or none, as --shared 0 does",
        bool,
        "background",
    )
    shared: int | Literal["auto"] | None = _option(  # once resolved, None allows one signal, of one sign
        None,
        "signals on which all units load (default: auto, which infers it; 0 at the fine resolution)",
        role="background",
        flag={"metavar": "N", "type": number_or_auto},
    )
    drift: bool = _option(
        None,
        "let each unit change slowly on its own, where the counts support that (default: on)",
        bool,
        "background",
        earlier=False,
    )
    overshoot: bool = _option(
        False,
        "with --method paper, update the number of factors as the paper prints it, which inflates that number",
        bool,
        earlier=False,
        flag={"action": "store_true"},
    )
    covariates: list[str] | None = _option(  # once resolved, their names
        None,
        "take out a time series of the recording, or trial_average for each unit's mean response; repeatable",
        role="background",
        flag={"name": "covariate", "action": "append", "metavar": "SERIES"},
    )
    init: str | list[int] | None = _option(
        None, "where chains start (default: different places)", role="run", flag={"choices": ("one", "singletons")}
    )
    labels: list[int] | None = _option(None, None, role="run")


OPTIONS = options_of(Settings)


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every option, from the settings of a fit that may have been stored before some of them existed."""
    settings = {name: stored.get(name, option.earlier) for name, option in OPTIONS.items()}
    if "shared" not in stored and not settings["common_gain"]:
        settings["shared"] = 0
    return settings
