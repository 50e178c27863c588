"""Inner loops compiled once for each number of trajectories, when that number is first needed.

Loops over d × d matrices run several times faster when d is a constant. Compiling every caller for every d would take
minutes, so only the inner loops are specialised, and callers reach them through a table of addresses.
"""

import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from ...jit import callback
from .lanes import MAX_DIMENSION

_SYMBOL = "nwb_mixdpfa_routines"
# The table is found by name, as cached code cannot hold an address.
_addresses = np.zeros((MAX_DIMENSION + 1, 16), np.uintp)
binding.add_symbol(_SYMBOL, _addresses.ctypes.data)
_routines: dict[int, tuple[Any, Any]] = {}
_compiled: dict[tuple[int, int], Any] = {}
_lock = threading.Lock()


def by_dimension(slot: int, signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Specialise ``function(shape, ...)``, in which ``len(shape)`` is the dimension.

    Callers pass any array of that length as ``shape``, after ``prepare`` has been called for it.

    Args:
        slot: the function's column in the table. Cached callers remember it.
        signature: the Numba signature without ``shape``.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        _routines[slot] = function, signature

        def lower(context: Any, builder: Any, called: Any, args: Any) -> Any:
            word = context.get_value_type(types.uintp)
            table = builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(builder.module, word, _SYMBOL)
            d = context.make_array(called.args[0])(context, builder, args[0]).nitems
            address = builder.load(
                builder.gep(table, [builder.add(builder.mul(d, word(_addresses.shape[1])), word(slot))])
            )
            values = [
                context.cast(builder, builder.extract_value(args[1], index), given, wanted)
                for index, (given, wanted) in enumerate(zip(called.args[1], signature.args, strict=True))
            ]
            kind = ir.FunctionType(context.get_value_type(signature.return_type), [value.type for value in values])
            return builder.call(builder.inttoptr(address, kind.as_pointer()), values)

        def infer(typing, shape, *args):  # type: ignore[no-untyped-def]
            return signature.return_type(shape, types.StarArgTuple.from_types(args)), lower

        return intrinsic(infer)

    return decorate


def prepare(dimension: int) -> None:
    """Compile, or load from the cache, the inner loops for every dimension up to this one."""
    if all((dimension, slot) in _compiled for slot in _routines):
        return
    with _lock:
        for d in range(1, dimension + 1):
            for slot, (function, signature) in _routines.items():
                if (d, slot) in _compiled:
                    continue
                # Specialisations of one name would share an index in Numba's cache, which processes race to write.
                twin = FunctionType(function.__code__, function.__globals__)
                twin.__name__ = twin.__qualname__ = f"{function.__name__}_{d}"
                shape = types.UniTuple(types.Tuple(()), d)  # it has a length and takes up no register
                routine = callback(twin, signature.return_type(shape, *signature.args))
                _addresses[d, slot] = routine.address
                _compiled[d, slot] = routine
