import numpy as np
import pytest

import nwb_mixdpfa as mx


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[300], [600], [900], [1200], [1500]], np.uint64))
    np.save(tmp_path / "spike_templates.npy", np.array([0, 1, 0, 2, 1], np.uint32))
    np.save(tmp_path / "spike_clusters.npy", np.array([7, 1, 7, 2, 1], np.int32))
    (tmp_path / "params.py").write_text("dat_path = 'C:\\Users\\x.bin'\nsample_rate = 30000.  # Hz\n")
    return tmp_path


def test_samples_become_seconds_by_cluster(folder):
    session = mx.load(folder / "params.py")
    assert {unit: session.spike_times(unit).tolist() for unit in session.units.index} == {
        1: [0.02, 0.05],
        2: [0.04],
        7: [0.01, 0.03],
    }
    (folder / "spike_clusters.npy").unlink()
    assert mx.load(folder).units.index.tolist() == [0, 1, 2]


def test_params_are_never_run(folder):
    (folder / "params.py").write_text(f"open({str(folder / 'ran')!r}, 'w')\nsample_rate = len('x') * 30000\n")
    with pytest.raises(mx.InputError, match="--sampling-rate"):
        mx.load(folder)
    assert mx.load(folder, sampling_rate=20000).spike_times(2).tolist() == [0.06]
    assert not (folder / "ran").exists()


def test_a_rate_that_contradicts_params_is_mentioned(folder):
    with pytest.warns(UserWarning, match="in place of the 30000 Hz"):
        assert mx.load(folder, sampling_rate=20000).spike_times(2).tolist() == [0.06]


def test_curation_outranks_the_sorter_and_noise_is_left_out(folder):
    (folder / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n1\tgood\n2\tmua\n")
    (folder / "cluster_info.tsv").write_text("id\tdepth\tgroup\n1\t20.5\tgood\n2\t40\t\n7\t60\t\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tnoise\n")
    session = mx.load(folder)
    assert session.units["quality"].to_dict() == {2: "mua", 7: "unsorted"}
    assert session.units["depth"].tolist() == [40, 60]
    assert session.removed == {"quality != noise": 1}
    assert len(mx.load(folder, filters=False).units) == 3
    assert mx.load(folder, filters="quality = mua").units.index.tolist() == [2]


def test_an_empty_curation_table_removes_nothing(folder):
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n")
    assert len(mx.load(folder).units) == 3


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.arange(4), "4 spike times and 5 cluster labels"),
        (np.arange(5) / 10, "whole numbers"),
        (np.zeros((5, 2), int), "not a list of numbers"),
        (np.array([{}] * 5), "not an array of numbers"),
    ],
)
def test_unusable_arrays_are_refused(folder, times, message):
    np.save(folder / "spike_times.npy", times)
    with pytest.raises(mx.InputError, match=message):
        mx.load(folder)
