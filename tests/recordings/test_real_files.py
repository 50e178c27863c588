import json

import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx

from .small_files import binned

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_allen_units_areas_and_epochs_are_allensdks(recordings):
    folder = recordings / "allen_layout"
    session = mx.load(folder / "session.nwb")
    units = pd.read_csv(folder / "allensdk_units.csv", index_col=0)
    assert session.units["region"].to_dict() == units["ecephys_structure_acronym"].to_dict()
    assert session.units["probe_name"].to_dict() == units["probe_name"].to_dict()
    epochs = pd.read_csv(folder / "allensdk_epochs.csv")
    numbers = epochs.groupby("stimulus_name").cumcount() + 1
    assert session.epochs.index.tolist() == (epochs["stimulus_name"] + "_" + numbers.astype(str)).tolist()
    ends = ["start_time", "stop_time"]
    np.testing.assert_allclose(session.epochs[ends], epochs[ends], rtol=1e-14)


def test_allen_counts_are_allensdks_except_where_it_is_wrong(recordings):
    folder = recordings / "allen_layout"
    theirs = pd.read_csv(folder / "allensdk_counts.csv", index_col=0)
    ours = binned(mx.load(folder / "session.nwb"), "natural_movie_three_1", duration=50).sel(unit=theirs.index.values)
    differs = ours.values != theirs.values
    assert sorted(theirs.index[differs.any(axis=1)]) == [950002042, 950002102]
    assert np.flatnonzero(differs[theirs.index.get_loc(950002042)]).tolist() == [2, 9, 126, 332, 499]
    assert ours.sel(unit=[950002042, 950002102]).sum("time").values.tolist() == [240, 251]


def test_each_allen_filter_can_be_changed(recordings):
    path = recordings / "allen_layout" / "session.nwb"
    special = json.loads(path.with_name("special_units.json").read_text())
    usual = set(mx.load(path).units.index)
    for filters, regained in [
        ("region = any", special["out_of_brain"]),
        ("valid_data = any", special["invalid_channel"]),
        ("quality = good,noise", special["quality_noise"]),
        ({"amplitude_cutoff": None}, special["fails_amplitude_cutoff"] + special["nan_amplitude_cutoff"]),
        ("presence_ratio >= 0", special["fails_presence_ratio"]),
        ("isi_violations < 100", special["fails_isi_violations"]),
    ]:
        assert set(mx.load(path, filters=filters).units.index) == usual | set(regained)
    assert len(mx.load(path, filters=False).units) == 120


def test_an_invalid_probe_is_missing_and_an_invalid_stimulus_is_not(recordings):
    session = mx.load(recordings / "allen_layout" / "session.nwb")
    counts = binned(session, (300, 900))
    expected = (counts["probe_name"] == "probeB") & (counts["time"] > 320) & (counts["time"] < 332.5)
    assert (counts.isnull() == expected).all()
    assert session.time_series("running_speed").attrs["unit"] == "cm/s"


def test_mouse_alm(recordings):
    session = mx.load(recordings / "nwb" / "dandi000006_alm.nwb")
    assert session.units["region"].tolist() == ["ALM"] * 66
    assert binned(session, (600, 700), min_rate=1).shape == (50, 1000)
    assert (len(session.intervals["trials"]), len(session.trials())) == (254, 253)


def test_macaque_pmd_is_observed_only_in_trials(recordings):
    session = mx.load(recordings / "nwb" / "dandi000140_pmd.nwb")
    assert session.units["region"].tolist() == ["PMd"] * 107
    trials = binned(session, "trials")
    assert (trials.shape, int(trials["segment"][-1]), int(trials.isnull().sum())) == ((107, 700), 99, 0)
    assert binned(session, (0, 80)).isnull().all("unit").values.tolist() == ([False] * 7 + [True]) * 100


def test_human_mtl(recordings):
    session = mx.load(recordings / "nwb" / "human_mtl.nwb")
    assert session.units["region"].value_counts().to_dict() == {"amygdala_right": 10, "hippocampus_right": 25}
    assert session.epochs.index.tolist() == ["encoding_table", "recognition_table", "timediscrimination_table"]
    assert binned(session, "encoding_table[stimCategory=1]")["segment"].max() == 29


def test_kilosort_without_params(recordings):
    folder = recordings / "kilosort_60s"
    with pytest.raises(mx.InputError, match="--sampling-rate"):
        mx.load(folder)
    (counts,) = mx.bin_spikes(mx.load(folder, sampling_rate=30000), min_rate=0).values()
    assert counts.shape == (295, 600)
    assert counts.sum() == np.load(folder / "spike_times.npy").size


def test_units_under_acquisition(recordings):
    session = mx.load(recordings / "nwb" / "units_under_acquisition.nwb")
    assert (session.units_path, session.spike_times(1).tolist()) == ("/acquisition/UnitsTest", [3, 4, 5])


@pytest.mark.parametrize(
    ("name", "message"),
    [("allen_truncated", "damaged"), ("allen_lfp_only", "no units.*session_760693773.nwb"), ("nwb1_legacy", "NWB 1")],
)
def test_unusable_files_say_why(recordings, name, message):
    with pytest.raises(mx.InputError, match=message):
        mx.load(recordings / "nwb" / f"{name}.nwb")
