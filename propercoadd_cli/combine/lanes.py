"""Sixteen float32 values as one operand of compiled code, which LLVM puts into whatever vector registers there are.

They add and subtract, and multiply by a float32 or, as eight complex numbers, by a complex64. Offsets count floats
from the start of a flat float32 array.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FUSE = ("contract",)  # lets a product and a sum be one instruction
_QUAD = 4  # floats; every CPU shuffles quickly within so many, and some are ten times as slow across them
_QUAD_VECTOR = ir.VectorType(ir.FloatType(), _QUAD)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any = _VECTOR) -> Any:
    first = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(first, [offset]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _join(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    first, second = _join(builder, parts[: len(parts) // 2]), _join(builder, parts[len(parts) // 2 :])
    return _shuffle(builder, first, second, list(range(2 * first.type.count)))


def _mix(builder: Any, first: Any, second: Any, picks: tuple[int, ...]) -> Any:
    """The same shuffle within each quad. Picks from _QUAD on are of `second`."""
    lanes = [start + pick % _QUAD + pick // _QUAD * WIDTH for start in range(0, WIDTH, _QUAD) for pick in picks]
    return _shuffle(builder, first, second, lanes)


def _load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _LANES(array, types.intp), generate


def _store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, _LANES), generate


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _turned(builder: Any, lanes: Any, factor: Any) -> Any:
    """The signs go with the factor, which stays the same throughout a loop."""
    signed = builder.fmul(_spread(builder, factor), _VECTOR([-1.0, 1.0] * (WIDTH // 2)))
    swapped = _shuffle(builder, lanes, lanes, [lane ^ 1 for lane in range(WIDTH)])
    return builder.fmul(swapped, signed, flags=_FUSE)


def _times_i(_: Any, lanes: Any, factor: Any) -> Any:
    """The lanes times i, and times a float32."""
    return _LANES(_LANES, types.float32), lambda context, builder, signature, values: _turned(builder, *values)


def _choice(operation: str) -> Any:
    """For lanes without NaN. LLVM would turn a comparison into a masked store, which some CPUs are very slow at."""

    def choose(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{operation}.v{WIDTH}f32")
            return builder.call(function, values, fastmath=("nnan", "nsz"))

        return _LANES(_LANES, _LANES), generate

    return intrinsic(choose)


def _transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, target_start: Any, target_stride: Any) -> Any:
    """Copy a square of WIDTH x WIDTH floats, with rows and columns exchanged."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(kind: Any, place: Any, y: int, x: int, vector: Any) -> Any:
            array, first, step = place
            offset = builder.add(builder.add(first, step.type(x)), builder.mul(step, step.type(y)))
            return _address(context, builder, kind, array, offset, vector)

        for x in range(0, WIDTH, _QUAD):
            quads = [builder.load(row(source, values[:3], y, x, _QUAD_VECTOR), align=4) for y in range(WIDTH)]
            a, b, c, d = (_join(builder, quads[y::_QUAD]) for y in range(_QUAD))
            for y, riffle in ((x, (0, 4, 1, 5)), (x + 2, (2, 6, 3, 7))):
                upper, lower = _mix(builder, a, b, riffle), _mix(builder, c, d, riffle)
                for step, picks in enumerate([(0, 1, 4, 5), (2, 3, 6, 7)]):
                    place = row(target, values[3:], y + step, 0, _VECTOR)
                    builder.store(_mix(builder, upper, lower, picks), place, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _arithmetic(instruction: str, operand: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = values
        if operand == types.complex64:
            real, imaginary = (builder.extract_value(second, part) for part in range(2))
            straight = builder.fmul(first, _spread(builder, real), flags=_FUSE)
            return builder.fadd(straight, _turned(builder, first, imaginary), flags=_FUSE)
        second = second if operand == _LANES else _spread(builder, second)
        return getattr(builder, f"f{instruction}")(first, second, flags=_FUSE)

    operation = getattr(operator, instruction)
    type_callable(operation)(lambda _: lambda left, right: _LANES if (left, right) == (_LANES, operand) else None)
    lower_builtin(operation, _Lanes, type(operand))(generate)


_arithmetic("add", _LANES)
_arithmetic("sub", _LANES)
_arithmetic("mul", types.float32)
_arithmetic("mul", types.complex64)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
larger: Any = _choice("maxnum")
smaller: Any = _choice("minnum")
times_i: Any = intrinsic(_times_i)
transpose: Any = intrinsic(_transpose)
