"""Eight numbers at a time, for kernels.

The rows of a triangle are too short for the compiler's own vectoriser, and that one may only sum
in parallel under `fastmath`, which would let the same events give different bits. Here the
order of every operation is written out. Offsets count numbers from an array's start, unchecked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .arrays import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("volagg.Lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = LanesType()


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, value, _LANE(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_LANE, LANES)(None))


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(count.type, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", lanes, _repeat(builder, count))


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _LANES(types.float64), lambda _, builder, __, given: _repeat(builder, given[0])


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The eight numbers from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Write eight numbers from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)

    return types.none(array, types.int64, _LANES), generate


@intrinsic
def load_first(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """At most `count` numbers from `offset` on, and zeros in the other lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments)
        given = [pointer, _LANE(8), _mask(builder, arguments[2]), _VECTOR(None)]
        return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", _VECTOR, given)

    return _LANES(array, types.int64, types.int64), generate


@intrinsic
def store_first(typing: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Write at most `count` numbers from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments)
        given = [arguments[3], pointer, _LANE(8), _mask(builder, arguments[2])]
        _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), given)

    return types.none(array, types.int64, types.int64, _LANES), generate


@intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    """left × right, lane by lane."""
    return _LANES(_LANES, _LANES), lambda _, builder, __, given: builder.fmul(*given)


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left × right + addend, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, list(arguments))

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, taken in pairs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], _LANE(i)) for i in range(LANES)]
        while (half := len(parts) // 2) > 0:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(_LANES), generate


@intrinsic
def add_tile(typing: Any, out: Any, at: Any, sign: Any, left: Any, i: Any, right: Any, j: Any,
             depth: Any) -> Any:  # fmt: skip
    """Add `sign` × L'R to the 8 × 8 tile of `out` at offset `at`, holding the sums in registers.

    L and R are `depth` × 8, at the offsets `i` and `j`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, left, right = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 3, 5)
        )
        _, at, sign, _, i, _, j, depth = arguments

        def place(array: Any, offset: Any, row: Any) -> Any:
            width = builder.extract_value(array.shape, 1)
            return builder.gep(array.data, [builder.add(offset, builder.mul(row, width))])

        def add(left: Any, right: Any, pointer: Any) -> None:
            pointer = builder.bitcast(pointer, _VECTOR.as_pointer())
            given = [_repeat(builder, left), right, builder.load(pointer, align=8)]
            result = _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, given)
            builder.store(result, pointer, align=8)

        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(LANES)]
        with cgutils.for_range(builder, depth) as loop:
            row = builder.bitcast(place(right, j, loop.index), _VECTOR.as_pointer())
            lanes, factors = builder.load(row, align=8), place(left, i, loop.index)
            for k in range(LANES):
                add(builder.load(builder.gep(factors, [_LANE(k)])), lanes, sums[k])
        for k in range(LANES):
            add(sign, builder.load(sums[k]), place(out, at, depth.type(k)))

    offset = types.int64
    return types.none(out, offset, types.float64, left, offset, right, offset, offset), generate
