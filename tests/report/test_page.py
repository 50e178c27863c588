import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import nwb_mixdpfa as mx
from tests.questions.planted import blocks, planted_fit

AREAS = ["<b>CA1</b>", "=1+1"]
EPOCH = '"><i>rest</i> {{ 7 * 7 }} $x'

# The page itself allows no script, so this one measures a copy.
PROBE = """<pre id="out"></pre><script>addEventListener("load", () => {
  const root = document.documentElement;
  out.textContent = JSON.stringify({
    areas: [...new Set([...document.querySelectorAll(".group")].map(node => node.innerText))],
    headings: [...document.querySelectorAll("h2")].map(node => node.innerText),
    markup: document.querySelectorAll("b, i").length,
    overflow: root.scrollWidth - root.clientWidth,
    scales: [...document.images].map(image => image.clientWidth / image.getAttribute("width")),
    loaded: [...document.images].every(image => image.naturalWidth > 0),
  });
})</script>"""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """The report of ten units in two epochs, the second without any cluster."""
    fits = {
        EPOCH: planted_fit(blocks(5, 4, 1), regions=AREAS * 5),
        "task": planted_fit(np.arange(10), regions=AREAS * 5, chains=1, n_bins=150),
    }
    comparison = mx.compare_epochs(fits)
    behaviour = mx.compare_behaviour(fits, fits[EPOCH].clusters["baseline"][0].rename("<u>speed"))
    path = tmp_path_factory.mktemp("small") / "report.html"
    return mx.write_report(fits, path, comparison=comparison, behaviour=behaviour)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    labels = np.r_[blocks(*[49] * 13), 13 + np.arange(63)]  # more populations than get a picture
    fit = planted_fit(labels, regions=[*AREAS, *(f"area {n}" for n in range(12))] * 50, doubt=0.05)
    return mx.write_report({EPOCH: fit}, tmp_path_factory.mktemp("large") / "report.html")


def test_the_figure_and_the_findings_come_first_and_nothing_is_fetched(small):
    page = small.read_text("utf-8")
    order = [
        "task: There are fewer than 200 bins",
        "<img",
        "2 populations of 4 to 5 units",
        "No populations",
        "Tied to &lt;u&gt;speed: population 0",
        'class="card"',
    ]
    places = [page.index(text) for text in [*order, 'id="settings"', "2 chains of 6 draws"]]
    assert places == sorted(places)
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    links = set(re.findall('href="#(.*?)"', page))
    assert {"card-1-0", "card-1-1"} <= links <= set(re.findall('id="(.*?)"', page))
    assert not re.search("<(b|i|u|script)>", page) and "{{ 7 * 7 }}" in page


@pytest.fixture(scope="module", params=["small", "large"])
def report(request):
    """Asked for by a test itself, a report would have rough pictures, which are too small ever to be shrunk."""
    return request.getfixturevalue(request.param)


def test_the_page_in_a_browser(report, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on PATH")
    page = report.read_text("utf-8")
    assert len(page) < 6e6
    probed = tmp_path / "probed.html"
    probed.write_text(
        page.replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';") + PROBE, "utf-8"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync window-size=1200,900 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [chromium, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run([*command, probed.as_uri()], capture_output=True, check=True, timeout=180).stdout.decode()
    seen = json.loads(html.unescape(re.search(r'<pre id="out">(.*?)</pre>', dom)[1]))
    assert set(AREAS) <= set(seen["areas"]) and EPOCH in seen["headings"] and seen["markup"] == 0
    assert seen["overflow"] == 0 and seen["loaded"] and len(seen["scales"]) >= 5
    assert min(seen["scales"]) > 0.9  # no figure is shrunk until its lettering is too small


def test_a_report_replaces_nothing_unasked(small, tmp_path):
    fit = planted_fit(blocks(2, 2))
    with pytest.raises(mx.InputError, match="exists"):
        mx.write_report(fit, small)
    with pytest.raises(mx.InputError, match=r"\.html"):
        mx.write_report(fit, tmp_path / "recording.nwb", overwrite=True)
    with pytest.raises(mx.InputError, match="not among these fits"):
        mx.write_report(fit, tmp_path / "a.html", comparison=mx.compare_epochs({"a": fit, "b": fit}, ceiling=False))
