"""The partition moves against the exact posterior over all 203 partitions of six items."""

import math

import numpy as np
import pytest

from nwb_mixdpfa.core.settings import Priors
from nwb_mixdpfa.sampler.paper import partition as moves
from nwb_mixdpfa.sampler.priors import PartitionPrior
from tests.sampler.six_items import LEVEL, PRIORS, VALUES, exact_posterior, p_value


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


def states(move, steps):
    rng = np.random.default_rng(0)
    toy, prior, partition = Toy(rng), PartitionPrior(6, PRIORS), moves.Partition(np.zeros(6, np.int64), [])
    resemblance = -0.02 * np.abs(VALUES[:, None] - VALUES) + rng.normal(0, 0.03, (6, 6))  # asymmetric on purpose
    visited = []
    for step in range(100 + steps):
        if step % 2 == 0:
            toy.refresh(partition)
        if move == "sweep":
            moves.gibbs_sweep(partition, toy, prior, rng)
        else:
            moves.split_merge(partition, toy, prior, resemblance, rng)
        visited.append(partition.labels.tolist())
    return visited[100:]


@pytest.mark.parametrize(("move", "steps"), [("sweep", 20_000), ("split-merge", 30_000)])
def test_a_move_alone_gives_the_exact_posterior(move, steps):
    assert len(exact_posterior()[0]) == 203
    assert p_value(states(move, steps)) > LEVEL


def test_split_merge_fails_without_the_proposals_density(monkeypatch):
    monkeypatch.setattr(moves, "_split_log_ratio", lambda prior, weight, proposal: prior + weight)
    assert p_value(states("split-merge", 8_000)) < LEVEL


def test_log_v_agrees_with_the_authors_code():
    log_v = PartitionPrior(50, Priors(nu=0.2, gamma=1.0)).log_v[[1, 2, 10]]
    np.testing.assert_allclose(log_v, [-150.05481992, -153.45226697, -158.52707094], atol=1e-7, rtol=0)
