"""Compile the method's kernels before their first use, on several cores.

Numba compiles one function at a time in a process. So other processes each take routines from a list and leave them
in its cache, while this one works on the kernels that call them. Run as a module, this is such a process.
"""

import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import types
from numba.core import event

from ..cores import idle_cores
from ..progress import compiling
from .kernels.addresses import entries, load
from .kernels.evidence import fit_cluster
from .kernels.laplace import PARAMETERS
from .kernels.rates import predict
from .kernels.sites import FOLDED, ROWS, VECTOR

_USUAL_DIMENSION = 7  # most fits reach it; higher ones are compiled if a fit comes to need them
_MOST_PROCESSES = 4  # with more, this process's own share is all that is left to wait for
_UNITS, _REAL = types.int64[::1], types.float64
_KERNELS = (
    (fit_cluster, (FOLDED, _UNITS, PARAMETERS, types.boolean[::1], VECTOR, types.int64, _REAL)),
    (predict, (FOLDED, _UNITS, PARAMETERS, ROWS)),
)


class _NotCachedError(Exception):
    pass


class _Refusal(event.Listener):
    """Stops this thread at the point where Numba, having found nothing in its cache, would start to compile."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def _cached(build: Callable[[], object]) -> bool:
    with event.install_listener("numba:compile", _Refusal()), suppress(_NotCachedError):
        build()
        return True
    return False


@cache
def compile_kernels() -> None:
    """Load what every fit needs, and compile what the cache lacks."""
    kernels = [build for kernel, signature in _KERNELS if not _cached(build := partial(kernel.compile, signature))]
    routines = deque(entry for entry in entries(_USUAL_DIMENSION) if not _cached(partial(load, *entry)))
    if not (kernels or routines):
        return
    with compiling(len(kernels) + len(routines)) as advance, _helped(routines, advance):
        for build in kernels:
            build()
            advance()
        while entry := _next(routines):
            load(*entry)
            advance()


@contextmanager
def _helped(routines: deque[tuple[int, int]], advance: Callable[[], None]) -> Iterator[None]:
    """Have a process on each idle core take routines. They are waited for, unless Ctrl-C or an error ends them."""
    idle, processes = idle_cores(), []
    threads: list[threading.Thread] = []

    def help_out(process: "subprocess.Popen[str]") -> None:
        try:
            _delegate(process, routines, advance)
        finally:
            idle.release()

    try:
        while len(threads) < min(_MOST_PROCESSES - 1, len(routines)) and idle.acquire(blocking=False):
            if (process := _start()) is None:
                idle.release()
                break
            processes.append(process)
            threads.append(threading.Thread(target=help_out, args=(process,), daemon=True))
            threads[-1].start()
        yield
        for thread in threads:
            thread.join()
    finally:
        routines.clear()
        for process in processes:
            process.kill()  # Numba renames a file into its cache only when it is whole


def _next(routines: deque[tuple[int, int]]) -> tuple[int, int] | None:
    with suppress(IndexError):
        return routines.popleft()
    return None


def _start() -> "subprocess.Popen[str] | None":
    """Another process that compiles, if one can be had."""
    if not sys.executable or getattr(sys, "frozen", False):
        return None
    # The working folder must not come first on its path, as it would by default.
    search = os.pathsep.join([str(Path(__file__).parents[3]), *filter(os.path.isabs, sys.path)])
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    options |= {"cwd": Path(__file__).parents[3], "env": os.environ | {"PYTHONPATH": search}, "text": True}
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        options["env"]["NUMBA_CACHE_DIR"] = os.path.abspath(folder)
    with suppress(OSError):
        return subprocess.Popen([sys.executable, "-m", __name__], **options)
    return None


def _delegate(process: "subprocess.Popen[str]", routines: deque[tuple[int, int]], advance: Callable[[], None]) -> None:
    """Hand routines to a process. Whatever it fails to leave in the cache is compiled here on first use."""
    with suppress(OSError), process:
        assert process.stdin and process.stdout
        entry = None
        while process.stdout.readline():
            if entry:
                advance()
            if not (entry := _next(routines)):
                break
            print(*entry, file=process.stdin, flush=True)


if __name__ == "__main__":
    print("ready", flush=True)
    for line in sys.stdin:
        load(*map(int, line.split()))
        print("done", flush=True)
