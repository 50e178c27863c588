"""A real recording whose groups are known, cut down to be quick. analyses.groups has it whole, and others."""

from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses.helpers import known


def test_separate_cultures_are_separate_populations(recordings):
    case = known.plate(recordings, seed=0, wells=4)
    labels = mx.fit(case.counts, chains=2, warmup=4, draws=2, progress=False).labels.values
    assert adjusted_rand_score(case.groups, labels) >= 0.9  # among so few, each stray electrode costs 0.02
    assert known.pair_shares(labels, case.groups)["crossing"] <= 0.03
