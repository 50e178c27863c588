"""Sets of units fitted to one sample of the time, each once."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.settings import Priors
from ...core.tuning import FACTOR_COST, POPULATION_COST, SIZE_DISCOUNT
from ..collapsed.kernels.lanes import WIDTH
from .evidence import fit_set
from .posterior import alone, screen

Members = frozenset[int]


class Moments(NamedTuple):
    """All that a search knows of the counts, in single precision."""

    covariance: np.ndarray  # (unit, unit, band)
    floor: np.ndarray  # (unit, band) the least private variance
    sizes: np.ndarray  # (band,) the independent samples in each

    @property
    def variance(self) -> np.ndarray:
        """(unit, band), and no less than the floor."""
        return np.maximum(np.einsum("iib->ib", self.covariance), self.floor)

    def links(self) -> np.ndarray:
        """(unit, unit) roughly the evidence that two units are linked at all."""
        weights, links = np.sqrt(self.sizes) / self.variance, np.empty(self.covariance.shape[:2], np.float32)
        for start in range(0, len(links), 100):  # to bound the memory
            own = slice(start, start + 100)
            squares = self.covariance[own] ** 2 * weights[own, None] * weights
            links[own] = np.maximum(squares - 1, 0, out=squares) @ np.full(WIDTH, 0.5, np.float32)
        np.fill_diagonal(links, 0.0)
        return links


@dataclass(eq=False)
class Fitted:
    """A set of units as one population."""

    members: Members
    units: np.ndarray  # the same, ascending
    whole: float = 0.0  # the log evidence, relative to every member being alone
    weight: float = 0.0  # the members, each counted by its links relative to those of the average unit
    evidence: float = 0.0  # ``whole``, less the discount for size
    loadings: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (member, trajectory)
    state: np.ndarray = field(default_factory=lambda: np.empty((0, WIDTH), np.float32))  # see ``fit_set``
    gains: np.ndarray | None = None  # of all units, once they have been asked for

    def __len__(self) -> int:
        return len(self.members)

    @property
    def n_factors(self) -> int:
        return self.loadings.shape[1] - 1


NOBODY = Fitted(frozenset(), np.empty(0, np.int64))


class Sets:
    """The evidence of any set, under a limit on its factors."""

    def __init__(self, moments: Moments, priors: Priors, most_factors: int) -> None:
        self.moments, self.priors, self.everyone = moments, priors, np.arange(len(moments.floor))
        self.private = np.empty_like(moments.floor)  # of each unit alone
        self.alone = alone(*moments, self.private)
        self._fits: dict[Members, Fitted] = {}
        self._log_prior = np.empty(0)
        self.limit(most_factors)

    def limit(self, most_factors: int) -> None:
        """Raise the limit, and forget the fits that it had held back."""
        log_prior, before = self.priors.log_n_factors(0)[: most_factors + 1], len(self._log_prior)
        self._log_prior = log_prior - log_prior[0] - POPULATION_COST - FACTOR_COST * np.arange(len(log_prior))
        if len(log_prior) != before:
            self._fits = {members: fit for members, fit in self._fits.items() if fit.n_factors < before - 1}

    def fit(self, members: Members, near: Fitted = NOBODY) -> Fitted:
        """A set's fit, begun from that of a similar one."""
        if (fit := self._fits.get(members)) is None:
            fit = self._fits[members] = Fitted(members, units := np.array(sorted(members), np.int64))
            if len(members) > 1:
                near = near if len(near.members & members) > 1 else NOBODY
                value, fit.loadings, fit.state = fit_set(
                    *self.moments, self._log_prior, units, near.units, near.loadings, near.state
                )
                fit.whole = float(value - self.alone[units].sum())
                fit.weight = float(self._weights[units].sum())
                fit.evidence = fit.whole - SIZE_DISCOUNT * math.log1p(fit.weight) * max(fit.whole, 0.0)
        return fit

    def of(self, labels: np.ndarray, most: float = np.inf) -> list[Fitted]:
        """The clusters of a partition that have from two members up to ``most``."""
        sizes = np.bincount(labels)
        clusters = (np.flatnonzero(labels == label) for label in np.flatnonzero((sizes > 1) & (sizes <= most)))
        return [self.fit(frozenset(units.tolist())) for units in clusters]

    def gains(self, fit: Fitted, units: np.ndarray) -> np.ndarray:
        """What each unit gains over being alone from a set's trajectories, as the other members give them."""
        if fit.gains is not None:
            return fit.gains[units]
        gains = screen(*self.moments, fit.units, fit.loadings, fit.state, units) - self.alone[units]
        gains *= 1 - SIZE_DISCOUNT * math.log1p(fit.weight)
        gains -= SIZE_DISCOUNT * max(fit.whole, 0.0) / (1 + fit.weight) * self._weights[units]
        fit.gains = gains if units is self.everyone else None
        return gains

    @cached_property
    def _weights(self) -> np.ndarray:
        """(unit,) each one's links over the average, so that a faint member adds little to a population's size."""
        links = self.pairs.sum(axis=1, dtype=float)
        return links / (links.mean() + 1e-12)

    @cached_property
    def pairs(self) -> np.ndarray:
        return self.moments.links()
