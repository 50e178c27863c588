"""What `convert` keeps, what it says of DANDI's rules, and what it leaves when it cannot finish."""

import errno
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.results import recording
from nwb_mixdpfa.results.destination import Destination
from nwb_mixdpfa.results.writer import Results, write
from tests.results.test_labels_out import fit_of, run, sorter_folder

SUBJECT = {"--subject-id": "m1", "--species": "Mus musculus", "--sex": "F", "--age": "P8W/P12W"}


@pytest.fixture
def folder(tmp_path):
    return sorter_folder(tmp_path / "phy")


def critical(path):
    inspector = pytest.importorskip("nwbinspector", exc_type=ImportError)
    options = {"config": inspector.load_config("dandi"), "importance_threshold": "CRITICAL"}
    return [message.check_function_name for message in inspector.inspect_nwbfile(path, skip_validate=True, **options)]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--sex", "F"),
        ("--age", "P90Y/"),
        ("--sex", "male"),
        ("--sex", ""),
        ("--age", "90"),
        ("--age", "P3M/P2W"),
        ("--species", "mouse"),
        ("--subject-id", "a/b"),
        ("--start-time", "2999-01-01T00:00Z"),
    ],
)
def test_it_says_what_to_change_just_when_nwbinspector_objects(folder, capsys, option, value):
    samples, clusters = np.load(folder / "spike_times.npy"), np.load(folder / "spike_clusters.npy")
    np.save(folder / "spike_times.npy", np.repeat(samples, 2))
    np.save(folder / "spike_clusters.npy", np.repeat(clusters, 2))
    words = [word for pair in (SUBJECT | {option: value}).items() for word in pair]
    assert run("convert", folder, "-o", "a.nwb", *words) == 0
    advice = capsys.readouterr().err.partition("DANDI")[2]
    assert bool(advice) == (option in advice) == bool(critical("a.nwb"))


def test_a_store_keeps_its_series_and_trials(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "recordings" / "hdmf_zarr_0.13.zip").extractall(tmp_path / "a.zarr")
    assert run("convert", "a.zarr", "-o", "a.nwb") == 0
    source, copy = mx.load("a.zarr"), mx.load("a.nwb")
    assert copy.intervals["trials"].equals(source.intervals["trials"]) and len(copy.time_series_names) == 3
    for name in source.time_series_names:
        xr.testing.assert_identical(copy.time_series(name), source.time_series(name))


def test_an_alf_session_keeps_its_licks_and_can_be_uploaded(tmp_path):
    (home := tmp_path / "alf").mkdir()
    arrays = {"spikes.times": [0.1, 0.1, 0.25], "spikes.clusters": [0, 0, 1], "licks.times": [0.2, 0.3]}
    for name, values in arrays.items():
        np.save(home / f"{name}.npy", values)
    assert run("convert", home, "-o", "a.nwb", *(word for pair in SUBJECT.items() for word in pair)) == 0
    xr.testing.assert_identical(mx.load("a.nwb").time_series("licks"), mx.load(home).time_series("licks"))
    assert not critical("a.nwb")


@pytest.fixture
def labelled(folder, tmp_path):
    results = Results({"rest": fit_of(folder)}, facts={"label animal": "m1", "label group": "lesion"})
    write(results, Destination(tmp_path / "r.nwb", None, in_place=False, self_contained=True, overwrite=False))
    return tmp_path / "r.nwb"


def test_a_manifests_labels_are_kept_and_a_killed_run_is_cleared_away(folder, labelled, tmp_path, monkeypatch):
    with monkeypatch.context() as killed:
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        assert run("convert", folder, "-o", "a.nwb", "--results", labelled) == 0
    assert list(tmp_path.glob(".*spikes*"))
    assert run("convert", folder, "-o", "a.nwb", "--results", labelled, "--overwrite") == 0
    assert not list(tmp_path.glob(".*"))
    np.testing.assert_array_equal(mx.load("a.nwb").spike_times(9), mx.load(folder).spike_times(9))
    assert mx.summarise("a.nwb").loc[0, ["animal", "group"]].tolist() == ["m1", "lesion"]


def test_a_full_disk_leaves_the_old_file(folder, labelled, tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recording, "reserve", full)
    Path("a.nwb").write_text("old")
    assert run("convert", folder, "-o", "a.nwb", "--results", labelled, "--overwrite") == 1
    assert "Could not write a.nwb: No space" in capsys.readouterr().err
    assert Path("a.nwb").read_text() == "old" and not list(tmp_path.glob(".*"))
