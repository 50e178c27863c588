import shutil

import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.cli.demo_recording import write_demo_recording
from nwb_mixdpfa.questions import comparing, trust
from nwb_mixdpfa.report import panels
from nwb_mixdpfa.results.store import read_analyses
from tests.questions.planted import planted_fit


@pytest.fixture(scope="module")
def annotated(tmp_path_factory):
    """The demo's recording, with its true populations stored as the fits."""
    folder = tmp_path_factory.mktemp("annotated")
    truth = write_demo_recording(folder / "recording.nwb")
    counts = mx.bin_spikes(mx.load(folder / "recording.nwb"), list(truth), quiet=True)
    fits = {}
    for name, labels in truth.items():
        paths = counts[name].to_pandas().groupby(labels).mean().to_numpy()[:, :, None]
        fits[name] = planted_fit(labels, counts=counts[name], paths=paths)
    return mx.write_results(fits, folder / "recording.nwb", output=folder / "annotated.nwb")


@pytest.fixture
def run(annotated, tmp_path, monkeypatch, capsys):
    """Run a command beside a copy of the results, with refits that give the stored fit back and no pictures."""
    shutil.copy(annotated, tmp_path / "r.nwb")
    monkeypatch.chdir(tmp_path)
    for module in (comparing, trust):
        monkeypatch.setattr(module, "refit", lambda fit, counts, *bins, **options: fit)
    monkeypatch.setattr(panels, "_picture", lambda title, caption, *_: panels.Picture(title, caption, "", 1))

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_analyses_are_stored_exported_and_reported(run, tmp_path, monkeypatch):
    assert "Changed." in run("compare r.nwb --in-place --csv pairs.csv")
    assert "follow region in part" in run("anatomy r.nwb --in-place --csv anatomy.csv")
    assert "Tied to running_speed: cluster" in run("behaviour r.nwb running_speed --in-place --csv running.csv")
    assert "shifted in time" in run("trust r.nwb --epoch rest_1 --in-place --csv trust.csv")
    assert mx.read_comparison("r.nwb").changed.values.tolist() == [[False, True], [True, False]]
    assert set(read_analyses("r.nwb")["rest_1"]) == {"anatomy:region", "behaviour:running_speed", "trust"}

    for table in ("units", "moves", "trajectories"):
        run(f"export r.nwb --table {table} -o {table}.csv")
    lengths = {"pairs": 1, "anatomy": 18, "running": 6, "trust": 5, "units": 48, "moves": 9, "trajectories": 3000}
    assert {name: len(pd.read_csv(f"{name}.csv")) for name in lengths} == lengths

    monkeypatch.setattr(comparing, "refit", None)  # what is stored is not worked out again
    run("report r.nwb -o page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Changed." in page and "Tied to running_speed" in page and "bits per spike" in page


def test_a_report_compares_epochs_and_leaves_the_file_alone(run, tmp_path, annotated):
    run("report r.nwb -o page.html --behaviour running_speed")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Changed." in page and "Tied to running_speed" in page
    assert (tmp_path / "r.nwb").read_bytes() == annotated.read_bytes()


def test_results_alone_take_the_series_from_the_recording(run, annotated):
    mx.write_results(mx.read_results("r.nwb"), output="alone.nwb")
    assert "--recording" in run("behaviour alone.nwb running_speed", 2)
    assert "Tied to" in run("behaviour alone.nwb running_speed --recording r.nwb")


@pytest.mark.parametrize(
    "command, message",
    [
        ("compare r.nwb --epoch rest", "rest_1"),
        ("compare r.nwb --epoch rest_1", "two epochs"),
        ("compare r.nwb --csv nowhere/t.csv", "no folder"),
        ("compare r.nwb -o r.nwb", "--in-place"),
        ("behaviour r.nwb runing_speed", "running_speed"),
        ("report r.nwb -o r.nwb --overwrite", ".html"),
        ("report r.nwb -o page.html --by probe", "no column"),
        ("export r.nwb --table moves -o t.csv", "no comparison"),
    ],
)
def test_a_mistake_is_refused_before_any_refit(run, monkeypatch, command, message):
    monkeypatch.setattr(comparing, "refit", None)
    assert message in run(command, 2)
