"""Crashes, full disks, rival writers and permissions."""

import errno
import multiprocessing
import os
import re
import shutil
import signal
import stat
import sys
import time
from types import SimpleNamespace

import h5py
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.core import atomic
from nwb_mixdpfa.results import file as results_file
from nwb_mixdpfa.results import writer as results_writer
from nwb_mixdpfa.results.destination import choose_destination
from tests.results.made_up import assert_same

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks processes and limits their file size"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


def start(task, *args):
    process = multiprocessing.get_context("fork").Process(target=task, args=args)
    process.start()
    return process


def exit_code(process):
    process.join(120)
    return process.exitcode


def names_in(folder):
    return sorted(item.name for item in folder.iterdir())


@pytest.mark.parametrize(
    ("module", "step", "is_written"),
    [
        (shutil, "copyfile", False),
        (results_file, "connect", False),  # HDF5 has the copy open and half changed
        (os, "fsync", False),
        (os, "replace", True),
    ],
    ids=["copying", "adding", "syncing", "renamed"],
)
def test_a_killed_write_leaves_the_old_file_or_the_whole_new_one(recording, fits, module, step, is_written):
    rest, task = ({name: fit} for name, fit in fits.items())
    before = recording.read_bytes()

    def die_after_the_step():
        original = getattr(module, step)
        setattr(module, step, lambda *args: (original(*args), os.kill(os.getpid(), signal.SIGKILL)))
        mx.write_results(rest, recording, in_place=True)

    assert exit_code(start(die_after_the_step)) == -signal.SIGKILL
    assert (recording.read_bytes() != before) == is_written
    mx.write_results(task, recording, in_place=True)  # is not held up by the dead writer's lock, and tidies up
    assert_same(mx.read_results(recording), fits if is_written else task)
    assert names_in(recording.parent) == ["recording.nwb"]


@pytest.mark.parametrize("room", [-50_000, 50_000], ids=["while copying", "while adding"])
def test_a_full_disk_leaves_the_old_file_and_the_fit_is_saved_elsewhere(recording, fits, tmp_path, room):
    import resource

    with h5py.File(recording, "r+") as file:  # so that a file of results alone is under the limit
        file["general/ballast"] = bytearray(1_000_000)
    before = recording.read_bytes()

    def write_under_a_size_limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + room,) * 2)
        with pytest.raises(OSError) as failure:
            mx.write_results(fits, recording, in_place=True)
        (tmp_path / "message.txt").write_text(str(failure.value))

    assert exit_code(start(write_under_a_size_limit)) == 0
    assert recording.read_bytes() == before
    assert names_in(recording.parent) == ["recording.nwb"]
    assert_same(mx.read_results(re.search(r"safe in (.*\.nwb)", (tmp_path / "message.txt").read_text())[1]), fits)


def test_a_rescue_tries_the_next_folder(recording, fits, tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    rename = os.replace

    def only_at_home(source, target):
        if target.parent != home:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        rename(source, target)

    monkeypatch.setattr(os, "replace", only_at_home)
    with pytest.raises(OSError, match=f"quota exceeded.\nThe results are safe in {re.escape(str(home))}"):
        mx.write_results(fits, recording, output="out.nwb")
    assert_same(mx.read_results(*home.iterdir()), fits)


def test_too_little_space_is_refused_before_writing(recording, fits, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(mx.InputError, match="MB free"):
        mx.write_results(fits, recording, in_place=True)


def test_the_reserved_space_is_given_back(recording, fits):
    before = recording.stat().st_size
    assert mx.write_results(fits, recording, in_place=True).stat().st_size < before + 2**20


def test_rival_writers_keep_each_others_results(recording, fits, tmp_path):
    (tmp_path / "alias.nwb").symlink_to(recording)
    together = multiprocessing.get_context("fork").Barrier(3)

    def write(name, path):
        copy = shutil.copyfile
        shutil.copyfile = lambda *args: (copy(*args), time.sleep(0.3))  # all would have copied before any renames
        together.wait(60)
        mx.write_results({name: fits["rest_1"]}, path, in_place=True)

    writers = [start(write, "a", recording), start(write, "b", recording), start(write, "c", tmp_path / "alias.nwb")]
    assert [exit_code(writer) for writer in writers] == [0, 0, 0]
    assert sorted(mx.read_results(recording)) == ["a", "b", "c"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_an_output_written_during_sampling_is_not_replaced(recording, fits, tmp_path, overwrite):
    rest, task = ({name: fit} for name, fit in fits.items())
    slow = choose_destination(recording, output="out.nwb", in_place=False, results_only=False, overwrite=overwrite)
    mx.write_results(task, recording, output="out.nwb")
    with pytest.raises(OSError, match="safe in"):
        results_writer.write_or_rescue(results_writer.Results(rest), slow)
    assert_same(mx.read_results("out.nwb"), task)
    assert_same(mx.read_results(*tmp_path.glob("out_rescued_*.nwb")), rest)


def test_without_locks_the_later_writer_gives_way(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(atomic.fcntl, "flock", no_locks)
    with pytest.raises(OSError, match="Another program changed"), atomic.replacing("table.csv") as slow:
        slow.write_text("slow")
        with atomic.replacing("table.csv") as quick:
            quick.write_text("quick")
    assert (tmp_path / "table.csv").read_text() == "quick"


def test_a_recording_that_is_open_for_writing_is_refused_and_one_being_read_is_not(recording, fits):
    with h5py.File(recording, "r+", locking=True), pytest.raises(mx.InputError, match="open for writing"):
        mx.write_results(fits, recording, in_place=True)
    with h5py.File(recording) as reader:
        mx.write_results(fits, recording, in_place=True)
        assert len(reader["units/id"][:]) == 6
        assert_same(mx.read_results(recording), fits)


def test_permissions_owner_and_symbolic_links_survive(recording, fits, tmp_path):
    link = tmp_path / "link.nwb"
    link.symlink_to("data/recording.nwb")
    recording.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(recording, 1234, 5678)
    before = recording.stat()
    mx.write_results(fits, link, in_place=True)
    after = recording.stat()
    assert os.readlink(link) == "data/recording.nwb"
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, before.st_uid, before.st_gid)
    assert after.st_mtime > before.st_mtime  # or a backup would miss the change
    assert_same(mx.read_results(recording), fits)


def test_the_copy_of_a_read_only_recording_is_writable(recording, fits):
    recording.chmod(0o444)
    assert mx.write_results(fits, recording, output="out.nwb").stat().st_mode & stat.S_IWUSR


def test_a_read_only_file_is_refused(recording, fits, monkeypatch):
    recording.chmod(0o444)
    if os.geteuid() == 0:  # root may write anything
        monkeypatch.setattr(os, "access", lambda path, _: bool(os.stat(path).st_mode & stat.S_IWUSR))
    with pytest.raises(mx.InputError, match="read-only"):
        mx.write_results(fits, recording, in_place=True)


def test_a_pipe_is_not_replaced_by_a_file(fits):
    os.mkfifo("pipe.nwb")
    with pytest.raises(mx.InputError, match="not an ordinary file"):
        mx.write_results(fits, output="pipe.nwb", overwrite=True)


def test_a_pynwb_that_cannot_write_is_named(monkeypatch):
    from nwb_mixdpfa.results import versions

    monkeypatch.setattr(versions, "version", {"pynwb": "2.8.3", "hdmf": "4.3.1"}.get)
    versions.check_pynwb()
    monkeypatch.setattr(versions, "version", {"pynwb": "2.8.3", "hdmf": "5.0.0"}.get)
    with pytest.raises(mx.InputError, match="hdmf<5"):
        versions.check_pynwb()
