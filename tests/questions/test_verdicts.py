"""Each verdict with the real sampler, where nothing is there and where something is."""

import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from analyses.helpers.scenes import TRIAL_BINS, as_counts, own_activity, recording, scene, wander
from nwb_mixdpfa.questions.trust.controls import shift_units
from tests.questions.planted import blocks

pytestmark = pytest.mark.usefixtures("few_draws")

SHORT = {"chains": 2, "draws": 8, "progress": False}
THREE = blocks(8, 8, 8)


def series(fit, values):
    return pd.Series(values, fit.counts["time"].values)


def test_only_true_labels_hold_up():
    rng = np.random.default_rng(0)

    def checks(truth, labels):
        counts = scene(rng, own_activity(rng, truth, 500, width=8), "plain")
        return mx.assess(mx.fit(counts, labels=labels, **SHORT), progress=False)["passed"]

    assert not checks(np.arange(12), np.arange(12) % 3)[["held_out_vs_alone", "overall"]].any()
    across = checks(THREE, np.arange(24) % 4)
    assert not across[["held_out_vs_shuffled", "overall"]].any()
    assert checks(THREE, THREE)["overall"]


@pytest.mark.parametrize("trial_bins", [None, TRIAL_BINS])
def test_populations_that_share_only_drift_or_the_trial_are_called_so(trial_bins):
    rng = np.random.default_rng(1)
    activity = own_activity(rng, THREE, 600)
    activity[THREE == 0] = 0.6 * wander(rng, 1, 600, 100)
    if trial_bins:
        activity[THREE == 1] = 0.8 * np.sin(2 * np.pi * np.arange(600) / trial_bins)
    fit = mx.fit(as_counts(rng.poisson(np.exp(activity)), trial_bins), **SHORT)
    table, (drifting, locked) = mx.assess(fit, progress=False), np.median(fit.labels.values.reshape(3, 8)[:2], axis=1)
    assert table.attrs["explained_by"] == {drifting: "drift"} | ({locked: "trial"} if trial_bins else {})
    assert not table.loc["overall", "passed"]
    assert f"population {drifting:.0f} is explained by drift" in table.loc["overall", "finding"]


def test_a_population_of_one_half_does_not_repeat_though_its_labels_were_given():
    rng, labels = np.random.default_rng(2), blocks(9, 8, 7)
    halves = [own_activity(rng, own, 400) for own in (labels, np.where(labels < 2, labels, 2 + np.arange(24)))]
    counts = scene(rng, np.hstack(halves), "drift").assign_coords(unit=[f"u{n}" for n in range(24)])
    fit = mx.fit(counts, labels=labels, **SHORT)
    table = mx.replicate(fit, progress=False)
    assert table["repeats"].tolist() == [True, True, False]
    assert table.loc[2, "first_half"] > 0.8 and table.loc[2, "second_half"] < 0.4 and table.loc[2, "core"] == ()
    for label in (0, 1):
        assert (
            table.loc[label, "n_core"] >= 6
            and (fit.units.loc[list(table.loc[label, "core"]), "cluster"] == label).all()
        )


def test_a_drift_that_runs_through_both_halves_does_not_repeat():
    rng = np.random.default_rng(3)
    activity = own_activity(rng, blocks(9, 8), 600)
    activity[:9] = np.linspace(-1, 4, 600)
    table = mx.replicate(mx.fit(scene(rng, activity, "plain"), drift=False, shared=0, **SHORT), progress=False)
    assert (table["overlap"] > 0.8).all() and table["repeats"].tolist() == [False, True]


def test_nothing_repeats_in_shifted_real_counts(recordings):
    counts = shift_units(recording(recordings, "allen", np.random.default_rng(0), 18, 400), 0)
    fit = mx.fit(counts, labels=pd.factorize(counts["region"].values)[0], **SHORT)
    assert mx.replicate(fit, progress=False)["repeats"].tolist() == [False] * 3


def test_licks_are_tied_only_to_their_own_trials():
    rng, labels = np.random.default_rng(4), blocks(8, 8)
    bump, vigour = np.exp(-(((np.arange(20) - 12) / 3) ** 2)), rng.normal(size=50)
    activity = np.array([np.outer(1 + 0.6 * vigour, bump).ravel(), np.tile(np.cos(np.arange(20) / 4), 50)])[labels]
    fit = mx.fit(as_counts(rng.poisson(np.exp(activity)), 20), labels=labels, **SHORT)

    def tied(vigour):
        licks = rng.poisson(6 * np.outer(np.exp(0.5 * vigour), bump)).ravel()
        return mx.compare_behaviour(fit, series(fit, licks))["tied"].tolist()

    assert tied(vigour) == [True, False]
    assert sum(any(tied(rng.permutation(vigour))) for _ in range(5)) <= 1
    with pytest.warns(UserWarning, match="same in every trial"):
        assert not mx.compare_behaviour(fit, series(fit, np.tile(bump, 50)))["tied"].any()


def test_a_series_that_drives_all_units_is_specific_to_none():
    rng, labels = np.random.default_rng(5), blocks(8, 8, 8, 8)
    everywhere, particular = wander(rng, 2, 800, 6)
    activity = own_activity(rng, labels, 800, 0.3) + 0.6 * rng.normal(1, 0.3, (32, 1)) * everywhere
    fit = mx.fit(scene(rng, activity + 0.5 * (labels == 2)[:, None] * particular, "plain"), labels=labels, **SHORT)
    table = mx.compare_behaviour(fit, series(fit, everywhere))
    assert table["tied"].all() and not table["specific"].any()
    assert mx.compare_behaviour(fit, series(fit, particular))["specific"].tolist() == [False, False, True, False]


def test_only_clear_epochs_are_stable():
    rng = np.random.default_rng(6)

    def pair(after, size, n_bins):
        epochs = {name: own_activity(rng, labels, n_bins, size) for name, labels in (("a", THREE), ("b", after))}
        fits = {name: mx.fit(scene(rng, activity, "plain"), **SHORT) for name, activity in epochs.items()}
        return mx.compare_epochs(fits, progress=False).pairs.iloc[0]

    assert pair(THREE, 0.5, 600)["stable"]
    faint = pair(np.where(np.arange(24) % 3, THREE, (THREE + 1) % 3), 0.25, 300)
    assert not faint["stable"] and not faint["finding"].startswith("No change")


def test_depth_is_tested_as_a_number():
    rng = np.random.default_rng(7)
    fit = mx.fit(scene(rng, own_activity(rng, THREE, 400), "plain"), **SHORT)
    result = mx.compare_anatomy(fit, pd.Series(500 * THREE + rng.uniform(0, 200, 24), name="depth"))
    assert result["p_value"] < 0.001 and "differ in depth" in result.attrs["finding"]
