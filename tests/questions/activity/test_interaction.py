import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.activity.lagged import Lags
from nwb_mixdpfa.questions.activity.residuals import Trends
from tests.questions.activity.known import BIN, ar1, held_fit, log_rates, spikes
from tests.questions.planted import planted_fit


def fit_of(seed, lead=None, extra=0.0, n_populations=3, trial_length=None, **options):
    """Population 1's baseline is that of population 0, ``lead`` bins later."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(n_populations), 8)
    paths = 0.5 * ar1(rng, n_populations, 2, 1200)
    if lead is not None:
        paths[1, 0] = np.roll(paths[0, 0], lead)
    counts = spikes(rng, log_rates(paths, labels, rng.normal(size=len(labels))) + extra, trial_length)
    return held_fit(counts, labels, **options)


@pytest.mark.parametrize(("lead", "trial_length"), [(3, None), (-3, None), (0, None), (3, 20)])
def test_a_lead_is_found_and_an_independent_population_is_linked_to_none(lead, trial_length):
    table = mx.compare_populations(fit_of(0, lead, trial_length=trial_length))
    assert table[["cluster", "other_cluster", "linked"]].values.tolist() == [[0, 1, True], [0, 2, False], [1, 2, False]]
    assert table["lag"][0] == pytest.approx(lead * BIN) and table["strength"][0] > 2 * table["chance"][0]
    said = {3: "0 leads 1 by 0.3 s", -3: "1 leads 0 by 0.3 s", 0: "0 and 1, with no clear lead"}[lead]
    assert said in table.attrs["finding"]


@pytest.mark.parametrize("shared", [1, "auto"])
def test_a_gain_links_nothing_and_hides_no_lead(shared):
    gain = 0.5 * ar1(np.random.default_rng(9), 1200, timescale=10)
    table = mx.compare_populations(fit_of(1, 3, gain, n_populations=5, shared=shared))
    assert table["linked"].tolist() == [True] + [False] * 9 and abs(table["lag"][0] / BIN - 3) < 1.01
    assert mx.compare_populations(fit_of(1, 3, gain, n_populations=5, shared=0))["linked"].all()


def test_drift_and_a_fading_trial_response_link_nothing():
    common = np.linspace(-0.7, 0.7, 1200) + np.tile(np.hanning(20), 60) * np.linspace(2, 0.5, 1200)
    fit = fit_of(2, extra=common, trial_length=20, shared=0, drift=False)
    assert np.corrcoef(fit.clusters["baseline"]).min() > 0.3
    assert not mx.compare_populations(fit)["linked"].any()


def test_a_shared_preference_links_populations_unless_it_is_named():
    side = np.repeat(np.random.default_rng(3).integers(2, size=60), 20)
    fit = fit_of(3, extra=1.5 * side, n_populations=2, trial_length=20, shared=0)
    fit.counts.coords["side"] = ("time", side)
    assert mx.compare_populations(fit)["linked"].all()
    assert not mx.compare_populations(fit, by="side")["linked"].any()


@pytest.mark.parametrize("trial_length", [None, 6])
def test_the_p_values_of_independent_series_are_not_too_small(trial_length):
    rng = np.random.default_rng(4)
    lags = Lags(Trends(spikes(rng, np.zeros((1, 600)), trial_length)), 2)
    shape = (2, 600 // (trial_length or 600), trial_length or 600)
    views = [lags.views(ar1(rng, *shape, timescale=10).reshape(2, 600)) for _ in range(24)]
    p_values = np.array(
        [
            lags.match(*pair, lags.correlations(*pair)).p_value
            for k, one in enumerate(views)
            for other in views[:k]
            for pair in zip(one, other, strict=True)
        ]
    )
    assert 0.015 < np.mean(p_values < 0.05) < 0.07


def test_short_epochs_link_nothing_or_are_refused():
    def short(n_bins, seed):
        rng, labels = np.random.default_rng(seed), np.repeat([0, 1], 6)
        return planted_fit(labels, paths=0.6 * ar1(rng, 2, 2, n_bins).swapaxes(1, 2), seed=seed)

    tables = [mx.compare_populations(short(n_bins, seed)) for n_bins in (80, 120, 250) for seed in range(8)]
    assert sum(table["linked"].any() for table in tables) <= 1
    assert "Slow links were not looked for" in tables[0].attrs["finding"]
    with pytest.raises(mx.InputError, match="needs 80"):
        mx.compare_populations(short(79, 0))


def test_one_population_and_bad_arguments():
    fit = fit_of(5, n_populations=1)
    assert mx.compare_populations(fit).empty
    for options, remedy in [({"max_lag": -1}, "0 or more"), ({"max_lag": 1e4}, "in seconds"), ({"level": 5}, "0.01")]:
        with pytest.raises(mx.InputError, match=remedy):
            mx.compare_populations(fit, **options)
