"""What the page draws is read from the figures themselves, before they become pictures."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.figures import style
from nwb_mixdpfa.questions.trials.preferences import preferences
from nwb_mixdpfa.report import panels
from tests.questions.planted import blocks, planted_fit
from tests.questions.test_conditions import in_trials, interleaved


@pytest.fixture
def drawn(monkeypatch):
    """The figures of the pages that a test writes, as functions of their titles. Only those asked for are drawn."""
    drawings = {}

    def keep(title, caption, size, draw, exact=False):
        drawings.setdefault(title.partition(":")[0], []).append(draw)
        return panels.Picture(title, caption, "data:,", 1)

    def axes(title, index=0):
        drawings[title][index](figure := Figure())
        return figure.axes

    monkeypatch.setattr(panels, "picture", keep)
    return axes


def titled(axes, title):
    return next(ax for ax in axes if title in ax.get_title("left") + ax.get_title())


def test_one_command_finds_the_conditions_and_draws_a_plain_count(drawn, tmp_path):
    side = interleaved()
    fit = in_trials(side, effect=1.2)
    path, page = mx.write_results({"task": fit}, output=tmp_path / "a.nwb"), tmp_path / "a.html"
    before = path.read_bytes()
    assert main(["report", str(path), "-o", str(page)]) == 0
    assert page.read_text("utf-8").count("Differs by side") == 1 and path.read_bytes() == before
    trials = fit.counts.values[:6].reshape(6, len(side), 8)
    for figure in ("The populations", "Population 0"):
        lines = titled(drawn(figure), "all members, by side").lines
        np.testing.assert_allclose(lines[1].get_ydata(), trials[:, side == "b"].mean(axis=(0, 1)) / 0.1)

    assert main(["report", str(path), "-o", str(page), "--overwrite", "--store", "--by", "side"]) == 0
    assert {"conditions:side", "trial_average:side", "order"} <= set(mx.read_analyses(path)["task"])
    assert main(["report", str(path), "-o", str(page), "--overwrite", "--condition", "choice"]) == 2


def test_a_minority_is_chosen_and_drawn_on_different_trials():
    side = np.tile(["a", "b"], 40)
    fit = in_trials(side)
    values = fit.counts.values.reshape(12, 80, 8).copy()
    values[[1, 4], 1::4] += 6  # only in the first, third and so on of the trials with "b"
    fit = replace(fit, counts=fit.counts.copy(data=values.reshape(12, -1)))
    (found,) = preferences(fit, np.arange(6), "side")
    assert (found.condition, found.rows.tolist()) == (1, [1, 4])
    np.testing.assert_allclose(found.response.mean[0, 1], values[[1, 4], 3::4].mean(axis=(0, 1)) / 0.1)


def test_a_population_has_one_colour_and_nothing_else_has_it(drawn, tmp_path):
    areas = ["CA1", "LP"] * 6
    fits = {"rest": planted_fit(blocks(7, 5), regions=areas), "task": planted_fit(blocks(5, 7), regions=areas, seed=1)}
    speed = fits["rest"].clusters["baseline"][0].to_series().rename("speed")
    page = mx.write_report(fits, tmp_path / "a.html", series=speed).read_text("utf-8")
    first, second = (to_hex(style.colour(number)) for number in (0, 1))
    assert re.findall(r'border-color: (#\w+)">\s*<h3>Population (\d)', page) == [
        *[(first, "0"), (second, "1")],
        *[(second, "0"), (first, "1")],
    ]
    rate, over = (ax.lines[0] for ax in drawn("Population 1", 1)[-2:])
    assert to_hex(rate.get_color()) == first
    np.testing.assert_allclose(over.get_ydata(), speed)
    others = [style.group_colour(k) for k in range(20)] + [line.get_color() for line in drawn("Chains")[0].lines]
    assert not {to_hex(style.colour(k)) for k in range(style.N_COLOURS)} & set(map(to_hex, others))


def test_events_are_tested_and_drawn_as_ticks(drawn, tmp_path):
    fit = planted_fit(blocks(4, 3))
    licks = fit.counts["time"].values[[3, 20, 21, 90, 150]]
    page = mx.write_report(fit, tmp_path / "a.html", series={"licks": licks}).read_text("utf-8")
    (ticks,) = drawn("Population 0")[-1].collections
    assert "to licks" in page and [segment[0, 0] for segment in ticks.get_segments()] == licks.tolist()


def test_the_lead_figure_shows_only_what_repeats(drawn, tmp_path):
    fit = planted_fit(blocks(6, 4))
    again = {"n_units": [6, 4], "repeats": [False, True], "core": [(), (106, 107)], "n_core": [0, 2]}
    table = pd.DataFrame(again).assign(overlap=0.6, chance=0.2, p_value=0.01).rename_axis("cluster")
    page = mx.write_report({"rest": fit}, tmp_path / "a.html", replication={"rest": table}).read_text("utf-8")
    assert re.findall(r"<h3>Population (\d)", page) == ["1", "0"] and page.count(", core<") == 2
    colours = {to_hex(line.get_color()) for ax in drawn("The populations") for line in ax.lines}
    assert colours == {to_hex(style.colour(1))}


def test_a_folder_gets_a_page_with_a_dot_for_each_animal(drawn, tmp_path):
    for seed, sizes in enumerate([(4, 4), (3, 3, 2), (5, 1, 1, 1)]):
        fit = planted_fit(blocks(*sizes), seed=seed, n_bins=30)
        mx.write_results({"<i>rest": fit}, output=tmp_path / f"mouse{seed}.nwb")
    assert main(["report", str(tmp_path), "-o", str(tmp_path / "all.html")]) == 0
    page = (tmp_path / "all.html").read_text("utf-8")
    assert "No animal is known for 3 recordings" in page and "<i>" not in page
    ax = next(ax for ax in drawn("Over animals") if ax.get_ylabel() == "populations")
    assert ax.lines[-1].get_ydata().tolist() == [2, 3, 1]
    assert main(["report", str(tmp_path), "-o", str(tmp_path / "b.html"), "--trust"]) == 2
