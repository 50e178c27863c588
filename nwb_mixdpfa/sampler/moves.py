"""Moves over partitions that know only the score of a set of items."""

import math
from collections.abc import Iterable

import numpy as np

from .priors import PartitionPrior

Cluster = frozenset[int]

_NEGLIGIBLE_GAP = 8.0  # nats behind the best place, where the odds are 1 in 3,000 and a rough score will do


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

    def reassign(self, item: int, guide: np.ndarray) -> tuple[float, float]:
        """Gibbs-sample one item's place among its own cluster, solitude and a random choice of other clusters.

        ``guide`` is (item, item), the chance that an item considers the other's cluster. Dividing each cluster's weight
        by its chance makes the choice exact.

        Returns:
            How much better the item scores in its new place than alone, and that place's lead over the next best.
        """
        partition, gamma = self.partition, self.prior.gamma
        home, slot = partition.cluster_of(item), partition.labels[item]
        attention = np.bincount(partition.labels, guide[item], len(partition.sizes))
        attention[slot] -= guide[item, item]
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

    def attempt(self, old: list[Cluster], new: list[Cluster]) -> bool:
        """Replace some clusters by others if that is better, and otherwise with a chance that falls with the loss."""
        needed = sum(self.scores.score(c) for c in old) - self.prior_change(old, new)
        needed -= self.rng.exponential()
        remaining = sorted(filter(None, new), key=len)
        for cluster in remaining:
            near = max(old, key=lambda c: len(c & cluster))
            needed -= self.scores.score(cluster, near, needed if cluster is remaining[-1] else -math.inf)
        if needed < 0:
            self.partition.replace(old, new)
        return needed < 0
