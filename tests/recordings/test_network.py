"""Downloads and streaming, against a server on loopback that misbehaves to order."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.recordings.nwb import allen_cache, dandi, remote, web

from .small_files import binned, poisson_spikes, write_nwb

USUAL_PAUSES = remote.PAUSES
KEY = "session_719161530/session_719161530.nwb"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return write_nwb(tmp_path_factory.mktemp("served") / "whole.nwb", poisson_spikes(40, seconds=500.0, rate=20.0))


@pytest.fixture(autouse=True)
def served(server, recording, monkeypatch):
    server.files[f"/{KEY}"] = recording.read_bytes()
    for module in (allen_cache, remote):
        monkeypatch.setattr(module, "PAUSES", (0, 0))


def fetch(server, cache):
    return mx.load_allen(719161530, cache, base_url=server.url, progress=False)


def test_a_cached_session_needs_no_request(server, tmp_path, recording):
    assert fetch(server, tmp_path).path == tmp_path / KEY
    assert [path.name for path in (tmp_path / KEY).parent.iterdir()] == ["session_719161530.nwb"]
    assert len(fetch(server, tmp_path).units) == 40
    assert server.ranges == [None]


@pytest.mark.parametrize("faults", [["drop"] * 4, ["stall"], [503, 500], ["drop", "ignore range"]], ids=str)
def test_a_download_survives(server, tmp_path, recording, monkeypatch, faults):
    if "stall" in faults:
        monkeypatch.setattr(allen_cache, "TIMEOUT", 1.0)
    server.faults = list(faults)
    assert fetch(server, tmp_path).path.read_bytes() == recording.read_bytes()
    if "ignore range" not in faults:
        assert server.sent < 1.2 * recording.stat().st_size


@pytest.mark.parametrize("changed", [False, True])
def test_a_later_call_resumes_unless_the_file_has_changed(server, tmp_path, recording, changed):
    server.faults, server.always = ["drop"], 503
    with pytest.raises(mx.InputError, match=r"answered 503.*resume from 2 MB"):
        fetch(server, tmp_path)
    assert not (tmp_path / KEY).exists()
    if changed:
        other = write_nwb(tmp_path / "other.nwb", poisson_spikes(40, seconds=500.0, rate=20.0, seed=1))
        server.files[f"/{KEY}"] = other.read_bytes()
    server.always = None
    assert fetch(server, tmp_path).path.read_bytes() == server.files[f"/{KEY}"]
    assert (server.ranges[-1] is None) == changed


def test_a_partial_file_is_never_taken_for_a_whole_one(server, tmp_path, recording):
    server.faults = ["drop without length"]
    with pytest.raises(mx.InputError, match="not a whole NWB file"):
        fetch(server, tmp_path)
    assert not (tmp_path / KEY).exists()
    (tmp_path / KEY).parent.mkdir()
    (tmp_path / KEY).write_bytes(recording.read_bytes()[:-1000])
    with pytest.warns(UserWarning, match="cut short"):
        assert fetch(server, tmp_path).path.read_bytes() == recording.read_bytes()


def test_another_file_in_the_cache_is_left_alone(server, tmp_path):
    (tmp_path / KEY).parent.mkdir()
    (tmp_path / KEY).write_text("my notes")
    with pytest.raises(mx.InputError, match="not an NWB file"):
        fetch(server, tmp_path)
    assert (tmp_path / KEY).read_text() == "my notes"


def test_two_at_once_download_once(server, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert [len(session.units) for session in pool.map(fetch, [server] * 2, [tmp_path] * 2)] == [40, 40]
    assert len(server.ranges) == 1


def test_a_wrong_id_is_not_retried(server, tmp_path):
    with pytest.raises(mx.InputError, match="no such session"):
        mx.load_allen(123456, tmp_path, base_url=server.url)
    with pytest.raises(mx.InputError, match="whole number"):
        mx.load_allen("../x", tmp_path, base_url=server.url)
    assert (len(server.ranges), list(tmp_path.iterdir())) == (1, [])


def test_the_command_line_takes_an_id(server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NWB_MIXDPFA_ALLEN_URL", server.url)
    assert main(["inspect", "719161530", "--cache-dir", str(tmp_path)]) == 0
    assert "40 units" in capsys.readouterr().out


def test_streaming_reads_only_the_units_needed(server, recording):
    server.files["/a.nwb?signature=se%2Fcret"] = server.files[f"/{KEY}"]
    session = mx.load(f"{server.url}/a.nwb?signature=se%2Fcret")
    counts = binned(session, (0, 500), units=[3, 30])
    np.testing.assert_array_equal(counts, binned(mx.load(recording), (0, 500), units=[3, 30]))
    assert server.sent < 0.2 * recording.stat().st_size
    assert (session.path, counts.attrs["source"]) == (None, f"{server.url}/a.nwb")


def test_inspecting_a_url_is_no_download(server, recording, capsys):
    assert main(["inspect", f"{server.url}/{KEY}"]) == 0
    assert "from 5 of the units" in capsys.readouterr().out
    assert server.sent < 0.3 * recording.stat().st_size


@pytest.mark.parametrize("fault", ["drop", "stall", 503])
def test_streaming_survives(server, recording, monkeypatch, fault):
    if fault == "stall":
        monkeypatch.setattr(remote, "TIMEOUT", 1.0)
    session = mx.load(f"{server.url}/{KEY}")
    server.faults = [fault]
    np.testing.assert_array_equal(session.spike_times(20), mx.load(recording).spike_times(20))
    assert not server.faults


def test_streaming_failures_name_their_cause_and_keep_secrets(server):
    with pytest.raises(mx.InputError, match="answered 404") as caught:
        mx.load(f"{server.url}/absent.nwb?token=secret")
    assert "secret" not in str(caught.value)
    server.files["/page"] = b"<html>" * 1000
    with pytest.raises(mx.InputError, match="not HDF5"):
        mx.load(f"{server.url}/page")
    session = mx.load(f"{server.url}/{KEY}")
    server.always = "drop"
    with pytest.raises(mx.InputError, match="connection failed"):
        session.spike_times(20)
    server.always = "ignore range"
    with pytest.raises(mx.InputError, match="range requests"):
        mx.load(f"{server.url}/{KEY}").spike_times(20)


def test_streaming_follows_a_redirect_again_only_when_it_has_expired(server, recording):
    server.files |= {"/download/": "/signed?first", "/signed?first": recording.read_bytes()}
    session = mx.load(f"{server.url}/download/")
    server.files["/download/"] = "/signed?second"
    np.testing.assert_array_equal(session.spike_times(10), mx.load(recording).spike_times(10))
    server.files["/signed?second"] = server.files.pop("/signed?first")
    np.testing.assert_array_equal(session.spike_times(20), mx.load(recording).spike_times(20))


def test_a_file_that_changes_on_the_server_is_not_mixed_with_the_old_one(server, tmp_path):
    session = mx.load(f"{server.url}/{KEY}")
    other = write_nwb(tmp_path / "other.nwb", poisson_spikes(40, seconds=500.0, rate=20.0, seed=1))
    server.files[f"/{KEY}"] = other.read_bytes()
    with pytest.raises(mx.InputError, match="changed on the server"):
        session.spike_times(20)


def test_streaming_connects_in_the_thread_that_holds_h5pys_lock(server, monkeypatch):
    threads, connect = set(), socket.socket.connect
    monkeypatch.setattr(socket.socket, "connect", lambda *args: threads.add(threading.get_ident()) or connect(*args))
    mx.load(f"{server.url}/{KEY}").spike_times(20)
    assert threads == {threading.get_ident()}


def test_large_compressed_chunks_are_fetched_once(server, tmp_path):
    spikes = poisson_spikes(30, seconds=2500.0, rate=20.0)
    with h5py.File(write_nwb(tmp_path / "a.nwb", {unit: [0.0] for unit in spikes}), "r+") as file:
        del file["units/spike_times"]
        times = np.concatenate(list(spikes.values()))
        file.create_dataset("units/spike_times", data=times, chunks=(1_250_000,), compression=1)
        file["units/spike_times_index"][:] = 50_000 * np.arange(1, 31)
    server.files["/a.nwb"] = (tmp_path / "a.nwb").read_bytes()
    counts = mx.bin_spikes(mx.load(f"{server.url}/a.nwb"), bin_size=10.0)["recording"]
    np.testing.assert_array_equal(counts[-1], np.histogram(spikes[29], np.arange(0, 2501, 10))[0])
    assert server.sent < 1.1 * len(server.files["/a.nwb"])


@pytest.mark.parametrize("through", ["far/data", "near/data"])
def test_a_link_to_another_file_is_not_followed_into_the_stream(server, tmp_path, through):
    with h5py.File(write_nwb(tmp_path / "a.nwb"), "r+") as file:
        for name in ("speed", "far", "near"):
            file[f"acquisition/{name}/timestamps"] = [0.0, 1.0]
        file["acquisition/speed/data"] = [1.0, 2.0]
        file["acquisition/far/data"] = h5py.ExternalLink("other.nwb", "/acquisition/speed/data")
        file["acquisition/near/data"] = h5py.SoftLink("/acquisition/far/data")
    server.files["/a.nwb"] = (tmp_path / "a.nwb").read_bytes()
    with pytest.raises(mx.InputError, match="links to a file that is not there"):
        mx.load(f"{server.url}/a.nwb").time_series(through.split("/")[0])


def test_a_busy_server_gets_the_pause_that_it_asks_for(server, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(web, "time", SimpleNamespace(sleep=waits.append))
    monkeypatch.setattr(remote, "PAUSES", USUAL_PAUSES)
    server.faults = [(429, "40"), *[503] * 10]
    assert len(mx.load(f"{server.url}/{KEY}").units) == 40
    server.faults = [(503, "70")]
    fetch(server, tmp_path)
    assert (waits[0], len(waits), waits[-1]) == (40, 12, 70)
    server.faults = [(429, "Fri, 01 Jan 2100 00:00:00 GMT")]
    with pytest.raises(mx.InputError, match="429, and asks for a pause"):
        mx.load(f"{server.url}/{KEY}")


def test_visual_behavior_has_its_own_folders(server, tmp_path, recording):
    key = "behavior_ecephys_sessions/1044385384/ecephys_session_1044385384.nwb"
    server.files[f"/{key}"] = recording.read_bytes()
    path = mx.load_allen(1044385384, tmp_path, base_url=server.url, progress=False).path
    assert path == tmp_path / "visual-behavior-neuropixels" / key
    release = (tmp_path / "visual-behavior-neuropixels").rename(tmp_path / "visual-behavior-neuropixels-0.5.0")
    assert (mx.load_allen(1044385384, tmp_path).path, len(server.ranges)) == (release / key, 1)


@pytest.fixture
def archive(server, tmp_path, monkeypatch):
    """A dandiset whose published version has one file with the unit 1, and whose draft has two."""
    api = f"{server.url}/api"
    monkeypatch.setattr(dandi, "INSTANCES", {"dandi": ("https://dandiarchive.org", api)})

    def listing(following=None, **assets):
        return {"next": following, "results": [{"asset_id": k[1:], "path": v} for k, v in assets.items()]}

    published, draft = (f"/api/dandisets/000006/versions/{version}/assets/" for version in ("0.220126.1855", "draft"))
    answers = {
        "/server-info": {"services": {"api": {"url": api}}},
        "/api/dandisets/000006/": {"most_recent_published_version": {"version": "0.220126.1855"}},
        published: listing(_1="sub-1/a b.nwb", _9="sub-1/movie.avi"),
        f"{published}?path=sub-1%2Fa+b.nwb": listing(_1="sub-1/a b.nwb"),
        f"{draft}?path=sub-1%2Fa+b.nwb": listing(_2="sub-1/a b.nwb"),
        f"{draft}?path=sub-1": listing(_3="sub-10/c.nwb", _2="sub-1/a b.nwb"),
        f"{draft}?path=sub-1%2Fa": listing(_2="sub-1/a b.nwb"),
        draft: listing(f"{server.url}/second", _2="sub-1/a b.nwb"),
        "/second": listing(_3="sub-10/c.nwb"),
        "/api/assets/2/": {"encodingFormat": "application/x-nwb"},
    }
    server.files |= {path: json.dumps(answer).encode() for path, answer in answers.items()}
    for n in (1, 2):
        server.files[f"/api/assets/{n}/download/"] = server.files[f"{draft}{n}/download/"] = f"/blobs/{n}"
        server.files[f"/blobs/{n}"] = write_nwb(tmp_path / "a.nwb", {n: [0.5]}).read_bytes()


@pytest.mark.parametrize(
    ("address", "found"),
    [
        ("dandi://dandi/000006/sub-1/a%20b.nwb", 1),
        ("dandi://DANDI/000006@draft/sub-1/a b.nwb", 2),
        ("DANDI:000006", 1),
        ("{}/dandiset/000006", 1),
        ("{}/dandiset/000006/draft/files?location=sub-1&page=1", 2),
        ("{}/api/assets/2", 2),
        ("{}/api/dandisets/000006/versions/draft/assets/2/", 2),
        ("{}/api/dandisets/000006/versions/draft/assets/?path=sub-1/a b.nwb", 2),
        ("{}/#/dandiset/000006/draft", "holds 2 NWB files.*dandi://dandi/000006@draft/sub-10/c.nwb"),
        ("dandi://dandi/000006@draft/sub-1/a", "Did you mean dandi://dandi/000006@draft/sub-1/a%20b.nwb"),
        ("dandi://dandi/000007/a.nwb", "answered 404"),
        ("dandi://elsewhere/000006", "no DANDI instance"),
        ("dandi://000006", "Give dandi://dandi/000006/"),
    ],
)
def test_dandi_addresses(server, archive, address, found):
    if isinstance(found, str):
        with pytest.raises(mx.InputError, match=found):
            mx.load(address.format(server.url))
    else:
        assert mx.load(address.format(server.url)).units.index.tolist() == [found]


def test_results_record_the_version_that_a_landing_page_meant(archive):
    assert (
        mx.load("https://dandiarchive.org/dandiset/000006").source == "dandi://dandi/000006@0.220126.1855/sub-1/a b.nwb"
    )
