"""The moves on scores of sets against the exact posterior over all partitions of six items."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import stats

from nwb_mixdpfa.sampler.moves import Moves, Partition, Scores
from nwb_mixdpfa.sampler.priors import PartitionPrior
from tests.sampler.six_items import LEVEL, PRIORS, VALUES, p_value


@cache
def marginal(members):
    return stats.multivariate_normal.logpdf(VALUES[sorted(members)], cov=np.eye(len(members)) + 2)


class Toy(Scores):
    def score(self, members, near=None, floor=None):
        return marginal(members)


def states(steps, considered):
    """The guide is lopsided on purpose. Only the chances with which clusters are ``considered`` can undo that."""
    rng = np.random.default_rng(0)
    guide = rng.uniform(0.2, 1, (6, 6))
    moves, visited = Moves(Partition(np.zeros(6, int)), Toy(), PartitionPrior(6, PRIORS), considered(rng)), []
    for step in range(100 + steps):
        moves.reassign(step % 6, guide)
        visited.append(moves.partition.labels.tolist())
    return visited[100:]


def test_moves_of_single_items_give_the_exact_posterior_of_exact_scores():
    assert p_value(states(30_000, lambda rng: rng)) > LEVEL


def test_a_wrong_chance_of_being_considered_is_caught():
    assert p_value(states(5_000, lambda rng: SimpleNamespace(random=np.zeros, gumbel=rng.gumbel))) < LEVEL
