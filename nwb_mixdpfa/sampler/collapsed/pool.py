"""A large cluster as its members' sites, so that single units come and go without a refit of the others."""

import copy
import math

import numpy as np

from .kernels.laplace import Parameters
from .kernels.screen import join
from .model import NO_SITES, Fitted, Model, Trajectories

_UNITS_PER_TRAJECTORY = 4  # with this many, one unit moves the trajectories too little to change its own fit


class Pool:
    """The sites of a fitted cluster, with any units that have joined since and without any that have left."""

    def __init__(self, model: Model, fitted: Fitted, trajectories: Trajectories, explained: np.ndarray) -> None:
        self._model, self._shared, self.explained = model, fitted.parameters, explained
        self._information, self._moments, self._normaliser = trajectories.information, trajectories.moments, math.nan
        parts = zip(fitted.parameters.weights, fitted.parameters.log_dispersion, trajectories.sites, strict=True)
        self._units = dict(zip(fitted.members.tolist(), parts, strict=True))
        self._gains: dict[int, float] = {}
        self._latest: tuple[int, Parameters, tuple] | None = None

    def gain(self, unit: int) -> float:
        """The log evidence with the unit, less that without."""
        if unit not in self._gains:
            self._join(unit)
        return self._gains[unit]

    def toggled(self, unit: int) -> "Pool":
        """The pool with the unit taken out if it is in, and put in if it is out. Afterwards ``gain`` is free."""
        own, (_, others, without, information, normaliser, moments, sites) = self._join(unit)
        pool = copy.copy(self)
        pool._units, pool._gains, pool._latest = dict(self._units), {}, None
        if unit in self._units:
            del pool._units[unit]
            pool._information, pool._normaliser = others, without
        else:
            pool._units[unit] = own.weights[0], own.log_dispersion[0], sites
            pool._information, pool._normaliser, pool._moments = information, normaliser, moments
        return pool

    def as_start(self) -> Fitted:
        """Parameters from which to refit the present members."""
        members = sorted(self._units)
        weights, log_dispersion = (np.array([self._units[unit][part] for unit in members]) for part in (0, 1))
        return Fitted(0.0, np.array(members), Parameters(weights, log_dispersion, *self._shared[2:]))

    def _join(self, unit: int) -> tuple[Parameters, tuple]:
        if self._latest and self._latest[0] == unit:
            return self._latest[1:]
        if unit in self._units:
            weights, log_dispersion, sites = self._units[unit]
            without = math.nan
        else:
            weights, sites, without = self._shared.weights[0], NO_SITES, self._normaliser
            log_dispersion = self._model.singles[unit].parameters.log_dispersion[0]
        own = Parameters(weights[None].copy(), np.array([log_dispersion]), *self._shared[2:])
        settle = len(self._units) < _UNITS_PER_TRAJECTORY * len(own.spread)
        result = join(self._model.data, unit, own, self._information, self._moments, without, sites, settle)
        self._gains[unit], self._latest = result[0], (unit, own, result)
        if unit not in self._units:
            self._normaliser = result[2]
        return own, result
