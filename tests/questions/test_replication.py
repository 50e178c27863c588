from math import comb

import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.trust import controls
from nwb_mixdpfa.questions.trust.replication import judge_halves, replication_finding
from tests.questions.planted import blocks, planted_fit

THREE = blocks(10, 8, 6)
ALONE = np.arange(24)


def judge(whole, first, second, control=None, paths=None, **options):
    halves = [planted_fit(first, paths=paths), planted_fit(second, paths=paths, **options)]
    control = np.arange(len(whole)) if control is None else control
    return judge_halves(planted_fit(whole), halves, control, np.random.default_rng(0))


def test_overlap_is_jaccard_with_the_best_match_and_the_core_is_who_stays():
    table = judge(THREE, np.r_[1, THREE[1:]], np.r_[THREE[:9], 7, THREE[10:]])
    assert table["first_half"].tolist() == pytest.approx([9 / 10, 8 / 9, 1])
    assert table["overlap"].tolist() == pytest.approx([9 / 10, 8 / 9, 1])
    assert table["core"].tolist() == [tuple(range(*ids)) for ids in ((101, 109), (110, 118), (118, 124))]
    assert replication_finding(table).startswith("All 3 populations repeat")


def test_units_that_waver_within_a_half_are_no_core():
    sure, unsure = (judge(THREE, THREE, THREE, doubt=doubt, draws=50) for doubt in (0.02, 0.4))
    assert unsure["repeats"].all() and unsure["n_core"].sum() == 0 and sure["n_core"].sum() == 24


@pytest.mark.parametrize(
    "whole, second, repeats",
    [
        (THREE, 0 * THREE, [False] * 3),  # all merge
        (THREE, blocks(5, 5, 8, 6), [False, True, True]),  # one splits
        (0 * THREE, 0 * THREE, [True]),
        (0 * THREE, THREE, [False]),
    ],
)
def test_what_counts_as_found_again(whole, second, repeats):
    assert judge(whole, whole, second)["repeats"].tolist() == repeats


@pytest.mark.parametrize("whole", [THREE, 0 * THREE])
@pytest.mark.parametrize("fast", [0.0, 0.4])
def test_what_drift_alone_brings_back_repeats_only_if_it_shares_more(whole, fast):
    clock = np.arange(200) / 200
    paths = np.tile(np.cos(np.pi * clock) + fast * np.sin(20 * np.pi * clock), (whole.max() + 1, 1))[..., None]
    table = judge(whole, whole, whole, np.where(whole == 0, 0, ALONE), paths=paths)
    assert table["repeats"].tolist() == [fast > 0, True, True][: len(table)]


def test_among_few_units_a_perfect_match_can_be_luck():
    two = blocks(4, 2)
    table = judge(two, two, two)
    assert (table["overlap"] == 1).all() and not table["repeats"].any()
    assert table["p_value"].tolist() == pytest.approx([2 / comb(6, 4), 2 / comb(6, 2)], abs=0.04)


def test_a_population_pieced_together_from_two_unrelated_halves_does_not_repeat():
    first, second = np.r_[0, 0, 0, 1:8], np.r_[1, 2, 0, 0, 0, 3:8]  # one unit in common, as is likely by chance
    whole, rest = np.r_[0, 0, 0, 0, 0, 1:6], np.arange(10, 40)
    row = judge(*(np.r_[labels, rest] for labels in (whole, first, second))).loc[0]
    assert row["overlap"] == 0.6 and row["between_halves"] == 0 and row["p_value"] == 1 and not row["repeats"]


def test_a_pair_or_triple_is_too_small_to_judge():
    labels = blocks(20, 4, 3, 2)
    table = judge(labels, labels, labels)
    assert table["repeats"].tolist() == [True, True, False, False]
    assert replication_finding(table).endswith("core of 4). Too small to judge, with under 4 units: 2, 3.")


def test_halves_are_apart_in_time_free_and_of_whole_trials(monkeypatch):
    calls = []

    def refit(fit, counts, bins, **options):
        calls.append((counts, options))
        return planted_fit(THREE, counts=counts)

    monkeypatch.setattr(controls, "refit", refit)
    counts = planted_fit(THREE, n_bins=220).counts.assign_coords(segment=("time", np.arange(220) // 20))
    mx.replicate(planted_fit(THREE, counts=counts, init=THREE))
    assert [sorted(set(counts["segment"].values)) for counts, _ in calls[:2]] == [[0, 1, 2, 3, 4], list(range(5, 11))]
    assert all(options["labels"] is None and options["init"] is None for _, options in calls)


def test_what_cannot_be_halved_is_refused_and_no_population_needs_no_refit(monkeypatch):
    monkeypatch.setattr(controls, "refit", None)
    assert mx.replicate(planted_fit(ALONE)).empty
    counts = planted_fit(THREE).counts
    silent = planted_fit(THREE, counts=counts.where(counts["time"] < 5, 0))
    for fit, message in [({}, "once per epoch"), (planted_fit(THREE, n_bins=30), "at least 40"), (silent, "no spikes")]:
        with pytest.raises(mx.InputError, match=message):
            mx.replicate(fit)
