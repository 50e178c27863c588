"""The one test by which a consensus is cut, on counts whose links are known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.collapsed.pruning import prune


def parts(counts, log_rates=0.0, trial=None, support=5.0, factors=1):
    """What is left of one cluster of all units."""
    timeline, nothing = Timeline(np.arange(counts.shape[1]) % (trial or counts.shape[1]) == 0), np.zeros(len(counts))
    labels = prune(
        nothing.astype(int), nothing + support, nothing + factors, counts, log_rates + np.zeros(counts.shape), timeline
    )
    return sorted(np.flatnonzero(labels == label).tolist() for label in np.unique(labels))


def paths(rng, n, n_bins, width):
    curves = gaussian_filter1d(rng.normal(size=(n, n_bins)), width, axis=1)
    return curves / curves.std(axis=1, keepdims=True)


def test_groups_that_burst_at_their_own_times_come_apart():
    rng = np.random.default_rng(0)
    bursts = rng.random((3, 1200)) < 0.01
    bursts[:2, 500] = True  # one coincidence is no link
    counts = rng.poisson(0.05 + 12 * np.repeat(bursts, 8, axis=0))
    assert parts(counts) == np.arange(24).reshape(3, 8).tolist()


def test_groups_that_share_their_largest_burst_and_nothing_else_come_apart():
    rates = np.full((2, 1200), 0.03)
    rates[:, 600], rates[0, 620], rates[1, 100] = 20, 9, 9
    assert parts(np.random.default_rng(0).poisson(np.repeat(rates, 10, axis=0))) == [[*range(10)], [*range(10, 20)]]


def test_a_ring_hangs_together_though_units_a_quarter_turn_apart_are_uncorrelated():
    rng = np.random.default_rng(0)
    angle, preferred = np.cumsum(rng.normal(0, 0.3, 2000)), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    assert len(parts(rng.poisson(np.exp(1.5 * np.cos(angle - preferred[:, None]))))) == 1


def test_members_of_opposite_sign_hang_together():
    rng = np.random.default_rng(0)
    path = gaussian_filter1d(rng.normal(size=1000), 4)
    assert len(parts(rng.poisson(np.exp(0.6 * np.repeat([-1, 1], 6)[:, None] * path / path.std())))) == 1


@pytest.mark.parametrize("width", [1, 30])
def test_independent_units_stand_together_no_more_often_than_the_level(width):
    rng = np.random.default_rng(0)
    counts, timeline = rng.poisson(np.exp(0.7 * paths(rng, 600, 600, width))), Timeline(np.arange(600) == 0)
    standing = 0
    for own in np.split(counts, 25):
        labels = prune(np.arange(24) // 6, np.ones(24), np.ones(24), own, np.zeros(own.shape), timeline)
        standing += np.sum(np.bincount(labels) > 1)
    assert standing <= 2  # of 100


@pytest.mark.parametrize(("size", "factors", "needed"), [(25, 2, np.log(2500) / 8), (20, 8, np.log(2000))])
def test_a_member_needs_more_support_in_a_richer_cluster(size, factors, needed):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(paths(rng, 1, 400, 2)), (size, 400))
    assert parts(counts, support=np.r_[needed - 0.01, [needed + 0.01] * (size - 1)], factors=factors) == [
        [0],
        [*range(1, size)],
    ]


def test_bins_that_all_units_miss_make_no_link():
    counts = np.random.default_rng(0).poisson(4.0, (6, 1000))
    counts[:, 300:700] = -1
    assert len(parts(counts)) == 6


def test_what_the_background_explains_is_no_link():
    rng = np.random.default_rng(0)
    gain = 0.6 * paths(rng, 1, 1000, 4)
    counts = rng.poisson(np.exp(gain), (8, 1000))
    assert (len(parts(counts)), len(parts(counts, gain))) == (1, 8)


def test_a_shared_response_is_a_link_whatever_the_number_of_trials():
    counts = np.random.default_rng(1).poisson(np.tile([1, 1, 4, 1, 1, 1, 1, 1], (4, 60)))
    assert all(len(parts(counts[:, : 8 * n_trials], trial=8)) == 1 for n_trials in range(40, 61))
    smooth = np.random.default_rng(1).poisson(np.exp(np.sin(np.arange(800) * np.pi / 10 + np.arange(5)[:, None])))
    assert len(parts(smooth, trial=20)) == 1


def test_a_slow_population_is_not_cut_though_two_parts_happen_to_be_uncorrelated():
    rng = np.random.default_rng(0)
    first, second = (own - own.mean() for own in paths(rng, 2, 1000, 25))
    second -= first * (first @ second) / (first @ first)
    assert len(parts(rng.poisson(np.exp(0.6 * np.array([first] * 3 + [second] * 2))))) == 1


@pytest.mark.parametrize(("n_units", "support", "stands"), [(4, 12.0, True), (4, 6.0, False), (3, 99.0, False)])
def test_four_units_or_more_may_stand_on_their_support(n_units, support, stands):
    counts = np.random.default_rng(0).poisson(2.0, (n_units, 300))
    assert (len(parts(counts, support=support)) == 1) == stands
