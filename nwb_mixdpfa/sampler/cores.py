"""The cores of one fit. Runs take one each, and any that are idle help with loops whose order does not matter."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_idle: ContextVar[threading.Semaphore | None] = ContextVar("idle cores", default=None)


def available_cores() -> int:
    """The cores that this process may use, which under SLURM or taskset are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using(cores: int | None) -> Iterator[int]:
    """Let ``in_parallel`` use so many cores, the caller's included, and hold BLAS to one. Gives their number."""
    cores = min(cores or available_cores(), available_cores())
    token = _idle.set(threading.Semaphore(cores - 1))
    try:
        with serial_blas():
            yield cores
    finally:
        _idle.reset(token)


def idle_cores() -> threading.Semaphore:
    """Counts the cores that nothing is using."""
    return _idle.get() or threading.Semaphore(0)


def start_thread(work: Callable[[], None]) -> None:
    """Start a thread that shares the caller's cores."""
    threading.Thread(target=copy_context().run, args=(work,), name="mixdpfa", daemon=True).start()


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``[function(item) for item in items]``, on this thread and on any cores that are idle now."""
    waiting, idle, finished = deque(enumerate(items)), idle_cores(), threading.Semaphore(0)
    results: list[Any] = [None] * len(waiting)
    errors: list[BaseException] = []

    def work() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = function(item)

    def help_out() -> None:
        try:
            work()
        except BaseException as error:  # raised again on the caller's thread
            errors.append(error)
            waiting.clear()
        finally:
            idle.release()
            finished.release()

    helpers = 0
    while helpers + 1 < len(results) and idle.acquire(blocking=False):
        helpers += 1
        start_thread(help_out)
    try:
        work()
    finally:
        waiting.clear()
        for _ in range(helpers):
            finished.acquire()
    if errors:
        raise errors[0]
    return results


class _SerialBlas:
    """Holds BLAS to one thread: its own threads would fight the chains for cores and could reorder sums.

    The limit is process-wide, so the last of any overlapping fits lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.restore_original_limits()


serial_blas = _SerialBlas()
