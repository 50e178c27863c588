import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from tests.questions.activity.known import BIN, ar1, held_fit, spikes
from tests.questions.planted import planted_fit

LABELS = np.repeat([0, 1, 2], [16, 10, 8])
PREFERRED = np.random.default_rng(0).permutation(16) * 2 * np.pi / 16


@pytest.fixture(scope="module")
def world():
    """A ring of units, a population that follows speed, and one that follows a state."""
    rng = np.random.default_rng(1)
    heading, speed = np.cumsum(rng.normal(0, 0.4, 1500)) % (2 * np.pi), ar1(rng, 1500)
    state = np.repeat(rng.choice(["groom", "rest", "run"], 100), 15)
    drives = [1.2 * np.cos(heading - PREFERRED[:, None]), [0.5 * speed] * 10, [1.0 * (state == "run")] * 8]
    counts = spikes(rng, np.vstack(drives))
    counts[3, 200:260] = np.nan
    series = pd.DataFrame({"heading": heading, "speed": speed, "state": state}, counts["time"].values)
    return held_fit(counts, LABELS), series


@pytest.mark.parametrize(
    ("name", "kind", "cluster"), [("heading", "circular", 0), ("speed", "continuous", 1), ("state", "categorical", 2)]
)
def test_each_kind_is_recognised_and_only_its_population_is_tuned(world, name, kind, cluster):
    fit, series = world
    result = mx.tuning(fit, series[name])
    assert result.attrs["kind"] == kind and result["rate"].dims == ("cluster", "value")
    assert result["cluster"][result["tuned"]].values.tolist() == [cluster]
    assert result["strength"][cluster] > 0.7 > 0.1 > result["chance"][cluster]


def test_curves_equal_a_plain_count(world):
    fit, series = world
    edges = [-1, 0, 0.5, 1]
    result = mx.tuning(fit, series["speed"], bins=edges)
    groups = pd.cut(series["speed"].to_numpy(), edges)
    plain = (fit.counts.to_pandas().T / BIN).groupby(groups, observed=False).mean().T
    np.testing.assert_allclose(result["unit_rate"], plain)
    np.testing.assert_allclose(result["rate"], plain.groupby(LABELS).mean())
    np.testing.assert_allclose(result["occupancy"], groups.value_counts() * BIN)
    baselines = fit.clusters["baseline"].to_pandas().T.groupby(groups, observed=False).mean().T
    np.testing.assert_allclose(result["baseline"], baselines)


def test_an_angle_is_averaged_round_the_circle_in_any_unit(world):
    fit, series = world
    times = np.add.outer(series.index.to_numpy(), [-0.02, 0.02]).ravel()
    degrees = (np.add.outer(np.degrees(series["heading"].to_numpy()), [-20, 20]).ravel() + 180) % 360 - 180
    result = mx.tuning(fit, pd.Series(degrees, times))
    assert result.attrs["period"] == 360 and result["value"][0] == -172.5
    np.testing.assert_allclose(np.roll(result["rate"], 12, axis=1), mx.tuning(fit, series["heading"])["rate"])
    assert np.cos(np.radians(result["preferred"][:16]) - PREFERRED).min() > 0.97


def test_a_list_of_changes_and_a_plain_array_give_the_same(world):
    fit, series = world
    state = series["state"]
    changes = state[state != state.shift()]
    for form in (changes.set_axis(changes.index - BIN / 2), state.to_numpy(), state.astype("category")):
        result = mx.tuning(fit, form)
        assert result["value"].values.tolist() == ["groom", "rest", "run"]
        np.testing.assert_allclose(result["rate"].sel(cluster=2), [10, 10, 10 * np.e], rtol=0.05)


def test_the_trial_clock_and_drift_are_not_tuning():
    rng, labels = np.random.default_rng(2), np.repeat([0, 1], 8)
    contrast, bump = np.repeat(rng.choice([0, 0.5, 1], 60), 20), np.tile(np.hanning(20), 60)
    drives = np.array([bump * (1 + contrast), 1.5 * bump + np.linspace(-1, 1, 1200)])
    counts = spikes(rng, drives[labels], 20).assign_coords(contrast=("time", contrast))
    fit = held_fit(counts, labels, shared=0, drift=False)
    assert mx.tuning(fit, "contrast")["tuned"].values.tolist() == [True, False]
    locked = mx.tuning(fit, bump * np.repeat(rng.uniform(0.8, 1.2, 60), 20))
    assert (locked["strength"] > 0.3).all() and not locked["tuned"].any()
    assert not mx.tuning(fit, np.arange(1200) >= 600)["tuned"].any()


@pytest.mark.parametrize("trial_length", [None, 20])
def test_a_stimulus_that_alternates_at_a_steady_pace_is_found(trial_length):
    rng, labels, shown = np.random.default_rng(4), np.repeat([0, 1], 8), np.arange(1200) // 20 % 2
    drives = 0.4 * ar1(rng, 2, 1200) + [0.8 * shown, 0 * shown]
    fit = held_fit(spikes(rng, drives[labels], trial_length), labels)
    assert mx.tuning(fit, shown)["tuned"].values.tolist() == [True, False]


def test_bad_variables_get_a_remedy(world):
    fit, series = world
    for given, options, remedy in [
        (series, {}, "Choose one of them"),
        (series["speed"].set_axis(series.index + 1e4), {}, "recording's clock"),
        (series["state"].set_axis(series.index + 1e4), {}, "recording's clock"),
        (series["speed"] * np.nan, {}, "covers only 0"),
        (series["speed"] * 0, {}, "one value throughout"),
        (series["speed"].to_numpy()[:50], {}, "a value for each bin"),
        ("side", {}, "no trial column 'side'"),
        (series["state"], {"kind": "continuous"}, "kind='categorical'"),
        (series["speed"] * 3, {"kind": "circular"}, "period"),
        (series["speed"], {"bins": 1}, "whole number"),
        (series["speed"], {"kind": "round"}, "circular"),
    ]:
        with pytest.raises(mx.InputError, match=remedy):
            mx.tuning(fit, given, **options)


def ring_agreement(position, preferred):
    """1 if two orders are the same round a circle, in either direction."""
    one, other = (2 * np.pi * np.argsort(np.argsort(values)) / len(values) for values in (position, preferred))
    return max(abs(np.exp(1j * (one - sign * other)).mean()) for sign in (1, -1))


def test_the_order_recovers_a_ring_and_finds_none_elsewhere(world):
    fit, _ = world
    order = mx.order_units(fit)
    assert order["cluster"].is_monotonic_increasing and order["position"][:16].tolist() == list(range(16))
    assert ring_agreement(order["position"].sort_index()[:16].to_numpy(), PREFERRED) > 0.99
    assert order.groupby("cluster")["ordered"].all().tolist() == [True, False, False]


def test_the_level_of_an_order_holds_for_all_populations_together():
    labels = np.repeat(np.arange(12), 7)
    noise = (spikes(np.random.default_rng(seed), np.zeros((84, 200))) for seed in range(6))
    # At this level, twelve tests of their own would find an order in nine fits of ten.
    assert sum(mx.order_units(planted_fit(labels, counts=own), level=0.2)["ordered"].any() for own in noise) <= 2


def test_a_short_epoch_is_put_in_order_but_not_tested():
    order = mx.order_units(planted_fit(np.zeros(8, int), n_bins=30))
    assert order["position"].tolist() == list(range(8)) and order["p_value"].isna().all()
    assert "needs 40 observed bins" in order.attrs["finding"]


def test_a_sequence_is_put_in_order_but_is_the_trials_own():
    rng = np.random.default_rng(3)
    peaks = rng.permutation(20) * 1.5
    counts = spikes(rng, np.log(0.1 + 2 * np.exp(-0.5 * ((np.tile(np.arange(30), 30) - peaks[:, None]) / 3) ** 2)), 30)
    order = mx.order_units(held_fit(counts, np.zeros(20, int)))
    assert abs(np.corrcoef(order["position"].sort_index(), peaks)[0, 1]) > 0.98 and not order["ordered"].any()
