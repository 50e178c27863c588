"""How many runs a fit gets, and what it is said to cost."""

from itertools import combinations

import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.effort import disagreement, in_words, run_lengths, runs_wanted
from nwb_mixdpfa.fitting.run import assemble, build, extended, prepare, run_one
from nwb_mixdpfa.sampler.runner import ChainResult
from tests.fitting.toy import assert_same_fit, toy_counts


def run_with(labels):
    draws = np.tile(labels, (4, 1))
    return ChainResult(draws, np.ones_like(draws), np.zeros(4), np.empty((len(labels), 0)), [])


def restless(n_units):
    rng = np.random.default_rng(0)
    return [run_with(rng.integers(3, size=n_units)) for _ in range(4)]


def test_disagreement_is_the_share_of_joined_pairs_that_differ():
    first, second = np.arange(30) // 10, np.arange(30) // 6
    own, other = ({(i, j) for i, j in combinations(range(30), 2) if x[i] == x[j]} for x in (first, second))
    for order in ([first] * 4 + [second] * 4, [first] * 3 + [second]):
        runs = [run_with(labels) for labels in order]
        assert disagreement(runs) == pytest.approx(len(own ^ other) / (len(own) + len(other)))


def test_runs_are_added_only_while_they_change_the_answer_and_can_be_afforded():
    assert runs_wanted([run_with(np.arange(40) // 10)] * 4, chains=4, n_bins=500) == 1
    assert runs_wanted(restless(40), chains=4, n_bins=500) == 2
    assert runs_wanted(restless(40), chains=4, n_bins=100_000) == 1


def test_the_effort_falls_with_size_one_run_at_a_time():
    wanted = [runs_wanted(restless(n_units), chains=4, n_bins=1400) for n_units in range(100, 440, 20)]
    assert set(np.diff(wanted)) == {0, -1}


@pytest.mark.parametrize(("warmup", "draws"), [(0, 1), (6, 4), (25, 43), (60, 5)])
def test_given_lengths_are_shared_out_exactly(warmup, draws):
    lengths = run_lengths(prepare(toy_counts(), chains=3, warmup=warmup, draws=draws).settings)
    for chain in range(3):
        assert np.sum([own for index, own in lengths.items() if index % 3 == chain], axis=0).tolist() == [warmup, draws]


def test_a_fit_that_grew_is_repeated_by_its_settings_by_its_checkpoint_and_run_by_run(toy, tmp_path):
    start = toy.start
    toy.start = lambda self, _, fixed, index, length, rng: start(
        self, rng.integers(3, size=9), True, index, length, rng
    )
    grown = mx.fit(toy_counts(), seed=7, checkpoint=tmp_path)
    assert grown.settings["warmup"] > 6
    lengths = {name: grown.settings[name] for name in ("warmup", "draws")}
    assert_same_fit(mx.fit(toy_counts(), seed=7, **lengths), grown)

    job, runs = prepare(toy_counts(), seed=7), []
    while len(runs) < len(run_lengths(job.settings)):
        runs += [run_one(job, build(job), index) for index in range(len(runs), len(run_lengths(job.settings)))]
        job = extended(job, runs)
    assert_same_fit(assemble(job, build(job), runs), grown)

    toy.before_step = lambda *_: pytest.fail("every run was saved")
    assert_same_fit(mx.fit(toy_counts(), seed=7, checkpoint=tmp_path), grown)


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
