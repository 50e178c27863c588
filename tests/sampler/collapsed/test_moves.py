"""The moves on scores of sets against the exact posterior over all partitions of six items."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from nwb_mixdpfa.sampler.moves import Guide, Moves, Partition, Scores
from nwb_mixdpfa.sampler.priors import PartitionPrior
from tests.sampler.six_items import LEVEL, PRIORS, VALUES, p_value


@cache
def marginal(members):
    return stats.multivariate_normal.logpdf(VALUES[sorted(members)], cov=np.eye(len(members)) + 2)


class Toy(Scores):
    def score(self, members, near=None, floor=None):
        return marginal(members)


def states(move, steps):
    rng = np.random.default_rng(0)
    guide = Guide(rng.uniform(0.2, 1, (6, 6)), rng.uniform(0.3, 1, (6, 6)))  # lopsided on purpose
    moves, visited = Moves(Partition(np.zeros(6, int)), Toy(), PartitionPrior(6, PRIORS), rng), []
    for step in range(100 + steps):
        if move == "split-merge":
            moves.split_or_merge(guide, usual_size=4)
        else:
            moves.reassign(step % 6, guide)
        # Alone, this move could never reach a cluster of two.
        for _ in range(3 * (move == "assemble")):
            moves.assemble_or_dissolve(guide)
        visited.append(moves.partition.labels.tolist())
    return visited[100:]


@pytest.mark.parametrize(("move", "steps"), [("reassign", 40_000), ("split-merge", 40_000), ("assemble", 20_000)])
def test_a_move_gives_the_exact_posterior(move, steps):
    assert p_value(states(move, steps)) > LEVEL


@pytest.mark.parametrize(("move", "broken"), [("split-merge", 0.0), ("assemble", 2.0)])
def test_a_broken_ratio_is_caught(move, broken, monkeypatch):
    attempt = Moves.attempt
    monkeypatch.setattr(Moves, "attempt", lambda self, old, new, _=0: attempt(self, old, new, broken))
    assert p_value(states(move, 10_000)) < LEVEL
