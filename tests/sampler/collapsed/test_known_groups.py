"""Real recordings whose groups are known, cut down so that each fit is quick. analyses.known_groups has them whole."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses.helpers import known


def labels_of(case, chains=2):
    return mx.fit(case.counts, chains=chains, warmup=6, draws=4, progress=False, **case.options).labels.values


def test_units_of_different_mice_are_not_joined_and_those_of_one_are(recordings):
    case = known.strangers(recordings, seed=0, size=25)
    shares = known.pair_shares(labels_of(case), case.groups)
    assert shares["crossing"] <= 0.05 <= shares["kept"]


def test_separate_cultures_are_separate_populations(recordings):
    case = known.plate(recordings, seed=0, wells=12)
    labels = labels_of(case)
    assert adjusted_rand_score(case.groups, labels) >= 0.95
    assert known.pair_shares(labels, case.groups)["crossing"] <= 0.03


def test_head_direction_cells_of_two_areas_are_one_population(recordings):
    assert np.mean(labels_of(known.ring(recordings, seed=0)) == 0) >= 0.85


def test_populations_planted_among_real_units_are_found(recordings):
    case = known.planted_in_v1(recordings, seed=0)
    planted = case.groups >= 0
    assert adjusted_rand_score(case.groups[planted], labels_of(case, chains=4)[planted]) >= 0.87
