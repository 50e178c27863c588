"""Real recordings, cut down to be quick. analyses.groups has them whole, and others."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses import groups
from analyses.helpers import known


def found(case):
    return mx.fit(case.counts, progress=False).labels.values


def test_separate_cultures_are_separate_populations(recordings):
    case = known.plate(recordings, seed=0, wells=4)
    figures = groups.accuracy(found(case), case.groups)
    assert figures["ARI"] >= 0.95 and figures["crossing"] <= 0.03


def test_populations_planted_beneath_strong_real_ones_are_found(recordings):
    case = known.planted_in_trials(recordings, seed=0, mouse=13)
    planted = case.groups >= 0
    assert adjusted_rand_score(case.groups[planted], found(case)[planted]) >= 0.87


def test_units_of_different_mice_are_not_joined(recordings):
    case = known.strangers(recordings, seed=0, size=25)
    shares = known.pair_shares(found(case), case.groups)
    assert shares["crossing"] <= 0.05 and shares["kept"] >= 0.05


def test_head_direction_cells_are_one_population(recordings):
    assert np.mean(found(known.ring(recordings, seed=0)) == 0) >= 0.85


def test_populations_come_back_in_the_other_half(recordings):
    figures = groups.halves(recordings, "cori-100s", "Populations", seed=0)
    assert figures["ARI"] >= 0.39 and figures["again"] >= 0.75 * figures["sure"] > 0
