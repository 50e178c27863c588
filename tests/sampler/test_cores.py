import threading

import pytest

from nwb_mixdpfa.sampler import cores


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 8)


def test_a_loop_uses_every_idle_core_and_keeps_its_order():
    meeting = threading.Barrier(8, timeout=20)
    with cores.using(None):
        for _ in range(2):  # the first gives its cores back
            assert cores.in_parallel(lambda item: (meeting.wait(), item**2)[1], range(8)) == [i**2 for i in range(8)]


def test_nested_loops_stay_within_the_limit():
    busy, most, lock = set(), [], threading.Lock()

    def inner(_):
        with lock:
            busy.add(threading.get_ident())
            most.append(len(busy))
        threading.Event().wait(0.002)
        with lock:
            busy.remove(threading.get_ident())

    with cores.using(3):
        cores.in_parallel(lambda _: cores.in_parallel(inner, range(6)), range(6))
    assert len(most) == 36 and max(most) <= 3


def test_an_error_on_any_thread_reaches_the_caller():
    with cores.using(4), pytest.raises(ZeroDivisionError):
        cores.in_parallel(lambda item: 1 / (item - 17), range(40))
