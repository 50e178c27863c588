"""The page to browse, used as a reader would use it."""

import dataclasses
import json
import re
from datetime import datetime, timezone

import numpy as np
import pytest
from pynwb import NWBHDF5IO, NWBFile, TimeSeries

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.report.explorer import page as explorer
from tests.questions.planted import blocks, planted_fit
from tests.report.browser import browser

AREAS = ["<b>CA1</b>", "</script><img src=x>"]
EPOCH = '"><i>cued</i> {{ 7 * 7 }} $x$ &amp;'
SIDES = ["<u>left", "<a href='http:x'>r</a>"]
SPEED = "<b>speed"
IDS = [31, 12, 7, 3, 25, 40, 8, 19]
RASTER = "#plot .nsewdrag[data-subplot='xy3']"


@pytest.fixture(scope="module")
def annotated(tmp_path_factory):
    """Trials of 1 s from 0 to 40 s are fitted, and then 40 to 60 s. The recording goes on to 80 s."""
    path, rng = tmp_path_factory.mktemp("explore") / "recording.nwb", np.random.default_rng(0)
    nwb = NWBFile("Made up.", "explore", datetime(2021, 3, 4, tzinfo=timezone.utc))
    nwb.add_unit_column("location", "The area.")
    spikes = {unit: np.sort(rng.uniform(0, 80, 800)) for unit in IDS}
    for row, (unit, times) in enumerate(spikes.items()):
        nwb.add_unit(id=unit, spike_times=times, location=AREAS[row % 2])
    nwb.add_trial_column("side", "The side.")
    for trial in range(20):
        nwb.add_trial(2.0 * trial, 2.0 * trial + 1, side=SIDES[trial % 2])
    nwb.add_epoch(40.0, 60.0, tags=["<i>rest"])
    speed = TimeSeries(name=SPEED, data=np.arange(800.0), unit="cm/s", starting_time=0.05, rate=10.0)
    nwb.create_processing_module("behavior", "Behaviour.").add(speed)
    with NWBHDF5IO(path, "w") as writer:
        writer.write(nwb)
    counts = mx.bin_spikes(mx.load(path), {EPOCH: "trials", "later": (40, 60)}, quiet=True)
    cued = planted_fit(blocks(4, 3, 1), counts=counts[EPOCH])
    more = {"assembly": [0, 0, 1, 1, 1, -1, -1, -1], "nearest": [1] * 4 + [0] * 3 + [-1], "nearest_share": 0.125}
    fits = {
        EPOCH: dataclasses.replace(cued, units=cued.units.assign(**more)),
        "later": planted_fit(blocks(2, 6), counts=counts["later"]),
    }
    return mx.write_results(fits, path, in_place=True), spikes


def data_of(results, page, *flags):
    assert main(["explore", str(results), "-o", str(page), *flags]) == 0
    return json.loads(re.search('type="application/json">(.*?)</script>', page.read_text("utf-8"))[1])


def test_zooming_choosing_and_searching(annotated, tmp_path):
    results, spikes = annotated
    data_of(results, tmp_path / "page.html", "--condition", "side")
    with browser(tmp_path / "profile") as page:
        page.open(tmp_path / "page.html")
        page.wait("document.body.dataset.ready")
        start, stop = page.value("plot.layout.xaxis.range")
        assert start < 1 and stop > 79
        assert {f"{SPEED} (cm/s)", "<i>rest_1", "later"} <= set(page.text("#plot text"))
        assert page.text("#epoch option") == [EPOCH, "later"]

        # Time that was not fitted: what is drawn is the unit's own spikes, and the speed at that time.
        page.drag(page.place(RASTER, 0.8), page.place(RASTER, 0.9))
        page.wait("plot.data.find(trace => trace.name == 'raster').z[0].length < 90")
        assert page.value("plot.layout.xaxis.range") == pytest.approx([64, 72], abs=0.5)
        page.enter("#search", "25")
        page.wait("plot.layout.annotations.some(note => note.text.startsWith('Unit 25'))")
        time, rate = np.array(page.value("[plot.data.at(-1).x, plot.data.at(-1).y]"))
        counts = np.histogram(spikes[25], np.r_[time - 0.05, time[-1] + 0.05])[0]
        np.testing.assert_allclose(rate, 10 * counts)
        image = np.array(page.value("plot.data.find(trace => trace.name == 'raster').z"))
        row = page.value("plot.layout.annotations.find(note => note.text == '◀').y")
        np.testing.assert_allclose(image[row], (counts - counts.mean()) / counts.std(), atol=1e-6)
        np.testing.assert_allclose(page.value("plot.data.find(t => t.yaxis == 'y2').y"), 10 * time - 0.5, atol=1)

        facts = dict(zip(page.text("#unit dt"), page.text("#unit dd"), strict=True))
        assert (facts["region"], facts["population"], facts["assembly"]) == (AREAS[0], "1", "1")
        assert facts["nearest population"].startswith("0, which explains 12.5%")
        assert sorted(page.text("#unit .legendtext")) == sorted(f"{s[:10]}…{s[-9:]}" if s[20:] else s for s in SIDES)
        left = sum(np.histogram(spikes[25], start + np.arange(11) / 10)[0] for start in range(0, 40, 4))
        drawn = page.value("document.querySelector('#unit .js-plotly-plot').data[1].y")
        np.testing.assert_allclose(drawn, left, atol=0.05)

        page.click("#groups button[title='Assembly 1']")
        members = page.text("#members button")
        assert sorted(members) == ["25", "3", "7"] and page.text("#card h2") == ["Assembly 1"]
        assert all(area in page.text("#card p")[0] for area in AREAS)
        page.wait("plot.data.find(trace => trace.name == 'raster').z.length == 3")
        page.point(page.place(RASTER, 0.5, 0.1))
        page.wait(f"document.querySelector('#unit h2').textContent == 'Unit {members[0]}'")

        page.drag(page.place(RASTER, 0.25), page.place(RASTER, 0.75), shift=True)
        page.wait("Math.abs(document.getElementById('from').value - 60) < 1")
        page.enter("#search", "<b>99")
        assert page.text("#message") == ["No unit <b>99 was fitted."]
        page.value("epoch.selectedIndex = 1, epoch.dispatchEvent(new Event('change'))")
        assert page.text("#groups button") == ["all", "0", "1"] and page.text("#unit h2") == ["Unit 25"]
        assert not page.text("b, i, u, img, a[href], svg a") and not page.errors


def test_a_file_without_spikes_shows_the_fitted_time_in_merged_bins_if_it_is_long(annotated, tmp_path, monkeypatch):
    alone = mx.write_results({"later": mx.read_results(annotated[0])["later"]}, output=tmp_path / "alone.nwb")
    monkeypatch.setattr(explorer, "MOST_VALUES", 8 * 70)
    (raster,) = data_of(alone, tmp_path / "page.html")["raster"]
    assert raster["runs"] == [pytest.approx([40, 60, 67])] and raster["width"] == pytest.approx(0.3)
