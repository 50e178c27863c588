"""Tell the user when Numba starts to compile one of this package's kernels in the course of a fit."""

from functools import cache
from typing import Any

from numba.core import event

from .progress import announce_compiling


class _Notice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(__package__):
            announce_compiling("Compiling parts of the sampler that have not yet run on this machine.")

    def on_end(self, _: Any) -> None:
        pass


@cache
def watch_compiling() -> None:
    """Listen from now on."""
    event.register("numba:compile", _Notice())
