"""Markov moves over partitions that know only the score of a set of items.

Each leaves invariant the distribution proportional to the partition prior times exp(Σ score of each cluster).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .priors import PartitionPrior

Cluster = frozenset[int]

_NEGLIGIBLE_GAP = 8.0  # nats behind the best place, where the odds are 1 in 3,000 and a rough score will do
_USUAL_SPLIT_SIZE = 10  # items; larger splits and merges are tried less often, as they cost more and seldom succeed
_SIDE_CHANCE_LIMITS = (0.02, 0.98)  # keep every split possible, and so the merge that reverses it
_ASSEMBLY_STOP_CHANCE = 0.4  # sets have 4.5 items on average; larger ones are seldom all alone


class Scores:
    """The log evidence of sets of items. A subclass gives ``score``, and may have shortcuts for the rest."""

    def score(self, members: Cluster, near: Cluster | None = None, floor: float = -math.inf) -> float:
        """The score of a set. ``near`` is a similar set already scored; below ``floor`` the answer may be rough."""
        raise NotImplementedError

    def gain(self, item: int, cluster: Cluster, floor: float = -math.inf) -> float:
        """The score of a present cluster with the item, less its score without."""
        if item not in cluster:
            without = self.score(cluster)
            return self.score(cluster | {item}, cluster, floor + without) - without
        others = cluster - {item}
        return self.score(cluster) - (self.score(others, cluster) if others else 0.0)

    def moved(self, item: int, source: Cluster, target: Cluster) -> None:
        """Be told that an item is about to leave one present cluster for another, which may be empty."""


class Partition:
    """Items in numbered slots, of which there are as many as items."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = np.array(labels, np.int64)
        self.sizes = np.bincount(self.labels, minlength=len(labels))
        self.slots = {int(slot): frozenset(np.flatnonzero(labels == slot).tolist()) for slot in np.unique(labels)}

    def clusters(self) -> list[Cluster]:
        """The clusters, in an order that depends on the labels alone."""
        return [self.slots[slot] for slot in sorted(self.slots)]

    def cluster_of(self, item: int) -> Cluster:
        """The cluster that holds an item."""
        return self.slots[self.labels[item]]

    def replace(self, old: Iterable[Cluster], new: Iterable[Cluster]) -> None:
        """Swap some clusters for others over the same items. Empty sets are passed over."""
        for cluster in filter(None, old):
            slot = self.labels[min(cluster)]
            del self.slots[slot]
            self.sizes[slot] = 0
        for cluster in filter(None, new):
            slot = int(self.sizes.argmin())
            self.slots[slot], self.sizes[slot] = cluster, len(cluster)
            self.labels[list(cluster)] = slot


class Guide(NamedTuple):
    """Where to look for moves. Any values are valid as long as they stay fixed; good ones save time."""

    attention: np.ndarray  # (item, item) in (0, 1]: the chance that an item considers the other's cluster
    kinship: np.ndarray  # (item, item) above 0: how readily two items are proposed as companions


class Moves:
    """The moves, applied to one partition."""

    def __init__(self, partition: Partition, scores: Scores, prior: PartitionPrior, rng: np.random.Generator) -> None:
        self.partition, self.scores, self.prior, self.rng = partition, scores, prior, rng

    def log_density(self) -> float:
        """The log target, up to a constant."""
        clusters = self.partition.clusters()
        return self.prior.log_probability([len(c) for c in clusters]) + sum(self.scores.score(c) for c in clusters)

    def prior_change(self, old: list[Cluster], new: list[Cluster]) -> float:
        """The change in the log prior if some clusters were replaced by others."""
        before, after = [len(c) for c in old if c], [len(c) for c in new if c]
        count, log_v, log_size = len(self.partition.slots), self.prior.log_v, self.prior.log_size
        change = log_v[count + len(after) - len(before)] - log_v[count]
        return float(change + sum(log_size[size] for size in after) - sum(log_size[size] for size in before))

    def reassign(self, item: int, guide: Guide) -> tuple[float, float]:
        """Gibbs-sample one item's place among its own cluster, solitude and a random choice of other clusters.

        Dividing each cluster's weight by its chance of being considered makes the random choice exact.

        Returns:
            How much better the item scores in its new place than alone, and that place's lead over the next best.
        """
        partition, gamma = self.partition, self.prior.gamma
        home, slot = partition.cluster_of(item), partition.labels[item]
        attention = np.bincount(partition.labels, guide.attention[item], len(partition.sizes))
        attention[slot] -= guide.attention[item, item]
        considered = self.rng.random(len(attention)) * partition.sizes < attention
        considered[slot] = False

        count = len(partition.slots) - (len(home) == 1)
        places: list[Cluster] = [home if len(home) == 1 else frozenset()]
        gains = [self.scores.score(frozenset([item]))]
        weights = [gains[0] + math.log(gamma) + self.prior.log_v[count + 1] - self.prior.log_v[count]]
        chances = [1.0]
        for other in [slot] * (len(home) > 1) + np.flatnonzero(considered).tolist():
            cluster = partition.slots[other]
            size = len(cluster) - (other == slot)
            log_prior = math.log(size + gamma)
            places.append(cluster)
            gains.append(self.scores.gain(item, cluster, max(weights) - log_prior - _NEGLIGIBLE_GAP))
            weights.append(gains[-1] + log_prior)
            chances.append(attention[other] / size)

        noisy = np.array(weights) - np.log(chances) + self.rng.gumbel(size=len(places))
        choice = int(noisy.argmax())
        if places[choice] is not home:
            self.scores.moved(item, home, places[choice])
            partition.replace([home, places[choice]], [home - {item}, places[choice] | {item}])
        chosen = weights.pop(choice)
        return gains[choice] - gains[0], chosen - max(weights, default=-math.inf)

    def split_or_merge(self, guide: Guide, usual_size: int = _USUAL_SPLIT_SIZE) -> bool:
        """Draw two items. Propose to split their cluster between them, or to merge their two clusters.

        Moves over more than ``usual_size`` items are costly and are tried less often, in both directions alike.
        """
        first = int(self.rng.integers(len(self.partition.labels)))
        second = int(self._companions(first, guide, 1)[0])
        own, other = self.partition.cluster_of(first), self.partition.cluster_of(second)
        whole = own | other
        if self.rng.random() > (usual_size / len(whole)) ** 2:
            return False
        rest = np.array(sorted(whole - {first, second}), int)
        chance = guide.kinship[rest, first] / (guide.kinship[rest, first] + guide.kinship[rest, second])
        chance = chance.clip(*_SIDE_CHANCE_LIMITS)
        splitting = own is other
        side = self.rng.random(len(rest)) < chance if splitting else np.isin(rest, list(own))
        log_proposal = float(np.log(np.where(side, chance, 1.0 - chance)).sum())
        if splitting:
            part = frozenset([first, *rest[side].tolist()])
            return self.attempt([whole], [part, whole - part], -log_proposal)
        return self.attempt([own, other], [whole], log_proposal)

    def assemble_or_dissolve(self, guide: Guide) -> bool:
        """Draw a small set. Propose to dissolve it if it is a cluster, or to assemble it if its items are all alone."""
        n_items = len(self.partition.labels)
        first = int(self.rng.integers(n_items))
        size = min(1 + int(self.rng.geometric(_ASSEMBLY_STOP_CHANCE)), n_items - 1)
        members = frozenset([first, *self._companions(first, guide, size).tolist()])
        alone = [frozenset([item]) for item in sorted(members)]
        if self.partition.cluster_of(first) == members:
            return self.attempt([members], alone)
        return all(len(self.partition.cluster_of(item)) == 1 for item in members) and self.attempt(alone, [members])

    def attempt(self, old: list[Cluster], new: list[Cluster], log_hastings: float = 0.0) -> bool:
        """Accept or reject the replacement of some clusters by others, by the Metropolis-Hastings rule."""
        needed = sum(self.scores.score(c) for c in old) - self.prior_change(old, new) - log_hastings
        needed -= self.rng.exponential()
        remaining = sorted(filter(None, new), key=len)
        for cluster in remaining:
            near = max(old, key=lambda c: len(c & cluster))
            needed -= self.scores.score(cluster, near, needed if cluster is remaining[-1] else -math.inf)
        if needed < 0:
            self.partition.replace(old, new)
        return needed < 0

    def _companions(self, item: int, guide: Guide, count: int) -> np.ndarray:
        """Other items, drawn without replacement in proportion to their kinship with this one."""
        keys = self.rng.exponential(size=len(guide.kinship)) / guide.kinship[item]
        keys[item] = np.inf
        return np.argsort(keys)[:count]
