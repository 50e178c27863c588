"""What a results file holds, for whom, and what may replace what."""

import dataclasses
import shutil

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
from hdmf.common import DynamicTable, DynamicTableRegion, VectorData, VectorIndex

import nwb_mixdpfa as mx
from nwb_mixdpfa.results import objects
from nwb_mixdpfa.results.store import read_analyses
from tests.results.made_up import assert_same, fits_of, made_up_fit, plain_counts, snapshot, write_recording


def test_plain_pynwb_reads_the_results_and_follows_the_link(recording, tmp_path):
    counts = mx.bin_spikes(mx.load(recording), {"rest": (2.0, 8.0)}, quiet=True)["rest"].isel(unit=[5, 0, 3, 2, 1])
    fit = made_up_fit(counts)
    with pynwb.NWBHDF5IO(mx.write_results({"rest": fit}, recording, output=tmp_path / "out.nwb")) as reader:
        nwb = reader.read()
        module = nwb.processing["mixdpfa"]
        units = module["rest__units"]
        assert units["unit"].table is nwb.units
        assert list(units["unit"][:].index) == list(units["unit_id"][:]) == list(fit.units.index)
        assert list(units["unit"][:]["location"]) == list(units["region"][:])
        table = units.to_dataframe(index=True)
        for column in ("cluster", "clustered", "confidence", "offset", "dispersion"):
            assert list(table[column]) == list(fit.units[column])
        assert [tuple(row) for row in table["loadings"]] == list(fit.units["loadings"])
        np.testing.assert_array_equal(units["similarity"][:], fit.similarity)
        np.testing.assert_array_equal(module["rest__draws"]["labels"][:][3:], fit.draws["labels"][1])

        baseline, factors = module["rest__cluster_1_baseline"], module["rest__cluster_1_factors"]
        np.testing.assert_allclose(baseline.get_timestamps(), np.arange(2.05, 8, 0.1))
        np.testing.assert_array_equal(baseline.data[:], fit.clusters["baseline"][1])
        np.testing.assert_array_equal(factors.data[:], fit.clusters["factors"][1, :, :1])
        intervals = module["rest__intervals"].to_dataframe()
        assert intervals[["start_time", "stop_time"]].values.tolist() == [[2.0, 8.0]]
        settings = module["rest__settings"].to_dataframe().set_index("key")["value"]
        assert (settings["seed"], settings["priors.nu"], settings["version"]) == ("0", "0.2", "0.1.0")


def test_trials_are_separate_intervals_on_the_recordings_clock(recording):
    trials = [[1.0, 2.0], [2.0, 2.5], [7.0, 8.0]]
    fits = fits_of(recording, {"trials": trials}, bin_size=0.5, min_rate=0)
    with pynwb.NWBHDF5IO(mx.write_results(fits, recording, in_place=True)) as reader:
        module = reader.read().processing["mixdpfa"]
        assert module["trials__intervals"].to_dataframe()[["start_time", "stop_time"]].values.tolist() == trials
        np.testing.assert_allclose(module["trials__cluster_0_baseline"].timestamps[:], [1.25, 1.75, 2.25, 7.25, 7.75])


def test_the_objects_are_those_that_pynwb_writes(recording, tmp_path):
    times = {"even": np.arange(4) / 2, "uneven": np.array([0.0, 1, 5, 6])}
    values, ends, rows = np.arange(4.0), np.array([1, 4]), np.array([3, 0])
    columns = [objects.region("unit", "u", rows, "/units"), objects.column("ragged", "r", values, ends)]
    columns += [objects.column("text", "t", np.array(["é", ""], object)), objects.column("flag", "f", ends > 1)]
    spans = [objects.column(name, "s", values) for name in ("start_time", "stop_time")]
    nodes = [objects.table("table", "d", columns), objects.table("spans", "d", spans, "TimeIntervals")]
    nodes += [objects.series(name, "d", "c", values, "a.u.", own) for name, own in times.items()]
    with h5py.File(shutil.copy(recording, tmp_path / "ours.nwb"), "r+") as file:
        for step in (objects.create, objects.connect):
            step(file["processing"], objects.typed("ProcessingModule", "m", None, nodes, description="d"))

    with pynwb.NWBHDF5IO(recording, "a") as io:
        nwb = io.read()
        module, ragged = nwb.create_processing_module("m", "d"), VectorData(name="ragged", description="r", data=values)
        columns = [DynamicTableRegion(name="unit", description="u", data=rows, table=nwb.units), ragged]
        columns += [VectorIndex(name="ragged_index", data=ends, target=ragged)]
        columns += [VectorData(name="text", description="t", data=["é", ""])]
        columns += [VectorData(name="flag", description="f", data=ends > 1)]
        spans = [VectorData(name=name, description="s", data=values) for name in ("start_time", "stop_time")]
        module.add(DynamicTable(name="table", description="d", columns=columns))
        module.add(pynwb.epoch.TimeIntervals(name="spans", description="d", columns=spans))
        for name, clock in (("even", {"starting_time": 0.0, "rate": 2.0}), ("uneven", {"timestamps": times["uneven"]})):
            module.add(pynwb.TimeSeries(name=name, description="d", comments="c", data=values, unit="a.u.", **clock))
        io.write(nwb)

    def content(path):
        found = {name: item for name, item in snapshot(path).items() if name.startswith("/processing/m")}
        for attributes, *_ in found.values():
            attributes["object_id"] = "object_id" in attributes
        return {name: item[:3] + item[5:] for name, item in found.items()}  # but for the chunks

    assert len(content(recording)) > 15 and content(tmp_path / "ours.nwb") == content(recording)


def test_results_survive_a_pynwb_export(recording, fits, tmp_path):
    mx.write_results(fits, recording, in_place=True)
    with pynwb.NWBHDF5IO(recording) as reader, pynwb.NWBHDF5IO(tmp_path / "exported.nwb", "w") as writer:
        writer.export(reader)
    assert_same(mx.read_results(tmp_path / "exported.nwb"), fits)


def test_a_file_of_results_alone_validates_and_credits_the_recording(recording, fits, tmp_path):
    path = mx.write_results(fits, mx.load(recording), output=tmp_path / "small.nwb", results_only=True)
    recording.unlink()
    assert_same(mx.read_results(path), fits)
    with pynwb.NWBHDF5IO(path) as reader:
        assert pynwb.validate(io=reader) == []
        nwb = reader.read()
        assert (nwb.units, nwb.lab, nwb.session_start_time.date().isoformat()) == (None, "Test lab", "2021-03-04")
        assert list(nwb.processing["mixdpfa"]["rest_1__units"]["unit_id"][:]) == list(fits["rest_1"].units.index)


@pytest.mark.parametrize("alone", [False, True])
def test_epochs_are_added_and_replaced_only_when_asked(recording, fits, tmp_path, alone):
    path = mx.write_results({"rest_1": fits["rest_1"]}, recording, output=tmp_path / "out.nwb", results_only=alone)
    mx.write_results({"task_1": fits["task_1"]}, path, in_place=True)
    other = {"rest_1": made_up_fit(fits["rest_1"].counts, labels=np.zeros(6, int))}
    before = path.read_bytes()
    with pytest.raises(mx.InputError, match="already holds results for 'rest_1'"):
        mx.write_results(other, path, in_place=True)
    with pytest.raises(mx.InputError, match="exists"):
        mx.write_results(other, recording, output=path)
    assert path.read_bytes() == before
    mx.write_results(other, path, in_place=True, overwrite=True)
    assert_same(mx.read_results(path), fits | other)
    with h5py.File(path) as file:
        assert "rest_1__cluster_1_baseline" not in file["processing/mixdpfa"]


def test_comparisons_and_analyses_are_stored_and_never_outlive_their_fits(recording, fits):
    comparison = mx.compare_epochs(fits, ceiling=False, progress=False)
    anatomy, trust = mx.compare_anatomy(fits["rest_1"]), pd.DataFrame({"passed": [True]}, index=["overall"])
    mx.write_results(fits, recording, in_place=True, analyses={"rest_1": {"anatomy": anatomy}})
    assert mx.read_comparison(recording) is None
    analyses = {name: {"trust": trust} for name in fits}
    mx.write_results({}, recording, in_place=True, comparison=comparison, analyses=analyses)
    assert_same(mx.read_comparison(recording), comparison)
    assert_same(read_analyses(recording), analyses | {"rest_1": {"anatomy": anatomy, "trust": trust}})
    for again in ({"comparison": comparison}, {"analyses": analyses}):
        with pytest.raises(mx.InputError, match="already holds"):
            mx.write_results({}, recording, in_place=True, **again)

    with pytest.warns(UserWarning, match="comparison is dropped"):
        mx.write_results({"rest_1": fits["rest_1"]}, recording, in_place=True, overwrite=True)
    assert mx.read_comparison(recording) is None
    assert_same(read_analyses(recording), {"rest_1": {}, "task_1": {"trust": trust}})


@pytest.mark.parametrize(
    ("other", "evidence"),
    [
        ({"identifier": "another mouse"}, "identifier"),
        ({"ids": (12, 3, 40, 7, 25, 99)}, "no unit 31"),
        ({"seed": 1}, "do not match its spikes"),  # the same identifier, ids and rates
        ({"ids": (3, 12, 40, 7, 25, 31)}, "do not match its spikes"),
    ],
)
def test_a_fit_is_not_linked_to_another_recording(fits, tmp_path, other, evidence):
    path = write_recording(tmp_path / "other.nwb", **other)
    with pytest.raises(mx.InputError, match=f"did not come from.*{evidence}"):
        mx.write_results(fits, path, output=tmp_path / "out.nwb")
    assert [item.name for item in tmp_path.iterdir()] == ["other.nwb"]


def test_row_numbers_of_a_plain_array_are_not_taken_for_unit_ids(tmp_path):
    path = write_recording(tmp_path / "numbered.nwb", ids=range(6))
    with pytest.raises(mx.InputError, match="results_only=True"):
        mx.write_results({"rest": made_up_fit(plain_counts())}, path, in_place=True)


def test_counts_that_were_sliced_masked_and_stripped_of_their_origin_still_link(recording, fits):
    counts = fits["task_1"].counts.isel(time=slice(20, 70))
    counts = counts.where(counts["time"] > 13)
    counts.attrs = {"bin_size": 0.1}
    with h5py.File(mx.write_results({"late": made_up_fit(counts)}, recording, in_place=True)) as file:
        assert file["processing/mixdpfa/late__intervals/start_time"][:].tolist() == [12.0]
        assert list(file["units/id"][:][file["processing/mixdpfa/late__units/unit"][:]]) == list(counts["unit"])


def test_results_of_two_recordings_are_not_mixed_in_one_file(fits, tmp_path):
    path = mx.write_results(fits, output=tmp_path / "small.nwb")
    other = fits_of(write_recording(tmp_path / "other.nwb", identifier="another"), {"more": (0, 5)})
    with pytest.raises(mx.InputError, match="holds results for 'made up'"):
        mx.write_results(other, path, in_place=True)


def test_the_recording_cannot_be_overwritten_by_its_own_results(recording, fits, tmp_path):
    before = recording.read_bytes()
    (tmp_path / "alias.nwb").symlink_to(recording)
    for source, output in [(recording, recording), (recording, tmp_path / "alias.nwb"), (None, recording)]:
        with pytest.raises(mx.InputError, match="the recording"):
            mx.write_results(fits, source, output=output, results_only=True, overwrite=True)
    assert recording.read_bytes() == before


def test_an_allen_cache_is_changed_only_when_its_file_is_named(recording, fits, tmp_path):
    (tmp_path / "session_123456").mkdir()
    cached = shutil.copy(recording, tmp_path / "session_123456" / "session_123456.nwb")
    with pytest.raises(mx.InputError, match="Allen cache"):
        mx.write_results(fits, mx.load(cached), in_place=True)
    assert list(mx.read_results(mx.write_results(fits, cached, in_place=True))) == list(fits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say where"),
        ({"output": "out.nwb", "in_place": True}, "Say where"),
        ({"output": "nowhere/out.nwb"}, "no folder"),
        ({"output": "data"}, "is a folder"),
        ({"output": "x" * 300}, "Cannot write"),
        ({"in_place": True, "results_only": True}, "name of its own"),
        ({"in_place": True, "recording": "https://example.invalid/a.nwb"}, "Only a local NWB file"),
        ({"output": "out.nwb", "recording": "misspelt.nwb"}, "no recording at"),
        ({"in_place": True, "analyses": {"sleep": {"note": 1}}}, "'sleep'"),
        ({"in_place": True, "fits": {}}, "nothing to write"),
        ({"in_place": True, "fits": made_up_fit(plain_counts())}, "by epoch name"),
        ({"in_place": True, "fits": {1: made_up_fit(plain_counts())}}, "cannot name an epoch"),
    ],
)
def test_mistakes(recording, fits, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.write_results(**{"fits": fits, "recording": recording, **options})


def test_reading_says_what_is_wrong(recording, fits):
    with pytest.raises(mx.InputError, match="holds no results"):
        mx.read_results(recording)
    mx.write_results(fits, recording, in_place=True)
    with h5py.File(recording, "r+") as file:
        del file["processing/mixdpfa/task_1__counts"]
    with pytest.raises(mx.InputError, match="damaged"):
        mx.read_results(recording)
    with h5py.File(recording, "r+") as file:
        file["processing/mixdpfa/contents/value"][0] = "2"
    with pytest.raises(mx.InputError, match="format version 2"):
        mx.read_results(recording)
    with pytest.raises(mx.InputError, match="format version 2"):
        mx.write_results(fits, recording, in_place=True, overwrite=True)


def test_a_field_from_a_later_release_is_passed_over(fits, tmp_path):
    later = dataclasses.make_dataclass("Later", [("news", str, "")], bases=(mx.Fit,), frozen=True, eq=False)
    path = mx.write_results({"rest": later(**vars(fits["rest_1"]), news="new")}, output=tmp_path / "later.nwb")
    assert_same(mx.read_results(path)["rest"], fits["rest_1"])


def test_links_to_other_files_are_kept_and_never_written_through(recording, fits, tmp_path):
    raw = recording.with_name("raw.h5")
    with h5py.File(raw, "w") as file:
        file.create_group("signal")
    with h5py.File(recording, "r+") as file:
        file["acquisition/raw"] = h5py.ExternalLink("raw.h5", "/signal")
        file["acquisition/gone"] = h5py.ExternalLink("gone.h5", "/signal")
    with pytest.warns(UserWarning, match="links to raw.h5 beside it"):
        mx.write_results(fits, recording, output=tmp_path / "out.nwb")
    with h5py.File(recording, "r+") as file:
        del file["processing"]
        file["processing"] = h5py.ExternalLink("raw.h5", "/signal")
    with pytest.raises(mx.InputError, match="is a link"):
        mx.write_results(fits, recording, in_place=True)


def test_spikes_stored_in_milliseconds_under_another_path_still_link(recording):
    with h5py.File(recording, "r+") as file:
        file["units/spike_times"][:] *= 1000
        file.move("units", "acquisition/sorted")
    counts = mx.bin_spikes(mx.load(recording, time_unit="ms"), {"all": (0, 20)}, quiet=True)["all"]
    with h5py.File(mx.write_results({"all": made_up_fit(counts)}, recording, in_place=True)) as file:
        assert file[file["processing/mixdpfa/all__units/unit"].attrs["table"]].name == "/acquisition/sorted"


def test_a_units_table_in_another_file_gets_no_reference_that_leads_nowhere(recording, fits, tmp_path):
    shutil.copy(recording, recording.with_name("sorted.nwb"))
    with h5py.File(recording, "r+") as file:
        del file["units"]
        file["units"] = h5py.ExternalLink("sorted.nwb", "/units")
    with pytest.raises(mx.InputError, match=r"link to .*sorted\.nwb.*--results-only"):
        mx.write_results(fits, recording, in_place=True)
    assert_same(mx.read_results(mx.write_results(fits, recording, output="alone.nwb", results_only=True)), fits)
