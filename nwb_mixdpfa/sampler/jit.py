"""The one place where Numba's flags are set."""

from collections.abc import Callable
from typing import Any

import numba

# Reassociation lets sums vectorise. NaN and infinity keep their meaning, so a diverged fit can be detected.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. The GIL is released, so chains run in parallel on threads."""
    return numba.njit(cache=True, **_FLAGS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it."""
    return numba.njit(forceinline=True, **_FLAGS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Without an entry from Python it compiles in far less time."""
    flags: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_FLAGS}
    return numba.njit(**flags)(function)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, or load from the cache, a function that kernels call by its address."""
    return numba.cfunc(signature, cache=True, fastmath=_FAST_MATH, error_model="numpy")(function)
