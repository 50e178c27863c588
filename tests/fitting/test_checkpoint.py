import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.run import build, prepare, run_one
from tests.fitting.toy import WITH_WARMUP, assert_same_fit, toy_counts

# Finishes one epoch, and in the middle of the next stops inside the writing of a checkpoint, to be killed there.
DOOMED = """
import sys, time
import numpy as np
import nwb_mixdpfa as mx
from nwb_mixdpfa.sampler import runner
from tests.fitting.test_checkpoint import epoch
from tests.fitting.toy import ToyMethod, as_modules

def stall(file, **arrays):
    if arrays["steps"] < 6:
        return savez(file, **arrays)
    file.write(b"PK half a file")
    file.flush()
    print("writing", flush=True)
    time.sleep(600)

sys.modules.update(as_modules(ToyMethod))
runner.SAVE_EVERY = 0
mx.fit(epoch("a/b", 0), draws=9, checkpoint=sys.argv[1])
savez, np.savez = np.savez, stall
mx.fit(epoch("a:b", 1), draws=9, checkpoint=sys.argv[1], cores=1)
"""


def epoch(name, seed):
    return xr.DataArray(toy_counts(seed=seed), dims=("unit", "time"), attrs={"epoch": name})


@pytest.fixture
def steps(toy):
    """The (chain, step) of every iteration that is run."""
    taken = []
    toy.before_step = lambda self, index, step: taken.append((index, step))
    return taken


def test_a_killed_run_resumes_in_the_middle_of_its_second_epoch(tmp_path, steps):
    command = [sys.executable, "-c", DOOMED, str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]) as process:
        try:
            assert process.stdout.readline() == "writing\n"
        finally:
            process.kill()
    assert len(list(tmp_path.glob("*/*.partial"))) == 1
    epochs = [epoch("a/b", 0), epoch("a:b", 1)]
    resumed = [mx.fit(counts, draws=9, checkpoint=tmp_path) for counts in epochs]
    assert sorted(steps) == [(chain, step) for chain in range(4) for step in range(5, 9)]
    for fit, counts in zip(resumed, epochs, strict=True):
        assert_same_fit(fit, mx.fit(counts, draws=9))
    files = list(tmp_path.glob("*/*"))
    assert len(files) == 8
    for path in files:
        with np.load(path, allow_pickle=False) as archive:
            assert all(archive[name].dtype.kind in "ifU" for name in archive.files)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": toy_counts(seed=1)}, "other counts"),
        (
            {"counts": xr.DataArray(toy_counts(), {"segment": ("time", np.arange(400) // 9)}, ("unit", "time"))},
            "counts",
        ),
        ({"seed": 1}, "seed=0, not 1"),
        ({"chains": 5}, "chains=4, not 5"),
        ({"draws": 21}, "draws=20, not 21"),
        ({"priors": {"nu": 0.3}}, "other priors"),
        ({"init": "one"}, "init=None, not 'one'"),
        ({"labels": np.arange(9)}, "other labels"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, steps, change, message):
    job = prepare(toy_counts(), **WITH_WARMUP)
    run_one(job, build(job), 2, tmp_path)
    (path,) = tmp_path.glob("*/*")
    saved = path.read_bytes()
    steps.clear()
    with pytest.raises(mx.InputError, match=message):
        mx.fit(**{"counts": toy_counts(), **WITH_WARMUP, **change}, checkpoint=tmp_path)
    assert not steps
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:9000] + b"oops" + data[9004:]]
)
def test_a_damaged_checkpoint_is_never_used(tmp_path, steps, damage):
    whole = mx.fit(toy_counts(), checkpoint=tmp_path, **WITH_WARMUP)
    (path,) = tmp_path.glob("*/chain-1.npz")
    path.write_bytes(damage(path.read_bytes()))
    steps.clear()
    with pytest.warns(UserWarning, match="damaged"):
        assert_same_fit(mx.fit(toy_counts(), checkpoint=tmp_path, **WITH_WARMUP), whole)
    assert steps == [(1, step) for step in range(25)]


def test_an_unwritable_folder_is_refused_before_sampling(tmp_path, steps):
    (tmp_path / "file").touch()
    with pytest.raises(mx.InputError, match="cannot be written"):
        mx.fit(toy_counts(), checkpoint=tmp_path / "file")
    assert not steps


def test_a_full_disk_costs_the_checkpoint_and_not_the_fit(tmp_path, toy, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert_same_fit(mx.fit(toy_counts(), checkpoint=tmp_path), mx.fit(toy_counts()))
    assert not list(tmp_path.glob("*/*"))
