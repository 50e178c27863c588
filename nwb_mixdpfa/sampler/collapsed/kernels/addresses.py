"""Routines that kernels call through a table of addresses, so that each is compiled and cached apart from its callers.

Loops over d × d matrices run several times faster when d is a constant. Compiling every caller for every d would take
minutes, so only the inner loops are specialised, each d when it is first needed. Large subroutines are in the table
too: Numba would optimise them anew inside every caller, and this way another process can compile them meanwhile.
"""

import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...jit import callback
from .lanes import MAX_DIMENSION

_SYMBOL = "nwb_mixdpfa_routines"
_SLOTS = 16
# A row for each dimension, and row 0 for routines that take any. It is found by name: cached code holds no address.
_addresses = np.zeros((MAX_DIMENSION + 1, _SLOTS), np.uintp)
binding.add_symbol(_SYMBOL, _addresses.ctypes.data)
_general: dict[int, tuple[Any, Any]] = {}
_specialised: dict[int, tuple[Any, Any]] = {}
_loaded: dict[tuple[int, int], Any] = {}
_ready: set[int] = set()
_lock = threading.Lock()


def by_address(slot: int, signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a subroutine on its own. Kernels may call it once ``prepare`` has been called.

    Args:
        slot: the function's column in the table. Cached callers remember it.
        signature: its Numba signature.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        _general[slot] = function, signature
        _ready.clear()

        def lower(context: Any, builder: Any, called: Any, args: Any) -> Any:
            return _call(context, builder, context.get_constant(types.uintp, slot), signature, called.args[0], args[0])

        def infer(typing, *args):  # type: ignore[no-untyped-def]
            return signature.return_type(types.StarArgTuple.from_types(args)), lower

        return intrinsic(infer)

    return decorate


def by_dimension(slot: int, signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Like ``by_address``, but specialise ``function(shape, ...)``, in which ``len(shape)`` is the dimension.

    Callers pass any array of that length as ``shape``, which the signature leaves out.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        _specialised[slot] = function, signature
        _ready.clear()

        def lower(context: Any, builder: Any, called: Any, args: Any) -> Any:
            d = context.make_array(called.args[0])(context, builder, args[0]).nitems
            entry = builder.add(builder.mul(d, d.type(_SLOTS)), d.type(slot))
            return _call(context, builder, entry, signature, called.args[1], args[1])

        def infer(typing, shape, *args):  # type: ignore[no-untyped-def]
            return signature.return_type(shape, types.StarArgTuple.from_types(args)), lower

        return intrinsic(infer)

    return decorate


def _call(context: Any, builder: Any, entry: Any, signature: Any, given: Any, packed: Any) -> Any:
    """Emit a call in Numba's own convention, which passes errors on."""
    word = context.get_value_type(types.uintp)
    table = builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(builder.module, word, _SYMBOL)
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    routine = builder.inttoptr(builder.load(builder.gep(table, [entry])), kind.as_pointer())
    values = [
        context.cast(builder, builder.extract_value(packed, index), have, wanted)
        for index, (have, wanted) in enumerate(zip(given, signature.args, strict=True))
    ]
    status, result = context.call_conv.call_function(builder, routine, signature.return_type, signature.args, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def entries(dimension: int) -> list[tuple[int, int]]:
    """The row and slot of every routine that dimensions up to this one need."""
    return [(0, slot) for slot in _general] + [(d, slot) for d in range(1, dimension + 1) for slot in _specialised]


def load(d: int, slot: int) -> None:
    """Compile one routine, or load it from the cache."""
    with _lock:
        if (d, slot) in _loaded:
            return
        function, signature = _specialised[slot] if d else _general[slot]
        # Specialisations of one name would share an index in Numba's cache, which processes race to write.
        twin = FunctionType(function.__code__, function.__globals__)
        twin.__name__ = twin.__qualname__ = f"{function.__name__}_{d}"
        shape = [types.UniTuple(types.Tuple(()), d)] if d else []  # it has a length and is passed as nothing
        _loaded[d, slot], _addresses[d, slot] = callback(twin, signature.return_type(*shape, *signature.args))


def prepare(dimension: int) -> None:
    """Load the routines for every dimension up to this one."""
    if dimension not in _ready:
        for entry in entries(dimension):
            load(*entry)
        _ready.add(dimension)
