import functools
import shutil

import numpy as np
import pynwb
import pytest
import xarray as xr

import nwb_mixdpfa as mx
from tests.results.made_up import made_up_fit

EcephysSession = pytest.importorskip("allensdk.brain_observatory.ecephys.ecephys_session").EcephysSession
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module", autouse=True)
def spare_pynwb_repeated_work():
    """allensdk parses a file anew for each question, and pynwb 2.8 copies its type map for each field that it sets."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pynwb, "NWBHDF5IO", functools.cache(pynwb.NWBHDF5IO))
        patch.setattr(pynwb.core, "get_type_map", functools.cache(pynwb.core.get_type_map))
        yield


@pytest.fixture(scope="module", params=["generated", "allen_layout"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("allen") / "session.nwb"
    if request.param == "generated":
        from analyses.allen_file import write_allen_file

        invalid = ((100, 103, "probeB"), (170, 171, "stimulus"), (200, 201, "all_probes"))
        write_allen_file(path, n_units=60, n_spikes=100_000, scale=0.04, invalid=invalid)
    else:
        shutil.copyfile(request.getfixturevalue("recordings") / "allen_layout" / "session.nwb", path)
    return path


@pytest.fixture(scope="module")
def theirs(path):
    return EcephysSession.from_nwb_path(str(path))


def test_units_areas_and_epochs_agree(path, theirs):
    ours = mx.load(path)
    assert ours.units["region"].to_dict() == theirs.units["structure_acronym"].to_dict()
    epochs = theirs.get_stimulus_epochs()
    assert "invalid_presentation" in set(epochs["stimulus_name"])
    assert [name.rsplit("_", 1)[0] for name in ours.epochs.index] == epochs["stimulus_name"].tolist()
    np.testing.assert_array_equal(ours.epochs[["start_time", "stop_time"]], epochs[["start_time", "stop_time"]])


def test_changed_filters_agree(path):
    limits = {"amplitude_cutoff_maximum": 0.05, "isi_violations_maximum": 2.0}
    ours = mx.load(path, filters=["amplitude_cutoff <= 0.05", "isi_violations <= 2"])
    assert set(ours.units.index) == set(EcephysSession.from_nwb_path(str(path), api_kwargs=limits).units.index)


def test_counts_agree(path, theirs):
    session = mx.load(path)
    # allensdk misbins unsorted spike times.
    units = [unit for unit, times in theirs.spike_times.items() if (np.diff(times) >= 0).all()]
    ours = mx.bin_spikes(session, "gabors_1", duration=20, min_rate=0)["gabors_1"].sel(unit=units)
    first = theirs.get_stimulus_table("gabors").index[:1]
    np.testing.assert_array_equal(ours.T, theirs.presentationwise_spike_counts(np.arange(201) / 10, first, units)[0])


@pytest.mark.parametrize("knows_its_file", [True, False])
def test_an_ecephys_session_gives_the_same_counts_as_its_file(path, theirs, monkeypatch, knows_its_file):
    native = mx.bin_spikes(mx.load(path), min_rate=0)["recording"]
    if not knows_its_file:
        mx.load(theirs)  # allensdk reads lazily, and must have done so before it loses the path
        monkeypatch.setattr(theirs.api, "path", None)
    session = mx.load(theirs)
    counts = mx.bin_spikes(session, min_rate=0)["recording"].sel(unit=native["unit"].values)
    assert native.isnull().any()
    xr.testing.assert_equal(counts.reset_coords(drop=True), native.reset_coords(drop=True))
    assert counts["region"].values.tolist() == native["region"].values.tolist()
    assert session.epochs.equals(mx.load(path).epochs)
    assert session.path == (path if knows_its_file else None)


def test_allensdk_still_reads_a_file_that_was_annotated(path, theirs, tmp_path):
    counts = mx.bin_spikes(mx.load(path), "gabors_1", duration=5)["gabors_1"]
    fit = made_up_fit(counts)
    with pytest.warns(UserWarning, match="no unit columns"):
        output = mx.write_results({"gabors_1": fit}, path, output=tmp_path / "annotated.nwb", unit_columns=True)
    annotated = EcephysSession.from_nwb_path(str(output))
    assert annotated.units.equals(theirs.units)
    with pytest.raises(mx.InputError, match="no unit columns"):
        mx.write_results({}, output, in_place=True, unit_columns=True)
    assert annotated.channels.equals(theirs.channels)
    assert annotated.get_stimulus_epochs().equals(theirs.get_stimulus_epochs())
    for unit, times in theirs.spike_times.items():
        np.testing.assert_array_equal(annotated.spike_times[unit], times)
    assert list(mx.read_results(output)) == ["gabors_1"]
