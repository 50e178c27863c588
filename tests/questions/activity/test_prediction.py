"""Units predicted from each other: in new time, and by their nearest population."""

import numpy as np
import pytest
from scipy.stats import poisson
from sklearn.metrics import r2_score

import nwb_mixdpfa as mx
from analyses.helpers.scenes import as_counts, wander
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.fitting.nearest import nearest_columns
from tests.questions.planted import blocks, planted_fit

TWO = blocks(8, 8)


@pytest.fixture(scope="module")
def world():
    """A fit of 30 trials, and 30 further trials with their true rates. The first assembly prefers the left."""
    rng = np.random.default_rng(0)
    left = np.repeat(np.arange(60) % 2 == 0, 20)
    rates = np.exp((0.6 * wander(rng, 2, 1200, 3.0) + [0.8 * left, 0 * left])[TWO])
    counts = as_counts(rng.poisson(rates), 20).assign_coords(
        side=("time", np.where(left, "left", "right")), region=("unit", ["A", "B"] * 8)
    )
    return mx.fit(counts[:, :600], resolution="fine", progress=False), counts[:, 600:], rates[:, 600:]


def test_a_unit_is_predicted_from_the_others_alone(world):
    fit, new, rates = world
    expected, louder = mx.predict(fit, new), new.copy()
    louder[3] = 3 * new.values[3, ::-1]
    assert np.array_equal(mx.predict(fit, louder)[3], expected[3])
    assert r2_score(rates.T, expected.values.T) > 0.7


def test_a_change_that_all_members_share_is_predicted(world):
    fit, _, rates = world
    expected = mx.predict(fit, np.random.default_rng(1).poisson(rates * np.where(TWO, 1, 0.4)[:, None]))
    assert expected.values.reshape(2, -1).mean(axis=1) / rates.reshape(2, -1).mean(axis=1) == pytest.approx(
        [0.4, 1], abs=0.15
    )


def test_scores_follow_their_definitions(world):
    fit, new, _ = world
    new = new.where((new["unit"] != 2) | (new["time"] > 100))
    scores, expected = mx.score(fit, new, progress=False), mx.predict(fit, new).values
    gains = poisson.logpmf(new.values, expected) - poisson.logpmf(new.values, new.mean("time").values[:, None])
    assert scores["bits_per_spike"].values == pytest.approx(np.nansum(gains, axis=1) / new.sum("time") / np.log(2))
    assert scores.attrs["bits_per_spike"] == pytest.approx(np.nansum(gains) / np.nansum(new) / np.log(2))
    assert scores["r2"][5] == pytest.approx(r2_score(new.values[5], expected[5]))
    assert scores.attrs["n_factors"] == 2 and "flatters" not in scores.attrs["finding"]
    assert scores.attrs["bits_per_spike"] > scores.attrs["factor_analysis_bits_per_spike"] > 0
    assert scores.attrs["bits_per_spike"] > scores.attrs["area_bits_per_spike"] > 0


def test_a_score_is_stored_and_summarised_and_warns_of_fitted_time(world, tmp_path, capsys):
    path = str(mx.write_results({"early": world[0]}, output=tmp_path / "fit.nwb"))
    assert main(["score", path, "--in", "early", "--in-place"]) == 0
    assert "100% of these bins were fitted" in capsys.readouterr().out
    stored = mx.read_analyses(path)["early"]["score:early"]
    assert mx.summarise([path])["bits_per_spike:early"][0] == stored.attrs["bits_per_spike"] > 0


def test_other_trials_than_the_fitted_ones_are_averaged(world):
    fit, new, _ = world
    followed, first = mx.transform(fit, new), int(fit.labels[0])
    members = new[fit.labels.values == first]
    rates = [10 * float(members[:, members["side"].values == side].mean()) for side in ("left", "right")]
    average, tuning = mx.trial_average(followed, "side"), mx.tuning(followed, "side")
    assert average["rate"].sel(cluster=first).mean("trial_time").values == pytest.approx(rates)
    assert tuning["rate"].sel(cluster=first).values == pytest.approx(rates)
    assert tuning["cluster"][tuning["tuned"]].values.tolist() == [first] and "unit" not in tuning.dims


def test_every_unit_has_a_nearest_population_or_a_reason():
    rng = np.random.default_rng(2)
    loadings = np.vstack([np.eye(3)[TWO], [[1, 0.7, 0], [0.7, 0.7, 0], [0, 0, 1], [0, 0, 0]]])
    log_rates = 0.6 * loadings @ wander(rng, 3, 1500, 2.0) - 4 * (np.arange(20) == 19)[:, None]
    columns = nearest_columns(planted_fit(np.r_[TWO, 0, 2, 3, 4], counts=as_counts(rng.poisson(np.exp(log_rates)))))
    assert columns["reason"][16:].tolist() == ["", "torn between two", "on its own", "too quiet"]
    assert columns["nearest"][16] == 1 and columns["nearest"][18] == -1
    assert columns["nearest_share"][16] > 0.05 > columns["nearest_share"][:16].max()
