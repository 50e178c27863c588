"""Moves on a partition whose clusters carry parameters. They know the likelihood only through ``Mixture``.

Both leave invariant the law that is proportional to

    p(partition) · Π over clusters of H(θ) · Π over the cluster's items of M(item | θ).
"""

import math
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..priors import PartitionPrior

Theta = TypeVar("Theta")

# How sharply proposals follow resemblance. They change how often a move succeeds, and not what it samples.
_PARTNER_SHARPNESS = 8.0
_SIDE_SHARPNESS = 25.0
_LARGEST_LOG_ODDS = 5.0


class Mixture(Protocol[Theta]):
    """The prior H of a cluster's parameters, the likelihood M, and proposals for the parameters."""

    def draw(self) -> Theta:
        """Parameters from H."""

    def log_likelihoods(self, theta: Theta, items: np.ndarray) -> np.ndarray:
        """log M of each item."""

    def propose(self, items: np.ndarray, parent: Theta, heir: bool) -> tuple[Theta, float]:
        """Parameters for a cluster of these items, and their ``log_weight``.

        An heir may copy a part of its parent's parameters. A cluster that is no heir may depend on that part only.
        """

    def log_weight(self, items: np.ndarray, theta: Theta, parent: Theta, heir: bool) -> float:
        """log of H(θ) · Π M(item | θ) over the density with which ``propose`` gives θ, a copied part left out."""


class Partition(Generic[Theta]):
    """Labels 0, 1, … with none unused, and the parameters of each cluster."""

    def __init__(self, labels: np.ndarray, clusters: list[Theta]) -> None:
        self.labels, self.clusters = labels, clusters

    def members(self, label: int) -> np.ndarray:
        """The items of one cluster, in ascending order."""
        return (self.labels == label).nonzero()[0]

    def drop_empty(self) -> None:
        """Forget the clusters with no items, and close up the numbering."""
        used = np.bincount(self.labels, minlength=len(self.clusters)) > 0
        self.labels = (used.cumsum() - 1)[self.labels]
        self.clusters = [theta for theta, keep in zip(self.clusters, used, strict=True) if keep]


def gibbs_sweep(
    partition: Partition[Theta], mixture: Mixture[Theta], prior: PartitionPrior, rng: np.random.Generator
) -> float:
    """Reassign every item in turn (appendix A.5 of the paper). Returns the summed log M afterwards.

    One spare cluster from H stands for all the empty ones. It is kept from item to item until it is taken, and a
    cluster that empties replaces it (the reuse algorithm of Favaro and Teh 2013).
    """
    labels, clusters = partition.labels, partition.clusters
    items = np.arange(len(labels))
    clusters.append(mixture.draw())
    scores = np.array([mixture.log_likelihoods(theta, items) for theta in clusters]).T
    sizes = np.bincount(labels, minlength=len(clusters)).tolist()
    spare, n_occupied = len(clusters) - 1, len(clusters) - 1
    log_weights = np.log(np.add(sizes, prior.gamma))

    for item in range(len(labels)):
        old = labels[item]
        sizes[old] -= 1
        log_weights[old] = math.log(sizes[old] + prior.gamma)
        if sizes[old] == 0:
            log_weights[spare] = -math.inf
            spare, n_occupied = old, n_occupied - 1
        log_weights[spare] = math.log(prior.gamma) + prior.log_v[n_occupied + 1] - prior.log_v[n_occupied]
        new = labels[item] = (scores[item] + log_weights + rng.gumbel(size=len(sizes))).argmax()
        sizes[new] += 1
        log_weights[new] = math.log(sizes[new] + prior.gamma)
        if new == spare:
            spare, n_occupied = len(clusters), n_occupied + 1
            clusters.append(mixture.draw())
            scores = np.column_stack([scores, mixture.log_likelihoods(clusters[spare], items)])
            log_weights = np.append(log_weights, 0.0)
            sizes.append(0)

    total = float(scores[items, labels].sum())
    partition.drop_empty()
    return total


def split_merge(
    partition: Partition[Theta],
    mixture: Mixture[Theta],
    prior: PartitionPrior,
    resemblance: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Try to split a cluster or to merge two, with even odds. Returns whether the partition changed.

    Two anchor items define the move. The first one's cluster is the heir: of the whole in a split, and the other way
    round in a merge. ``resemblance`` is a fixed (item, item) matrix, on the scale of a correlation, that guides the
    choice of the anchors and of the sides.
    """
    labels, clusters = partition.labels, partition.clusters
    first = int(rng.integers(len(labels)))
    home = labels[first]
    splitting = rng.random() < 0.5
    appeal = np.exp(_PARTNER_SHARPNESS * resemblance[first])
    odds = (labels == home).astype(float) if splitting else appeal * (labels != home)
    odds[first] = 0.0
    if not odds.any():
        return False
    second = int(np.searchsorted(odds.cumsum(), rng.random() * odds.sum(), side="right"))
    away = labels[second]

    whole = ((labels == home) | (labels == away)).nonzero()[0]
    log_odds = _side_log_odds(resemblance, whole, first, second)
    leaves = rng.logistic(size=len(whole)) < log_odds if splitting else labels[whole] == away
    staying, leaving = whole[~leaves], whole[leaves]

    parent = clusters[home]
    if splitting:
        kept, kept_weight = mixture.propose(staying, parent, True)
        parted, parted_weight = mixture.propose(leaving, parent, False)
        whole_weight = mixture.log_weight(whole, parent, parent, True)
    else:
        kept, whole_weight = mixture.propose(whole, parent, True)
        kept_weight = mixture.log_weight(staying, parent, parent, True)
        parted_weight = mixture.log_weight(leaving, clusters[away], parent, False)

    n_merged = len(clusters) - (not splitting)
    log_prior = prior.log_v[n_merged + 1] - prior.log_v[n_merged]
    log_prior += prior.log_size[len(staying)] + prior.log_size[len(leaving)] - prior.log_size[len(whole)]
    log_choose_split = -math.log(len(whole) - 1) - np.logaddexp(0.0, np.where(leaves, -log_odds, log_odds)).sum()
    log_choose_merge = math.log(appeal[second] / np.delete(appeal, staying).sum())
    log_ratio = _split_log_ratio(
        log_prior, kept_weight + parted_weight - whole_weight, log_choose_merge - log_choose_split
    )
    if not -rng.exponential() < (log_ratio if splitting else -log_ratio):
        return False

    clusters[home] = kept
    if splitting:
        labels[leaving] = len(clusters)
        clusters.append(parted)
    else:
        labels[leaving] = home
        partition.drop_empty()
    return True


def _split_log_ratio(log_prior: float, log_weight: float, log_proposal: float) -> float:
    """The log acceptance ratio of a split. That of the merge which undoes it is its negative."""
    return log_prior + log_weight + log_proposal


def _side_log_odds(resemblance: np.ndarray, whole: np.ndarray, first: int, second: int) -> np.ndarray:
    """Each item's log odds of leaving with the second anchor, from soft two-means that ignores the present sides."""
    among = resemblance[np.ix_(whole, whole)]
    log_odds = resemblance[whole, second] - resemblance[whole, first]
    anchors = np.searchsorted(whole, [first, second])
    for refine in (True, True, False):
        log_odds = np.clip(_SIDE_SHARPNESS * log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
        log_odds[anchors] = -math.inf, math.inf
        if refine:
            leaves = 1 / (1 + np.exp(-log_odds))
            log_odds = among @ (leaves / leaves.sum() - (1 - leaves) / (1 - leaves).sum())
    return log_odds
