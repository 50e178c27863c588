"""Areas, labels and the conditions that choose by them, as other programs write them into NWB."""

import h5py
import numpy as np
import pytest

import nwb_mixdpfa as mx

from .small_files import binned, write_nwb, write_table

ELECTRODES = "general/extracellular_ephys/electrodes"
TWO = {0: [0.1], 1: [0.2]}
PROBE = {"id": [10, 11, 12, 13], "location": ["CA1", "DG", "DG", "LP"], "channel_name": ["A0", "A1", "A2", "A3"]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nwb"


def regions(path):
    return mx.load(path).units["region"].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("links", [{}, {"electrodes": [[0, 1, 2, 3]] * 2}])
@pytest.mark.parametrize(
    "peak",
    [
        {"max_electrode": [0, 3]},
        {"peak_channel_id": [10, 13]},
        {"maxWaveformCh": [0.0, 3.0]},
        {"maxWaveformCh1": [1, 4]},
        {"Best Channel": [10, 13]},
        {"extremum_channel": ["A0", "A3"]},
        {"main_channel_id": ["A0", "A3"]},
    ],
    ids=str,
)
def test_the_area_is_the_peak_channels(path, peak, links):
    assert regions(write_nwb(path, TWO, tables={ELECTRODES: PROBE}, **peak, **links)) == ["CA1", "LP"]


def test_a_column_of_any_name_that_links_to_one_electrode_is_the_peak(path):
    write_nwb(path, TWO, tables={ELECTRODES: PROBE}, electrodes=[[0, 1, 2, 3]] * 2, hottest=[0, 3])
    with h5py.File(path, "r+") as file:
        file["units/hottest"].attrs["table"] = file[ELECTRODES].ref
    assert regions(path) == ["CA1", "LP"]


def test_channels_may_be_counted_within_each_probe(path):
    probes = {**PROBE, "group_name": ["a", "a", "b", "b"]}
    with h5py.File(write_nwb(path, TWO, tables={ELECTRODES: probes}, peak_channel=[0, 1]), "r+") as file:
        groups = [file.create_group(f"general/extracellular_ephys/{name}").ref for name in "ab"]
        file["units"].create_dataset("electrode_group", data=groups, dtype=h5py.ref_dtype)
    assert regions(path) == ["CA1", "LP"]


def test_a_peak_that_may_be_an_id_or_a_row_is_not_guessed(path):
    write_nwb(path, TWO, tables={ELECTRODES: {**PROBE, "id": [1, 2, 3, 4]}}, peak_channel=[1, 2])
    with pytest.warns(UserWarning, match="ids or their row numbers, and for 1 units"):
        assert regions(path) == ["unknown", "DG"]


def test_electrodes_are_looked_up_in_the_table_that_is_linked(path):
    tables = {
        ELECTRODES: PROBE,
        "processing/sorted/channels": {"location": ["unknown"] * 2, "brain_area": ["M1", "S1"]},
    }
    with h5py.File(write_nwb(path, TWO, tables=tables, electrodes=[[1], [0]]), "r+") as file:
        file["units/electrodes"].attrs["table"] = file["processing/sorted/channels"].ref
    assert regions(path) == ["S1", "M1"]


def test_the_finest_atlas_gives_the_area(path):
    assert regions(write_nwb(path, TWO, beryl_location=["CA1", "VISa"], allen_location=["CA1", "VISa5"]))[1] == "VISa5"


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("odour != 2,3-butanedione", [1, 2, 3]),
        ("odour = 2,3-butanedione, limonene", [0, 1]),
        ("odour = 'left, far','limonene'", [1, 2]),
        ("odour = left, far", [2]),
        ("odour != absent", [0, 1, 2, 3]),
        ("labels = accept", [0, 2]),
        ("labels != noise", [0, 2, 3]),
        ("labels = reject,mua", [1, 2]),
        ("dose = 0,1", [0, 2]),
        ("dose = 0,5", r"Write 0\.5"),
        ("pair = 1,2", "one value of 'pair' or several"),
        ("pair = '1,2'", [2]),
        ("odour != Limonene", "Did you mean 'limonene'"),
    ],
)
def test_conditions_on_commas_and_on_lists_of_labels(path, condition, kept):
    columns = {
        "odour": ["2,3-butanedione", "limonene", "left, far", "air"],
        "labels": [["accept"], ["noise", "reject"], ["mua", "accept"], []],
        "dose": [0, 0.5, 1, 2],
        "pair": ["1", "2", "1,2", "3"],
    }
    session = mx.load(write_nwb(path, {unit: [0.5] for unit in range(4)}, **columns))
    if isinstance(kept, str):
        with pytest.raises(mx.InputError, match=kept):
            binned(session, where=condition)
    else:
        assert binned(session, where=condition)["unit"].values.tolist() == kept


def test_a_trial_is_chosen_by_any_of_its_tags(path):
    trials = {"start_time": [0.0, 1.0, 2.0], "stop_time": [1.0, 2.0, 3.0], "tags": [["go"], ["go", "left"], ["stop"]]}
    session = mx.load(write_nwb(path, tables={"intervals/trials": trials}))
    assert session.trials(where="tags = go")[:, 0].tolist() == [0, 1]
    assert session.trials(where="tags = go_left")[:, 0].tolist() == [1]


def test_old_matnwb_indexes_by_region_reference(path):
    with h5py.File(write_nwb(path, {5: [0.1, 0.2], 2: [0.3]}), "r+") as file:
        del file["units/spike_times_index"]
        select = file["units/spike_times"].regionref
        file.create_dataset("units/spike_times_index", data=[select[:2], select[2:]], dtype=h5py.regionref_dtype)
    assert mx.load(path).spike_times(2).tolist() == [0.3]


def test_channels_have_their_own_conversion_and_a_pupil_its_area(path):
    with h5py.File(write_nwb(path), "r+") as file:
        for name in ("lfp", "EyeTracking/pupil_tracking", "EyeTracking/eye_tracking"):
            file[f"acquisition/{name}/data"], file[f"acquisition/{name}/timestamps"] = [[1, 2], [3, 4]], [0.0, 1.0]
            file[f"acquisition/{name}/data"].attrs["conversion"] = 2.0
        file["acquisition/lfp/channel_conversion"] = [1.0, 10.0]
        file["acquisition/EyeTracking/pupil_tracking/area"] = [7.0, 8.0]
        file["acquisition/EyeTracking/eye_tracking/area"] = [70.0, 80.0]
    session = mx.load(path)
    assert session.time_series("lfp").values.tolist() == [[2, 40], [6, 80]]
    assert session.time_series("pupil_tracking/area").values.tolist() == [7, 8]


def allen(path, tables=(), **electrodes):
    probe = {"probe_id": [1, 1], "valid_data": [True, True], **(electrodes or {"location": ["CA1", "LP"]})}
    spikes = {0: np.arange(0.05, 9, 0.1), 1: np.arange(0.07, 9, 0.1)}
    return write_nwb(
        path, spikes, peak_channel_id=[0, 1], isi_violations=[0.0, 9.0], tables={ELECTRODES: probe, **dict(tables)}
    )


BLOCKS = {
    "start_time": np.arange(8.0),
    "stop_time": np.arange(8.0) + 1,
    "stimulus_name": ["spontaneous", *["gabors"] * 3, "spontaneous", *["gabors"] * 3],
    "stimulus_block": [np.nan, 0, 0, 0, np.nan, 1, 1, 1],
}


def test_a_name_by_block_does_not_shift_with_an_invalid_stimulus(path):
    invalid = {"start_time": [2.4], "stop_time": [2.5], "tags": [["stimulus"]]}
    session = mx.load(allen(path, {"intervals/gabors_presentations": BLOCKS, "intervals/invalid_times": invalid}))
    names = ("gabors_2", "gabors_block_0", "gabors_block_1", "spontaneous_after_block_0", "spontaneous_before_block_0")
    spans = [binned(session, name).attrs["intervals"] for name in names]
    assert spans == [[[3, 4]], [[1, 2], [3, 4]], [[5, 8]], [[4, 5]], [[0, 1]]]


def test_allen_files_from_before_sdk_2(path):
    session = mx.load(
        allen(path, {"intervals/epochs": BLOCKS}, manual_structure_acronym=["CA1", "LGd-co"]), filters=False
    )
    assert session.units["region"].tolist() == ["CA1", "LGd"]
    assert session.epochs["stop_time"].to_dict() == {
        "spontaneous_1": 1,
        "gabors_1": 4,
        "spontaneous_2": 5,
        "gabors_2": 8,
    }


@pytest.mark.parametrize(("z", "kept"), [([10.0, 20.0], False), ([30.0, 20.0], True)])
def test_a_coordinate_that_repeats_another_is_left_out(path, z, kept):
    units = mx.load(allen(path, location=["CA1", "LP"], y=[10.0, 20.0], z=z)).units
    assert ("left_right_ccf_coordinate" in units) == kept


def test_visual_behavior_has_trials_and_no_filters(path):
    assert len(mx.load(allen(path)).units) == 1
    with h5py.File(path, "r+") as file:
        write_table(file.create_group("intervals/trials"), {"start_time": [1.0], "stop_time": [2.0], "go": [True]})
    session = mx.load(path)
    assert (len(session.units), session.epochs.index.tolist()) == (2, ["trials"])


def test_noise_is_mentioned_and_an_unregistered_probe_has_no_place(path):
    allen(path, {"intervals/trials": {"start_time": [1.0], "stop_time": [2.0]}}, x=[0.0, 5], y=[0.0, 0], z=[0.0, 7])
    with h5py.File(path, "r+") as file:
        write_table(file["units"], {"quality": ["good", "noise"]})
    with pytest.warns(UserWarning, match="labelled noise"):
        places = mx.load(path).units.filter(like="ccf_coordinate")
    np.testing.assert_array_equal(places, [[np.nan] * 3, [5, 0, 7]])
