"""Sources that are Python objects already."""

import subprocess
import sys
from datetime import datetime, timezone

import h5py
import numpy as np
import pandas as pd
import pytest
from pynwb import NWBHDF5IO, NWBFile, TimeSeries

import nwb_mixdpfa as mx

from .small_files import SPIKES, binned, write_nwb


def build_nwbfile():
    nwbfile = NWBFile("small", "small", datetime(2021, 3, 4, tzinfo=timezone.utc))
    group = nwbfile.create_electrode_group("shank", "a shank", "M1", nwbfile.create_device("probe"))
    for location in ("CA1", "unknown"):
        nwbfile.add_electrode(group=group, location=location)
    nwbfile.add_unit_column("snr", "signal to noise")
    for row, (unit, times) in enumerate(SPIKES.items()):
        nwbfile.add_unit(id=unit, spike_times=times, electrodes=[row], snr=3.0 + row, obs_intervals=[[0.0, 0.8]])
    nwbfile.add_epoch(0.0, 1.0, tags=["rest"])
    nwbfile.add_trial(start_time=0.2, stop_time=0.6)
    nwbfile.add_acquisition(TimeSeries(name="speed", data=[1.0, 2.0], unit="m/s", rate=2.0, conversion=2.0))
    return nwbfile


def check(session):
    assert session.units[["region", "snr"]].to_dict("split")["data"] == [["CA1", 3.0], ["M1", 4.0]]
    assert session.epochs["duration"].to_dict() == pytest.approx({"rest_1": 1.0, "trials": 0.4})
    np.testing.assert_array_equal(binned(session, "rest_1", bin_size=0.4), [[3, 0], [1, 1]])
    assert binned(session).isnull().sum() == 4
    assert session.time_series("speed").to_series().to_dict() == {0.0: 2.0, 0.5: 4.0}
    assert session.start_time == datetime(2021, 3, 4, tzinfo=timezone.utc)


def test_an_nwbfile_reads_alike_in_memory_open_closed_and_by_path(tmp_path):
    path = tmp_path / "small.nwb"
    check(mx.load(build_nwbfile()))
    with NWBHDF5IO(path, "w") as io:
        io.write(build_nwbfile())
    check(mx.load(path))
    with NWBHDF5IO(path, "r") as io:
        nwbfile = io.read()
        check(mx.load(nwbfile))
        outliving = mx.load(nwbfile)
    check(outliving)
    assert outliving.path == path


def test_a_mapping_takes_text_ids_and_any_sequence():
    session = mx.load({"a": pd.Series([0.1]), "b": np.array([[0.2], [0.3]]), "c": np.array([400], "timedelta64[ms]")})
    assert [session.spike_times(unit).tolist() for unit in "abc"] == [[0.1], [0.2, 0.3], [0.4]]
    with pytest.raises(mx.InputError, match="no unit 'd'"):
        session.spike_times("d")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "no units"),
        ({0: ["soon"]}, "not a list of numbers"),
        ({0: np.ones((2, 2))}, "not a list of numbers"),
        ({0.5: [1.0]}, "whole numbers or text"),
        ({1: [1.0], "1": [2.0]}, "repeated"),
        ([[0.1], [0.2]], "mapping from unit id"),
    ],
)
def test_bad_mappings_are_refused(source, message):
    with pytest.raises(mx.InputError, match=message):
        mx.load(source)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "spikeinterface.core", None)
    (tmp_path / "numpysorting_info.json").write_text("{}")
    with pytest.raises(mx.InputError, match=r'pip install "nwb-mixdpfa\[spikeinterface\]"'):
        mx.load(tmp_path)


def test_a_tsgroup_is_observed_within_a_support_that_was_set():
    nap = pytest.importorskip("pynapple")
    trains = {unit: nap.Ts(np.array(times)) for unit, times in SPIKES.items()}
    assert binned(mx.load(nap.TsGroup(trains))).sum(skipna=False) == 6
    support = nap.IntervalSet([0.0, 0.5], [0.3, 1.0])
    group = nap.TsGroup(trains, time_support=support)
    group.set_info(location=np.array(["LP", "CA1"]))
    session = mx.load(group)
    assert session.units["region"].to_dict() == {2: "LP", 5: "CA1"}
    assert np.flatnonzero(binned(session).isnull().all("unit")).tolist() == [3, 4]
    (whole,) = mx.bin_spikes(session).values()
    assert (whole["segment"].values.tolist(), whole.sum()) == ([0] * 3 + [1] * 5, 6)


def test_an_intervalset_is_one_epoch():
    nap = pytest.importorskip("pynapple")
    session = mx.load({0: [0.5, 1.5, 2.5, 2.6]})
    spans = nap.IntervalSet([0, 2], [1, 3], metadata={"side": ["left", "right"]})
    for epochs in (spans, {"intervals": spans}, {"intervals": spans.as_dataframe()}):
        assert mx.bin_spikes(session, epochs, bin_size=1.0)["intervals"].values.tolist() == [[1, 2]]


def test_zstd_is_read_in_a_process_that_has_not_imported_its_plugin(tmp_path):
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(write_nwb(tmp_path / "a.nwb", {0: np.ones(500)}), "r+") as file:
        del file["units/spike_times"]
        file.create_dataset("units/spike_times", data=np.arange(500) / 4, **plugin.Zstd())
    script = "import sys, nwb_mixdpfa as mx; print(mx.load(sys.argv[1]).spike_times(0)[-1])"
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.nwb"], text=True).strip() == "124.75"
