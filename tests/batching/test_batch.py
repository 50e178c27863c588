"""Batches on local processes, and on a real Dask cluster on loopback."""

import dataclasses
import os
import shutil
import signal
import threading
from pathlib import Path

import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.batching import tasks as batch_tasks
from nwb_mixdpfa.batching.names import name_outputs
from nwb_mixdpfa.batching.workers import LocalWorkers, WorkerDiedError
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.results.destination import choose_destination
from tests.results.made_up import assert_same, write_recording

WORDS = "--epoch task_1 --epoch rest_1 --bin-size 0.2 --chains 2 --draws 6 --warmup 4 --seed 3".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def mice(tmp_path_factory):
    """Two recordings with one name, by what `cluster` makes of them."""
    answers = {}
    for seed in range(2):
        folder = tmp_path_factory.mktemp("mouse")
        source = str(write_recording(folder / "day1.nwb", seed=seed))
        assert main(["cluster", source, "-o", str(folder / "alone.nwb"), *WORDS]) == 0
        answers[source] = mx.read_results(folder / "alone.nwb")
    return answers


def statuses(folder="out"):
    table = pd.read_csv(Path(folder) / "batch_summary.csv").set_index("source")
    return table["status"].to_dict(), table


def assert_columns(output, fits):
    units = mx.load(output).units
    for name, fit in fits.items():
        expected = fit.units["cluster"].where(fit.units["clustered"], -1)
        assert units[f"mixdpfa_{name}_population"].to_dict() == expected.to_dict()


def test_local_processes(mice, tmp_path, capsys):
    (tmp_path / "broken.nwb").write_text("not HDF5")
    first, second = mice
    sources = ["broken.nwb", first, "missing.nwb", second]
    assert main(["batch", *sources, "-o", "out", "--cores", "2", "--checkpoint", "saved", *WORDS]) == 1
    status, table = statuses()
    assert status == {"broken.nwb": "failed", first: "done", "missing.nwb": "failed", second: "done"}
    assert "not HDF5" in capsys.readouterr().out.splitlines()[0]
    outputs = {source: Path(table.loc[source, "output"]) for source in mice}
    assert sorted(outputs.values()) == sorted((tmp_path / "out").glob("day1_*.nwb"))
    for source, output in outputs.items():
        assert_same(mx.read_results(output), mice[source])
    assert len(os.listdir("saved")) == 2

    # A rerun knows each output, in any order and company, and also when a default is spelt out.
    written = {output: output.stat().st_mtime_ns for output in outputs.values()}
    assert main(["batch", second, first, "-o", "out", "--min-rate", "1", "--method", "collapsed", *WORDS]) == 0
    assert statuses()[0] == {second: "skipped", first: "skipped"}
    assert main(["batch", second, "-o", "out", *WORDS]) == 0
    assert statuses()[1].loc[second, "output"] == str(outputs[second])
    for change in (["--seed", "4"], ["--duration", "5"]):
        assert main(["batch", first, "-o", "out", *WORDS, *change]) == 1
        assert "not made with these options" in statuses()[1].loc[first, "message"]
    assert written == {output: output.stat().st_mtime_ns for output in outputs.values()}

    # Columns are added to a finished recording, once.
    for _ in range(2):
        before = outputs[first].stat().st_mtime_ns
        assert main(["batch", first, "-o", "out", *WORDS, "--unit-columns"]) == 0
        assert statuses()[0] == {first: "skipped"}
    assert outputs[first].stat().st_mtime_ns == before
    assert_columns(outputs[first], mice[first])

    # An output keeps its plain name for its own input only.
    shutil.move(outputs[first], "out/day1.nwb")
    outputs[second].unlink()
    assert [item.output for item in name_outputs([first], Path("out"))] == [Path("out/day1.nwb")]
    assert [item.output.name for item in name_outputs([second], Path("out"))] == [outputs[second].name]


def test_a_dask_cluster_that_loses_a_worker(mice, tmp_path):
    distributed = pytest.importorskip("distributed")
    killed = tmp_path / "killed"

    class KillOneWorker(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and key.startswith("sample_run"):
                try:
                    killed.touch(exist_ok=False)
                except FileExistsError:
                    return
                threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGKILL)).start()

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(KillOneWorker())
        before = set(client.nthreads())
        sources = [*mice, "missing.nwb"]
        where = ["-o", "out", "--unit-columns", "--scheduler", cluster.scheduler_address]
        assert main(["batch", *sources, *where, *WORDS]) == 1
        assert killed.exists()
        assert before - set(client.nthreads())
        status, table = statuses()
        assert list(status.values()) == ["done", "done", "failed"]
        for source, expected in mice.items():
            assert_same(mx.read_results(table.loc[source, "output"]), expected)
            assert_columns(table.loc[source, "output"], expected)

        # The library, with the user's own client, which stays open.
        options = {"epochs": {"task_1": (10, 20), "rest_1": "rest_1"}, "bin_size": 0.2, "seed": 3, "chains": 2}
        options |= {"draws": 6, "warmup": 4, "results_only": True, "overwrite": True, "progress": False}
        again = mx.batch(sources[:1], "out", client=client, **options)
        assert again[["status", "output", "epochs", "units"]].values.tolist() == [
            ["done", table["output"].iloc[0], 2, 6]
        ]
        assert_same(mx.read_results(again["output"][0]), mice[sources[0]])
        assert client.submit(abs, -1).result() == 1


def test_a_task_that_kills_its_process_costs_only_itself():
    workers = LocalWorkers(2)
    try:
        fatal, sound = workers.submit(os._exit, 1), [workers.submit(pow, 2, n) for n in range(4)]
        with pytest.raises(WorkerDiedError):
            workers.result(fatal)
        assert workers.result(workers.submit(max, *sound)) == 8
    finally:
        workers.close()


def test_a_recording_that_changes_during_the_run_is_noticed(recording):
    request = batch_tasks.Request("first worker", str(recording), {}, {}, {}, None)
    destination = choose_destination(recording, output="out.nwb", in_place=False, results_only=False, overwrite=False)
    plan = batch_tasks.plan_recording(request, destination)
    write_recording(recording, seed=1)
    with pytest.raises(mx.InputError, match="changed during the run"):
        batch_tasks.sample_run(dataclasses.replace(request, token="second worker"), plan, "recording", 0)


def test_outputs_are_named_after_their_inputs(recording, tmp_path):
    names = {
        "a/mouse 1.NWB": "mouse 1.nwb",
        "sorted/kilosort4/": "kilosort4.nwb",
        "719161530": "session_719161530.nwb",
        "https://me:secret@example.invalid/b%2F..%2Fc.nwb?key=secret": "b_.._c.nwb",
        "https://example.invalid/api/assets/1234-abcd/download/": "1234-abcd.nwb",
    }
    items = name_outputs([*names, "a/../a/mouse 1.NWB", "allen:719161530"], tmp_path)
    assert [item.output for item in items] == [tmp_path / name for name in names.values()]
    assert not any("secret" in item.shown for item in items)
    assert len({item.output.name.lower() for item in name_outputs(["a/x.nwb", "b/X.nwb"], tmp_path)}) == 2
    assert name_outputs([str(recording)], recording.parent)[0].output != recording


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": []}, "no sources"),
        ({"sources": [{1: [0.5]}]}, "paths, URLs or Allen ids"),
        ({"chians": 2}, "no option 'chians'"),
        ({"chains": 0}, "chains is 0"),
        ({"unit_columns": True, "results_only": True}, "no Units table"),
        ({"cores": 0}, "cores is 0"),
        ({"epochs_file": "missing.csv"}, "no table"),
        ({"output": "data/recording.nwb"}, "Cannot make the folder"),
        ({"client": 8786}, "distributed.Client|pip install"),
    ],
)
def test_mistakes_are_refused_once(recording, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.batch(**{"sources": [recording], "output": "out", **options})
