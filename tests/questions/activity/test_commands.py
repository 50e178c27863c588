import shutil

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pynwb import NWBHDF5IO

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.cli.demo_recording import write_demo_recording
from tests.questions.activity.known import held_fit


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The demo's recording, and its true populations as fits: with the recording, and alone."""
    folder = tmp_path_factory.mktemp("activity")
    truth = write_demo_recording(folder / "recording.nwb")
    counts = mx.bin_spikes(mx.load(folder / "recording.nwb"), list(truth), quiet=True)
    fits = {name: held_fit(counts[name], labels) for name, labels in truth.items()}
    mx.write_results(fits, folder / "recording.nwb", output=folder / "r.nwb")
    mx.write_results(fits, output=folder / "alone.nwb")
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_answers_are_printed_stored_and_exported(run):
    assert "Tuned to running_speed: population 0" in run("tuning r.nwb running_speed --bins 5 --in-place --csv t.csv")
    assert "No two populations" in run("interaction r.nwb --max-lag 0.5 --in-place")
    assert "1,000 bins" in run("transform r.nwb --epoch rest_1 --in-place --csv followed.csv")
    assert "Present: population 0" in run("reactivation r.nwb --epoch rest_1 --window 25 50 --in-place")
    assert "task_1," not in run("reactivation r.nwb --in task_1 --in-place")
    assert "factor_0" in run("structure r.nwb --in-place")

    fit, stored = mx.read_results("r.nwb")["rest_1"], mx.read_analyses("r.nwb")["rest_1"]
    speed = mx.load("r.nwb").time_series("running_speed").rename("running_speed")
    xr.testing.assert_identical(stored["tuning:running_speed"], mx.tuning(fit, speed, bins=5))
    pd.testing.assert_frame_equal(stored["order"], mx.order_units(fit))
    assert len(pd.read_csv("t.csv")) == 2 * 3 * 5 and {"rate", "tuned", "factor_0"} <= set(pd.read_csv("t.csv"))
    assert len(pd.read_csv("followed.csv")) == 3 * 1000
    with NWBHDF5IO("r.nwb") as io:
        tables = io.read().processing["mixdpfa"].data_interfaces
        assert sum(name.startswith("rest_1__analyses_") for name in tables) == len(stored) == 7
    for kind in ("interaction", "factors", "reactivation:task_1"):
        run(f"export r.nwb --table {kind} -o table.csv --overwrite")
        assert list(pd.read_csv("table.csv"))[:2] == ["epoch", "cluster"]


def test_what_is_missing_is_named(run):
    assert "--recording" in run("transform alone.nwb", 2)
    assert "1,000 bins" in run("transform alone.nwb --recording recording.nwb")
    assert "rest_1, in task_1" in run("reactivation alone.nwb --in task_1")
    assert "Did you mean 'task_1'" in run("reactivation r.nwb --in task_2", 2)
    assert "Did you mean 'running_speed'" in run("tuning r.nwb running", 2)
    assert "no trial column 'side'" in run("interaction r.nwb --by side", 2)


def test_figures_show_the_results(folder):
    plt.switch_backend("agg")
    fit = mx.read_results(folder / "r.nwb")["rest_1"]
    drawn = mx.plot.raster(fit).images[0].get_array()
    first = fit.counts.sel(unit=mx.order_units(fit).index[0])
    np.testing.assert_allclose(drawn[0], (first - first.mean()) / first.std())

    result = mx.tuning(fit, np.where(np.arange(500) % 50 < 20, "$a^", "b"))
    ax = mx.plot.tuning(result, 1)
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), result["rate"][1])
    ax.figure.canvas.draw()  # a category that Matplotlib would take for a formula

    links = mx.compare_populations(fit)
    links.loc[0, ["lag", "lag_low", "lag_high", "linked"]] = -0.3, -0.4, -0.2, True
    (text,) = mx.plot.interaction(links).texts
    assert text.get_text() == "0.3" and text.get_position() == (0, 1)  # population 1 leads, so it is the row
    for figure in (mx.plot.interaction, mx.plot.factors, mx.plot.reactivation, mx.plot.transform, mx.plot.tuning):
        with pytest.raises(mx.InputError, match="Call mx"):
            figure(fit)
    with pytest.raises(mx.InputError, match="nothing to draw"):
        mx.plot.interaction(links[:0])
    plt.close("all")


def test_a_channel_comes_from_a_later_file_without_units(run):
    speed = mx.load("r.nwb").time_series("running_speed")
    with h5py.File("b.nwb", "w") as file:
        file["session_start_time"] = (mx.load("r.nwb").start_time + pd.Timedelta(seconds=7)).isoformat()
        file["acquisition/ball/data"] = np.column_stack([speed[::-1], speed])
        file["acquisition/ball/timestamps"] = speed["time"].values - 7
    assert "Tuned to ball[1]: population 0" in run("tuning alone.nwb ball[1] --recording b.nwb --shift 7")
    assert "ball[0], ball[1]" in run("tuning alone.nwb ball --recording b.nwb --shift 7", status=2)
    assert "--recording" in run("tuning alone.nwb ball", status=2)
