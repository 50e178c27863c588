import numpy as np
import pytest
from scipy import stats

import nwb_mixdpfa as mx


@pytest.mark.parametrize(
    ("case", "shape", "n_clusters", "n_factors"),
    [
        ("baseline-led", (50, 1000), 10, 2),
        ("as-printed", (50, 1000), 10, 2),
        ("three-factors", (50, 1000), 10, 3),
        ("shared-baseline", (60, 1000), 4, 2),
        ("sparse", (84, 500), 6, 2),
    ],
)
def test_a_case_follows_the_model(case, shape, n_clusters, n_factors):
    truth = mx.simulate(case)
    assert truth.counts.shape == shape
    assert truth.factors.shape == (n_clusters, shape[1], n_factors)
    assert len(np.unique(truth.baseline, axis=0)) == (1 if case == "shared-baseline" else n_clusters)
    own = {"cluster": truth.labels}
    log_rate = truth.offsets + truth.baseline.sel(own) + (truth.loadings * truth.factors.sel(own)).sum("factor")
    np.testing.assert_allclose(np.log(truth.expected_counts), log_rate, atol=1e-12)
    law = stats.poisson(truth.expected_counts)
    quantiles = law.cdf(truth.counts - 1) + np.random.default_rng(0).random(shape) * law.pmf(truth.counts)
    assert stats.kstest(quantiles.ravel(), "uniform").pvalue > 1e-3


def test_redrawing_changes_the_spikes_alone():
    truth = mx.simulate(seed=4)
    again = truth.redraw(4)
    assert again.expected_counts.equals(truth.expected_counts)
    residuals = [(run.counts - truth.expected_counts) / np.sqrt(truth.expected_counts) for run in (truth, again)]
    assert abs(np.corrcoef(*(part.values.ravel() for part in residuals))[0, 1]) < 0.02
    assert mx.simulate(seed=4).redraw(4).counts.equals(again.counts)


@pytest.mark.parametrize(
    ("options", "message"), [({"case": "easy"}, "sparse"), ({"bins": 5}, "n_bins"), ({"n_clusters": 0}, "one cluster")]
)
def test_a_mistake_names_the_choices(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.simulate(**options)
