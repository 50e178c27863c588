import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nwb_mixdpfa as mx
from nwb_mixdpfa.sampler import cores, progress
from tests.fitting.toy import WITH_WARMUP, assert_same_fit, toy_counts

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(autouse=True)
def listen_for_ctrl_c():
    """A shell starts background jobs with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def press_ctrl_c_at(method, chain, step):
    def before_step(self, index, steps):
        if (index, steps) == (chain, step):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.5)

    method.before_step = before_step


def test_cores_and_threads_change_nothing_but_the_seed_does(toy, monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 8)
    toy.before_step = lambda *_: time.sleep(0)
    alone = mx.fit(toy_counts(), cores=1)
    with ThreadPoolExecutor(3) as pool:
        for fit in pool.map(lambda most: mx.fit(toy_counts(), cores=most), [2, 3, None]):
            assert_same_fit(fit, alone)
    densities = [
        *alone.draws["log_density"][:, 0].values,
        *mx.fit(toy_counts(), seed=1).draws["log_density"][:, 0].values,
    ]
    assert len(set(densities)) == 8


def test_chains_advance_together(toy):
    order = []
    toy.before_step = lambda self, index, steps: order.append(steps)
    mx.fit(toy_counts(), chains=3, cores=1, **WITH_WARMUP)
    assert order == np.repeat(np.arange(25), 3).tolist()


def test_chains_run_at_the_same_time(toy, monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 2)
    meeting, threads = threading.Barrier(2, timeout=20), set()
    toy.before_step = lambda *_: (meeting.wait(), threads.add(threading.get_ident()))
    mx.fit(toy_counts(), chains=2, **WITH_WARMUP)
    assert len(threads) == 2


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_affinity_limits_the_threads(toy, all_cores):
    threads, allowed = set(), os.sched_getaffinity(0)
    toy.before_step = lambda *_: (threads.add(threading.get_ident()), time.sleep(1e-4))
    os.sched_setaffinity(0, {min(allowed)})
    try:
        mx.fit(toy_counts())
    finally:
        os.sched_setaffinity(0, allowed)
    assert len(threads) == 1


def test_blas_has_one_thread_during_a_fit_and_its_own_number_after(toy):
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    during = []
    toy.before_step = lambda *_: during.append(blas_threads())
    with threadpool_limits(2):
        before = blas_threads()
        mx.fit(toy_counts(), chains=1, draws=1, warmup=0)
        assert blas_threads() == before
    assert during[0] <= {1}


def test_an_error_in_a_chain_reaches_the_caller(toy):
    toy.before_step = lambda self, index, steps: 1 / (index != 2 or steps != 5)
    with pytest.raises(ZeroDivisionError):
        mx.fit(toy_counts())


@posix
def test_ctrl_c_keeps_the_draws_so_far_and_the_checkpoint_finishes_the_run(toy, tmp_path):
    whole = mx.fit(toy_counts(), **WITH_WARMUP)
    press_ctrl_c_at(toy, chain=3, step=14)
    fit = mx.fit(toy_counts(), cores=1, checkpoint=tmp_path, **WITH_WARMUP)
    assert fit.draws.equals(whole.draws.isel(draw=slice(10)))
    assert fit.diagnostics["interrupted"]
    assert not fit.diagnostics["converged"]
    assert "interrupted, with 10 of 20 draws" in fit.diagnostics["verdict"]
    steps = []
    toy.before_step = lambda self, index, step: steps.append(step)
    assert_same_fit(mx.fit(toy_counts(), checkpoint=tmp_path, **WITH_WARMUP), whole)
    assert min(steps) == 15


@posix
def test_ctrl_c_before_any_draw_is_passed_on(toy):
    press_ctrl_c_at(toy, chain=0, step=2)
    with pytest.raises(KeyboardInterrupt):
        mx.fit(toy_counts(), cores=1, **WITH_WARMUP)


def test_progress_goes_to_standard_error_unless_turned_off(toy, capsys):
    mx.fit(toy_counts(), progress=False)
    assert capsys.readouterr() == ("", "")
    mx.fit(toy_counts(), **WITH_WARMUP)
    out, err = capsys.readouterr()
    assert not out
    assert "100/100 iterations, done" in err


def test_time_left_waits_for_a_steady_pace(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    shown = progress.Progress("rest")
    shown.extend(total=100, done=0)
    for clock[0], done in [(40.0, 5), (100.0, 40)]:
        shown.update(done)
    assert capsys.readouterr().err.splitlines()[1:] == [
        "rest: 5/100 iterations, 00:40 so far",
        "rest: 40/100 iterations, 01:40 so far, about 02:30 left",
    ]
