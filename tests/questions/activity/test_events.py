import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from tests.questions.activity.known import BIN, ar1, held_fit, spikes

LABELS = np.repeat([0, 1, 2], 8)


@pytest.fixture(scope="module", params=[None, 20], ids=["continuous", "trials"])
def world(request):
    """Population 0 answers licks three bins later, and population 1 leads the speed by four."""
    rng = np.random.default_rng(0)
    licking, paths = rng.random(800) < 0.06, 0.5 * ar1(rng, 3, 800, timescale=3)
    paths[0] = 0.3 * paths[0] + np.convolve(licking, [0, 0, 0.5, 1.2, 0.5])[:800]
    counts = spikes(rng, paths[LABELS], request.param)
    times = counts["time"].values
    return held_fit(counts, LABELS), times[licking], pd.Series(np.roll(paths[1], 4), times, name="speed")


def test_events_are_tied_at_their_lag(world):
    fit, licks, _ = world
    table = mx.compare_behaviour(fit, {"licks": licks})
    assert table["tied"].tolist() == table["specific"].tolist() == [True, False, False]
    assert table["lag"][0] == pytest.approx(-3 * BIN) and table["baseline_correlation"][0] > 0.5
    for form in (licks, pd.Series(1, licks)):
        pd.testing.assert_series_equal(mx.compare_behaviour(fit, form)["p_value"], table["p_value"])


def test_a_lead_is_found_and_chance_allows_for_the_search(world):
    fit, _, speed = world
    plain, searched = (mx.compare_behaviour(fit, speed, max_lag=lag) for lag in (None, 0.8))
    assert searched["tied"].tolist() == [False, True, False] and searched["lag"][1] == pytest.approx(4 * BIN)
    assert (plain["lag"] == 0).all() and searched["correlation"][1] > 2 * plain["correlation"][1]
    assert (searched["chance"] > 1.5 * plain["chance"]).all()


def test_bad_events_get_a_remedy(world):
    fit, licks, speed = world
    for given, remedy in [(speed.to_numpy(), "pandas.Series"), ([], "rising times"), (1e3 * licks, "has no event")]:
        with pytest.raises(mx.InputError, match=remedy):
            mx.compare_behaviour(fit, given)
    with pytest.raises(mx.InputError, match="max_lag"):
        mx.compare_behaviour(fit, speed, max_lag=-1)
