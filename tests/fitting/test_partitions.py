from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from nwb_mixdpfa.fitting import partitions
from nwb_mixdpfa.fitting.partitions import (
    adjusted_rand_index,
    by_size,
    confidence,
    expected_ari,
    max_pear,
    pairs_together,
    point_estimate,
    similarity_matrix,
)


def every_partition(n):
    if n == 0:
        yield []
        return
    for labels in every_partition(n - 1):
        for label in range(max(labels, default=-1) + 2):
            yield [*labels, label]


def plain_pear(candidates, similarity):
    """Equation 13 of Fritsch and Ickstadt (2009), for each row of candidates."""
    candidates = np.atleast_2d(candidates)
    pairs = list(combinations(range(len(similarity)), 2))
    joined = np.array([candidates[:, i] == candidates[:, j] for i, j in pairs], float).T
    p = np.array([similarity[pair] for pair in pairs])
    chance = joined.sum(axis=1) * p.sum() / len(pairs)
    return (joined @ p - chance) / ((joined.sum(axis=1) + p.sum()) / 2 - chance)


def doubtful_draws(rng, n_units, n_draws=30):
    modes = rng.integers(rng.integers(2, 6), size=(3, n_units))
    draws = modes[rng.integers(3, size=n_draws)]
    return np.where(rng.random(draws.shape) < rng.uniform(0.05, 0.5), rng.integers(6, size=draws.shape), draws)


@given(st.lists(st.tuples(st.integers(-2, 4), st.sampled_from("abc")), min_size=1, max_size=30))
def test_ari_is_scikit_learns(pairs):
    first, second = zip(*pairs, strict=True)
    assert adjusted_rand_index(first, second) == pytest.approx(adjusted_rand_score(first, second), abs=1e-12)


@pytest.mark.parametrize("first", [np.zeros(7), np.arange(7)])
@pytest.mark.parametrize("second", [np.zeros(7), np.arange(7)])
def test_ari_of_trivial_partitions(first, second):
    assert adjusted_rand_index(first, second) == adjusted_rand_score(first, second)


def test_clusters_are_numbered_by_size_then_first_unit():
    assert by_size(["z", "b", "a", "a", "b", "c", "c", "c"]).tolist() == [3, 1, 2, 2, 1, 0, 0, 0]
    assert pairs_together([0, 0, 0, 1, 1]) == 4 / 10


@pytest.mark.parametrize("n_draws", [1, 255, 256, 700])
def test_similarity_is_the_share_of_draws(n_draws):
    draws = doubtful_draws(np.random.default_rng(0), 5, n_draws)
    np.testing.assert_allclose(similarity_matrix(draws), (draws[:, :, None] == draws[:, None]).mean(axis=0))


@pytest.mark.parametrize("n_units", [3, 5, 8, 9])
def test_max_pear_finds_the_exhaustive_optimum(n_units):
    """Nine units are past the size at which max_pear enumerates, so they test the search."""
    candidates = np.array(list(every_partition(n_units)))
    rng = np.random.default_rng(n_units)
    for _ in range(40):
        draws = doubtful_draws(rng, n_units)
        similarity = similarity_matrix(draws)
        found = max_pear(similarity, draws)
        assert expected_ari(found, similarity) == pytest.approx(plain_pear(found, similarity)[0])
        assert expected_ari(found, similarity) == pytest.approx(plain_pear(candidates, similarity).max())


@pytest.mark.parametrize("labels", [np.zeros(6, int), np.arange(6), np.zeros(40, int), np.arange(40)])
def test_a_sure_partition_is_reported(labels):
    draws = np.tile(labels, (5, 1))
    assert point_estimate(draws).tolist() == labels.tolist()
    assert confidence(labels, similarity_matrix(draws)).tolist() == [1] * len(labels)


@pytest.mark.parametrize("n_units", [6, 30])
@pytest.mark.parametrize(("times", "joined"), [(1, False), (4, False), (6, True)])
def test_the_likeliest_pair_is_joined_only_when_likely(n_units, times, joined):
    draws = np.tile(np.arange(n_units), (10, 1))
    draws[:times, 1] = 0
    assert max_pear(similarity_matrix(draws))[1] == 0
    assert (point_estimate(draws)[1] == 0) == joined


def test_units_scattered_among_passing_groups_are_unclustered():
    draws = np.random.default_rng(0).integers(8, size=(200, 40))
    labels = point_estimate(draws)
    assert labels.tolist() == list(range(40))
    assert confidence(labels, similarity_matrix(draws)).min() > 0.7


@pytest.mark.parametrize(("times", "n_clusters"), [(10, 5), (11, 4)])
def test_two_groups_are_one_only_if_most_draws_join_them(times, n_clusters):
    apart = np.arange(30) // 6
    draws = np.array([np.maximum(apart, 1)] * times + [apart] * (20 - times))
    assert len(set(point_estimate(draws, cut=True))) == n_clusters


def test_confidence_by_hand():
    draws = np.array([[0, 0, 0, 1, 2], [0, 0, 0, 0, 2], [0, 0, 3, 1, 2], [0, 0, 0, 1, 2]])
    sure = confidence(np.array([0, 0, 0, 1, 2]), similarity_matrix(draws))
    np.testing.assert_allclose(sure, [7 / 8, 7 / 8, 3 / 4, 3 / 4, 1])


def test_many_clusters_are_recovered_from_noisy_draws():
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat(np.arange(140), 5))
    draws = np.where(rng.random((60, 700)) < 0.15, rng.integers(140, size=(60, 700)), truth)
    assert adjusted_rand_score(truth, point_estimate(draws)) == 1


def test_tree_cut_is_the_best_of_scipys_cuts():
    from scipy.cluster.hierarchy import cut_tree, linkage
    from scipy.spatial.distance import squareform

    similarity = similarity_matrix(doubtful_draws(np.random.default_rng(1), 25, 997))
    cuts = cut_tree(linkage(squareform(1 - similarity), "average")).T
    found = partitions._best_cut(similarity, "average")
    assert plain_pear(found, similarity)[0] == pytest.approx(plain_pear(cuts, similarity).max())
