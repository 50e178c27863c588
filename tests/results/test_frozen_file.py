"""A file that the first release wrote. Every later release must read it, so it is never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.results.store import read_analyses
from tests.results.made_up import assert_same, made_up_fit

FROZEN = Path(__file__).with_name("format_1.nwb")
TRIALS = "trials[side=left]"


def test_format_1_is_read():
    fits = mx.read_results(FROZEN)
    assert list(fits) == ["rest", TRIALS]
    rest, trials = fits.values()
    assert trials.labels.to_series().to_dict() == {70: 1, 60: 0, 50: 0, 40: 0, 30: 0, 20: 0, 10: 2}
    assert trials.units.index[~trials.units["clustered"]].tolist() == [70, 10]
    assert trials.counts["segment"].values.tolist() == [0] * 15 + [1] * 20
    np.testing.assert_array_equal(rest.counts.sel(unit=70)[:4], [10, 0, 1, np.nan])
    assert rest.units.loc[60, "loadings"] == pytest.approx((-0.785598,), abs=1e-6)
    assert rest.clusters["baseline"].values[0, :2] == pytest.approx([0.63838593, 0.47955738])
    assert (rest.settings["priors"]["nu"], rest.diagnostics["converged"]) == (0.2, True)
    assert mx.read_comparison(FROZEN).ari.sel(epoch="rest", other_epoch=TRIALS) == 0
    assert read_analyses(FROZEN)["rest"]["anatomy:region"]["n_units"].values.tolist() == [[4, 3]]


def test_format_1_takes_another_epoch(tmp_path):
    path = shutil.copyfile(FROZEN, tmp_path / "old.nwb")
    added = {"new": made_up_fit(mx.bin_spikes(mx.load(path), {"new": (1, 3)}, quiet=True)["new"])}
    mx.write_results(added, path, in_place=True)
    assert_same(mx.read_results(path), mx.read_results(FROZEN) | added)
