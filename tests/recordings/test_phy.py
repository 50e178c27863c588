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


@pytest.mark.parametrize("column", ["quality", "KSLabel"])
def test_unsorted_hides_no_other_label(folder, column):
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tunsorted\n2\tunsorted\n7\tgood\n")
    (folder / f"cluster_{column}.tsv").write_text(f"cluster_id\t{column}\n1\tnoise\n2\tmua\n7\tnoise\n")
    assert mx.load(folder).units["quality"].to_dict() == {2: "mua", 7: "good"}


def test_a_label_without_an_id_is_mentioned(folder):
    (folder / "cluster_info.tsv").write_text("cluster_id\tgroup\n1\tgood\n\tnoise\n")
    with pytest.warns(UserWarning, match="1 rows have no cluster id.*line 3"):
        mx.load(folder)


def test_seconds_in_place_of_samples_are_read_when_named(folder):
    np.save(folder / "spike_times.npy", np.arange(1, 6) / 10)
    assert mx.load(folder, time_unit="s").spike_times(7).tolist() == [0.1, 0.3]


@pytest.mark.parametrize("sparse", [False, True])
def test_channel_and_depth_are_those_of_a_clusters_main_template(folder, sparse):
    templates = np.zeros((3, 5, 4))
    templates[[0, 1, 2], 2, [3, 0, 1]] = -9
    templates[:, 2, 2] = 1
    if sparse:
        templates = templates[:, :, ::-1]
        np.save(folder / "template_ind.npy", np.tile([3, 2, 1, 0], (3, 1)))
    np.save(folder / "templates.npy", templates)
    np.save(folder / "channel_positions.npy", [[0, 20], [0, 40], [0, 60], [0, 80]])
    np.save(folder / "channel_map.npy", [[0, 1, 5, 6]])
    assert mx.load(folder).units[["ch", "depth"]].T.to_dict("list") == {1: [0, 20], 2: [1, 40], 7: [6, 80]}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.nex5", b"NEX5", "NeuroExplorer"),
        ("a.clu.1", b"3\n1\n", "read_neuroscope_sorting"),
        ("a.spikes.cellinfo.mat", b"MATLAB 5.0", "read_cellexplorer"),
        ("run_g0_t0.imec0.ap.bin", b"\1\2", "SpikeGLX.*Sort its spikes"),
        ("spikeinterface_log.json", b"{}", "read_sorter_folder"),
    ],
)
def test_other_formats_are_named_as_files_and_in_folders(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    for source in (tmp_path,) if name.endswith("json") else (tmp_path, tmp_path / name):
        with pytest.raises(mx.InputError, match=message):
            mx.load(source)
