import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.questions.trials.decoding import held_out_accuracy

from .planted import blocks, planted_fit

LABELS = blocks(6, 5, 1)


def in_trials(side, *, lengths=8, effect=0.0, drift=0.0, seed=0, missing=0.0):
    """Population 0 fires more from 0.1 to 0.3 s where side is "b". Trials start 0.2 s before their event."""
    rng = np.random.default_rng(seed)
    side = np.asarray(side)
    lengths = np.broadcast_to(lengths, side.shape)
    trial = np.repeat(np.arange(len(side)), lengths)
    step = np.concatenate([np.arange(length) for length in lengths])
    walk = np.cumsum(rng.normal(size=(3, len(side))), axis=1)
    walk = drift * (walk - walk.mean(axis=1, keepdims=True)) / walk.std(axis=1, keepdims=True)
    responding = (side[trial] == "b") & np.isin(step, [3, 4])
    values = rng.poisson(np.exp(walk[LABELS][:, trial] + effect * np.outer(LABELS == 0, responding) + 0.1 * step))
    coords = {"segment": trial, "trial": trial + 10, "trial_time": 0.1 * step - 0.15, "side": side[trial]}
    counts = xr.DataArray(
        np.where(rng.random(values.shape) < missing, np.nan, values),
        dims=("unit", "time"),
        coords={"time": 5.0 * trial + 0.1 * step, **{name: ("time", column) for name, column in coords.items()}},
        attrs={"bin_size": 0.1},
    )
    return planted_fit(LABELS, counts=counts)


def interleaved(n=60, seed=0):
    return np.random.default_rng(seed).choice(["a", "b"], n)


def test_averages_are_those_of_a_plain_count():
    side, lengths = interleaved(30), np.random.default_rng(1).integers(4, 9, 30)
    fit = in_trials(side, lengths=lengths, effect=1)
    result = mx.trial_average(fit, by="side")
    assert result["cluster"].values.tolist() == [0, 1]
    np.testing.assert_allclose(result["trial_time"], 0.1 * np.arange(8) - 0.15, atol=1e-9)
    for step in range(8):
        bins = (np.cumsum(lengths) - lengths + step)[(side == "b") & (lengths > step)]
        rates = fit.counts.values[6:11, bins].mean(axis=0) / 0.1
        cell = result.sel(cluster=1, condition="b").isel(trial_time=step)
        assert cell["n_trials"] == len(bins)
        np.testing.assert_allclose([cell["rate"], cell["rate_sem"]], [rates.mean(), pd.Series(rates).sem()])
        np.testing.assert_allclose(cell["factors"], fit.clusters["factors"].values[1, bins].mean(axis=0))
        np.testing.assert_allclose(cell["baseline"], fit.clusters["baseline"].values[1, bins].mean())


def test_each_member_is_averaged_over_the_trials_in_which_it_was_observed():
    side = interleaved(60)
    fit = in_trials(side, effect=1, missing=0.3)
    own = fit.counts.values[:6].reshape(6, 60, 8)[:, side == "b"] / 0.1
    result = mx.trial_average(fit, "side").sel(cluster=0, condition="b")
    np.testing.assert_allclose(result["rate"], np.nanmean(own, axis=1).mean(axis=0))
    error = np.sqrt((np.nanvar(own, axis=1, ddof=1) / np.isfinite(own).sum(axis=1)).sum(axis=0)) / 6
    assert np.mean(result["rate_sem"] / error) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("last_seen", [30, 35])
def test_a_fast_member_that_goes_missing_makes_no_response(last_seen):
    fit = in_trials(np.repeat(["a", "b"], 30))
    fit.counts[0] += 20 * (fit.counts["trial_time"] > 0)
    fit.counts[0, 8 * last_seen :] = fit.counts[6:11, 8 * 30 :] = np.nan
    result = mx.trial_average(fit, "side")
    assert np.abs(result["rate"][0].diff("condition")).max() < 4  # without the member it would be 33 Hz
    assert np.abs(mx.tuning(fit, "side")["rate"][0].diff("value")).max() < 2
    assert result[["rate", "baseline"]].sel(cluster=1, condition="b").to_array().isnull().all()


def test_conditions_may_be_given_by_position_or_by_id():
    side = interleaved(20)
    fit = in_trials(side)
    by_id = pd.Series(side, np.arange(20) + 10)[::-1]
    for by in (list(side), by_id, ["side"]):
        np.testing.assert_array_equal(mx.trial_average(fit, by)["rate"], mx.trial_average(fit, "side")["rate"])
    some = mx.trial_average(fit, [np.nan] * 5 + [0.5] * 15)
    assert some["condition"].values.tolist() == [0.5] and (some["n_trials"] == 15).all()


@pytest.mark.parametrize("side", [interleaved(120), np.tile(["a", "b"], 60), np.tile(np.repeat(["a", "b"], 10), 6)])
def test_a_response_is_found_and_timed_beside_drift(side):
    table = mx.compare_conditions(in_trials(side, effect=0.9, drift=0.3), "side")
    assert table["differs"].tolist() == [True, False]
    assert table.loc[0, "stretches"] == ((0.1, 0.3),) and table.loc[0, "accuracy"] > 0.8
    assert np.isnan(table.loc[1, "start"]) and "population 0" in table.attrs["finding"]


def test_drift_is_not_taken_for_blocks_or_for_a_tiring_animal():
    tiring = np.where(np.random.default_rng(0).random(80) < np.linspace(0, 1, 80), "a", "b")
    designs = [tiring, np.tile(np.repeat(["a", "b"], 20), 2), np.tile(np.repeat(["a", "b"], 8), 5)]
    fits = [in_trials(side, lengths=2, drift=0.7, seed=seed) for side in designs for seed in range(6)]
    assert sum(mx.compare_conditions(fit, "side", level=0.05)["differs"].any() for fit in fits) <= 2


def test_two_blocks_cannot_be_tested():
    table = mx.compare_conditions(in_trials(np.repeat(["a", "b"], 20), effect=2), "side")
    assert not table["differs"].any() and table.attrs["finding"].startswith("Cannot tell")


def test_the_length_of_a_trial_does_not_give_its_condition_away():
    side = interleaved(100)
    fits = (in_trials(side, lengths=np.where(side == "a", 4, 12), seed=seed) for seed in range(4))
    table = pd.concat([mx.compare_conditions(fit, "side") for fit in fits])
    assert not table["differs"].any() and table["accuracy"].mean() < 0.55


def test_accuracy_is_that_of_refitting_without_each_trial():
    rng = np.random.default_rng(0)
    codes, drift = rng.integers(3, size=40), np.linalg.qr(np.vander(np.arange(40.0), 3))[0]
    features, truth = rng.normal(size=(40, 5)) + np.eye(5)[codes], np.eye(3)[codes]
    left = features - drift @ drift.T @ features
    design, penalty = np.hstack([left, drift]), np.diag([np.sum(left**2) / 5] * 5 + [0] * 3)
    right = []
    for trial, rest in enumerate(~np.eye(40, dtype=bool)):
        both = design[trial] @ np.linalg.solve(design[rest].T @ design[rest] + penalty, design[rest].T @ truth[rest])
        by_drift = drift[trial] @ np.linalg.lstsq(drift[rest], truth[rest], rcond=None)[0]
        right.append(np.argmax((both - by_drift) / truth[rest].sum(axis=0)) == codes[trial])
    expected = np.mean([np.mean(np.array(right)[codes == code]) for code in range(3)])
    assert held_out_accuracy(features, codes[None], drift)[0] == pytest.approx(expected)


def test_the_more_accurate_population_has_the_smaller_p_value():
    counts = in_trials(interleaved(80), effect=0.9).counts
    table = mx.compare_conditions(planted_fit(blocks(2, 2, 2, 3, 3), counts=counts), "side", level=0.05)
    assert table["differs"].any() and table["p_value"].nunique() > 2
    assert table.sort_values("accuracy")["p_value"].is_monotonic_decreasing


def test_a_faint_lasting_difference_is_never_dated_before_its_event():
    side, undated = interleaved(80), 0
    for seed in range(5):
        fit = in_trials(side, lengths=14, seed=seed)
        fit.counts[:6] += np.random.default_rng(seed).poisson(
            0.22 * ((fit.counts["side"] == "b") & (fit.counts["trial_time"] > 0)), (6, 80 * 14)
        )
        table = mx.compare_conditions(fit, "side")
        assert not table.loc[0, "start"] < 0
        undated += table.loc[0, "differs"] and "too faint at any one moment" in table.attrs["finding"]
    assert undated


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("sied", "Did you mean 'side'"),
        ("trial_time", "one value in each trial"),
        (["a"] * 20, "only one condition"),
        (["a"] * 17 + ["b"] * 3, "no two conditions with 5 trials"),
        ([1, 2, 1], "each of 20 trials"),
        (np.linspace(0, 1, 20), "qcut"),
        (pd.Series(interleaved(20)), "matched by trial id"),
    ],
)
def test_bad_conditions_get_a_remedy(by, message):
    with pytest.raises(mx.InputError, match=message):
        mx.compare_conditions(in_trials(interleaved(20)), by)


def test_counts_without_trials_get_a_remedy():
    with pytest.raises(mx.InputError, match="--epoch trials"):
        mx.trial_average(planted_fit(LABELS))


def test_the_commands_print_save_and_store(tmp_path, capsys):
    fit = in_trials(interleaved(), effect=1)
    path, table = str(mx.write_results({"task": fit}, output=tmp_path / "a.nwb")), str(tmp_path / "a.csv")
    assert main(["average", path, "side", "--in-place", "--csv", table]) == 0
    assert main(["conditions", path, "side", "--in-place"]) == 0
    assert "population 0" in capsys.readouterr().out
    stored = mx.read_analyses(path)["task"]
    xr.testing.assert_identical(stored["trial_average:side"], mx.trial_average(fit, "side"))
    pd.testing.assert_frame_equal(stored["conditions:side"], mx.compare_conditions(fit, "side"))
    np.testing.assert_allclose(pd.read_csv(table)["rate"], stored["trial_average:side"]["rate"].values.ravel())


def test_trajectories_go_to_pynapple():
    pytest.importorskip("pynapple")
    fit = in_trials(interleaved(3))
    frame = mx.to_pynapple(fit)
    np.testing.assert_allclose(frame.time_support.values, [[-0.05, 0.75], [4.95, 5.75], [9.95, 10.75]])
    np.testing.assert_array_equal(frame["cluster_1_factor_0"].values, fit.clusters["factors"].values[1, :, 0])
    assert set(frame.get_info("cluster")) == {0, 1}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_alm_units_that_fire_for_a_lick_to_the_left(recordings):
    session = mx.load(recordings / "nwb" / "dandi000006_alm.nwb")
    trials = session.trials(where="start_time > 400", align="cue_start_time", window=(-0.5, 1), relative=True)
    counts = mx.bin_spikes(session, {"task": trials}, units=[4, 8, 48])["task"]
    fit = planted_fit([0, 0, 0], counts=counts)
    rate = mx.trial_average(fit, "type")["rate"].sel(cluster=0)
    for side, rows in session.intervals["trials"].query("start_time > 400").groupby("type"):
        cues, spikes = rows["start_time"] + rows["cue_start_time"], [session.spike_times(unit) for unit in (4, 8, 48)]
        plain = [np.histogram(own, cue + np.arange(-5, 11) / 10)[0] for cue in cues for own in spikes]
        np.testing.assert_allclose(rate.sel(condition=side), 10 * np.mean(plain, axis=0))
    assert rate.sel(condition="lick left").max() > 10 * rate.sel(condition="lick right").max()
    assert mx.compare_conditions(fit, "type").loc[0, "accuracy"] > 0.8
