"""Figures for a paper."""

import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.figures.looks import condition_looks
from nwb_mixdpfa.report import journal, panels
from tests.questions.planted import blocks, planted_fit

AREAS = ["<b>$x$", "=1+1"]


@pytest.fixture(scope="module")
def fit():
    return planted_fit(blocks(4, 3, 1), regions=AREAS * 4, n_bins=60)


def test_saved_figures_have_a_journals_width_editable_text_and_their_numbers(fit, tmp_path, monkeypatch, capsys):
    def only_two(title, *more, **_):
        wanted = title in ("Who goes with whom", "Factors")
        return panels.Picture(title, "", "", 1, panels.Drawing(title, *more) if wanted else None)

    monkeypatch.setattr(panels, "picture", only_two)
    monkeypatch.setattr(journal, "_DPI", 50)
    folder = mx.write_report({"../rest": fit}, None, figures=tmp_path / "figures")
    for name, inches in (("rest_factors", 3.5), ("rest_who_goes_with_whom", 7.2)):
        drawing, pdf = ElementTree.parse(folder / f"{name}.svg").getroot(), (folder / f"{name}.pdf").read_bytes()
        assert float(drawing.get("width").removesuffix("pt")) == pytest.approx(72 * inches)
        assert float(re.search(rb"MediaBox \[ 0 0 (\S+)", pdf)[1]) == pytest.approx(72 * inches)
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert set(AREAS) <= {text.text for text in drawing.iterfind(".//{*}text")}

    table = pd.read_csv(folder / "rest_who_goes_with_whom.csv", dtype={"x": str, "y": str})
    matrix, anatomy = (own.pivot(index="y", columns="x", values="value") for _, own in table.groupby("panel"))
    np.testing.assert_allclose(matrix, fit.similarity, atol=1e-6)
    assert list(matrix) == [str(unit) for unit in fit.units.index]
    assert anatomy["'=1+1"].to_dict() == pytest.approx({"0": 0.5, "1": 1 / 3, "none": 1}, abs=1e-6)
    assert main(["report", "results.nwb", "--figures", str(folder)]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("width", [3.5, 7.2])
def test_nothing_of_the_overview_is_clipped(fit, width):
    plt.switch_backend("agg")
    figure = mx.plot.overview(fit, width=width)
    plt.close(figure)
    drawn = figure.get_tightbbox()
    assert figure.get_figwidth() == width and figure.get_figheight() < 9.7
    assert min(drawn.x0, drawn.y0) >= 0 and drawn.x1 <= width and drawn.y1 <= figure.get_figheight()


def test_a_square_figure_holds_in_one_column(fit):
    figure = Figure((3.4, 2.8), layout="constrained")
    mx.plot.similarity(fit, ax=figure.subplots())
    figure.draw_without_rendering()
    assert 0 <= figure.get_tightbbox().x0 < figure.get_tightbbox().x1 <= 3.4


def test_a_raster_of_one_population_in_a_window(fit):
    ax = mx.plot.raster(fit, window=(1, 3), cluster=1, ax=Figure().subplots())
    units = [int(label.get_text()) for label in ax.get_yticklabels()]
    counts = fit.counts.sel(unit=units, time=slice(1, 3))
    assert sorted(units) == [104, 105, 106] and ax.get_xlim() == pytest.approx((1, 3))
    np.testing.assert_allclose(ax.images[0].get_array(), (counts - counts.mean("time")) / counts.std("time"))
    for choice in ({"window": (50, 60)}, {"window": (3, 1)}, {"cluster": 2}):
        with pytest.raises(mx.InputError):
            mx.plot.raster(fit, ax=ax, **choice)


@pytest.mark.parametrize("conditions", [[0, 0.25, 0.5, 1], ["-1", "10", "2"], list(range(12))])
def test_conditions_that_are_numbers_grow_darker_in_their_order(conditions):
    looks = condition_looks(np.array(conditions))
    lightness = np.array([to_rgb(look["color"]) for look in looks]) @ [0.3, 0.6, 0.1]
    assert np.argsort(-lightness).tolist() == np.argsort(np.array(conditions, float)).tolist()
