"""One fit over several epochs, and its profile."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import homogeneity_score

import nwb_mixdpfa as mx
from analyses.helpers.scenes import as_counts, own_activity, wander
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.questions.epochs.profile import _p_differs
from nwb_mixdpfa.sampler.bands.held_out import Predictor
from tests.questions.planted import blocks, planted_fit

THREE = blocks(8, 8, 8)


def epoch(rng, labels=THREE, gain=1.0, trial_bins=None):
    return as_counts(rng.poisson(gain * np.exp(own_activity(rng, labels, 600, 0.5, 2.0))), trial_bins)


def pooled_fit(epochs):
    counts = prepare(epochs).counts
    return replace(planted_fit(THREE, counts=counts.assign_attrs(pooled=())), counts=counts)


def test_held_out_correlations_agree_with_one_ridge_regression_after_another():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(6, 5, 30)) + rng.normal(size=(5, 30))).astype(np.float32)
    sources, predictor = np.array([4, 0, 2]), Predictor(values)
    for unit, found in enumerate(predictor.correlation(sources)[0]):
        others, predicted = sources[sources != unit], []
        for block in range(5):
            rest = np.delete(values, block, axis=1).reshape(6, -1)
            ridge = np.sqrt(3) / 2 * np.eye(len(others))
            weights = np.linalg.solve(rest[others] @ rest[others].T + ridge, rest[others] @ rest[unit])
            predicted.extend(weights @ values[others, block])
        assert found == pytest.approx(values[unit].ravel() @ predicted / np.linalg.norm(predicted), abs=1e-4)


def test_pooling_keeps_names_trials_and_units():
    rng = np.random.default_rng(0)
    task = epoch(rng, trial_bins=20).assign_coords(side=("time", np.repeat(["left", "right"], 300)))
    rest = epoch(rng)
    rest = rest.assign_coords(time=rest["time"] + 500)
    counts = prepare({"task": task, "rest": rest[::-1]}).counts
    assert np.array_equal(counts.values, np.hstack([task, rest])) and counts.attrs["epoch"] == "task + rest"
    assert counts["time"].values.tolist() == [*task["time"].values, *rest["time"].values]
    assert counts["epoch"].values[[0, -1]].tolist() == ["task", "rest"]
    assert counts["side"].values[[0, 599, 600]].tolist() == ["left", "right", ""]
    assert timeline_of(counts).lengths.tolist() == [20] * 30 + [600]
    assert np.bincount(timeline_of(counts).blocks(20)).tolist() == [60] * 20
    assert prepare({"a": task.values, "b": rest.values}).covariates.names == ["epoch[b]"]
    for epochs, message in [
        ({"a": task, "b": rest[1:]}, "same units"),
        ({"a": task, "b": rest.assign_attrs(bin_size=0.5)}, "bins of"),
        ({1: task}, "by name"),
    ]:
        with pytest.raises(mx.InputError, match=message):
            mx.fit(epochs)


def test_a_change_of_rate_makes_no_group():
    rng = np.random.default_rng(1)
    labels = np.r_[blocks(8, 8), 2 + np.arange(8)]
    gain = np.where((np.arange(24) >= 16) | (np.arange(24) % 2), 4.0, 1.0)[:, None]
    fit = mx.fit({"pre": epoch(rng, labels), "drug": epoch(rng, labels, gain)}, resolution="fine", progress=False)
    assert homogeneity_score(labels[:16], fit.labels[:16]) == pytest.approx(1) and not fit.units["clustered"][16:].any()
    assert mx.transform(fit, epoch(rng, labels))["baseline"].notnull().all()


def test_the_profile_tells_a_loss_of_coherence_from_a_loss_of_rate(tmp_path, capsys):
    rng = np.random.default_rng(2)
    drug = epoch(rng, np.where(THREE == 2, np.arange(24), THREE), np.where(THREE == 1, 0.25, 1.0)[:, None])
    fit = pooled_fit({"pre": epoch(rng), "drug": drug, "post": epoch(rng)})
    profile = mx.epoch_profile(fit)
    assert profile["epoch"].values.tolist() == ["pre", "drug", "post"]
    assert profile["rate"].sel(epoch="drug").values == pytest.approx(10 * drug.values.reshape(3, -1).mean(axis=1))
    assert profile["rate_differs"].values.tolist() == [False, True, False]
    assert profile["coherence_differs"].values.tolist() == [False, False, True]
    assert not profile["dimension_differs"].any()
    assert (profile["coherence_high"][2, 1] < profile["coherence_low"][2, ::2]).all()

    path = str(mx.write_results({"all": fit}, output=tmp_path / "pooled.nwb"))
    assert main(["profile", path, "--in-place", "--csv", str(tmp_path / "profile.csv")]) == 0
    assert "coherence differs between epochs in population 2 (lowest in drug" in capsys.readouterr().out
    assert (
        mx.summarise([path], per="population")["coherence:drug"].tolist() == profile["coherence"][:, 1].values.tolist()
    )
    with pytest.raises(mx.InputError, match="--pool"):
        mx.epoch_profile(planted_fit(THREE))


def test_the_dimension_counts_what_the_members_share():
    rng = np.random.default_rng(3)
    angles = np.arange(24) * np.pi / 4
    loadings = np.column_stack([np.cos(angles), np.sin(angles)])
    paths = {"line": wander(rng, 1, 2000, 2.0)[[0, 0]] / np.sqrt(2), "plane": wander(rng, 2, 2000, 2.0)}
    fit = pooled_fit({name: as_counts(rng.poisson(3 * np.exp(0.5 * loadings @ own))) for name, own in paths.items()})
    profile = mx.epoch_profile(fit)
    assert profile["dimension"].values == pytest.approx(np.tile([1, 2], (3, 1)), abs=0.15)
    assert profile["dimension_differs"].all() and "(lowest in line, highest in plane)" in profile.attrs["finding"]


@pytest.mark.parametrize("drift", [0.0, 0.3, 3.0])
def test_a_random_walk_is_no_difference_between_epochs(drift):
    rng = np.random.default_rng(4)
    walks = rng.normal(size=(60, 40)) + drift * rng.normal(size=(60, 40)).cumsum(axis=1)
    p_values = [_p_differs(np.split(walk, 2), np.split(np.linspace(0, 1, 400), 2)) for walk in walks]
    assert np.sum(np.array(p_values) <= 0.05) <= 6
