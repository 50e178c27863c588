"""Labels in the recording's own Units table."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pynwb
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from tests.results.made_up import assert_same, fits_of, made_up_fit, snapshot

NAME = "mixdpfa_rest_1_{}"


@pytest.fixture(scope="module")
def some(pristine):
    """Five of the units 12, 3, 40, 7, 25 and 31, in another order than the table's."""
    counts = mx.bin_spikes(mx.load(pristine), "rest_1", quiet=True)["rest_1"].sel(unit=[31, 12, 7, 3, 25])
    fit = made_up_fit(counts, labels=[0, 0, 1, 1, 2])
    return dataclasses.replace(fit, units=fit.units.assign(assembly=[0, -1, 1, 1, 0]))


def units_of(path):
    with pynwb.NWBHDF5IO(path) as reader:
        return reader.read().units.to_dataframe().drop(columns="spike_times")


def test_the_columns_hold_each_units_labels_and_nothing_else_changes(recording, some):
    before = snapshot(recording)
    mx.write_results({"rest_1": some}, recording, in_place=True, unit_columns=True)
    units = units_of(recording)
    assert units[NAME.format("population")].to_dict() == {12: 0, 3: 1, 40: -2, 7: 1, 25: -1, 31: 0}
    assert units[NAME.format("assembly")].to_dict() == {12: -1, 3: 1, 40: -2, 7: 1, 25: 0, 31: 0}
    np.testing.assert_array_equal(units[NAME.format("confidence")], some.units["confidence"].reindex(units.index))
    after = {path: item for path, item in snapshot(recording).items() if "mixdpfa" not in path}
    (kind, names), (old_kind, old_names) = (items["/units"][0].pop("colnames") for items in (after, before))
    assert after == before and kind == old_kind and names[:-3] == old_names
    assert_same(mx.read_results(recording), {"rest_1": some})


def test_the_columns_follow_the_fit_that_is_stored(recording, fits, some):
    mx.write_results({"rest_1": some}, recording, in_place=True)
    assert list(units_of(recording)) == ["location"]
    assert main(["export", str(recording), "--unit-columns"]) == 0
    fine = dataclasses.replace(fits["rest_1"], settings={**fits["rest_1"].settings, "resolution": "fine"})
    mx.write_results({"rest_1": fine}, recording, in_place=True, overwrite=True)
    units = units_of(recording)
    assert list(units) == ["location", NAME.format("assembly"), NAME.format("confidence")]
    assert units[NAME.format("assembly")].to_dict() == fine.units["cluster"].to_dict()


def test_what_cannot_take_columns_is_refused_and_left_whole(recording, fits, capsys):
    with h5py.File(recording, "r+") as file:
        file["units"][NAME.format("confidence")] = np.zeros(6)
    before = Path(recording).read_bytes()
    with pytest.raises(mx.InputError, match="of its own"):
        mx.write_results(fits, recording, in_place=True, overwrite=True, unit_columns=True)
    with pytest.raises(mx.InputError, match="no results"):
        mx.write_results({}, recording, in_place=True, unit_columns=True)
    with pytest.raises(mx.InputError, match="no Units table"):
        mx.write_results(fits, output="alone.nwb", unit_columns=True)
    assert main(["cluster", str(recording), "--epoch", "rest_1", "--in-place", "--unit-columns"]) == 2
    assert "Clustering" not in capsys.readouterr().err
    assert Path(recording).read_bytes() == before and not Path("alone.nwb").exists()


def test_pynapple_shows_the_labels_and_opens_every_key(recording):
    nap = pytest.importorskip("pynapple")
    spans = [(start, start + 1) for start in range(0, 20, 4)]
    (fit,) = fits_of(recording, {"cut": spans}).values()
    mx.write_results({"cut": fit}, recording, in_place=True, unit_columns=True)
    file = nap.load_file(recording)
    opened = {key: file[key] for key in list(file.keys())}
    assert all(type(item).__module__.startswith("pynapple") for item in opened.values())
    assert opened["units"].metadata["mixdpfa_cut_population"].to_dict() == fit.units["cluster"].to_dict()
    np.testing.assert_allclose(opened["cut__intervals"].values, spans)
    baseline = opened["cut__cluster_0_baseline"].restrict(opened["cut__intervals"])
    np.testing.assert_array_equal(baseline.values, fit.clusters["baseline"][0])
    assert baseline.rate == pytest.approx(10)
    file.close()
