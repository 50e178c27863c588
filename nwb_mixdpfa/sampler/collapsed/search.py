"""The moves by which a search climbs: grow a cluster from a seed, merge two, or take some apart and rebuild them."""

import math

import numpy as np

from ..moves import Cluster, Moves
from .evidence import HUGE, LARGE, Evidence

# The guide. These set where a unit looks for a better place.
_ATTENTION_BY_RANK = np.array([1.0, 0.7, 0.3, 0.1])  # a unit tries its likeliest clusters most, as each try is a fit
_STRAY_ATTENTION = 0.2  # shared among all other clusters, so that a mistake of the screen is not final
_FEWEST_SHARING_ATTENTION = 10  # or with few clusters each stray one would be tried too often
_HOPELESS_GAP = 10.0  # nats behind the best cluster, from which a huge one is not worth a try
_SHARE_SHRINKAGE = 5.0  # nats; keeps the shares of a barely modulated unit from being ratios of noise

# Growing a set from a seed.
_SETBACKS_BEFORE_GAIN = 4  # stages without gain that are borne, as a population may show only in several units
_SETBACKS_AFTER_GAIN = 2  # fewer once there is a stage to keep, as the largest stages cost most
_GROWTH_JITTER = 0.15  # on the log share; more makes attempts differ, and takes worse units
_MEMBERS_PER_RECRUIT = 3  # a set grows by a third at a time: fewer fits, but coarser stages
_SHORTLIST, _SHORTLIST_PER_MEMBER = 100, 4  # candidates screened again; more cost time, fewer lose members
_FAILED_SEEDS, _UNITS_PER_FAILED_SEED = 6, 10  # failures borne; more find weak populations, and cost time
_MANY_LOOSE = 150  # units, beyond which the failures borne grow as the square root: most of so many fit nowhere
_LEAST_SEED_STRENGTH = 1.0  # nats; gives an unmodulated unit some chance to be a seed
_LARGEST_LOOSE_CLUSTER = 3  # units; one this small may be a fragment, so its members are seeds too

# Merging and rebuilding.
_NEIGHBOUR_JITTER = 0.03  # on the mean share, so that a near tie does not always go the same way
_CLOSE_SHARE = 0.4  # of what a large cluster explains of itself; a neighbour that explains less is not worth a fit
_MOST_UNITS = 0.75  # two clusters with this share are tried as one: the halves of a ring explain little of each other
_POOLED_MERGE_RATIO = 4  # a costly cluster this many times the larger takes the other in without a refit
_MANY_FACTORS = 6  # a cluster with more costs as much to refit as a huge one, and rarely comes apart
_SORTING_ROUNDS = 2  # the second sorts by parts that the first has cleaned; each refits them all
_SMALLEST_REBUILT = 6  # units; a smaller cluster comes apart as its members move one by one
_SMALLEST_TANGLED = 4  # units; a smaller cluster cannot hold a pair from each of two populations
_LARGEST_PAIR = 45  # units; larger populations pin their trajectories down and do not get tangled


def guide_for(moves: Moves, evidence: Evidence) -> np.ndarray:
    """Point each unit at the clusters whose trajectories explain it best."""
    labels, slots = moves.partition.labels, sorted(moves.partition.slots)
    column, units = np.searchsorted(slots, labels), np.arange(len(labels))
    explained = np.array([evidence.explained(moves.partition.slots[slot]) for slot in slots]).T
    merit = explained + np.log(moves.partition.sizes[slots])
    merit[units, column] = -np.inf
    attention = np.full(merit.shape, _STRAY_ATTENTION / max(len(slots), _FEWEST_SHARING_ATTENTION))
    order = np.argsort(-merit, axis=1)[:, : len(_ATTENTION_BY_RANK)]
    ranked = np.take_along_axis(merit, order, axis=1)
    with np.errstate(invalid="ignore"):  # a unit has no other cluster to go to when there is only one
        # The screen is the more reliable the larger the cluster.
        hopeless = (ranked[:, :1] - ranked > _HOPELESS_GAP) & (moves.partition.sizes[slots][order] >= HUGE)
    attention[units[:, None], order] = np.where(hopeless, attention[0, 0], _ATTENTION_BY_RANK[: order.shape[1]])
    attention[units, column] = 1.0
    return attention[:, column].astype(np.float32)


def _share(
    evidence: Evidence, explained: np.ndarray, units: np.ndarray | list[int] | slice = slice(None)
) -> np.ndarray:
    """What is explained of units (the first axis), as a share of what their own trajectories explain."""
    return (explained.T / (evidence.model.pairs.diagonal()[units].clip(min=0.0) + _SHARE_SHRINKAGE)).T


class Search:
    """Moves that judge a whole set at once, because two units of one population can explain little of each other."""

    def __init__(self, moves: Moves, evidence: Evidence) -> None:
        self.moves, self.evidence, self.partition, self.rng = moves, evidence, moves.partition, moves.rng

    def grow(self, seed: int, pool: np.ndarray) -> bool:
        """Grow a set from one unit by the units of ``pool`` that fit it best, and keep its best stage as a cluster."""
        evidence, model = self.evidence, self.evidence.model
        members, pool = frozenset([seed]), pool[pool != seed]
        share = (
            _share(evidence, model.pairs[pool, seed], pool) + _share(evidence, model.pairs[[seed]][:, pool], [seed])[0]
        )
        best, best_change, setbacks = None, 0.0, 0
        while len(pool) and setbacks < (_SETBACKS_BEFORE_GAIN if best is None else _SETBACKS_AFTER_GAIN):
            order = np.argsort(-share * np.exp(_GROWTH_JITTER * self.rng.standard_normal(len(pool))))
            count = max(1, len(members) // _MEMBERS_PER_RECRUIT)
            grown = members | frozenset(pool[order[:count]].tolist())
            # The units that fit worst are not looked at again.
            pool = pool[order[count : count + _SHORTLIST + _SHORTLIST_PER_MEMBER * len(grown)]]
            # Judged by its total, a set would go on to swallow other populations, as a cluster with enough factors
            # explains any unit better than solitude does.
            change = (evidence.score(grown, members) + self._cost_of_taking(grown)) / len(grown)
            setbacks += 1
            if change > best_change:
                best, best_change, setbacks = grown, change, 0
            members = grown
            share = _share(evidence, model.explained(evidence.fitted(members), self._moments(members), pool), pool)
        if best is None:
            return False
        old = self._sources(best)
        new = [best, *(cluster - best for cluster in old)]
        if not any(len(cluster) >= HUGE for cluster in old):
            return old != [best] and self.moves.attempt(old, new)
        if old == [best]:
            return False
        for cluster in old:
            if len(cluster - best) >= LARGE:
                evidence.adopt(cluster, cluster & best, evidence.exchange(cluster, cluster & best)[1])
        self.partition.replace(old, new)
        return True

    def _neighbour(self, cluster: Cluster, candidates: list[Cluster]) -> tuple[Cluster, bool]:
        """The other cluster that explains this one's members best, or the empty set, and whether it explains much."""
        members = np.array(sorted(cluster))
        others = [other for other in candidates if len(other) > 1 and other is not cluster]
        if not others:
            return frozenset(), False
        explained = np.array([self.evidence.explained(other)[members] for other in others])
        shares = _share(self.evidence, explained.T, members).mean(axis=0)
        choice = int(np.argmax(shares + _NEIGHBOUR_JITTER * self.rng.standard_normal(len(others))))
        own = _share(self.evidence, self.evidence.explained(cluster)[members], members).mean()
        return others[choice], not shares[choice] < _CLOSE_SHARE * own

    def merge(self, cluster: Cluster, candidates: list[Cluster]) -> bool:
        """Try to merge a cluster into its neighbour."""
        target, close = self._neighbour(cluster, candidates)
        halves = len(cluster) + len(target) >= _MOST_UNITS * len(self.partition.labels)
        if not target or (len(cluster) >= LARGE and not (close or halves)):
            return False
        old, new = [target, cluster], [cluster | target]
        if not self._dwarfs(target, cluster):
            return self.moves.attempt(old, new)
        change, pool = self.evidence.exchange(target, cluster)
        if not change + self.moves.prior_change(old, new) > self.evidence.score(cluster):
            return False
        self.evidence.adopt(target, cluster, pool)
        self.partition.replace(old, new)
        return True

    def _dwarfs(self, large: Cluster, small: Cluster) -> bool:
        """Whether a cluster is too costly to fit again for the sake of a far smaller one."""
        if len(large) < max(LARGE, _POOLED_MERGE_RATIO * len(small)):
            return False
        return len(large) >= HUGE or self.evidence.fitted(large).n_factors > _MANY_FACTORS

    def rebuild(self, clusters: list[Cluster]) -> bool:
        """Dissolve clusters and assemble their members anew. Keep the outcome only if it is better."""
        partition, whole = self.partition, frozenset().union(*clusters)
        members, before = np.array(sorted(whole)), self.moves.log_density()
        partition.replace(clusters, [frozenset([unit]) for unit in members.tolist()])
        self._grow_from(members, members[:0])
        for part in self._sources(whole):
            if len(part) > 1 and partition.cluster_of(min(part)) is part:
                self.merge(part, self._sources(whole))
        parts = [part for part in self._sources(whole) if len(part) > 1]
        if len(parts) > 1:
            self._sort_between(parts, members)
            if self.moves.log_density() > before:
                return True
        partition.replace(self._sources(whole), clusters)
        return False

    def untangle(self) -> None:
        """Rebuild neighbours in pairs. Two populations can end up shared between two clusters, neither of them pure."""
        partition, tried = self.partition, set()
        for cluster in partition.clusters():
            if _SMALLEST_TANGLED <= len(cluster) < _LARGEST_PAIR and partition.cluster_of(min(cluster)) is cluster:
                other, _ = self._neighbour(cluster, partition.clusters())
                if other and len(whole := cluster | other) <= _LARGEST_PAIR and whole not in tried:
                    tried.add(whole)
                    if not (self._dwarfs(cluster, other) or self._dwarfs(other, cluster)):
                        self.rebuild([cluster, other])

    def _sort_between(self, parts: list[Cluster], members: np.ndarray) -> None:
        """Give each of these units to the part that explains it best, and refit the parts."""
        for _ in range(_SORTING_ROUNDS):
            choice = np.argmax([self.evidence.explained(part)[members] for part in parts], axis=0)
            new = [frozenset(members[choice == index].tolist()) for index in range(len(parts))]
            for part, near in zip(new, parts, strict=True):
                if part:
                    self.evidence.fitted(part, near)
            parts = [part for part in new if part]
        self.partition.replace(self._sources(frozenset(members.tolist())), parts)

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
                change -= sum(self.evidence.pool(cluster).gain(unit) for unit in sorted(cluster & members))
            else:
                change += (self.evidence.score(rest, cluster) if rest else 0.0) - self.evidence.score(cluster)
        return change if math.isfinite(change) else -math.inf

    def _grow_from(self, loose: np.ndarray, firm: np.ndarray) -> None:
        """Grow sets from loose units until that keeps failing. Every other attempt may also take firm ones."""
        # Strongly modulated units make the best seeds.
        keys = self.rng.exponential(size=len(loose)) / np.sqrt(
            self.evidence.model.pairs.diagonal()[loose].clip(min=_LEAST_SEED_STRENGTH)
        )
        patience = _FAILED_SEEDS + min(len(loose), math.isqrt(_MANY_LOOSE * len(loose))) // _UNITS_PER_FAILED_SEED
        for seed in loose[np.argsort(keys)].tolist():
            if seed not in loose or not patience:
                continue
            if self.grow(seed, np.concatenate([loose, firm]) if patience % 2 else loose):
                taken = np.isin(loose, list(self.partition.cluster_of(seed)))
                loose, firm = loose[~taken], np.concatenate([firm, loose[taken]])
            else:
                patience -= 1

    def rebuild_all(self, largest: float) -> None:
        """Rebuild each cluster that has factors, up to a size."""
        for cluster in self.partition.clusters():
            if _SMALLEST_REBUILT <= len(cluster) <= largest and self.evidence.fitted(cluster).n_factors:
                self.rebuild([cluster])

    def grow_all(self, doubt: np.ndarray) -> None:
        """Grow clusters from the units that are in ``doubt``, or in a cluster that may be a fragment."""
        loose = doubt | (self.partition.sizes[self.partition.labels] <= _LARGEST_LOOSE_CLUSTER)
        self._grow_from(np.flatnonzero(loose), np.flatnonzero(~loose))

    def merge_all(self) -> None:
        """Merge clusters into their neighbours, until no new one has anywhere to go."""
        partition, tried = self.partition, set()
        while waiting := [cluster for cluster in partition.clusters() if len(cluster) > 1 and cluster not in tried]:
            tried.update(waiting)
            for cluster in waiting:
                if partition.cluster_of(min(cluster)) is cluster:
                    self.merge(cluster, partition.clusters())
