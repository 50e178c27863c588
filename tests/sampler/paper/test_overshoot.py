"""The birth-death rule as the paper prints it, beside the one that keeps its target."""

import numpy as np
import pytest
from scipy.stats import poisson

import nwb_mixdpfa as mx
from nwb_mixdpfa.sampler.paper.birth_death import birth_death


def numbers_visited(score, overshoot, priors, steps=6000):
    rng, n, visited = np.random.default_rng(0), 1, []
    for _ in range(steps):
        n = len(birth_death(n, lambda: None, score, priors, rng, overshoot))
        visited.append(n)
    return np.array(visited)


def test_only_the_default_rule_keeps_the_prior_when_the_counts_say_nothing():
    prior = poisson.pmf(1, 2.0) / poisson.sf(0, 2.0)
    assert np.mean(numbers_visited(lambda _: 0.0, False, mx.Priors()) == 1) == pytest.approx(prior, abs=0.04)
    assert np.mean(numbers_visited(lambda _: 0.0, True, mx.Priors()) == 1) < prior - 0.08


def test_the_printed_rule_keeps_a_second_factor_that_the_counts_reject():
    def one_is_enough(alive):
        return -50.0 * len(alive)

    assert set(numbers_visited(one_is_enough, False, mx.Priors(), 200)) == {1}
    assert set(numbers_visited(one_is_enough, True, mx.Priors(), 200)) == {2}
    assert set(numbers_visited(one_is_enough, True, mx.Priors(max_factors=1), 20)) == {1}


def test_the_option_belongs_to_the_paper_method():
    with pytest.raises(mx.InputError, match='method="paper"'):
        mx.fit(np.ones((4, 50)), overshoot=True)
