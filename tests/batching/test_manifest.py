from concurrent.futures import Future

import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.batching.manifest import read_manifest
from nwb_mixdpfa.batching.run import _as_finished
from nwb_mixdpfa.batching.workers import DaskWorkers
from tests.recordings.small_files import poisson_spikes, write_nwb


@pytest.fixture
def lab(tmp_path):
    for seed, name in enumerate(["one", "two"]):
        (tmp_path / name).mkdir()
        write_nwb(tmp_path / name / "a.nwb", poisson_spikes(seed=seed))
        (tmp_path / name / "epochs.csv").write_text(f"name,start,stop\nrest,0,{4 + seed}\n")
    return tmp_path


def test_each_recording_has_its_own_tables_and_labels(lab, workers_here):
    text = "Recording;Path;Mouse ID;group;Epochs;sex\n"
    text += "day1;one\\a.nwb;007;{};one/epochs.csv;f\nday2;two/a.nwb;8;none;two/epochs.csv;\n"
    options = {"cores": 1, "chains": 1, "warmup": 1, "draws": 1, "results_only": True, "progress": False}
    for group, status in (("drug", "done"), ("saline", "skipped")):
        (lab / "manifest.csv").write_text(text.format(group))
        assert mx.batch(lab / "manifest.csv", lab / "out", **options)["status"].tolist() == [status] * 2
        table = mx.summarise(lab / "out")[["recording", "animal", "group", "sex", "n_bins"]]
        assert table.values.tolist() == [["day1", "007", group, "f", 40], ["day2", "8", "none", "", 50]]


def test_a_list_of_paths_is_a_manifest(tmp_path):
    (tmp_path / "list.csv").write_text("file\nmouse 1.nwb\nb.nwb\n")
    sources = [entry.source for entry in read_manifest(str(tmp_path / "list.csv"))]
    assert sources == [str(tmp_path / "mouse 1.nwb"), str(tmp_path / "b.nwb")]


def test_a_dataframe_is_a_manifest():
    (entry,) = read_manifest(pd.DataFrame({"source": [719161530], "subject": [3], "sampling_rate": [3e4]}))
    assert entry == ("719161530", "", {"animal": "3"}, {"sampling_rate": 30000})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("animal,group\n1,a\n", "column called source"),
        ("source,animal\none/a.nwb,1\ntwo/a.nwb,\n", "line 3 has no animal"),
        ("source,animal\none/a.nwb,1\none/../one/a.nwb,2\n", "line 3 lists .* again"),
        ("source,units_file\none/a.nwb,units.csv\n", "line 2: there is no table"),
        ("source,sampling_rate\none/a.nwb,30 kHz\n", "no sampling rate"),
        ("source,group,Group\none/a.nwb,a,b\n", "several columns"),
    ],
)
def test_a_bad_manifest_is_refused_before_any_work(lab, text, message):
    (lab / "manifest.csv").write_text(text)
    with pytest.raises(mx.InputError, match=message):
        mx.batch([lab / "manifest.csv"], lab / "out")
    assert not (lab / "out").exists()


def test_a_cluster_without_workers_is_not_waited_for_in_silence(caplog):
    future = Future()

    class Deserted(DaskWorkers):
        def __init__(self):
            pass

        def has_workers(self):
            future.set_result("done")
            return False

    assert list(_as_finished([future], Deserted())) == [future]
    assert "walltime" in caplog.text
