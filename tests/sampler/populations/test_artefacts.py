import numpy as np
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx


def test_bins_in_which_every_unit_fires_join_no_populations_and_stay_in_the_rates():
    truth = mx.simulate("baseline-led", n_clusters=3, units_per_cluster=6, n_bins=400, n_factors=0)
    counts, bins = truth.counts.copy(), [31, 140, 141, 377]
    counts[:, bins] += 30
    fit = mx.fit(counts, chains=2, draws=4, progress=False)
    assert adjusted_rand_score(truth.labels, fit.labels) == 1
    assert fit.background.attrs["artefact_bins"] == bins and "4 bins" in " ".join(repr(fit).split())
    assert np.all(fit.expected_counts[:, bins].mean("unit") > 3 * counts.mean())


def test_ten_extra_spikes_in_a_hundredth_of_the_bins_leave_the_populations_as_they_were():
    truth = mx.simulate("baseline-led", seed=3)
    counts = truth.counts.copy()
    counts[:, np.random.default_rng(0).choice(1000, 10, replace=False)] += 10
    assert adjusted_rand_score(truth.labels, mx.fit(counts, progress=False).labels) >= 0.9
