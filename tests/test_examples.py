"""The examples in the public docstrings. Each goes on from the package's own, in a copy of the demo's folder."""

import doctest
import inspect
import shutil
from operator import attrgetter

import matplotlib.pyplot as plt
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli.demo_recording import write_demo_recording

PUBLIC = [name for name in mx.__all__ if name != "plot"] + [f"plot.{name}" for name in mx.plot.__all__]
NEEDS = {"to_pynapple": "pynapple", "write_sorting_properties": "pynapple"}


def docstring(name):
    return inspect.cleandoc(attrgetter(name)(mx).__doc__ or "")


def run(text, name, names):
    """Run the examples in a text, and return the names that they leave."""
    test, report = doctest.DocTestParser().get_doctest(text, names, name, None, None), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, tried = runner.run(test, out=report.append, clear_globs=False)
    assert tried and not failed, "".join(report) or f"{name} has no example that runs"
    return test.globs


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_demo_recording(folder / "recording.nwb")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        names = run(mx.__doc__, "nwb_mixdpfa", {})
        mx.write_results(names["fits"], "recording.nwb", output="annotated.nwb", comparison=names["comparison"])
    # With a stand-in in its cache, load_allen downloads nothing.
    cached = folder / "allen_cache" / "session_719161530"
    cached.mkdir(parents=True)
    shutil.copy(folder / "recording.nwb", cached / "session_719161530.nwb")
    return folder, names


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, demo, tmp_path, monkeypatch, few_draws, workers_here):
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    folder, names = demo
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "demo"))
    monkeypatch.setenv("NWB_MIXDPFA_ALLEN_URL", (tmp_path / "no mirror").as_uri())
    plt.switch_backend("agg")
    try:
        run(docstring(name), name, names)
    finally:
        plt.close("all")
