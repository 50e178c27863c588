"""The partition moves against the exact posterior over all 203 partitions of six items."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import poch

from nwb_mixdpfa.sampler.paper import partition as moves
from nwb_mixdpfa.sampler.priors import PartitionPrior, Priors

VALUES = np.array([-2.0, -1.2, -0.1, 0.3, 1.4, 2.2])
PRIORS = Priors(nu=0.3, gamma=0.7)
LEVEL = 1e-3


def log_normal(x, mean=0.0, variance=1.0):
    return -((x - mean) ** 2 / variance + math.log(2 * math.pi * variance)) / 2


class Toy:
    """An item is N(a + b, 1), with a and b standard normal. Heirs copy a; other clusters draw it near the parent's."""

    def __init__(self, rng):
        self.rng = rng

    def draw(self):
        return tuple(self.rng.normal(size=2))

    def log_likelihoods(self, theta, items):
        return log_normal(VALUES[items], sum(theta))

    def propose(self, items, parent, heir):
        a = parent[0] if heir else self.rng.normal(parent[0] / 2)
        mean, variance = self.conditional(items, a)
        theta = a, self.rng.normal(mean, math.sqrt(variance))
        return theta, self.log_weight(items, theta, parent, heir)

    def log_weight(self, items, theta, parent, heir):
        a, b = theta
        weight = self.log_likelihoods(theta, items).sum() + log_normal(b) - log_normal(b, *self.conditional(items, a))
        return weight if heir else weight + log_normal(a) - log_normal(a, parent[0] / 2)

    def conditional(self, items, a):
        return (VALUES[items] - a).sum() / (len(items) + 1), 1 / (len(items) + 1)

    def refresh(self, partition):
        """Draw every cluster's parameters from their exact conditional."""
        sizes, sums = np.bincount(partition.labels), np.bincount(partition.labels, VALUES)
        total = self.rng.normal(sums / (sizes + 0.5), (sizes + 0.5) ** -0.5)
        a = self.rng.normal(total / 2, 0.5**0.5)
        partition.clusters = list(zip(a.tolist(), (total - a).tolist(), strict=True))


@cache
def exact_posterior():
    partitions = [(0,)]
    for _ in VALUES[1:]:
        partitions = [(*labels, label) for labels in partitions for label in range(max(labels) + 2)]
    k, gamma, mass = np.arange(1, 300), PRIORS.gamma, []
    for labels in map(np.array, partitions):
        sizes = np.bincount(labels)
        falling = np.prod(k[:, None] - np.arange(len(sizes)), axis=1)
        prior = (stats.geom.pmf(k, PRIORS.nu) * falling / poch(gamma * k, 6)).sum() * poch(gamma, sizes).prod()
        mass.append(prior * stats.multivariate_normal.pdf(VALUES, cov=np.eye(6) + 2 * (labels[:, None] == labels)))
    return partitions, np.array(mass) / sum(mass)


def p_value(move, steps, batches=50):
    """Of a chain's visits, with errors from batch means: to each partition, number of clusters and pair of items.

    Events too rare for their batch means to be normal are counted together.
    """
    rng = np.random.default_rng(0)
    toy, prior, partition = Toy(rng), PartitionPrior(6, PRIORS), moves.Partition(np.zeros(6, np.int64), [])
    resemblance = -0.02 * np.abs(VALUES[:, None] - VALUES) + rng.normal(0, 0.03, (6, 6))  # asymmetric on purpose
    partitions, exact = exact_posterior()
    index, visits = {labels: i for i, labels in enumerate(partitions)}, np.zeros((batches, len(partitions)))
    for step in range(-100, steps):
        if step % 2 == 0:
            toy.refresh(partition)
        if move == "sweep":
            moves.gibbs_sweep(partition, toy, prior, rng)
        else:
            moves.split_merge(partition, toy, prior, resemblance, rng)
        names = {}
        visited = index[tuple(names.setdefault(label, len(names)) for label in partition.labels.tolist())]
        visits[max(step, 0) * batches // steps, visited] += batches / steps * (step >= 0)

    labels, (first, second) = np.array(partitions), np.triu_indices(6, 1)
    events = np.hstack(
        [np.eye(203), labels.max(axis=1)[:, None] == np.arange(6), labels[:, first] == labels[:, second]]
    )
    common = exact @ events * steps > 150
    events = np.column_stack([events[:, common], ~common[:203]])
    return stats.ttest_1samp(visits @ events, exact @ events).pvalue.min() * events.shape[1]


@pytest.mark.parametrize(("move", "steps"), [("sweep", 20_000), ("split-merge", 30_000)])
def test_a_move_alone_gives_the_exact_posterior(move, steps):
    assert len(exact_posterior()[0]) == 203
    assert p_value(move, steps) > LEVEL


def test_split_merge_fails_without_the_proposals_density(monkeypatch):
    monkeypatch.setattr(moves, "_split_log_ratio", lambda prior, weight, proposal: prior + weight)
    assert p_value("split-merge", 8_000) < LEVEL


def test_log_v_agrees_with_the_authors_code():
    log_v = PartitionPrior(50, Priors(nu=0.2, gamma=1.0)).log_v[[1, 2, 10]]
    np.testing.assert_allclose(log_v, [-150.05481992, -153.45226697, -158.52707094], atol=1e-7, rtol=0)
