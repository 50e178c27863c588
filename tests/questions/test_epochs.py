from itertools import combinations, product

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.epochs import comparing
from nwb_mixdpfa.questions.epochs.noise import _ari_leaving_out, measure_change
from tests.questions.planted import blocks, planted_fit

THREE = blocks(8, 8, 8)
MOVED = np.where(np.arange(24) % 3 == 0, (THREE + 1) % 3, THREE)
ALONE = np.arange(24)


@pytest.fixture
def refits(monkeypatch):
    """Make each half give its whole's partition back, and record the counts that were to be refitted."""
    seen = []

    def refit(fit, counts, bins, **options):
        seen.append(counts)
        return planted_fit(fit.labels.sel(unit=counts["unit"].values).values, counts=counts)

    monkeypatch.setattr(comparing, "refit", refit)
    return seen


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


@pytest.mark.parametrize(
    "before, after, finding",
    [
        (THREE, THREE, "No change"),
        (THREE, np.r_[1, THREE[1:]], "No change"),
        (THREE, MOVED, "Changed"),
        (THREE, ALONE, "Changed"),
        (THREE, 0 * THREE, "Changed"),
        (0 * THREE, 0 * THREE, "No change"),
        (ALONE, ALONE, "Cannot tell"),
        (ALONE, np.r_[1, ALONE[1:]], "Cannot tell"),
    ],
)
def test_what_counts_as_a_change(refits, before, after, finding):
    result = mx.compare_epochs({"a": planted_fit(before), "b": planted_fit(after)})
    assert result.pairs["finding"][0].startswith(finding)
    assert result.changed.values.tolist() == [[False, finding == "Changed"], [finding == "Changed", False]]
    assert result.pairs["stable"].tolist() == [finding == "No change"]


def test_an_epoch_with_too_few_spikes_to_show_populations_has_not_changed(refits):
    result = mx.compare_epochs({"a": planted_fit(THREE), "b": with_counts(ALONE, lambda counts: counts // 4)})
    assert not result.changed.any() and "under half the spikes" in result.pairs["finding"][0]


def test_an_epoch_that_is_only_noisier_has_not_changed():
    rng = np.random.default_rng(0)
    truth = blocks(20, 20, 20)

    def halves(doubt):
        return np.where(rng.random((2, 60)) < doubt, rng.integers(3, size=(2, 60)), truth)

    changes = [measure_change(halves(0.0), halves(0.35)) for _ in range(100)]
    assert np.mean([change.across for change in changes]) < 0.6
    assert sum(change.across < change.ceiling - change.margin for change in changes) <= 5


def test_a_difference_that_fades_with_more_data_is_no_change(monkeypatch):
    halves = {"a": THREE, "b": MOVED}
    monkeypatch.setattr(
        comparing, "refit", lambda fit, counts, bins, **_: planted_fit(halves[counts.attrs["epoch"][0]])
    )
    result = mx.compare_epochs({"a": planted_fit(THREE), "b": planted_fit(THREE)})
    assert not result.changed.any() and "fades" in result.pairs["finding"][0]


def test_halves_have_like_lengths_and_are_fitted_once_for_each(refits):
    lengths = {"a": 200, "b": 221, "c": 1000, "d": 1000}
    result = mx.compare_epochs({name: planted_fit(THREE, n_bins=n) for name, n in lengths.items()})
    assert result.pairs["half_bins"].tolist() == [100, 100, 100, 100, 100, 500]
    assert sorted(counts.sizes["time"] for counts in refits) == [100] * 8 + [500] * 4
    for first, second in zip(refits[::2], refits[1::2], strict=True):
        assert first["time"].max() < second["time"].min()


def test_halves_count_observed_bins_and_keep_their_segments(refits):
    def trials(counts):
        gaps = counts.where((counts["time"] > 6) & ((counts["unit"] != 100) | (counts["time"] > 15)))
        return gaps.assign_coords(segment=("time", np.arange(200) // 20))

    mx.compare_epochs({"a": with_counts(THREE, trials), "b": planted_fit(THREE)})
    assert [int(counts.notnull().any("unit").sum()) for counts in refits] == [60] * 4  # whole trials
    assert refits[0]["segment"].values.tolist() == (np.arange(60, 120) // 20).tolist()
    assert all(100 not in counts["unit"] for counts in refits)  # it was never seen in one half


def test_epochs_are_compared_on_the_units_they_share(refits):
    ids = np.array([f"u{n}" for n in range(30)])
    order = np.random.default_rng(0).permutation(24)
    a = with_counts(THREE, lambda counts: counts.assign_coords(unit=ids[:24]))
    b = with_counts(blocks(2, 8, 8, 6)[order], lambda counts: counts.assign_coords(unit=ids[6:][order]))
    pair = mx.compare_epochs({"a": a, "b": b}).pairs.iloc[0]
    assert (pair["n_units"], pair["ari"], pair["across"], pair["changed"]) == (18, 1, 1, False)
    assert all(set(counts["unit"].values) == set(ids[6:24]) for counts in refits)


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
def test_unlike_fits_are_not_judged(refits, other, reason):
    with pytest.warns(UserWarning, match=reason):
        result = mx.compare_epochs({"a": planted_fit(THREE), "b": other()})
    assert not refits and not result.changed.any() and "Not judged" in str(result)


def test_what_cannot_be_compared_is_refused():
    fit = planted_fit(THREE)
    stranger = with_counts(THREE, lambda counts: counts.assign_coords(unit=ALONE))
    for fits, message in [({"a": fit}, "two epochs"), ([fit, fit], "by name"), ({"a": fit, "b": stranger}, "share")]:
        with pytest.raises(mx.InputError, match=message):
            mx.compare_epochs(fits)


@pytest.mark.parametrize(("moved", "stable"), [(0, True), (3, False)])
def test_whole_epochs_that_agree_closely_are_stable_though_their_halves_are_noisy(moved, stable, monkeypatch):
    before = blocks(6, 6, 6, 6)
    halves = (np.where(np.arange(24) % 6 == lost, 4 + np.arange(24) // 6, before) for lost in (0, 1, 0, 1))
    monkeypatch.setattr(comparing, "refit", lambda fit, counts, bins, **_: planted_fit(next(halves), counts=counts))
    after = np.where(np.isin(np.arange(24), 6 * np.arange(moved)), before + 1, before)
    (pair,) = mx.compare_epochs({"a": planted_fit(before), "b": planted_fit(after)}).pairs.itertuples()
    assert pair.power < 0.8 and not pair.changed and pair.stable == stable
