import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.recordings.sources import load_series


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


AREAS = {"channels.brainLocationIds_ccf_2017": [382, 382, 218], "clusters.channels": [0, 0, 1, 2]}


def test_a_curated_sorting_is_read_when_its_file_is_given_and_never_mixed_in(tmp_path):
    curated = {"_av_spikes.clusters": [4, 4, 4, 2, 4], "_av_clusters.channels": [0, 0, 2, 0, 2]}
    save(tmp_path, **SPIKES, **AREAS, **curated, **{"_av_clusters.depths": np.ones(5)})
    with pytest.warns(UserWarning, match="give its file.*_av_spikes.clusters"):
        plain = mx.load(tmp_path).units
    assert plain["region"].to_dict() == {0: "CA1", 2: "CA1", 3: "LP"} and "depth" not in plain
    merged = mx.load(tmp_path / "_av_spikes.clusters.npy")
    assert merged.units["region"].to_dict() == {2: "LP", 4: "LP"} and merged.spike_times(4).tolist() == [
        0.1,
        0.2,
        0.3,
        0.5,
    ]
    (tmp_path / "_av_spikes.clusters.npy").unlink()
    assert mx.load(tmp_path).units.equals(plain)


PLACES = np.column_stack([np.zeros(5), 20.0 * np.arange(5)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("channels", "areas"),
    [
        ({}, ["CA1", "CA1", "VISp"]),
        ({"channels.brainLocationIds_ccf_2017": [0] * 5}, ["CA1", "CA1", "VISp"]),
        ({"channels.rawInd": [0, 2, 3]}, ["CA1", "VISp", "LP"]),
        ({"channels.localCoordinates": PLACES[[4, 2, 0]]}, ["LP", "VISp", "CA1"]),
    ],
)
def test_the_probes_electrode_sites_come_before_the_sortings_channels(tmp_path, channels, areas):
    sites = {"brainLocationIds_ccf_2017": [382, 382, 385, 218, 218], "localCoordinates": PLACES}
    probe = save(tmp_path / "probe00", **{f"electrodeSites.{name}": values for name, values in sites.items()})
    save(probe / "iblsorter", **SPIKES, **channels, **{"clusters.channels": [0, 0, 1, 2]})
    assert mx.load(probe).units["region"].tolist() == areas


@pytest.mark.parametrize(
    ("stranger", "values"),
    [("clusters.channels", [2] * 9), ("clusters.channels", [2] * 3), ("channels.brainLocationIds_ccf_2017", [218] * 7)],
)
def test_a_file_of_another_sorting_gives_no_areas(tmp_path, stranger, values):
    own = {"clusters.depths": np.ones(4), "channels.rawInd": [0, 1, 2]}
    with pytest.warns(UserWarning, match=f"Left out {stranger}.npy.*another sorting"):
        assert set(mx.load(save(tmp_path, **SPIKES | AREAS | own | {stranger: values})).units["region"]) == {"unknown"}


def test_metrics_of_another_sorting_and_a_sorting_without_spikes(tmp_path):
    (save(tmp_path, **SPIKES) / "clusters.metrics.csv").write_text("cluster_id,spike_count,label\n0,70,1\n3,12,1\n")
    with pytest.warns(UserWarning, match="another sorting's"):
        assert "label" not in mx.load(tmp_path).units
    with pytest.raises(mx.InputError, match="no sorted spike"):
        mx.load(save(tmp_path, **AREAS, **dict.fromkeys(SPIKES, np.empty(0, int))))


def test_the_spikes_of_good_units_stand_in_for_all(tmp_path, monkeypatch):
    (save(tmp_path, **AREAS) / "passingSpikes.table.pqt").write_bytes(b"PAR1")
    with pytest.raises(mx.InputError, match="passingSpikes cannot stand in"):
        mx.load(tmp_path)
    monkeypatch.setattr(
        pd, "read_parquet", lambda _: pd.DataFrame({"times": [0.1, 0.2], "clusters": np.uint16([3, 0])})
    )
    with pytest.warns(UserWarning, match="only the spikes of the units that pass"):
        assert mx.load(tmp_path).units["region"].to_dict() == {0: "CA1", 3: "LP"}


def test_trials_and_wheel_of_numbered_tasks(tmp_path):
    probe = save(tmp_path / "alf" / "probe00", **SPIKES)
    for task, start in enumerate((0.0, 10.0)):
        wheel = {"_ibl_wheel.timestamps": start + np.array([0, 1, 4, 4.5]), "_ibl_wheel.position": [0, 2, 2, -1.0]}
        save(tmp_path / "alf" / f"task_0{task}", **wheel, **{"_ibl_trials.intervals": [[start, start + 5]]})
    assert mx.load(probe).trials(where="task = task_01").tolist() == [[10, 15]]
    velocity = mx.load(probe).time_series("wheel_velocity", start=10)
    np.testing.assert_allclose(velocity, np.repeat([2, 0, -6], [100, 300, 50]), atol=1e-9)
    np.testing.assert_allclose(load_series(tmp_path, "wheel_speed")[450:], abs(velocity))
