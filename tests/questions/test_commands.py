import shutil

import numpy as np
import pandas as pd
import pytest
from pynwb import NWBHDF5IO

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.cli.demo_recording import write_demo_recording
from nwb_mixdpfa.questions.epochs import comparing
from nwb_mixdpfa.questions.trust import checks, controls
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
    for module in (controls, checks):
        monkeypatch.setattr(module, "refit", lambda fit, counts, *bins, **options: fit)
    monkeypatch.setattr(panels, "picture", lambda title, caption, *_, **__: panels.Picture(title, caption, "", 1))

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_analyses_are_stored_exported_and_reported(run, tmp_path, monkeypatch):
    assert "Changed." in run("compare r.nwb --in-place --csv pairs.csv")
    assert "follow region in part" in run("anatomy r.nwb --in-place --csv anatomy.csv")
    assert "Tied to running_speed: population" in run("behaviour r.nwb running_speed --in-place --csv running.csv")
    assert "shifted in time" in run("trust r.nwb --epoch rest_1 --in-place --csv trust.csv")
    assert mx.read_comparison("r.nwb").changed.values.tolist() == [[False, True], [True, False]]
    assert set(read_analyses("r.nwb")["rest_1"]) == {
        "anatomy:region",
        "behaviour:running_speed",
        "trust",
        "replication",
    }

    for table in ("units", "moves", "trajectories"):
        run(f"export r.nwb --table {table} -o {table}.csv")
    lengths = {"pairs": 1, "anatomy": 18, "running": 6, "trust": 7, "units": 48, "moves": 9, "trajectories": 3000}
    assert {name: len(pd.read_csv(f"{name}.csv")) for name in lengths} == lengths

    monkeypatch.setattr(comparing, "_Judge", None)  # what is stored is not worked out again
    run("report r.nwb -o page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Changed." in page and "Tied to running_speed" in page and "bits per spike" in page


def test_what_repeats_is_stored_for_plain_pynwb_exported_and_leads_the_report(run, tmp_path, monkeypatch):
    def refit(fit, counts, *bins, **options):
        """In the later half the last population falls apart, and in a control all do."""
        labels, purpose = fit.labels.values, counts.attrs["epoch"]
        gone = (labels == 2) if purpose.endswith("half 2") else np.full(24, not purpose.endswith("half 1"))
        return planted_fit(np.where(gone, 3 + np.arange(24), labels), counts=counts)

    monkeypatch.setattr(controls, "refit", refit)
    assert "2 of 3 populations repeat" in run("trust r.nwb --epoch rest_1 --in-place")
    units = mx.read_results("r.nwb")["rest_1"].units
    cores = [units.index[units["cluster"] == cluster].tolist() for cluster in (0, 1)] + [[]]
    with NWBHDF5IO("r.nwb") as io:
        stored = io.read().processing["mixdpfa"]["rest_1__analyses_replication"].to_dataframe()
    assert stored["repeats"].tolist() == [True, True, False] and list(map(list, stored["core"])) == cores

    run("export r.nwb --table replication -o repeats.csv")
    exported = pd.read_csv("repeats.csv", keep_default_na=False)
    assert exported["epoch"].tolist() == ["rest_1"] * 3
    assert exported["core"].tolist() == [", ".join(map(str, core)) for core in cores]

    run("anatomy r.nwb --within region --in-place")  # a further answer leaves the earlier ones whole
    run("report r.nwb -o page.html --no-ceiling")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.index("2 of 3 populations repeat") < page.index("Not tested.") < page.index("What was found?")
    assert page.count('class="fleeting"') == 1 and "does not vary within any region" in page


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
        ("export r.nwb --table replication -o t.csv", "no table 'replication'"),
        ("export r.nwb --table moves -o t.csv", "no comparison"),
    ],
)
def test_a_mistake_is_refused_before_any_refit(run, monkeypatch, command, message):
    monkeypatch.setattr(comparing, "samples_of", None)
    assert message in run(command, 2)
