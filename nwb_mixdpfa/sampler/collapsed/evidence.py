"""The scores that the partition moves ask for: remembered fits, and shortcuts for large clusters."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..moves import Cluster, Scores
from .kernels.laplace import Parameters
from .model import Fitted, Model, Trajectories
from .pool import Pool

LARGE = 10  # from this size, one unit is scored against a cluster without refitting the other members
_MAX_LEVERAGE = 0.6  # unless it supplies this share of what is known of some trajectory
HUGE = 40  # from this size, so are a few units together during the search
_PRIOR_INFORMATION = 0.1  # per bin on a trajectory, at most; with it, a weak factor makes no member a pillar
_REFIT_FLOOR_DROP = 5.0  # nats by which the floor must fall before a rough score is worth another fit
_CACHE_ROWS = 150_000  # one for each member of a remembered fit; more saves refits, and costs memory and checkpoints
_ROWS_PER_FIT = 10  # what a fit takes up besides its members
_FROM_BELOW, _FROM_ABOVE = 1, 2


class _Entry(NamedTuple):
    fitted: Fitted
    floor: float  # a score below this is rough
    approaches: int  # whether it has been fitted from a smaller set, and from a larger one


class Posterior:
    """What follows from one fitted cluster, each part worked out when it is first needed."""

    def __init__(self, model: Model, fitted: Fitted) -> None:
        self.model, self.fitted = model, fitted

    @cached_property
    def trajectories(self) -> Trajectories:
        return self.model.trajectories(self.fitted)

    @cached_property
    def rates(self) -> np.ndarray:
        return self.model.rates(self.fitted, self.trajectories)

    @cached_property
    def explained(self) -> np.ndarray:
        return self.model.explained(self.fitted, self.trajectories.moments)

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.model, self.fitted, self.trajectories, self.explained)

    @cached_property
    def high_leverage(self) -> Cluster:
        """The members without whom the cluster might have fewer factors."""
        weights, _, log_timescale, _ = self.fitted.parameters
        curvature = self.trajectories.sites[:, :, 1].mean(axis=(1, 2), dtype=float)
        loadings = weights[:, 1:] * np.sqrt(curvature)[:, None]
        information = loadings.T @ loadings + np.diag(_PRIOR_INFORMATION * np.exp(-np.abs(log_timescale)))
        leverage = np.einsum("ik,ki->i", loadings, np.linalg.solve(information, loadings.T))
        return frozenset(self.fitted.members[leverage > _MAX_LEVERAGE].tolist())


class Evidence(Scores):
    """One run's view of the evidence.

    A fit starts from a neighbouring set and can end in a local optimum, so a set keeps the best of a fit from a
    smaller set and a fit from a larger one. These remembered fits are part of the chain's state.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.searching = True  # otherwise a large cluster keeps its number of factors as single units come and go
        self._entries: dict[Cluster, _Entry] = {}  # the least recently used first
        self._rows = 0
        self._posteriors: dict[Cluster, Posterior] = {}
        self._changed: dict[Cluster, Pool] = {}  # large clusters that units have joined or left since their last fit

    def changed_to(self, model: Model, clusters: list[Cluster]) -> "Evidence":
        """The evidence under a higher limit on factors, with the present clusters refitted."""
        evidence = Evidence(model)
        for cluster in clusters:
            self.fitted(cluster)
        for members, entry in self._entries.items():
            if entry.fitted.n_factors < self.model.max_factors:
                evidence._remember(members, entry)
        for cluster in clusters:
            if len(cluster) > 1 and cluster not in evidence._entries:
                evidence._remember(cluster, _Entry(model.refit(self.fitted(cluster)), -math.inf, 0))
        return evidence

    def take(self, fits: list[Fitted]) -> None:
        """Remember fits that were made elsewhere under this background."""
        for fit in fits:
            if len(fit.members) > 1:
                self._remember(frozenset(fit.members.tolist()), _Entry(fit, -math.inf, 0))

    def _remember(self, members: Cluster, entry: _Entry) -> None:
        self._entries[members] = entry
        self._rows += len(members) + _ROWS_PER_FIT

    def score(self, members: Cluster, near: Cluster | None = None, floor: float = -math.inf) -> float:
        return self.fitted(members, near, floor).score

    def fitted(self, members: Cluster, near: Cluster | None = None, floor: float = -math.inf) -> Fitted:
        """The best fit known for a set, made now if need be."""
        if len(members) == 1:
            return self.model.singles[min(members)]
        approach = 0 if near is None else _FROM_ABOVE if len(near) > len(members) else _FROM_BELOW
        start = self.fitted(near) if near is not None and near not in self._changed else None
        entry = self._entries.pop(members, None)
        if entry is None:
            if pool := self._changed.get(members) or self._changed.get(near or members):
                start = pool.as_start()
            hold = not self.searching and members in self._changed
            entry = _Entry(self.model.fit_near(np.array(sorted(members)), start, floor, hold), floor, approach)
            self._rows += len(members) + _ROWS_PER_FIT
        else:
            rough = entry.fitted.score < entry.floor and floor < entry.floor - _REFIT_FLOOR_DROP
            # Coming from a set with as many factors, the fit would only find the same optimum again.
            novel = approach & ~entry.approaches and start is not None and start.n_factors != entry.fitted.n_factors
            if rough or (novel and len(members) > 2):
                rival = self.model.fit_near(entry.fitted.members, start if novel else entry.fitted, floor)
                best = rival if rival.score > entry.fitted.score else entry.fitted
                entry = _Entry(best, min(floor, entry.floor), entry.approaches | approach)
        self._entries[members] = entry
        return entry.fitted

    def posterior(self, members: Cluster) -> Posterior:
        """What follows from the best fit known for a set."""
        fitted = self.fitted(members)
        if members not in self._posteriors or self._posteriors[members].fitted is not fitted:
            self._posteriors[members] = Posterior(self.model, fitted)
        return self._posteriors[members]

    def explained(self, members: Cluster) -> np.ndarray:
        """``Model.explained`` for every unit."""
        if members in self._changed:
            return self._changed[members].explained
        return self.model.pairs[:, min(members)] if len(members) == 1 else self.posterior(members).explained

    def pool(self, cluster: Cluster) -> Pool:
        """A large cluster's pool."""
        return self._changed.get(cluster) or self.posterior(cluster).pool

    def gain(self, item: int, cluster: Cluster, floor: float = -math.inf) -> float:
        if len(cluster - {item}) < LARGE:
            return super().gain(item, cluster, floor)
        if len(cluster) < HUGE and cluster not in self._changed and item in self.posterior(cluster).high_leverage:
            return super().gain(item, cluster, floor)
        return self.pool(cluster).gain(item)

    def exchange(self, cluster: Cluster, units: Cluster) -> tuple[float, Pool]:
        """Take out of a large cluster those of the units that are in it, and put in the others.

        Returns:
            The change in its score, and the pool to ``adopt`` if the exchange is made.
        """
        change, pool = 0.0, self.pool(cluster)
        for unit in sorted(units):
            before, pool = pool, pool.toggled(unit)
            change += -before.gain(unit) if unit in cluster else before.gain(unit)
        return change, pool

    def adopt(self, cluster: Cluster, units: Cluster, pool: Pool) -> None:
        """Make an exchange."""
        self._changed.pop(cluster, None)
        self._changed[cluster ^ units] = pool

    def moved(self, item: int, source: Cluster, target: Cluster) -> None:
        for cluster in (source, target):
            if len(cluster - {item}) >= LARGE:
                self.adopt(cluster, frozenset([item]), self.pool(cluster).toggled(item))
            else:
                self._changed.pop(cluster, None)

    def settle(self, clusters: list[Cluster]) -> None:
        """Refit the present clusters that have changed, and let go of what is not worth its memory."""
        for cluster in clusters:
            self.fitted(cluster)
        self._changed.clear()
        self._posteriors = {cluster: self._posteriors[cluster] for cluster in clusters if cluster in self._posteriors}
        present = set(clusters)
        while self._rows > _CACHE_ROWS and (oldest := next(iter(self._entries))) not in present:
            del self._entries[oldest]
            self._rows -= len(oldest) + _ROWS_PER_FIT

    def snapshot(self) -> dict[str, np.ndarray]:
        """The remembered fits as flat arrays. Call after ``settle``."""
        entries = self._entries.values()
        table = [(len(f.members), f.n_factors + 1, approaches, f.score, floor) for f, floor, approaches in entries]
        values = [part.ravel() for entry in entries for part in (entry.fitted.members, *entry.fitted.parameters)]
        return {"fits": np.array(table, float), "fit_values": np.concatenate([np.empty(0), *values])}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        """Take up what ``snapshot`` gave."""
        position = 0
        for *whole, score, floor in snapshot["fits"].tolist():
            n, d, approaches = map(int, whole)
            parts = []
            for shape in ((n,), (n, d + 1), (n,), (d,), (d,)):
                parts.append(snapshot["fit_values"][position : position + math.prod(shape)].reshape(shape).copy())
                position += math.prod(shape)
            fitted = Fitted(score, parts[0].astype(np.int64), Parameters(*parts[1:]))
            self._remember(frozenset(fitted.members.tolist()), _Entry(fitted, floor, approaches))
