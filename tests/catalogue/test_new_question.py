"""The manual's example of a new question, added as one file and nothing else."""

import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa import catalogue
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.report import panels
from tests.questions.planted import blocks, planted_fit


@pytest.fixture
def added(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    (tmp_path / "firing.py").write_text(re.search(r"## Adding a question.*?```python\n(.*?)```", manual, re.S)[1])
    monkeypatch.setattr(catalogue, "__path__", [*catalogue.__path__, str(tmp_path)])
    catalogue.questions.cache_clear()
    yield
    catalogue.questions.cache_clear()
    sys.modules.pop("nwb_mixdpfa.catalogue.firing", None)


def test_one_file_reaches_the_command_line_the_store_the_report_and_the_summary(added, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts = planted_fit(blocks(4, 3, 1), n_bins=60).counts
    counts[:4] += 20
    mx.write_results({"rest": planted_fit(blocks(4, 3, 1), counts=counts)}, output="r.nwb")

    assert main(["firing", "r.nwb", "--above", "15", "--in-place"]) == 0
    assert "rest: 1 of 2 populations fire fast." in capsys.readouterr().out
    assert mx.read_analyses("r.nwb")["rest"]["firing"]["fast"].tolist() == [True, False]
    assert main(["export", "r.nwb", "--table", "firing", "-o", "t.csv"]) == 0
    assert pd.read_csv("t.csv")["count"].tolist() == pytest.approx(
        [counts.values[:4].mean(), counts.values[4:7].mean()]
    )

    draw = panels.picture
    monkeypatch.setattr(
        panels,
        "picture",
        lambda title, *more, **_: draw(title, *more) if title == "Firing" else panels.Picture("", "", "", 1),
    )
    assert main(["report", "r.nwb", "-o", "page.html"]) == 0
    page = Path("page.html").read_text("utf-8")
    for text in ("<h3>Do they fire fast?</h3>", "1 of 2 populations fire", "called fast above 15", 'alt="Firing"'):
        assert text in page

    assert mx.summarise("r.nwb")["fast"].tolist() == [0.5]
    assert mx.summarise("r.nwb", per="population")["fast"].tolist() == [True, False]
