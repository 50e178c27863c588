import numpy as np
import pytest

import nwb_mixdpfa as mx


def save(folder, **files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in files.items():
        np.save(folder / f"{name}.npy", values)
    return folder


SPIKES = {"spikes.times": [0.1, 0.2, 0.3, 0.4, 0.5], "spikes.clusters": [3, 0, 3, 2, 0]}


@pytest.mark.filterwarnings("error")
def test_a_session_gives_its_probe_with_areas_and_trials(tmp_path):
    about = {
        "clusters.channels": [2, 2, 0, 1],  # cluster 1 has no spikes, and has its row all the same
        "clusters.depths.6f1c-77": [60.0, 60.0, 20.0, 40.0],
        "channels.brainLocationIds_ccf_2017": [0, -218, 382],
    }
    probe = save(tmp_path / "alf" / "probe00" / "pykilosort", **SPIKES, **about)
    (probe / "clusters.metrics.csv").write_text("cluster_id,label\n3,1.0\n0,0.33\n")
    save(tmp_path / "alf", **{"_ibl_trials.intervals": [[0, 0.25], [0.25, 0.6]], "_ibl_trials.choice": [1, -1]})
    for source in (tmp_path, tmp_path / "alf", probe.parent, probe, probe / "spikes.times.npy"):
        session = mx.load(source)
        assert session.units["region"].to_dict() == {0: "CA1", 2: "unknown", 3: "LP"}
        assert session.units["depth"].tolist() == [60, 20, 40]
        assert session.spike_times(3).tolist() == [0.1, 0.3]
        assert session.trials(where="choice = -1").tolist() == [[0.25, 0.6]]
    assert mx.load(probe, filters="label >= 1").units.index.tolist() == [3]
    save(tmp_path / "alf" / "probe01", **SPIKES)
    with pytest.raises(mx.InputError, match=r"several sortings.*probe0"):
        mx.load(tmp_path)


def test_a_revision_is_not_mixed_with_an_earlier_sorting(tmp_path):
    save(tmp_path, **SPIKES, **{"clusters.depths": [1.0, 2.0, 3.0, 4.0]})
    first = save(tmp_path / "#2023-01-01#", **{"spikes.times": [1.0], "spikes.clusters": [0]})
    save(tmp_path / "#2024-05-06#", **{"spikes.times": [2.0], "spikes.clusters": [0]})
    with pytest.warns(UserWarning, match="latest is used: #2024-05-06#"):
        session = mx.load(tmp_path)
    assert (session.spike_times(0).tolist(), "depth" in session.units) == ([2], False)
    assert mx.load(first).spike_times(0).tolist() == [1]


def test_a_pickled_attribute_is_left_out_and_a_missing_one_named(tmp_path):
    save(tmp_path, **SPIKES, **{"clusters.acronym": np.array([{}] * 4)})
    with pytest.warns(UserWarning, match="Left out clusters.acronym.npy"):
        assert len(mx.load(tmp_path).units) == 3
    (tmp_path / "spikes.clusters.npy").unlink()
    with pytest.raises(mx.InputError, match=r"no spikes\.clusters\.npy"):
        mx.load(tmp_path)
