"""The one place where Numba's flags are set, and where its cache learns what a kernel depends on.

Compiled code contains the functions that it calls and the constants that it reads, but Numba watches only the kernel's
own file. So a cached function's name, from which Numba names its files, ends in a digest of all that its module
imports from this package, and of the processor. Where those files go is left to Numba.
"""

import ast
import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from typing import Any

import numba
from llvmlite import binding

# Reassociation lets sums vectorise. NaN and infinity keep their meaning, so a diverged fit can be detected.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}

_digests: dict[str, str] = {}  # by module, as its sources were when it was imported


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. The GIL is released, so chains run in parallel on threads."""
    function.__qualname__ += f"_{_note_sources(function)}"
    return numba.njit(cache=True, **_FLAGS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it."""
    _note_sources(function)
    return numba.njit(forceinline=True, **_FLAGS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Without an entry from Python it compiles in far less time."""
    _note_sources(function)
    flags: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_FLAGS}
    return numba.njit(**flags)(function)


def callback(function: Callable[..., Any], signature: Any) -> tuple[Any, int]:
    """Compile now, or load from the cache, a function that kernels call by its address.

    Returns:
        The dispatcher, which keeps the code alive, and the address.
    """
    # This may be long after the import. Files edited since then must not lend their digest to the old code.
    function.__qualname__ += f"_{_digests.get(function.__module__) or _note_sources(function)}"
    flags: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_FLAGS}
    dispatcher = numba.njit(signature, cache=True, **flags)(function)
    (compiled,) = dispatcher.overloads.values()
    return dispatcher, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _note_sources(function: Callable[..., Any]) -> str:
    """Record and return a digest of a function's module and of all that it imports, however indirectly."""
    package = function.__module__.partition(".")[0]
    sources: dict[str, bytes] = {}
    waiting = [function.__module__]
    while waiting:
        name = waiting.pop()
        module: Any = sys.modules.get(name)
        if name in sources or name.partition(".")[0] != package or not getattr(module, "__file__", None):
            continue
        sources[name] = module.__loader__.get_data(module.__file__)
        for home, member in _imports(sources[name], module.__package__):
            waiting.append(f"{home}.{member}" if f"{home}.{member}" in sys.modules else home)
    digest = hashlib.sha256(b"\0".join([_processor(), *(sources[name] for name in sorted(sources))])).hexdigest()[:12]
    _digests[function.__module__] = digest
    return digest


@cache
def _processor() -> bytes:
    """What the code is compiled for. Unlike nodes that share a folder could otherwise overwrite each other's files."""
    features = ""
    with suppress(RuntimeError):  # LLVM cannot tell on every platform
        features = binding.get_host_cpu_features().flatten()
    return f"{os.environ.get('NUMBA_CPU_NAME') or binding.get_host_cpu_name()} {features}".encode()


@cache
def _imports(source: bytes, package: str | None) -> list[tuple[str, str]]:
    """Each module that a source imports from, with the name that it takes or an empty one."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
            found += [(home, alias.name) for alias in node.names]
    return found
