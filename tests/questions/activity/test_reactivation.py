import numpy as np
import pytest

import nwb_mixdpfa as mx
from tests.questions.activity.known import ar1, held_fit, log_rates, spikes

LABELS = np.repeat(np.arange(3), 8)
LOADINGS = np.random.default_rng(0).normal(0, 0.6, len(LABELS))


def activity(rng, n_bins=1200):
    return log_rates(0.5 * ar1(rng, 3, 2, n_bins), LABELS, LOADINGS)


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    return held_fit(spikes(rng, activity(rng)), LABELS)


def test_only_the_populations_that_last_are_present(fit):
    rng = np.random.default_rng(2)
    broken = np.where((fit.labels.values == 1)[:, None], 0.6 * ar1(rng, len(LABELS), 1200), activity(rng))
    table = mx.reactivation(fit, spikes(rng, broken))
    assert table["present"].tolist() == [True, False, True]
    np.testing.assert_allclose(table["strength"] / table["fitted_strength"], [1, 0, 1], atol=0.25)
    assert table.attrs["finding"].endswith("Not shown to be present: 1.")


def test_the_time_course_shows_when(fit):
    rng = np.random.default_rng(3)
    burst = (np.arange(1200) // 100) % 4 == 0
    counts = spikes(rng, np.where(burst, activity(rng), 0.6 * ar1(rng, len(LABELS), 1200)))
    counts[:, 150:160] = np.nan
    result = mx.reactivation(fit, counts, over_time=True)
    course = result["time_course"]
    assert result["present"].all() and course[:, 150:160].isnull().all()
    assert (course[:, burst].mean("time") > 4 * abs(course[:, ~burst].mean("time"))).all()
    np.testing.assert_allclose(course.mean("time"), result["strength"] - result["chance"])


@pytest.mark.parametrize("cause", ["gain", "drift", "trials", "conditions", "regrouped"])
def test_other_causes_of_correlation_are_not_reactivation(fit, cause):
    rng = np.random.default_rng(4)
    side = np.repeat(rng.integers(2, size=60), 20)
    bump, own = np.tile(np.hanning(20), 60), 0.3 * ar1(rng, len(LABELS), 1200)
    together = (fit.labels.values == 0)[:, None]
    shared = {
        "gain": 0.6 * ar1(rng, 1200),
        "drift": together * np.linspace(-1, 1, 1200),
        "trials": together * bump * np.linspace(2, 0.5, 1200),
        "conditions": together * bump * 2 * side,
        "regrouped": activity(rng)[np.arange(24).reshape(3, 8).T.ravel()],
    }[cause]
    counts = spikes(rng, own + shared, 20 if cause in ("trials", "conditions") else None)
    counts = counts.assign_coords(side=("time", side))
    assert not mx.reactivation(fit, counts, by="side" if cause == "conditions" else None)["present"].any()
    if cause == "conditions":
        assert mx.reactivation(fit, counts)["present"].tolist() == [True, False, False]


def test_silent_members_and_bad_arguments(fit):
    counts = fit.counts.where(fit.labels != 2, 0.0)
    table = mx.reactivation(fit, counts)
    assert table["present"].tolist() == [True, True, False] and np.isnan(table["p_value"][2])
    with pytest.raises(mx.InputError, match="Give more time"):
        mx.reactivation(fit, counts[:, :5])
    with pytest.raises(mx.InputError, match="no trial column 'side'"):
        mx.reactivation(fit, counts, by="side")
