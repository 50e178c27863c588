import dataclasses
import errno
import os
import re

import h5py
import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.fitting import run as fitting
from nwb_mixdpfa.report import page, working
from tests.results.made_up import assert_same, made_up_fit

BOTH = ["--epoch", "rest_1", "--epoch", "task_1"]


@pytest.fixture
def calls(monkeypatch):
    """Replace the sampler, and list what it is called with. A test may say how an epoch's fit ends."""

    class Calls(list):
        endings = ()

    def run_job(job, **options):
        seen.append(job.record() | options)
        counts = job.counts
        result = made_up_fit(counts)
        ending = dict(seen.endings).get(counts.attrs["epoch"])
        if ending == "interrupted":
            return dataclasses.replace(result, diagnostics=result.diagnostics | {"interrupted": True})
        if ending:
            raise ending
        return result

    seen = Calls()
    monkeypatch.setattr(fitting, "run_job", run_job)
    return seen


def test_one_command_gives_the_file_and_its_report(recording, calls, monkeypatch):
    words = ["cluster", str(recording), "--epoch", "rest_1", "-o", "out.nwb", "--report"]
    assert main([*words, "page.txt"]) == 2 and not calls
    monkeypatch.setattr(page, "write_report", lambda fits, path, **more: calls.append((path, list(fits))))
    monkeypatch.setattr(working, "work_out", lambda fits, *more: {name: {} for name in fits})
    assert main([*words, "page.html"]) == 0
    assert calls[-1] == ("page.html", ["rest_1"])


def test_the_command_gives_what_the_library_gives(recording, capsys):
    words = "--window 2 8 --epoch task_1 --bin-size 0.2 --region CA1 --chains 2 --draws 5 --warmup 3 --seed 7 --nu 0.3"
    assert main(["cluster", str(recording), "-o", "out.nwb", *words.split()]) == 0
    epochs = mx.bin_spikes(mx.load(recording), {"window_1": (2, 8), "task_1": "task_1"}, bin_size=0.2, regions=["CA1"])
    options = {"chains": 2, "draws": 5, "warmup": 3, "seed": 7, "priors": {"nu": 0.3}, "progress": False}
    assert_same(mx.read_results("out.nwb"), {name: mx.fit(counts, **options) for name, counts in epochs.items()})
    out, err = capsys.readouterr()
    assert "3 units in 2 epochs (window_1: 30 bins, task_1: 50 bins of 0.2 s)" in err
    assert "Fit of window_1" in out
    assert "Clustering" not in out


def test_every_sampler_option_arrives(recording, calls):
    words = (
        "--method paper --noise poisson --no-common-gain --init singletons --cores 1 --checkpoint saved --gamma 2 "
        "--alpha 3 --max-factors 4 --dynamics-dof 5 --dynamics-variance 6 --dynamics-intercept 7 --dynamics-slope 8"
    )
    assert main(["cluster", str(recording), "--in-place", "--nu", "0.5", *words.split()]) == 0
    priors = dataclasses.asdict(mx.Priors(0.5, 2, 3, 4, 5, 6, 7, 8))
    expected = {"method": "paper", "noise": "poisson", "common_gain": False, "init": "singletons", "priors": priors}
    assert calls == [calls[0] | expected | {"cores": 1, "checkpoint": "saved"}]
    assert list(mx.read_results(recording)) == ["recording"]


def test_every_option_of_the_background_arrives(recordings, calls):
    words = "--epoch drifting_gratings_1 --duration 20 --no-drift --shared 2 --covariate running_speed --results-only"
    assert main(["cluster", str(recordings / "allen_layout/session.nwb"), "-o", "out.nwb", *words.split()]) == 0
    assert calls == [calls[0] | {"drift": False, "shared": 2, "covariates": ["running_speed"]}]


def test_other_sources_and_results_only_get_a_small_file(recording, tmp_path, calls):
    folder = tmp_path / "kilosort"
    folder.mkdir()
    np.save(folder / "spike_times.npy", np.sort(np.random.default_rng(0).integers(0, 300_000, 400)))
    np.save(folder / "spike_clusters.npy", np.arange(400) % 4)
    assert main(["cluster", str(folder), "--sampling-rate", "30000", "-o", "a.nwb"]) == 0
    assert main(["cluster", str(recording), "--results-only", "-o", "b.nwb"]) == 0
    for name, n_units in [("a.nwb", 4), ("b.nwb", 6)]:
        assert len(mx.read_results(name)["recording"].units) == n_units
        with h5py.File(name) as file:
            assert "units" not in file


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o nowhere/out.nwb", "no folder"),
        ("-o taken.nwb", "--overwrite"),
        ("-o data/recording.nwb --overwrite", "recording itself"),
        ("--in-place --epoch task_1 --epoch rest_1", "already holds results for 'rest_1'"),
        ("--in-place --epoch tsak_1", "task_1"),
        ("--in-place --chains 0", "chains"),
        ("--in-place --nu 7", "nu"),
        ("--in-place --checkpoint taken.nwb", "Checkpoints cannot be written"),
    ],
)
def test_mistakes_are_refused_before_sampling(recording, tmp_path, calls, capsys, words, message):
    (tmp_path / "taken.nwb").write_text("someone's work")
    if "already" in message:
        assert main(["cluster", str(recording), "--in-place", "--epoch", "rest_1"]) == 0
        calls.clear()
    before = recording.read_bytes()
    assert main(["cluster", str(recording), *words.split()]) == 2
    assert re.match(f"error: .*{message}", capsys.readouterr().err.splitlines()[-1])
    assert not calls
    assert (recording.read_bytes(), (tmp_path / "taken.nwb").read_text()) == (before, "someone's work")


@pytest.mark.parametrize(
    ("endings", "status"),
    [({"rest_1": "interrupted"}, 130), ({"task_1": KeyboardInterrupt}, 130), ({"task_1": MemoryError}, 1)],
)
def test_what_was_sampled_is_kept_when_the_run_ends_early(recording, calls, endings, status):
    calls.endings = endings
    assert main(["cluster", str(recording), "-o", "out.nwb", *BOTH]) == status
    assert list(mx.read_results("out.nwb")) == ["rest_1"]


def test_ctrl_c_before_any_draw_writes_nothing(recording, calls):
    calls.endings = {"rest_1": KeyboardInterrupt}
    assert main(["cluster", str(recording), "-o", "out.nwb", *BOTH]) == 130
    assert not os.path.exists("out.nwb")


def test_a_failed_write_says_where_the_fits_are(recording, calls, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("shutil.copyfile", full)
    assert main(["cluster", str(recording), "--in-place", *BOTH]) == 1
    cause, remedy = capsys.readouterr().err.splitlines()[-2:]
    assert cause == f"error: Could not write {recording}: No space left on device."
    assert list(mx.read_results(re.search(r"safe in (.*\.nwb)", remedy)[1])) == ["rest_1", "task_1"]
