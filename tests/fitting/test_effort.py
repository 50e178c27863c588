"""How many searches a fit gets, and what it is said to cost."""

import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.effort import in_words
from tests.fitting.toy import assert_same_fit, toy_counts


@pytest.mark.parametrize(("n_units", "chains", "searches"), [(9, 4, 64), (9, 1, 64), (9, 3, 66), (130, 4, 32)])
def test_the_searches_are_shared_among_the_chains(toy, n_units, chains, searches):
    fit = mx.fit(toy_counts([3] * n_units), chains=chains)
    assert fit.draws["log_density"].shape == (chains, searches // chains)


def test_a_warm_up_is_accepted_and_recorded_and_costs_restarts_nothing(toy):
    steps = []
    toy.before_step = lambda *_: steps.append(1)
    fit = mx.fit(toy_counts(), chains=2, warmup=24, draws=5)
    assert len(steps) == 10 and fit.settings["warmup"] == 24
    assert fit.draws.equals(mx.fit(toy_counts(), chains=2, draws=5).draws)


def test_a_fit_is_repeated_by_its_settings(toy):
    fit = mx.fit(toy_counts(), seed=7)
    assert_same_fit(mx.fit(toy_counts(), **{name: fit.settings[name] for name in ("warmup", "draws", "seed")}), fit)


def test_the_cost_is_told_before_the_first_iteration(toy, capsys):
    told = []
    toy.before_step = lambda *_: told.append(capsys.readouterr().err)
    mx.fit(toy_counts(), cores=1)
    assert "starting; expect roughly " in told[0]


@pytest.mark.parametrize(
    ("seconds", "words"), [((0.2, 0.4), "1 s"), ((14, 170), "10 s to 3 min"), ((2500, 11_000), "40 min to 3 h")]
)
def test_times_are_rounded_to_one_figure(seconds, words):
    assert in_words(np.array(seconds)) == f"roughly {words}"
