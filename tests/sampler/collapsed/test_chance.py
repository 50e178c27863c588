"""The rule that a cluster must do better than pairs of units that share nothing."""

from itertools import cycle

import numpy as np
import pytest

import nwb_mixdpfa as mx
from analyses.helpers.scenes import as_counts
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.sampler.collapsed import CollapsedMethod, chance

SHORT = {"chains": 1, "warmup": 6, "draws": 6, "common_gain": False, "drift": False, "progress": False}


def bursts(times, rng):
    """Counts of units that each fire one burst, at these times."""
    return rng.poisson(np.exp(2.5 * np.exp(-0.5 * ((np.arange(300) - times[:, None]) / 3) ** 2)))


def test_most_units_whose_bursts_meet_only_by_chance_stay_alone():
    # By the evidence alone, about two thirds of them are clustered.
    fits = [mx.fit(bursts(rng.uniform(0, 300, 30), rng), **SHORT) for rng in map(np.random.default_rng, range(3))]
    assert np.mean([fit.units["clustered"] for fit in fits]) < 0.5


def test_a_shared_response_is_no_chance_whatever_the_number_of_trials():
    counts = as_counts(np.random.default_rng(1).poisson(np.tile([1, 1, 4, 1, 1, 1, 1, 1], (3, 60))), 8)
    for n_trials in range(40, 61):
        job = prepare(counts[:, : 8 * n_trials])
        assert CollapsedMethod(job.observations(), job.settings).needed_support.result().max() < 15


@pytest.mark.parametrize(("found", "needed"), [((2.0, 90.0, 4.0), 6.0), ((-3.0, 0.2, 9.0), 1.0), ((20.0,) * 3, 25.0)])
def test_a_unit_needs_half_as_much_again_as_its_median_chance_pair_within_limits(found, needed, monkeypatch):
    at_each_lag = cycle(found)
    monkeypatch.setattr(chance, "_pair_support", lambda *arguments: next(at_each_lag))
    job = prepare(np.random.default_rng(0).poisson(2.0, (3, 100)))
    np.testing.assert_allclose(CollapsedMethod(job.observations(), job.settings).needed_support.result(), [needed] * 3)


@pytest.mark.parametrize(
    ("evidence", "support", "needed", "reported"),
    [
        (99, [99], [1], [False]),
        (6.0, [6, 6], [6, 6], [True, True]),
        (5.9, [6, 6], [6, 6], [False, False]),
        (12.0, [9, 9, 9], [3, 6, 9], [True, True, True]),
        (11.9, [9, 9, 9], [3, 6, 9], [False, False, False]),
        (99, [2.9, 3.0, 9], [6, 6, 6], [False, True, True]),
    ],
)
def test_a_cluster_pays_for_each_companion_and_a_member_shares_its_need_among_them(evidence, support, needed, reported):
    assert chance.beats_chance(evidence, np.array(support), np.array(needed)).tolist() == reported


@pytest.mark.parametrize(("n_factors", "bar"), [(0, 0.5), (1, 2.0), (2, 4.0), (3, 8.0), (4, 12.0), (12, 16.0)])
def test_a_member_needs_more_from_a_cluster_with_more_factors(n_factors, bar):
    support = np.r_[bar - 0.01, np.full(24, bar + 0.01)]
    assert chance.beats_chance(999, support, np.full(25, 12.0), n_factors).tolist() == [False] + [True] * 24


def test_a_member_of_a_small_cluster_needs_only_its_share():
    assert chance.beats_chance(999, np.array([5.9, 6.1, 6.1, 6.1, 6.1]), np.full(5, 12.0), 3).sum() == 4
