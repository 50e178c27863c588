"""Warm-up moves. They climb towards a mode and are not reversible, so no draw is kept while they run."""

import math

import numpy as np

from ..moves import Cluster, Guide, Moves
from .evidence import LARGE, Evidence

_ATTENTION_BY_RANK = np.array([1.0, 0.7, 0.3, 0.1])


def guide_for(moves: Moves, evidence: Evidence) -> Guide:
    """Point each unit at the clusters whose trajectories explain it best."""
    labels, slots = moves.partition.labels, sorted(moves.partition.slots)
    column, units = np.searchsorted(slots, labels), np.arange(len(labels))
    explained = np.array([evidence.explained(moves.partition.slots[slot]) for slot in slots]).T
    merit = explained + np.log(moves.partition.sizes[slots])
    merit[units, column] = -np.inf
    attention = np.full(merit.shape, 0.2 / max(len(slots), 10))
    order = np.argsort(-merit, axis=1)[:, : len(_ATTENTION_BY_RANK)]
    attention[units[:, None], order] = _ATTENTION_BY_RANK[: order.shape[1]]
    attention[units, column] = 1.0
    attention = attention[:, column].astype(np.float32)
    share = _share(evidence, evidence.model.pairs).clip(0.0, 1.0)
    return Guide(attention, (attention * (share + share.T + 0.02)).astype(np.float32))


def _share(evidence: Evidence, explained: np.ndarray, units: np.ndarray | slice = slice(None)) -> np.ndarray:
    """What is explained of units (the first axis), as a share of what their own trajectories explain."""
    return (explained.T / (evidence.model.pairs.diagonal()[units].clip(min=0.0) + 5.0)).T


class Search:
    """Moves that judge a whole set at once, because two units of one population can explain little of each other."""

    def __init__(self, moves: Moves, evidence: Evidence) -> None:
        self.moves, self.evidence, self.partition, self.rng = moves, evidence, moves.partition, moves.rng

    def grow(self, seed: int, pool: np.ndarray) -> bool:
        """Grow a set from one unit by the units of ``pool`` that fit it best, and keep its best stage as a cluster."""
        evidence, model = self.evidence, self.evidence.model
        members, pool = frozenset([seed]), pool[pool != seed]
        share = _share(evidence, model.pairs[pool, seed], pool) + _share(evidence, model.pairs[[seed]][:, pool], [seed])[0]
        best, best_change, last_change, setbacks = None, 0.0, 0.0, 0
        while len(pool) and setbacks < (3 if len(members) <= 4 else 2):
            order = np.argsort(-share * np.exp(0.15 * self.rng.standard_normal(len(pool))))
            count = max(1, len(members) // 3)
            grown = members | frozenset(pool[order[:count]].tolist())
            # The units that fit worst are not looked at again.
            pool = pool[order[count : count + 100 + 4 * len(grown)]]
            change = evidence.score(grown, members) + self._cost_of_taking(grown)
            if change > best_change:
                best, best_change = grown, change
            setbacks = 0 if change > last_change + 1.0 else setbacks + 1
            members, last_change = grown, change
            share = _share(evidence, model.explained(evidence.fitted(members), self._moments(members), pool), pool)
        if best is None:
            return False
        old = self._sources(best)
        return old != [best] and self.moves.attempt(old, [best, *(cluster - best for cluster in old)])

    def merge(self, cluster: Cluster) -> bool:
        """Try to merge a cluster into the one that explains its members best."""
        members = np.array(sorted(cluster))
        others = [other for other in self.partition.clusters() if len(other) > 1 and other is not cluster]
        if not others:
            return False
        shares = [_share(self.evidence, self.evidence.explained(other)[members], members).mean() for other in others]
        choice = int(np.argmax(shares + 0.03 * self.rng.standard_normal(len(others))))
        own = _share(self.evidence, self.evidence.explained(cluster)[members], members).mean()
        if len(cluster) >= LARGE and shares[choice] < 0.4 * own:
            return False
        return self.moves.attempt([others[choice], cluster], [cluster | others[choice]])

    def split(self, cluster: Cluster) -> bool:
        """Try to split a cluster, by fitting two parts in turn and letting its members choose between them."""
        evidence, model = self.evidence, self.evidence.model
        members = np.array(sorted(cluster))
        share = _share(evidence, model.pairs[members, self.rng.choice(members)], members)
        side = share >= np.sort(share)[-max(3, len(members) // 3)]
        parts: list[Cluster | None] = [None, None]
        for _ in range(3):
            if not 2 <= side.sum() <= len(members) - 2:
                return False
            halves = [frozenset(members[side].tolist()), frozenset(members[~side].tolist())]
            if halves == parts:
                break
            fits = [evidence.fitted(half, near or (cluster if half is halves[1] else None)) for half, near in zip(halves, parts, strict=True)]
            first, second = (model.explained(fit, self._moments(half), members) for fit, half in zip(fits, halves, strict=True))
            parts, side = list(halves), first > second
        return self.moves.attempt([cluster], halves)

    def _moments(self, members: Cluster) -> np.ndarray:
        return self.evidence.model.trajectories(self.evidence.fitted(members), rounds=1).moments

    def _sources(self, members: Cluster) -> list[Cluster]:
        return [self.partition.slots[slot] for slot in np.unique(self.partition.labels[list(members)])]

    def _cost_of_taking(self, members: Cluster) -> float:
        """The change in the log target, but for their own score, if these units became a cluster."""
        old = self._sources(members)
        change = self.moves.prior_change(old, [members, *(cluster - members for cluster in old)])
        for cluster in old:
            rest = cluster - members
            if len(rest) >= LARGE:
                change -= sum(self.evidence.posterior(cluster).pool.gain(unit) for unit in sorted(cluster & members))
            else:
                change += (self.evidence.score(rest, cluster) if rest else 0.0) - self.evidence.score(cluster)
        return change if math.isfinite(change) else -math.inf

    def improve(self, doubt: np.ndarray, thorough: bool) -> None:
        """One round of all the moves. ``doubt`` marks the units that are not firmly placed."""
        partition, n_units = self.partition, len(doubt)
        loose = doubt | (partition.sizes[partition.labels] <= 3)
        # Strongly modulated units make the best seeds.
        keys = self.rng.exponential(size=n_units) / np.sqrt(self.evidence.model.pairs.diagonal().clip(min=1.0))
        failures = 0
        for seed in np.argsort(keys).tolist():
            if loose[seed] and failures < 6 + n_units // 25:
                wide = failures % 2 == 1
                if self.grow(seed, np.flatnonzero(loose | wide)):
                    loose[list(partition.cluster_of(seed))] = False
                else:
                    failures += 1
        for cluster in partition.clusters():
            if len(cluster) > 1 and partition.cluster_of(min(cluster)) is cluster:
                self.merge(cluster)
        for cluster in partition.clusters():
            if thorough and len(cluster) >= 6 and partition.cluster_of(min(cluster)) is cluster:
                if len(cluster) < LARGE:
                    self.grow(int(self.rng.choice(sorted(cluster))), np.array(sorted(cluster)))
                else:
                    self.split(cluster)
