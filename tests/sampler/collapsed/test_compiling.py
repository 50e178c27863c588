import os
import threading
from collections import deque

import numba
import pytest

from nwb_mixdpfa.sampler import notice, progress
from nwb_mixdpfa.sampler.collapsed import compiling


def test_looking_in_the_cache_compiles_nothing():
    double = numba.njit(lambda x: 2 * x)
    assert not compiling._cached(lambda: double(1)) and not double.signatures
    assert double(1) == 2 and compiling._cached(lambda: double(1))


def test_another_process_leaves_a_routine_in_the_cache(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise SystemExit")  # a file among the user's is never imported
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", "cache")
    done = []
    compiling._delegate(compiling._start(), deque([(1, 2)]), lambda: done.append(True))
    assert done == [True] and len(list(tmp_path.glob("cache/*/sites.project_1_*.nbc"))) == 1


@pytest.mark.parametrize("wanted", [True, False])
def test_compiling_is_announced_unless_progress_is_off(wanted, capsys):
    with progress.showing(wanted), progress.compiling(10) as advance:
        assert capsys.readouterr().err.startswith("Compiling") == wanted
        for _ in range(10):
            advance()
    assert ("4/10 parts" in capsys.readouterr().err) == wanted


def test_a_kernel_that_compiles_during_a_fit_is_announced_once(capsys):
    notice.watch_compiling()
    with progress.showing(True):
        numba.njit(lambda: 0)()
        assert not capsys.readouterr().err  # the user's own
        for function in (lambda: 1, lambda: 2):
            function.__module__ = notice.__name__
            numba.njit(function)()
    assert capsys.readouterr().err.count("Compiling") == 1


def test_ctrl_c_ends_the_other_processes_and_starts_no_more(monkeypatch):
    started, start = [], compiling._start
    monkeypatch.setattr(compiling, "_start", lambda: started.append(start()) or started[-1])
    monkeypatch.setattr(compiling, "idle_cores", lambda: threading.Semaphore(1))
    routines = deque([(1, 2)] * 5)
    with pytest.raises(KeyboardInterrupt), compiling._helped(routines, lambda: None):
        raise KeyboardInterrupt
    assert not routines and [process.wait() != 0 for process in started] == [True]
