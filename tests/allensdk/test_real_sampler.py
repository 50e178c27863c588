"""The default sampler, compiled against allensdk's NumPy, and a report drawn with its pandas and Matplotlib."""

import pytest
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli.demo_recording import write_demo_recording
from nwb_mixdpfa.sampler.collapsed import compiling
from tests.results.made_up import assert_same

pytest.importorskip("allensdk")
pytestmark = pytest.mark.filterwarnings("ignore:Cannot cache compiled function")  # where NUMBA_OPT=0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("real sampler")


@pytest.fixture(scope="module")
def truth(folder):
    """The populations of nine of the demo's units."""
    return write_demo_recording(folder / "recording.nwb").loc[[0, 2, 3, 8, 10, 11, 16, 18, 19], "rest_1"]


@pytest.fixture(scope="module")
def fits(folder, truth):
    counts = mx.bin_spikes(mx.load(folder / "recording.nwb"), ["rest_1", "task_1"], duration=25, quiet=True)
    options = {"chains": 1, "warmup": 4, "draws": 2, "priors": {"max_factors": 1}, "progress": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_USUAL_DIMENSION", 1)  # the others are compiled as they are needed
        return {name: mx.fit(epoch.sel(unit=truth.index), **options) for name, epoch in counts.items()}


@pytest.fixture(scope="module")
def page(folder, fits):
    speed = mx.load(folder / "recording.nwb").time_series("running_speed")
    comparison = mx.compare_epochs(fits, ceiling=False)
    return mx.write_report(fits, folder / "report.html", comparison=comparison, series=speed).read_text("utf-8")


def test_planted_populations_are_found_and_stored(folder, truth, fits):
    assert adjusted_rand_score(truth, fits["rest_1"].labels) > 0.7
    assert_same(mx.read_results(mx.write_results(fits, folder / "recording.nwb", output=folder / "out.nwb")), fits)


def test_a_report_is_drawn(page):
    assert page.count("data:image/png") > 10 and 'class="card"' in page and "running_speed" in page
