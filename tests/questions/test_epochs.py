from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from analyses.helpers.scenes import as_counts, own_activity, wander
from nwb_mixdpfa.questions.epochs.noise import _ari_leaving_out, measure_change
from tests.questions.planted import blocks, planted_fit

THREE = blocks(8, 8, 8)
MOVED = np.where(np.arange(24) % 3 == 0, (THREE + 1) % 3, THREE)
ALONE = np.arange(24)


def with_counts(labels, change, **options):
    return planted_fit(labels, counts=change(planted_fit(labels, **options).counts))


def test_the_matrices_agree_with_scikit_learn():
    a, b = planted_fit(THREE, doubt=0.5, chains=3), planted_fit(MOVED, doubt=0.5, seed=1)
    result = mx.compare_epochs({"z": a, "a": b}, ceiling=False)

    def mean(pairs):
        return pytest.approx(np.mean([adjusted_rand_score(*pair) for pair in pairs]))

    def chain_maps(fit):
        return fit.draws["labels"].isel(draw=fit.draws["log_density"].argmax("draw")).values

    assert result.epochs == ["z", "a"] and result.ari.dims == ("epoch", "other_epoch")
    assert result.ari.values[0, 1] == result.ari.values[1, 0] == mean([(a.labels, b.labels)])
    assert result.ari.values[0, 0] == mean(combinations(a.chain_labels, 2)) != 1
    assert result.map_ari.values[0, 1] == mean([(a.map_labels, b.map_labels)])
    assert result.map_ari.values[0, 0] == mean(combinations(chain_maps(a), 2))
    assert result.matrices["chain_ari"].values[0, 1] == mean(product(a.chain_labels, b.chain_labels))
    every = [
        adjusted_rand_score(*pair) for pair in product(*(f.draws["labels"].values.reshape(-1, 24) for f in (a, b)))
    ]
    assert min(every) <= result.pairs["ari_low"][0] <= np.quantile(every, 0.1)
    assert max(every) >= result.pairs["ari_high"][0] >= np.quantile(every, 0.9)
    assert result.changed.dtype == bool and not result.changed.any()


@pytest.mark.parametrize("one, other", [(THREE, MOVED), (ALONE, ALONE), (ALONE, THREE), (0 * THREE, ALONE // 23)])
def test_the_jackknife_agrees_with_scikit_learn(one, other):
    left_out = [adjusted_rand_score(np.delete(one, unit), np.delete(other, unit)) for unit in range(24)]
    assert _ari_leaving_out(one, other) == pytest.approx([adjusted_rand_score(one, other), *left_out])


def epoch(labels, seed, gain=1.0, signal=0.0, fitted=None):
    """Counts in which ``labels`` are the truth, as a fit that says so or else says ``fitted``."""
    rng = np.random.default_rng(seed)
    log_rates = own_activity(rng, labels, 800, 0.5, 2.0) + signal * wander(rng, 1, 800, 2.0)
    return planted_fit(labels if fitted is None else fitted, counts=as_counts(rng.poisson(gain * np.exp(log_rates))))


def fates_of(result, name):
    return result.fates.query("epoch == @name")["fate"].tolist()


@pytest.mark.parametrize(
    "before, after, finding",
    [
        (THREE, THREE, "No change"),
        (THREE, np.r_[1, THREE[1:]], "Changed. 1 unit moved"),
        (THREE, MOVED, "Changed"),
        (THREE, ALONE, "Changed. Populations 0, 1, 2 of a dissolved"),
        (ALONE, THREE, "Changed. Populations 0, 1, 2 of b formed"),
        (THREE, 0 * THREE, "Changed. Populations 0, 1, 2 of a merged"),
        (0 * THREE, THREE, "Changed. Population 0 of a split"),
        (0 * THREE, 0 * THREE, "No change"),
        (ALONE, ALONE, "Cannot tell"),
    ],
)
def test_what_counts_as_a_change(before, after, finding):
    result = mx.compare_epochs({"a": epoch(before, 0), "b": epoch(after, 1)})
    changed = finding.startswith("Changed")
    assert result.pairs["finding"][0].startswith(finding)
    assert result.changed.values.tolist() == [[False, changed], [changed, False]]
    assert result.pairs["stable"].tolist() == [finding == "No change"]
    assert changed == (result.moves["confirmed"].any() or not result.fates["fate"].isin(["kept", "cannot tell"]).all())


def test_a_population_dissolves_beneath_a_shared_signal(tmp_path):
    after = np.where(THREE == 2, ALONE, THREE)
    fits = {"a": epoch(THREE, 0, signal=0.3), "b": epoch(after, 1, signal=0.3)}
    result = mx.compare_epochs(fits)
    path = mx.write_results(fits, output=tmp_path / "fates.nwb", comparison=result)
    assert mx.summarise([path], per="population")["fate:b"].tolist() == ["kept", "kept", "dissolved", "", ""]
    assert mx.summarise([path])[["kept:b", "changed:b"]].values[0] == pytest.approx([2 / 3, 1 / 3])
    assert fates_of(result, "a") == ["kept", "kept", "dissolved"] and fates_of(result, "b") == ["kept", "kept"]


@pytest.mark.parametrize("fitted, gain", [(MOVED, 1.0), (ALONE, 0.1), (0 * THREE, 0.1), (ALONE // 4, 1.0)])
def test_fits_that_differ_are_no_change_if_the_units_only_fire_less(fitted, gain):
    result = mx.compare_epochs({"a": epoch(THREE, 0), "b": epoch(THREE, 1, gain, fitted=fitted)})
    assert len(result.moves) and not result.moves["confirmed"].any() and not result.changed.any()


def test_the_units_that_moved_are_told_from_those_that_a_fit_misplaced():
    after = np.r_[1, THREE[1:-1], 0]
    result = mx.compare_epochs({"a": epoch(THREE, 0), "b": epoch(after, 1, fitted=np.where(ALONE == 10, 2, after))})
    assert result.moves.set_index("unit")["confirmed"].to_dict() == {0: True, 10: False, 23: True}
    assert set(result.fates["fate"]) == {"kept"} and result.fates.groupby("matched_population").size().eq(2).all()


@pytest.mark.parametrize("fitted", [THREE, np.r_[3, THREE[1:]]], ids=["kept in place", "left alone"])
def test_a_move_that_neither_fit_shows_is_found(fitted, tmp_path):
    fits = {"a": epoch(THREE, 0, fitted=fitted), "b": epoch(np.r_[1, THREE[1:]], 1, fitted=fitted)}
    assert mx.compare_epochs(fits, ceiling=False).moves.empty
    result = mx.compare_epochs(fits)
    assert result.moves[["unit", "kind", "confirmed"]].values.tolist() == [[0, "unseen", True]]
    assert result.pairs["finding"][0].startswith("Changed. 1 unit moved")
    path = mx.write_results(fits, output=tmp_path / "moves.nwb", comparison=result)
    pd.testing.assert_frame_equal(mx.read_comparison(path).moves, result.moves)


def test_an_epoch_that_is_only_noisier_has_not_changed():
    rng = np.random.default_rng(0)
    truth = blocks(20, 20, 20)

    def halves(doubt):
        return np.where(rng.random((2, 60)) < doubt, rng.integers(3, size=(2, 60)), truth)

    changes = [measure_change(halves(0.0), halves(0.35)) for _ in range(100)]
    assert np.mean([change.across for change in changes]) < 0.6
    assert sum(change.across < change.ceiling - change.margin for change in changes) <= 5


def test_a_unit_that_was_hardly_observed_has_not_left():
    gone = epoch(THREE, 1).counts
    gone[0, 30:] = np.nan
    result = mx.compare_epochs({"a": epoch(THREE, 0), "b": planted_fit(np.r_[3, THREE[1:]], counts=gone)})
    assert result.moves["p_value"].isna().tolist() == [True] and not result.changed.any()


def test_epochs_are_compared_on_the_units_they_share():
    ids = np.array([f"u{n}" for n in range(30)])
    order = np.random.default_rng(0).permutation(24)
    a = planted_fit(THREE, counts=epoch(THREE, 0).counts.assign_coords(unit=ids[:24]))
    later = blocks(2, 8, 8, 6)[order]
    b = planted_fit(later, counts=epoch(later, 1).counts.assign_coords(unit=ids[6:][order]))
    pair = mx.compare_epochs({"a": a, "b": b}).pairs.iloc[0]
    assert (pair["n_units"], pair["ari"], pair["changed"]) == (18, 1, False) and pair["across"] > 0.9


def test_clusters_are_matched_and_movers_named():
    before, after = np.r_[blocks(6, 4), 8, 9], np.array([0, 0, 0, 0, 1, 7, 1, 1, 1, 1, 1, 9])
    result = mx.compare_epochs({"a": planted_fit(before), "b": planted_fit(after)}, ceiling=False)
    assert result.matches[["cluster", "other_cluster", "n_shared"]].values.tolist() == [[0, 1, 4], [1, 0, 4]]
    assert result.matches["jaccard"].tolist() == pytest.approx([4 / 6, 4 / 6])
    assert result.moves[["unit", "kind"]].values.tolist() == [[104, "moved"], [105, "left"], [110, "joined"]]


@pytest.mark.parametrize(
    "other, reason",
    [
        (lambda: planted_fit(MOVED, n_bins=30), "fewer than 40 bins"),
        (lambda: planted_fit(MOVED, noise="poisson"), "noise"),
        (lambda: with_counts(MOVED, lambda counts: counts.assign_attrs(bin_size=0.5)), "bin sizes"),
        (lambda: with_counts(MOVED, lambda counts: counts.assign_coords(unit=121 + ALONE)), "fewer than 4 units"),
    ],
)
def test_unlike_fits_are_not_judged(other, reason):
    with pytest.warns(UserWarning, match=reason):
        result = mx.compare_epochs({"a": planted_fit(THREE), "b": other()})
    assert result.fates.empty and not result.changed.any() and "Not judged" in str(result)


def test_what_cannot_be_compared_is_refused():
    fit = planted_fit(THREE)
    stranger = with_counts(THREE, lambda counts: counts.assign_coords(unit=ALONE))
    for fits, message in [({"a": fit}, "two epochs"), ([fit, fit], "by name"), ({"a": fit, "b": stranger}, "share")]:
        with pytest.raises(mx.InputError, match=message):
            mx.compare_epochs(fits)
