"""Each fault that published NWB files are known to have, in a file of its own."""

import subprocess
import sys
import warnings
from datetime import datetime, timezone

import h5py
import numpy as np
import pytest

import nwb_mixdpfa as mx

from .small_files import SPIKES, binned, poisson_spikes, write_nwb, write_table

ELECTRODES = "general/extracellular_ephys/electrodes"
TRIALS = {
    "start_time": [0.0, 10.0, 20.0, 30.0],
    "stop_time": [4.0, 14.0, 24.0, 34.0],
    "side": ["left", "right", "left", "left"],
    "correct": [True, True, False, True],
    "go_time": [1.0, 12.0, np.nan, 33.0],
    "delay": [1.0, 2.0, 1.0, 3.0],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.nwb"


def test_a_clean_file_is_read_without_warning_or_change(path):
    before = write_nwb(path, depth=[1.5, 2.5]).read_bytes()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        session = mx.load(path)
        assert {unit: session.spike_times(unit).tolist() for unit in session.units.index} == SPIKES
    assert session.units["depth"].to_dict() == {5: 1.5, 2: 2.5}
    assert session.start_time == datetime(2021, 3, 4, 4, 6, 7, tzinfo=timezone.utc)
    assert (session.path, session.units_path, len(session.epochs)) == (path, "/units", 0)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("stored", "read", "message"),
    [
        ([0.5, 0.1, 0.3], [0.1, 0.3, 0.5], "out of order"),
        ([0.1, np.nan, 0.3, np.inf], [0.1, 0.3], "NaN"),
        ([-1.0, 0.1, -1.0], [0.1], "placeholder"),
        ([-2.5, -1.0, 0.1], [-2.5, -1.0, 0.1], "negative"),
        ([0.1, 0.1, 0.3], [0.1, 0.1, 0.3], "repeated"),
    ],
)
def test_untidy_spike_times_are_mentioned_once(path, stored, read, message):
    session = mx.load(write_nwb(path, {0: stored, 1: stored}))
    with pytest.warns(UserWarning, match=message) as caught:
        assert [session.spike_times(unit).tolist() for unit in (0, 1, 0)] == [read] * 3
    assert len(caught) == len(session.notes) == 1


def test_a_unit_without_spikes_counts_zero(path):
    assert binned(mx.load(write_nwb(path, {0: [0.5], 1: [], 2: [0.1]}))).sum("time").values.tolist() == [1, 0, 1]


def test_repeated_ids_are_refused(path):
    with pytest.raises(mx.InputError, match=r"repeated \(7\)"):
        mx.load(write_nwb(path, id=[7, 7]))


@pytest.mark.parametrize(
    ("ticks", "options", "guess"),
    [(1000, {"time_unit": "ms"}, "milliseconds"), (30000, {"sampling_rate": 30000}, "samples")],
)
@pytest.mark.parametrize("trials_in_ticks", [False, True])
def test_times_in_other_units_are_refused_until_named(path, ticks, options, guess, trials_in_ticks):
    stored = {unit: np.unique(np.round(times * ticks)) for unit, times in poisson_spikes().items()}
    scale = ticks if trials_in_ticks else 1
    trials = {"start_time": [10.0 * scale], "stop_time": [20.0 * scale]}
    write_nwb(path, stored, tables={"intervals/trials": trials})
    with pytest.raises(mx.InputError, match=f"look like {guess}"):
        mx.load(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        session = mx.load(path, **options)
    np.testing.assert_array_equal(session.spike_times(1), stored[1] / ticks)
    assert session.trials().tolist() == [[10, 20]]


def test_long_or_sparse_recordings_in_seconds_are_accepted(path):
    day = poisson_spikes(1, seconds=86400.0, rate=1.0)
    day[0] = np.random.default_rng(0).permutation(day[0])
    assert len(mx.load(write_nwb(path, day)).units) == 1
    assert len(mx.load(write_nwb(path, poisson_spikes(rate=0.1, seconds=600.0))).units) == 3


def test_a_sampling_rate_is_refused_for_times_in_seconds(path):
    with pytest.raises(mx.InputError, match="not in samples"):
        mx.load(write_nwb(path), sampling_rate=30000)


@pytest.mark.parametrize("column", ["location", "region", "brain_region", "BrainArea"])
def test_regions_come_from_a_unit_column(path, column):
    session = mx.load(write_nwb(path, **{column: [b"CA1", "Área".encode()]}))
    assert session.units["region"].tolist() == ["CA1", "Área"]


def test_regions_come_from_electrodes_by_row_and_then_from_their_group(path):
    electrodes = {"id": [1, 0], "location": ["brain_region: ALM; layer: 5", "unknown"]}
    write_nwb(path, electrodes=[[1], [0, 0]], tables={ELECTRODES: electrodes})
    assert mx.load(path).units["region"].tolist() == ["unknown", "ALM"]
    with h5py.File(path, "r+") as file:
        group = file.create_group("general/extracellular_ephys/shank")
        group.attrs["location"] = "M1"
        file["units"].create_dataset("electrode_group", data=[group.ref] * 2, dtype=h5py.ref_dtype)
    assert mx.load(path).units["region"].tolist() == ["M1", "ALM"]


def test_links_past_the_electrodes_table_give_no_region(path):
    write_nwb(path, electrodes=[1, 2], tables={ELECTRODES: {"location": ["CA1", "LP"]}})
    with pytest.warns(UserWarning, match="electrodes are broken"):
        assert set(mx.load(path).units["region"]) == {"unknown"}


def test_units_are_chosen_by_region_and_by_any_column(path):
    spikes = {unit: [0.5] for unit in range(4)}
    write_nwb(path, spikes, location=["CA1", "LP", "CA1", "VISp"], snr=[4.0, 5.0, np.nan, 3.0], cluster=[1, 1, 2, 2])
    session = mx.load(path)
    counts = binned(session, regions=["CA1", "VISp"], where="snr > 3")
    assert counts["unit"].values.tolist() == [0]
    assert counts.attrs["removed"] == {"region = CA1,VISp": 1, "snr > 3": 2}
    assert counts["source_cluster"].values.tolist() == [1]
    assert binned(session, where={"snr": ">= 3", "cluster": [2]})["unit"].values.tolist() == [3]
    assert binned(session, where="unit != 1,2")["unit"].values.tolist() == [0, 3]
    with pytest.raises(mx.InputError, match="Did you mean 'VISp'"):
        binned(session, regions=["CA1", "visp"])


def test_several_units_tables_need_a_choice(path):
    other = {"id": [9], "spike_times": [[0.5]]}
    write_nwb(path, at="processing/ecephys/sorted", tables={"acquisition/online": other})
    with pytest.raises(mx.InputError, match=r"several Units tables.*/acquisition/online"):
        mx.load(path)
    assert mx.load(path, units_table="online").units.index.tolist() == [9]
    assert mx.load(path, units_table="processing/ecephys/sorted").units_path == "/processing/ecephys/sorted"
    write_nwb(path, tables={"acquisition/online": other})
    with pytest.warns(UserWarning, match="/units is used"):
        assert mx.load(path).units.index.tolist() == [5, 2]


def test_epochs_are_named_for_their_tag_and_numbered_in_time(path):
    epochs = {
        "start_time": [20.0, 0.0, 10.0, 30.0, 50.0, 40.0],
        "stop_time": [30.0, 10.0, np.nan, 40.0, 45.0, 41.0],
        "tags": [["rest"], ["rest"], ["run"], [], ["backward"], ["a", "b"]],
    }
    with pytest.warns(UserWarning) as caught:
        session = mx.load(write_nwb(path, poisson_spikes(), tables={"intervals/epochs": epochs}))
    assert ["no stop time" in str(caught[0].message), "before the start" in str(caught[1].message)] == [True, True]
    assert session.epochs["stop_time"].to_dict() == {
        "rest_1": 10,
        "run_1": 20,
        "rest_2": 30,
        "epoch_1": 40,
        "a_b_1": 41,
    }
    assert list(mx.bin_spikes(session, ["rest_2", "run"], quiet=True)) == ["rest_2", "run"]
    with pytest.raises(mx.InputError, match=r"Did you mean 'rest_[12]'"):
        mx.bin_spikes(session, "rest_3")


def test_trials_are_an_epoch_of_segments(path):
    spikes = poisson_spikes()
    session = mx.load(write_nwb(path, spikes, tables={"intervals/trials": TRIALS}))
    assert session.epochs.loc["trials"].tolist() == [0, 34, 16, 4]
    counts = binned(session, "trials[side=left][correct = true]", bin_size=1.0)
    assert counts["segment"].values.tolist() == [0] * 4 + [1] * 4
    expected = np.histogram(spikes[2], np.arange(35))[0][[0, 1, 2, 3, 30, 31, 32, 33]]
    np.testing.assert_array_equal(counts.sel(unit=2), expected)
    with pytest.warns(UserWarning, match="no go_time"):
        assert session.trials(where="side = left", align="go_time", window=(-0.5, 1)).tolist() == [[0.5, 2], [32.5, 34]]
    with pytest.raises(mx.InputError, match="count from each trial's start"):
        session.trials(align="delay", window=(0, 1))
    with pytest.raises(mx.InputError, match="Did you mean 'left'"):
        binned(session, "trials[side=lfet]")
    with pytest.raises(mx.InputError, match="no usable row"):
        binned(session, "trials[delay > 9]")


def test_unobserved_and_invalid_bins_are_missing(path):
    spikes = {unit: np.arange(10) / 10 + 0.05 for unit in range(2)}
    observed = [[[0.0, 0.1], [0.1, 0.25], [0.25, 0.3], [0.55, 1.0]], [[0.0, 1.0]]]
    invalid = {"start_time": [0.8], "stop_time": [0.85]}
    session = mx.load(write_nwb(path, spikes, obs_intervals=observed, tables={"intervals/invalid_times": invalid}))
    counts = binned(session, min_rate=9.9)
    assert [np.flatnonzero(np.isnan(row)).tolist() for row in counts.values] == [[3, 4, 5, 8], [8]]
    assert binned(session, (0.3, 0.5), min_rate=1).attrs["removed"]["observed in every epoch"] == 1
    with pytest.raises(mx.InputError, match="no unit was observed"):
        binned(session, (0.8, 0.9))


def test_reversed_obs_intervals_are_refused(path):
    session = mx.load(write_nwb(path, obs_intervals=[[[0.0, 1.0]], [[1.0, 0.0]]]))
    with pytest.raises(mx.InputError, match="obs_intervals of unit 2"):
        binned(session)
    assert binned(session, where="unit != 2").sum() == 4


def test_unreadable_cached_extensions_and_broken_links_do_not_matter(path):
    with h5py.File(write_nwb(path), "r+") as file:
        file["specifications/ndx-old/0.1/namespace"] = "{not a specification"
        file["acquisition/raw"] = h5py.ExternalLink("gone.nwb", "/raw")
        file["units/waveform_mean"] = h5py.ExternalLink("gone.nwb", "/waveforms")
        file["processing/loop"] = h5py.SoftLink("/processing")
    with pytest.warns(UserWarning, match="links are broken: waveform_mean"):
        assert binned(mx.load(path)).sum() == 6


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("spike_times_index", [4, 60], "points past the data"),
        ("spike_times_index", [6, 4], "runs backward"),
        ("spike_times_index", [6], "1 entries for 2 rows"),
        ("spike_times", h5py.ExternalLink("gone.nwb", "/times"), "file that is not there"),
        ("spike_times", [b"x"] * 6, "not a list of numbers"),
    ],
)
def test_damaged_tables_are_refused(path, name, value, message):
    with h5py.File(write_nwb(path), "r+") as file:
        del file["units"][name]
        file["units"][name] = value
    with pytest.raises(mx.InputError, match=message):
        mx.load(path)


def test_a_huge_table_is_refused_before_it_is_read(path):
    with h5py.File(write_nwb(path), "r+") as file:
        del file["units/id"]
        file["units"].create_dataset("id", (10**12,), int, chunks=True)
    with pytest.raises(mx.InputError, match="the limit is 100,000"):
        mx.load(path)


def test_what_is_no_recording_is_named(tmp_path, path):
    def message(source):
        with pytest.raises(mx.InputError) as caught:
            mx.load(source)
        return str(caught.value)

    whole = write_nwb(path).read_bytes()
    assert "Did you mean 'small.nwb'" in message(tmp_path / "smal.nwb")
    assert "one of its files: small.nwb" in message(tmp_path)
    path.write_bytes(whole[: len(whole) // 2])
    assert "cut short" in message(path)
    path.write_text("<html>")
    assert "not HDF5" in message(path)
    h5py.File(path, "w").close()
    assert "HDF5 but not NWB" in message(path)
    (tmp_path / ".zgroup").write_text("{}")
    assert "Zarr" in message(tmp_path)
    assert "load_allen" in message(719161530)


def test_a_file_that_another_process_holds_open_is_read(path):
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", script, write_nwb(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert binned(mx.load(path)).sum() == 6


def test_a_file_that_changes_after_loading_is_noticed(path):
    session = mx.load(write_nwb(path))
    write_nwb(path, {5: [0.1], 2: [0.2]})
    with pytest.raises(mx.InputError, match="changed since"):
        session.spike_times(5)


def test_time_series_are_sorted_scaled_and_cut(path):
    with h5py.File(write_nwb(path), "r+") as file:
        speed = file.create_group("processing/behavior/wheel/speed")
        speed["data"], speed["timestamps"] = [3, 1, 9, 2], [0.3, 0.1, np.nan, 0.2]
        speed["data"].attrs.update(conversion=0.5, offset=1.0, unit="m/s")
        for place in ("acquisition/eye", "processing/clean/eye"):
            file[f"{place}/data"], file[f"{place}/starting_time"] = np.arange(20.0).reshape(10, 2), 5.0
            file[f"{place}/starting_time"].attrs["rate"] = 2.0
    session = mx.load(path)
    assert sorted(session.time_series_names) == ["acquisition/eye", "processing/clean/eye", "speed"]
    speed = session.time_series("speed")
    assert (speed.values.tolist(), speed["time"].values.tolist()) == ([1.5, 2, 2.5], [0.1, 0.2, 0.3])
    assert speed.attrs["unit"] == "m/s"
    assert session.time_series("acquisition/eye", start=6, stop=7).values.tolist() == [[4, 5], [6, 7]]
    with pytest.raises(mx.InputError, match="no single time series 'eye'"):
        session.time_series("eye")


def test_text_from_the_file_stays_text_when_shown(path):
    session = mx.load(write_nwb(path, location=["<b>CA1</b>", "\x1b[2J"]))
    assert "<b>CA1</b> 1" in repr(session)
    assert "\x1b" not in repr(session)
    assert "&lt;b&gt;CA1" in session._repr_html_()
    assert "<b>" not in session._repr_html_()


def test_allen_epochs_split_at_replay_and_probe_faults_reach_that_probe_alone(path):
    electrodes = {
        "id": [40, 30, 20],
        "location": ["LGd-sh", "VISp", ""],
        "group_name": ["probeA", "probeB", "probeB"],
        "probe_id": [1, 2, 2],
        "valid_data": [True] * 3,
    }
    spikes = {unit: np.arange(10) / 10 for unit in range(4)}
    write_nwb(path, spikes, peak_channel_id=[30, 40, 20, 99], tables={ELECTRODES: electrodes})
    with h5py.File(path, "r+") as file:
        images = {"start_time": [0.0, 0.2, 0.4], "stop_time": [0.2, 0.4, 0.6], "stimulus_block": [0] * 3}
        write_table(file.create_group("intervals/images_presentations"), {**images, "active": [True, True, False]})
        faults = {"start_time": [0.1, 0.5], "stop_time": [0.2, 0.6], "tags": [["probeA"], ["all_probes"]]}
        write_table(file.create_group("intervals/invalid_times"), faults)
    session = mx.load(path)
    assert session.units["region"].to_dict() == {0: "VISp", 1: "LGd"}
    assert session.epochs["stop_time"].to_dict() == {"images_1": 0.4, "images_2": 0.6}
    assert [np.flatnonzero(np.isnan(row)).tolist() for row in binned(session).values] == [[5], [1, 5]]


def test_trials_in_seconds_stay_so_beside_a_long_train_in_milliseconds(path):
    trials = {"intervals/trials": {"start_time": [10.0, 2900.0], "stop_time": [20.0, 2950.0]}}
    write_nwb(path, {0: np.arange(0, 3e6, 10.0), 1: [5.0]}, tables=trials)
    assert mx.load(path, time_unit="ms").trials().tolist() == [[10, 20], [2900, 2950]]


def test_milliseconds_are_noticed_beside_multi_unit_activity(path):
    write_nwb(path, {0: np.arange(0, 6e5, 1.5), 1: [5.0]})
    with pytest.raises(mx.InputError, match="look like milliseconds"):
        mx.load(path)


def test_links_that_lead_nowhere_are_named(path, tmp_path):
    (tmp_path / "annexed.nwb").symlink_to("absent")
    with pytest.raises(mx.InputError, match="is a link"):
        mx.load(tmp_path / "annexed.nwb")
    with h5py.File(write_nwb(path), "r+") as file:
        del file["units"]
        file["units"] = h5py.ExternalLink("absent.nwb", "/units")
    with pytest.raises(mx.InputError, match="links to a file that is not there"):
        mx.load(path)


def test_a_zeroed_header_is_reported_as_damage(path):
    with h5py.File(write_nwb(path)) as file:
        places = [h5py.h5o.get_info(file[name].id).addr for name in ("/", "units", "units/id", "units/spike_times")]
    whole = path.read_bytes()
    for place in places:
        path.write_bytes(whole[:place] + bytes(16) + whole[place + 16 :])
        with pytest.raises(mx.InputError, match="damaged"):
            mx.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"version https://git-lfs.github.com/spec/v1", "git lfs pull"), (b"\x1f\x8b\x08", "Unpack"), (b"", "is empty")],
)
def test_what_stands_in_for_an_nwb_file_is_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(mx.InputError, match=message):
        mx.load(path)


def test_spikes_in_a_retired_type_are_pointed_out(path):
    with h5py.File(write_nwb(path), "r+") as file:
        del file["units"]
        file["processing/sorted/Clustering/times"], file["processing/sorted/Clustering/num"] = [0.1], [0]
    with pytest.raises(mx.InputError, match="keeps its spikes in /processing/sorted/Clustering"):
        mx.load(path)


def test_a_missing_filter_is_not_called_damage(path):
    with h5py.File(write_nwb(path), "r+") as file:
        del file["units/spike_times"]
        spikes = file.create_dataset("units/spike_times", (6,), float, compression=32999, allow_unknown_filter=True)
        spikes.id.write_direct_chunk((0,), b"packed")
    with pytest.raises(mx.InputError, match=r"compressed with a filter.*\[formats\]"):
        mx.load(path)


def test_a_bad_superblock_is_not_called_a_lock(path):
    whole = write_nwb(path).read_bytes()
    path.write_bytes(whole[:8] + b"\x09" + whole[9:])
    with pytest.raises(mx.InputError, match=r"may be damaged.*superblock"):
        mx.load(path)
