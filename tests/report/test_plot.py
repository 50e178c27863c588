from dataclasses import replace
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import nwb_mixdpfa as mx
from tests.questions.planted import blocks, planted_fit

LABELS = np.array([1, 0, 2, 0, 1, 0, 3, 0, 1, 0])


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_similarity_matrix_is_sorted_and_its_bars_follow(ax):
    fit = planted_fit(LABELS, regions=np.array(["A", "B", "C", "C"])[LABELS])
    assert mx.plot.similarity(fit, ax=ax) is ax
    matrix, bar, _ = (np.asarray(image.get_array()) for image in ax.images)
    ordered = blocks(5, 3, 1, 1)
    assert np.array_equal(matrix, ordered[:, None] == ordered)
    legend = ax.get_legend()
    key = {tuple(p.get_facecolor()[:3]): t.get_text() for p, t in zip(legend.get_patches(), legend.texts, strict=True)}
    assert "".join(key[tuple(colour)] for colour in bar[0]) == "AAAAABBBCC"


def test_names_are_drawn_as_they_are(ax):
    mx.plot.similarity(planted_fit(blocks(2, 2), regions=["$\\oops{$", "_hidden"] * 2), ax=ax)
    ax.figure.savefig(BytesIO())  # the first name is no valid formula
    assert [text.get_text() for text in ax.get_legend().texts] == ["\\$\\oops{\\$", "_hidden"]


def test_missing_counts_are_not_drawn_as_zeros(ax):
    counts = planted_fit(blocks(3, 2), n_bins=1400).counts
    fit = planted_fit(blocks(3, 2), counts=counts.where(counts["time"] > 14))
    drawn = mx.plot.counts(fit, ax=ax).images[0].get_array()
    assert drawn.mask[:, :70].all() and not drawn.mask[:, 70:].any()


def test_a_trajectory_is_on_the_clock_unless_it_has_segments(ax):
    fit = planted_fit(LABELS)
    line = mx.plot.trajectory(fit, 1, ax=ax).lines[0]
    assert np.array_equal(line.get_xydata().T, [fit.counts["time"], fit.clusters["baseline"][1]])
    trials = replace(fit, counts=fit.counts.assign_coords(time=fit.counts["time"] + 50 * (np.arange(200) // 20)))
    assert mx.plot.trajectory(trials, ax=Figure().subplots()).get_xlim()[1] < 20


def test_a_histogram_holds_all_draws(ax):
    mx.plot.histogram(planted_fit(LABELS, doubt=0.4), ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_the_flow_has_a_ribbon_for_each_route(ax):
    mx.plot.flow({"a": planted_fit(blocks(6, 4)), "b": planted_fit(blocks(3, 7))}, ax=ax)
    assert len(ax.collections) == 3
    boxes = {(round(box.get_x()), box.get_height()): box.get_facecolor() for box in ax.patches}
    assert boxes[0, 6] == boxes[1, 3] != boxes[0, 4] == boxes[1, 7]


@pytest.mark.parametrize(("resolution", "noun"), [("coarse", "population"), ("fine", "assembly")])
def test_groups_are_named_as_the_resolution_has_them(ax, resolution, noun):
    fit = planted_fit(blocks(3, 3), regions=["A", "B"] * 3)
    fit = replace(fit, settings=fit.settings | {"resolution": resolution})
    series = pd.Series(np.sin(np.arange(200) / 3), fit.counts["time"].values)
    mx.plot.behaviour(mx.compare_behaviour(fit, series), ax=ax)
    assert sorted(label.get_text() for label in ax.get_yticklabels()) == [f"{noun} 0", f"{noun} 1"]
    assert mx.plot.anatomy(mx.compare_anatomy(fit), ax=Figure().subplots()).get_ylabel() == noun


def test_bad_choices_are_refused(ax):
    fit = planted_fit(LABELS)
    for draw in (
        lambda: mx.plot.trajectory(fit, 9, ax=ax),
        lambda: mx.plot.trace(fit, "k", ax=ax),
        lambda: mx.plot.similarity(fit, order=[1], ax=ax),
        lambda: mx.plot.change(mx.compare_epochs({"a": fit, "b": fit}, ceiling=False), ax=ax),
    ):
        with pytest.raises(mx.InputError):
            draw()
