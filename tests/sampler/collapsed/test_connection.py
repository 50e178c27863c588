import numpy as np
from scipy.ndimage import gaussian_filter1d

from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.collapsed.connection import connected


def parts(counts):
    activity = counts - counts.mean(axis=1, keepdims=True)
    activity /= np.linalg.norm(activity, axis=1, keepdims=True)
    return sorted(rows.tolist() for rows in connected(activity, Timeline(np.arange(counts.shape[1]) == 0)))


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
