import importlib
import json
import shutil
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx

from .small_files import binned

si = pytest.importorskip("spikeinterface.core")
pytestmark = pytest.mark.filterwarnings("ignore")

FRAMES = [{"a": [100, 500], "007": [1900]}, {"a": [250], "007": [0, 999]}]
TIMES = {"a": [100.1, 100.5, 200.25], "007": [101.9, 200.0, 200.999]}


def make_sorting():
    sorting = si.NumpySorting.from_unit_dict([{k: np.array(v) for k, v in s.items()} for s in FRAMES], 1000.0)
    sorting.set_property("brain_area", ["CA1", "LP"])
    return sorting


def make_recording():
    traces = [np.random.default_rng(0).normal(size=(n, 2)).astype("float32") for n in (2000, 1000)]
    recording = si.NumpyRecording(traces, 1000.0, t_starts=[100.0, 200.0])
    recording.set_dummy_probe_from_locations(np.array([[0.0, 0.0], [0.0, 20.0]]))
    return recording


def make_analyzer(folder, format):
    recording = make_recording().save(folder=folder / "raw", progress_bar=False)
    place = None if format == "memory" else folder / ("analyzer.zarr" if format == "zarr" else "analyzer")
    return si.create_sorting_analyzer(make_sorting(), recording, format=format, folder=place, sparse=False)


def check_times(session, expected):
    assert session.units["region"].to_dict() == {"a": "CA1", "007": "LP"}
    for unit, times in expected.items():
        np.testing.assert_allclose(session.spike_times(unit), times, rtol=1e-12)


def test_segments_keep_the_recordings_clock_with_nothing_observed_between():
    sorting = make_sorting()
    sorting.register_recording(make_recording())
    session = mx.load(sorting)
    check_times(session, TIMES)
    assert session.epochs["duration"].to_dict() == pytest.approx({"segment_1": 2.0, "segment_2": 1.0})
    assert binned(session, (100, 201)).notnull().all("unit").sum() == 30
    (whole,) = mx.bin_spikes(session, min_rate=0).values()
    assert (np.bincount(whole["segment"]).tolist(), whole.sum()) == ([20, 10], 6)


@pytest.mark.parametrize("format", [None, "numpy_folder", "zarr"])
def test_segments_whose_clocks_restart_are_laid_end_to_end(tmp_path, format):
    source = make_sorting()
    if format:
        source.save(folder=(source := tmp_path / f"sorting.{format}"), format=format)
    with pytest.warns(UserWarning, match="end to end, from 0, 2 s"):
        check_times(mx.load(source), {"a": [0.1, 0.5, 2.25], "007": [1.9, 2.0, 2.999]})


@pytest.mark.parametrize("format", ["memory", "binary_folder", "zarr"])
def test_analyzers_give_their_start_and_metrics_live_or_saved(tmp_path, format):
    importlib.import_module(
        "spikeinterface." + ("metrics" if find_spec("spikeinterface.metrics") else "qualitymetrics")
    )
    analyzer = make_analyzer(tmp_path, format)
    analyzer.compute("quality_metrics", metric_names=["firing_rate"])
    for source in [analyzer] + [analyzer.folder] * (format != "memory"):
        session = mx.load(source)
        check_times(session, TIMES)
        assert session.units["firing_rate"].tolist() == pytest.approx([1.0, 1.0])


def test_a_recording_that_has_moved_is_mentioned(tmp_path):
    folder = make_analyzer(tmp_path, "binary_folder").folder
    shutil.rmtree(tmp_path / "raw")
    session = mx.load(folder)
    assert "cannot be opened, so times count from its first sample" in session.notes[0]
    assert session.spike_times("a")[0] == 0.1


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return type(self.path).mkdir, (self.path,)


def test_nothing_in_a_saved_folder_is_run(tmp_path):
    folder, mark = make_analyzer(tmp_path, "binary_folder").folder, tmp_path / "ran"
    for place in (folder / "sorting", tmp_path / "raw"):
        np.save(place / "properties" / "extra.npy", np.array([MakesAFolder(mark)] * 2))
    notes = mx.load(folder).notes
    assert ("stored as pickles: extra" in notes[0], "could run code" in notes[1]) == (True, True)
    description = json.loads((folder / "recording.json").read_text())
    description |= {"class": "os.makedirs", "kwargs": {"name": str(mark)}}
    (folder / "recording.json").write_text(json.dumps(description))
    assert "could run code" in mx.load(folder).notes[1]
    assert not mark.exists()


def test_clusters_are_written_back_by_id_and_saved(tmp_path):
    analyzer = make_analyzer(tmp_path, "binary_folder")
    fits = {
        "rest/1": SimpleNamespace(units=pd.DataFrame({"cluster": 3, "clustered": True, "confidence": 0.5}, ["007"]))
    }
    names = mx.write_sorting_properties(fits, analyzer)
    assert names == [f"mixdpfa_rest_1_{column}" for column in ("cluster", "clustered", "confidence", "population")]
    saved = si.load_sorting_analyzer(analyzer.folder).sorting
    for name, expected in zip(names, ([-1, 3], [False, True], [np.nan, 0.5], [-2, 3]), strict=True):
        np.testing.assert_array_equal(saved.get_property(name), expected)
    with pytest.raises(mx.InputError, match="overwrite=True"):
        mx.write_sorting_properties(fits, saved)
    assert mx.write_sorting_properties(fits, saved, overwrite=True) == names
    with pytest.raises(mx.InputError, match="no unit 007"):
        mx.write_sorting_properties(fits, saved.select_units(["a"]))


@pytest.mark.parametrize("array", ["sample_index", "unit_index"])
def test_a_sorting_in_zarr_with_a_cut_or_lost_chunk_is_refused(tmp_path, array):
    si.generate_sorting(num_units=3, durations=[20.0], seed=0).save(folder=tmp_path / "s.zarr", format="zarr")
    chunk = next(file for file in (tmp_path / "s.zarr" / "spikes" / array).rglob("0") if file.is_file())
    for damage in (lambda: chunk.write_bytes(chunk.read_bytes()[:-20]), chunk.unlink):
        damage()
        with pytest.raises(mx.InputError, match="damaged"):
            mx.load(tmp_path / "s.zarr")
