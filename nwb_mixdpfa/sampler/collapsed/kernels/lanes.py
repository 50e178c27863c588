"""Eight single-precision numbers as one value inside Numba kernels.

The smoother is a recurrence over small matrices, which no compiler vectorises unaided. With this type the kernels
spell the vectors out, and LLVM maps them onto whatever the processor has. Everything here works only in compiled code.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ...jit import inline

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument of each call

WIDTH = 8
MAX_DIMENSION = 21  # a baseline and twenty factors

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):
    """Eight float32."""


class _WideLanes(types.Type):
    """Eight float64, for long sums."""


class _Rows(types.Type):
    """A pointer to consecutive vectors: ``rows[i]`` reads or writes one, and ``rows + n`` skips n."""


_LANES, _WIDE, _ROWS = _Lanes("lanes"), _WideLanes("wide_lanes"), _Rows("lane_rows")
_OPERANDS = (_Lanes, types.Number)


def _represent(kind: type, native: ir.Type) -> None:
    @register_model(kind)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, front: Any) -> None:
            super().__init__(manager, front, native)


_represent(_Lanes, _FLOATS)
_represent(_WideLanes, _DOUBLES)
_represent(_Rows, _FLOATS.as_pointer())


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors, a scalar being repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, args, strict=True):
        if kind != _LANES:
            scalar = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_FLOATS(ir.Undefined), scalar, cgutils.int32_t(0))
            value = builder.shuffle_vector(first, first, _INTEGERS(None))
        vectors.append(value)
    return vectors


def _call(builder: Any, name: str, value: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.{name}.v8f32")
    return builder.call(function, [value])


def _define_arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        def typer(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the call's
            if _LANES in (left, right) and isinstance(left, _OPERANDS) and isinstance(right, _OPERANDS):
                return _LANES
            if left == _ROWS and isinstance(right, types.Integer) and instruction == "fadd":
                return _ROWS
            return None

        return typer

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Naming a flag keeps the others off: `exp` and `log1p` rely on the order of their sums.
        return getattr(builder, instruction)(*_vectors(context, builder, signature, args), flags=("contract",))

    for operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(symbol, *operands)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)


@type_callable(operator.getitem)
def _infer_read(context: Any) -> Any:
    return lambda rows, index: _LANES if rows == _ROWS and isinstance(index, types.Integer) else None


@type_callable(operator.setitem)
def _infer_write(context: Any) -> Any:
    return lambda rows, index, value: types.none if rows == _ROWS and value == _LANES else None


@lower_builtin(operator.add, _Rows, types.Integer)
def _skip(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)], inbounds=True)


@lower_builtin(operator.getitem, _Rows, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_skip(context, builder, signature, args), align=4)


@lower_builtin(operator.setitem, _Rows, types.Integer, _Lanes)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _skip(context, builder, signature, args), align=4)
    return context.get_dummy_value()


@intrinsic
def rows(typing: Any, array: Any) -> Any:
    """A contiguous float32 array as vectors. Use it on arguments only: the pointer does not keep the array alive."""
    if not (isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"):
        return None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(context.make_array(array)(context, builder, args[0]).data, _FLOATS.as_pointer())

    return _ROWS(array), lower


@intrinsic
def scratch(typing: Any, shape: Any) -> Any:
    """Stack space for a square matrix of side ``len(shape) + 1``, which LLVM keeps in registers where it fits."""
    side = 1 + (len(shape) if isinstance(shape, types.BaseTuple) else MAX_DIMENSION)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once(builder, ir.ArrayType(_FLOATS, side * side)), _FLOATS.as_pointer())

    return _ROWS(shape), lower


def _elementwise(emit: Callable[..., Any]) -> Any:
    """Turn a function that emits LLVM for vectors into an intrinsic, which also accepts scalars."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, args))

    definitions = {
        2: lambda typing, x: (_LANES(x), lower),
        3: lambda typing, x, y: (_LANES(x, y), lower),
        5: lambda typing, x, y, a, b: (_LANES(x, y, a, b), lower),
    }
    return intrinsic(definitions[emit.__code__.co_argcount])


def _shuffle(builder: Any, x: Any, y: Any, order: Any) -> Any:
    return builder.shuffle_vector(x, y, _INTEGERS(list(order)))


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([23] * WIDTH))
    return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _FLOATS)


def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTEGERS), _INTEGERS([127] * WIDTH))
    return builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), _FLOATS)


splat = _elementwise(lambda builder, x: x)
sqrt = _elementwise(lambda builder, x: _call(builder, "sqrt", x))
absolute = _elementwise(lambda builder, x: _call(builder, "fabs", x))
minimum = _elementwise(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))
maximum = _elementwise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
if_less = _elementwise(lambda builder, x, y, a, b: builder.select(builder.fcmp_ordered("<", x, y), a, b))
# Each lane takes its neighbour's value, and the lane left empty takes the second argument's.
from_previous_lane = _elementwise(lambda builder, x, fill: _shuffle(builder, x, fill, [WIDTH, *range(WIDTH - 1)]))
from_next_lane = _elementwise(lambda builder, x, fill: _shuffle(builder, x, fill, range(1, WIDTH + 1)))
_round = _elementwise(lambda builder, x: _call(builder, "rint", x))
_floor_log2 = _elementwise(_exponent)
_exp2 = _elementwise(_power_of_two)


@intrinsic
def any_above(typing: Any, x: Any, limit: Any) -> Any:
    """Whether any lane exceeds the limit."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", *_vectors(context, builder, signature, args))
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(x, limit), lower


@intrinsic
def wide_zero(typing: Any) -> Any:
    """The start of a double-precision sum."""
    return _WIDE(), lambda context, builder, signature, args: _DOUBLES(None)


@intrinsic
def wide_add(typing: Any, running: Any, x: Any) -> Any:
    """Add a vector to a double-precision sum."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fpext(args[1], _DOUBLES))

    return _WIDE(_WIDE, _LANES), lower


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, as a float64."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (4, 2, 1):
            other = _shuffle(builder, value, value, [lane ^ half for lane in range(WIDTH)])
            value = builder.fadd(value, other, flags=("contract",))
        first = builder.extract_element(value, cgutils.int32_t(0))
        return first if x == _WIDE else builder.fpext(first, ir.DoubleType())

    return types.float64(x), lower


_LOG_2 = math.log(2.0)


@inline
def exp(x: Any) -> Any:
    """eˣ for |x| below 80."""
    power = _round(x * (1.0 / _LOG_2))
    r = x - power * _LOG_2
    r2 = r * r
    series = (1.0 + r) + r2 * ((1 / 2 + r * (1 / 6)) + r2 * ((1 / 24 + r * (1 / 120)) + r2 * (1 / 720)))
    return series * _exp2(power)


@inline
def log1p(x: Any) -> Any:
    """log(1 + x) for x above −1, keeping its relative accuracy for small x."""
    power = _floor_log2((1.0 + x) * math.sqrt(2.0))
    scale = _exp2(0.0 - power)
    reduced = x * scale + (scale - 1.0)
    z = reduced / (2.0 + reduced)
    z2 = z * z
    return power * _LOG_2 + z * (2.0 + z2 * (2 / 3 + z2 * (2 / 5 + z2 * (2 / 7))))
