"""Fits of single clusters to one recording, under one background. Nothing here depends on what was fitted before."""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...core.settings import Priors
from ..cores import in_parallel
from .kernels.addresses import prepare
from .kernels.evidence import fit_cluster
from .kernels.lanes import MAX_DIMENSION
from .kernels.laplace import LOG_TIMESCALE_MEAN, OFFSET_VARIANCE, Parameters
from .kernels.rates import predict
from .kernels.sites import Folded

MAX_FACTORS = MAX_DIMENSION - 1
POISSON_LOG_DISPERSION = -17.5


class Fitted(NamedTuple):
    """A set of units with its log evidence and the parameters that gave it."""

    score: float
    members: np.ndarray  # ascending
    parameters: Parameters

    @property
    def n_factors(self) -> int:
        return len(self.parameters.spread) - 1


class Trajectories(NamedTuple):
    """The Gaussian posterior that goes with a fitted cluster, in the kernels' layout."""

    information: np.ndarray
    moments: np.ndarray
    sites: np.ndarray
    gauge_factor: np.ndarray


class Smoother:
    """A recording, in which clusters with given parameters have trajectories."""

    def __init__(self, data: Folded) -> None:
        self.data, self.n_units = data, len(data.counts)

    def trajectories(self, fitted: Fitted, rounds: int = 2) -> Trajectories:
        """The posterior of a fitted cluster's trajectories."""
        prepare(fitted.n_factors + 1)
        nobody = np.zeros(len(fitted.members), bool)
        result = fit_cluster(self.data, fitted.members, fitted.parameters, nobody, np.empty(0), rounds, -math.inf)
        return Trajectories(*result[3:])

    def rates(self, fitted: Fitted, trajectories: Trajectories) -> np.ndarray:
        """The members' posterior mean counts, folded."""
        return predict(self.data, fitted.members, fitted.parameters, trajectories.moments)

    def optimised(
        self, members: np.ndarray, start: Parameters, newcomers: np.ndarray | None = None, floor: float = -math.inf
    ) -> Fitted:
        """Fit a set from a start, which is overwritten, with as many factors as that has."""
        prepare(len(start.spread))
        newcomers = np.zeros(len(members), bool) if newcomers is None else newcomers
        score, _, fitted, *_ = fit_cluster(self.data, members, start, newcomers, np.empty(0), 0, floor)
        return Fitted(score, members, Parameters(*fitted))


class Model(Smoother):
    """The recording with every unit fitted alone, which is where all other fits start."""

    def __init__(self, data: Folded, priors: Priors) -> None:
        super().__init__(data._replace(own_sites=data.own_sites.copy()))
        self.priors, self.max_factors = priors, MAX_FACTORS
        log_mass = priors.log_n_factors(0)[:MAX_DIMENSION]
        # n units have no room for more than a baseline and n − 1 factors.
        self._log_prior = [log_mass[:n] - logsumexp(log_mass[:n]) for n in range(1, len(log_mass) + 1)]

        self.singles = in_parallel(self._fit_alone, range(self.n_units))

    def _fit_alone(self, unit: int) -> Fitted:
        """Give a unit's fit, and fill in its own sites."""
        single = self.fit(np.array([unit]), self._guess(unit), np.zeros(1, bool))
        self.data.own_sites[unit] = self.trajectories(single, rounds=6).sites[0]
        single = self.refit(single)  # the first fit started from crude sites
        self.data.own_sites[unit] = self.trajectories(single).sites[0]
        return single

    def under(self, data: Folded) -> "Model":
        """This model under another background. It is enough for ``refit``, but the singles are not redone."""
        model = copy.copy(self)
        model.data = data
        return model

    def limited(self, max_factors: int) -> "Model":
        """This model with at most so many factors in a cluster. The scores of those that need no more stay the same."""
        model = copy.copy(self)
        model.max_factors = max_factors
        return model

    def log_prior(self, n_members: int) -> np.ndarray:
        """Of each number of factors that a cluster of this size may have."""
        return self._log_prior[min(n_members, len(self._log_prior)) - 1][: self.max_factors + 1]

    def refit(self, fitted: Fitted) -> Fitted:
        """Fit a set again from its own parameters."""
        return self.fit_near(fitted.members, fitted)

    def fit(
        self,
        members: np.ndarray,
        start: Parameters,
        newcomers: np.ndarray,
        floor: float = -math.inf,
        hold: bool = False,
    ) -> Fitted:
        """Fit a set from a start, which is overwritten. Choose its number of factors, unless told to ``hold`` it."""
        log_prior = self.log_prior(len(members))
        if hold:
            held = self.optimised(members, start, newcomers, floor)
            return held._replace(score=held.score + log_prior[held.n_factors])
        while True:
            # The loops for more dimensions are compiled only when the evidence asks for them.
            reach = min(max(len(start.spread) + 1, 4), len(log_prior))
            prepare(reach)
            score, _, fitted, *_ = fit_cluster(self.data, members, start, newcomers, log_prior[:reach], 0, floor)
            start, newcomers = Parameters(*fitted), np.zeros(len(members), bool)
            if len(start.spread) < reach or reach == len(log_prior):
                return Fitted(score, members, start)

    def fit_near(
        self, members: np.ndarray, near: Fitted | None, floor: float = -math.inf, hold: bool = False
    ) -> Fitted:
        """Fit a set, starting from the parameters of an overlapping one if there is any."""
        if near is not None and math.isfinite(near.score):
            rows = np.searchsorted(near.members, members).clip(max=len(near.members) - 1)
            newcomers = near.members[rows] != members
            d = min(near.n_factors + 1, len(members))
            weights, log_dispersion, log_timescale, spread = near.parameters
            weights = np.ascontiguousarray(weights[rows, : d + 1])
            start = Parameters(weights, log_dispersion[rows], log_timescale[:d].copy(), spread[:d].copy())
            for row in np.flatnonzero(newcomers):
                start.log_dispersion[row] = self.singles[members[row]].parameters.log_dispersion[0]
            if not newcomers.all():
                fitted = self.fit(members, start, newcomers, floor, hold)
                if math.isfinite(fitted.score):
                    return fitted
        return self.fit_afresh(members, floor)

    def fit_afresh(self, members: np.ndarray, floor: float = -math.inf, loadings: np.ndarray | None = None) -> Fitted:
        """Fit a set from its members' own fits. (unit,) ``loadings`` fix their relative weights on the baseline."""
        parts = [self.singles[unit].parameters for unit in members]
        weights = np.concatenate([part.weights for part in parts])
        weights[:, 1] = 0.7 * np.median(weights[:, 1])
        if loadings is not None:  # the kernels read the baseline's scale from the first member, and need it positive
            weights[:, 1] *= loadings[members] * math.copysign(1.0, loadings[members[0]])
            weights[0, 1] = max(weights[0, 1], 1e-3)
        log_timescale = np.median([part.log_timescale for part in parts], axis=0)
        log_dispersion = np.concatenate([part.log_dispersion for part in parts])
        start = Parameters(weights, log_dispersion, log_timescale, np.array([OFFSET_VARIANCE]))
        return self.fit(members, start, np.zeros(len(members), bool), floor)

    def _guess(self, unit: int) -> Parameters:
        counts = self.data.counts[unit]
        seen = counts >= 0
        exposure = np.exp(self.data.background[unit][seen]).sum(dtype=float)
        offset = math.log((counts[seen].sum(dtype=float) + 0.5) / (exposure + 0.5))
        log_dispersion = -2.0 if self.data.overdispersed else POISSON_LOG_DISPERSION
        return Parameters(
            np.array([[offset, 0.4]]),
            np.array([log_dispersion]),
            np.array([LOG_TIMESCALE_MEAN]),
            np.array([OFFSET_VARIANCE]),
        )
