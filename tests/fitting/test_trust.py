import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import connected_components
from scipy.stats import poisson

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.trust.checks import bits_per_spike, hide_stretches
from nwb_mixdpfa.questions.trust.controls import shift_units
from nwb_mixdpfa.sampler.interface import Draw
from tests.fitting.toy import ToyChain

GROUPS = np.repeat([0, 1, 2], 5)


class Pooling(ToyChain):
    """Joins the units that ``method.linked`` says, and predicts each by its cluster's mean in the same bin."""

    def step(self):
        counts, self.steps = self.method.observations.counts, self.steps + 1
        if self.steps <= self.warmup:
            return None
        self.labels = self.fixed
        if self.fixed is None:
            self.labels = connected_components(self.method.linked(np.nan_to_num(counts, nan=np.nanmean(counts))))[1]
        return Draw(self.labels, np.zeros(len(counts), int), 0.0)

    def expected_counts(self):
        counts, together = self.method.observations.counts, self.labels[:, None] == self.labels
        return (together @ np.nan_to_num(counts) + self.method.means[:, None]) / (
            together * 1 @ np.isfinite(counts) + 1
        )


@pytest.fixture
def assess(toy):
    toy.start = lambda self, labels, fixed, index, length, rng: Pooling(
        self, labels if fixed else None, index, length.warmup, rng
    )
    toy.linked = lambda self, counts: np.corrcoef(counts) > 0.4
    return lambda counts, **options: mx.assess(mx.fit(counts, draws=2, warmup=0, **options), progress=False)


def grouped_counts(groups=GROUPS, **coords):
    rng = np.random.default_rng(0)
    rates = 4 * np.exp(gaussian_filter1d(rng.normal(size=(len(groups), 3000)), 1) * 1.5)
    coords = {name: ("unit", values) for name, values in coords.items()}
    return xr.DataArray(rng.poisson(rates[groups]).astype(float), coords, ("unit", "time"))


def test_real_populations_pass(assess):
    table = assess(grouped_counts(region=np.tile(["CA1", "LP", "VISp"], 5)))
    assert table["passed"].all()
    assert len(table) == 7 and not table["skipped"].any()
    assert table.loc["shifted_control", ["value", "reference"]].tolist() == [0, 30 / 105]
    assert "also predict better than anatomical areas" in table.loc["overall", "finding"]


def test_populations_that_are_only_areas_are_trusted_and_called_so(assess):
    table = assess(grouped_counts(region=np.array(["CA1", "LP", "VISp"])[GROUPS]))
    assert table.index[~table["passed"]].tolist() == ["held_out_vs_areas"]
    assert "do not predict clearly better than anatomical areas" in table.loc["overall", "finding"]


def test_grouping_by_a_units_own_statistics_fails_the_shifted_control(assess, toy):
    toy.linked = lambda self, counts: np.abs(counts.mean(axis=1) - counts.mean(axis=1)[:, None]) < 2
    table = assess(grouped_counts() + 5 * GROUPS[:, None])
    assert not table.loc[["shifted_control", "overall"], "passed"].any()
    assert "nothing is shared" in table.loc["overall", "finding"]


def test_independent_units_have_nothing_to_trust(assess):
    overall = assess(grouped_counts(np.arange(8))).loc["overall"]
    assert not overall["passed"]
    assert overall["finding"].startswith("No populations were found")


def test_a_given_partition_is_judged_by_prediction_alone(assess):
    table = assess(grouped_counts(), labels=GROUPS)
    assert table.index[table["skipped"]].tolist() == ["held_out_vs_areas", "shifted_control", "drift_control"]
    assert table["passed"].equals(~table["skipped"]) and "skipped" in table.loc["overall", "finding"]
    assert table["finding"].str.startswith("Skipped").equals(table["skipped"])
    assert not assess(grouped_counts(), labels=np.arange(15) % 5).loc["overall", "passed"]


def test_assess_refuses_a_dictionary_of_fits():
    with pytest.raises(mx.InputError, match="once per epoch"):
        mx.assess({})


def test_bits_per_spike_against_scipy():
    counts = grouped_counts()
    counts[2, :500] = np.nan
    training, expected = hide_stretches(counts, 0), np.random.default_rng(1).gamma(4, size=counts.shape)
    hidden = (training.isnull() & counts.notnull()).values
    assert hidden.sum() / counts.count() == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / counts.size))
    gain = poisson.logpmf(counts, expected) - poisson.logpmf(counts, training.mean("time").values[:, None])
    wanted = gain[hidden].sum() / counts.values[hidden].sum() / np.log(2)
    assert bits_per_spike(counts, training, expected) == pytest.approx(wanted)


@pytest.mark.parametrize("trial", [3000, 20])
def test_shifting_keeps_each_units_counts_and_missing_bins(trial):
    counts = grouped_counts().assign_coords(segment=("time", np.arange(3000) // trial))
    counts[:4, 105:400] = counts[7] = np.nan
    shifted = shift_units(counts, 0)
    assert shifted.isnull().equals(counts.isnull())
    np.testing.assert_array_equal(np.sort(shifted), np.sort(counts))
    if trial == 3000:
        assert any(np.array_equal(np.roll(counts[9].values, lag), shifted[9]) for lag in range(1, 3000))


def test_shifting_removes_a_rhythm_locked_to_trials():
    time = np.arange(4000)
    rhythm = np.tile(np.sin(2 * np.pi * time / 20), (10, 1))
    counts = xr.DataArray(rhythm, {"segment": ("time", time // 20)}, ("unit", "time"))
    pairs = np.triu_indices(10, 1)
    assert np.abs(np.corrcoef(shift_units(counts, 0))[pairs]).max() < 4 * np.sqrt(0.5 / 200)
    assert np.abs(np.corrcoef(shift_units(counts.drop_vars("segment"), 0))[pairs]).max() > 0.9


@pytest.mark.parametrize(("steady", "passed"), [([0, 1], True), ([2], False)])
def test_chains_that_disagree_fail_only_if_most_units_are_in_doubt(assess, steady, passed):
    fit = mx.fit(grouped_counts(), draws=2, warmup=0)
    assert fit.diagnostics["steady"] == [0, 1, 2]
    fit.diagnostics.update(converged=False, steady=steady)
    overall = mx.assess(fit, progress=False).loc["overall"]
    assert overall["passed"] == passed and ("agree on populations 0, 1 (though" in overall["finding"]) == passed
