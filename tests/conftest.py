import functools
import gc
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

# A test process, and any that it starts, has one core. These are read when NumPy and loky are first imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", LOKY_MAX_CPU_COUNT="1")
gc.set_threshold(50_000)  # by default, a twentieth of the time goes on looking through the libraries' objects

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

_MOST_PROCESSES = 6  # each imports the libraries and makes its own shared fits


def pytest_addoption(parser):
    parser.addoption("--forbid-skips", action="store_true", help="fail if any test is skipped")


def pytest_xdist_auto_num_workers(config):
    """The whole suite gets a process for each core. Tests that are named run in this one."""
    from nwb_mixdpfa.sampler.cores import available_cores

    processes = min(available_cores(), _MOST_PROCESSES)
    return 0 if config.option.file_or_dir or processes == 1 else processes


def pytest_xdist_setupnodes():
    """Make one fit before the processes start, or each would compile the same kernels and the same modules."""
    import nwb_mixdpfa as mx

    counts = mx.simulate(n_clusters=2, units_per_cluster=4, n_bins=200, n_factors=1).counts
    with suppress(Exception):  # the tests will say what is wrong
        mx.fit(counts, chains=1, draws=2, progress=False)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no process is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_notebooks.py", "test_examples.py"))


def pytest_collection_finish(session):
    if not session.config.option.file_or_dir and find_spec("pynapple"):
        import numba

        with pytest.MonkeyPatch.context() as patch:  # its loops take longer to compile than to run on tests' data
            patch.setattr(numba.config, "DISABLE_JIT", True)
            import_module("pynapple")
    gc.freeze()  # SpikeInterface asks for a full collection after each chunk, which need not go through the libraries


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--forbid-skips") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, which --forbid-skips does not allow.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session", autouse=True)
def _one_core():
    """Fits see one core. This gives the function that counts the real ones."""
    from nwb_mixdpfa.sampler import cores

    real = cores.available_cores
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "available_cores", lambda: 1)
        yield real


@pytest.fixture
def all_cores(_one_core, monkeypatch):
    """For a test that is about cores: fits see those that the machine gives this process."""
    monkeypatch.setattr("nwb_mixdpfa.sampler.cores.available_cores", _one_core)


@pytest.fixture
def workers_here(monkeypatch):
    """For a test that is not about processes: a batch's tasks run in this one, which has the libraries loaded."""

    class Pool(ThreadPoolExecutor):
        def shutdown(self, **_):
            super().shutdown()

    monkeypatch.setattr("loky.ProcessPoolExecutor", lambda number, **_: Pool(number))


@pytest.fixture
def few_draws(monkeypatch):
    """A fit of the default length makes a quarter of its searches."""
    monkeypatch.setattr("nwb_mixdpfa.fitting.effort.HALVES", 16)


@pytest.fixture(autouse=True, scope="module")
def _few_halves(request):
    """Tests of the other samplers and of the questions spend little on the assemblies that every fit also finds."""
    from nwb_mixdpfa.fitting import effort

    with pytest.MonkeyPatch.context() as patch:
        if request.path.relative_to(Path(__file__).parent).parts[0] in ("sampler", "questions", "report"):
            patch.setattr(effort, "HALVES", 16)
        yield


@pytest.fixture(autouse=True)
def _rough_pictures(monkeypatch):
    """A report's pictures are drawn once, small and with no layout, which takes a third of the time.

    This does not reach fixtures of a wider scope, so a report that is made in one is as a user gets it.
    """
    monkeypatch.setattr("nwb_mixdpfa.report.panels.Figure", _rough_figure())


@functools.cache
def _rough_figure():
    from matplotlib.figure import Figure

    class Rough(Figure):
        def savefig(self, file, **options):
            self.set_layout_engine(None)
            super().savefig(file, **options | {"dpi": 30, "bbox_inches": None})

    return Rough


@pytest.fixture(scope="session", autouse=True)
def _one_type_map():
    """pynwb 2 copies its whole type map for each field that it sets, only to read a setting from the copy."""
    import pynwb

    with pytest.MonkeyPatch.context() as patch:
        if pynwb.__version__.startswith("2."):
            patch.setattr(pynwb.core, "get_type_map", functools.cache(pynwb.core.get_type_map))
        yield


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings. Tests that ask for it skip where there is none."""
    folder = Path(os.environ.get("NWB_MIXDPFA_RECORDINGS", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real recordings are not here")
    return folder
