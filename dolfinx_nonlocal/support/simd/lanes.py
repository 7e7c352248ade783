"""Numba types for LANES numbers at once: doubles, or singles where an array holds those.

Their operations are LLVM vector instructions, so loops written with them use AVX-512, AVX2 or NEON
whatever the auto-vectoriser thinks of them. Comparisons give a mask. Scalars broadcast to doubles,
but not to singles, so that no conversion hides in a hot loop.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dolfinx_nonlocal.support.simd.lean.indexing import item_pointer

LANES = 16

# For annotations. The code below sees Numba's untyped objects.
type Lanes = Any
type Singles = Any
type Mask = Any


class _LaneType(types.Type):
    pass


lanes_type, singles_type, mask_type = _LaneType("lanes"), _LaneType("singles"), _LaneType("mask")
DOUBLES, FLOATS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.FloatType(), LANES)
_IN_LLVM = {
    lanes_type: DOUBLES,
    singles_type: FLOATS,
    mask_type: ir.VectorType(ir.IntType(1), LANES),
}


@register_model(_LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _LaneType) -> None:
        super().__init__(manager, vector, _IN_LLVM[vector])


def shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """LLVM code for these lanes of two vectors, which are numbered through both."""
    order = ir.VectorType(cgutils.int32_t, len(lanes))(list(lanes))
    return builder.shuffle_vector(first, second, order)


def broadcast(builder: Any, value: Any) -> Any:
    """LLVM code for a scalar in every lane. A vector stays as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    undefined = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(undefined, value, cgutils.int32_t(0))
    return shuffle(builder, first, first, [0] * LANES)


def fold(builder: Any, x: Any, combine: Callable[..., Any]) -> Any:
    """LLVM code that combines the halves of a vector until one number is left."""
    while (half := x.type.count // 2) > 0:
        x = combine(builder, *(shuffle(builder, x, x, range(k, k + half)) for k in (0, half)))
    return builder.extract_element(x, cgutils.int32_t(0))


def _binary(functions: tuple[Any, ...], emit: Callable[..., Any], results: dict[Any, Any]) -> None:
    """Teach Numba an operator. `results` has its type for each type of operands that it takes."""

    def resolve(a: Any, b: Any) -> Any:
        first, second = (lanes_type if isinstance(kind, types.Number) else kind for kind in (a, b))
        return results.get(first) if first == second and first in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value if kind in results else context.cast(builder, value, kind, types.float64)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *(broadcast(builder, value) for value in operands))

    for function in functions:
        type_callable(function)(lambda context: resolve)
        for kinds in ((_LaneType, _LaneType), (_LaneType, types.Number), (types.Number, _LaneType)):
            lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fused multiply-adds are allowed; reordering is not, and `elementary` relies on that.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def extreme(symbol: str) -> Callable[..., Any]:
    """Writes LLVM code for the lesser of two values, given "<", or for the greater, given ">"."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_NUMBERS = {lanes_type: lanes_type, singles_type: singles_type}
_binary((operator.add, operator.iadd), _arithmetic("fadd"), _NUMBERS)
_binary((operator.sub, operator.isub), _arithmetic("fsub"), _NUMBERS)
_binary((operator.mul, operator.imul), _arithmetic("fmul"), _NUMBERS)
_binary((operator.truediv,), _arithmetic("fdiv"), _NUMBERS)
_binary((max,), extreme(">"), _NUMBERS)
_binary((min,), extreme("<"), _NUMBERS)
_binary((operator.lt,), _comparison("<"), {lanes_type: mask_type})
_binary((operator.le,), _comparison("<="), {lanes_type: mask_type})
_binary((operator.gt,), _comparison(">"), {lanes_type: mask_type})
_binary((operator.ge,), _comparison(">="), {lanes_type: mask_type})
_binary((operator.and_, operator.iand), ir.IRBuilder.and_, {mask_type: mask_type})
_binary((operator.or_, operator.ior), ir.IRBuilder.or_, {mask_type: mask_type})


def operation(result: Any = None, *operands: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function that writes LLVM code into one for kernels, which leave out `builder`.

    The `result` has the first operand's type by default. Operands are cast to any types given.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        @functools.wraps(emit)
        def typed(_: Any, *kinds: Any) -> Any:
            signature = (result or kinds[0])(*(operands or kinds))
            return signature, lambda context, builder, _, values: emit(builder, *values)

        return intrinsic(typed)

    return decorate


@operation(lanes_type, types.float64)
def spread(builder: Any, value: Any) -> Any:
    """The same number in every lane."""
    return broadcast(builder, value)


@operation(lanes_type)
def lane_numbers(builder: Any) -> Any:
    """0, 1, 2 and so on."""
    return DOUBLES([float(i) for i in range(LANES)])


@operation(lanes_type)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Like NumPy's, for doubles."""
    return builder.select(mask, broadcast(builder, chosen), broadcast(builder, otherwise))


@operation()
def without(builder: Any, mask: Any, removed: Any) -> Any:
    """The lanes of one mask that are not in another."""
    return builder.and_(mask, builder.not_(removed))


@operation(types.int64)
def bits(builder: Any, mask: Any) -> Any:
    """A mask as an integer, with lane 0 as the lowest bit."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@operation(mask_type, types.int64)
def from_bits(builder: Any, number: Any) -> Any:
    """The inverse of `bits`."""
    return builder.bitcast(builder.trunc(number, ir.IntType(LANES)), _IN_LLVM[mask_type])


@operation(types.int64)
def count_lanes(builder: Any, mask: Any) -> Any:
    """How many are set."""
    return builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(LANES))), ir.IntType(64))


@operation()
def sqrt(builder: Any, x: Any) -> Any:
    """In each lane."""
    kind = ir.FunctionType(x.type, [x.type])
    name = f"llvm.sqrt.v{LANES}{x.type.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


@operation(types.float64)
def total(builder: Any, lanes: Any) -> Any:
    """The sum of the lanes."""
    return fold(builder, lanes, ir.IRBuilder.fadd)


def item_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Where array[index] is, with zeros for the axes that the index leaves out."""
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        given = [(values[1], index_kind)]
    index = [context.cast(builder, value, integer, types.intp) for value, integer in given]
    return item_pointer(context, builder, kind, values[0], index)


def _vector_of(array: Any) -> _LaneType:
    return singles_type if array.dtype == types.float32 else lanes_type


def _lanes_address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, int]:
    """That address as one of a vector, and the alignment that it is sure to have."""
    array, address = signature.args[0], item_address(context, builder, signature, values)
    pointer = _IN_LLVM[_vector_of(array)].as_pointer()
    return builder.bitcast(address, pointer), array.dtype.bitwidth // 8


def _reader(repeats_number: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, index = signature.args
        axes = len(index) if isinstance(index, types.BaseTuple) else 1
        if repeats_number and axes == array.ndim:
            address = item_address(context, builder, signature, values)
            return broadcast(builder, builder.load(address))
        address, alignment = _lanes_address(context, builder, signature, values)
        return builder.load(address, align=alignment)

    return intrinsic(lambda _, array, index: (_vector_of(array)(array, index), lower))


def _writer(adds: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (address, alignment), lanes = _lanes_address(context, builder, signature, values), values[2]
        if adds:
            lanes = _arithmetic("fadd")(builder, builder.load(address, align=alignment), lanes)
        builder.store(lanes, address, align=alignment)

    return intrinsic(lambda _, array, i, lanes: (types.void(array, i, _vector_of(array)), lower))


# `load` takes LANES consecutive numbers from array[index] on; the array must have room for them.
# `item` takes just array[index]: one number for all lanes, or a row with one for each.
load, item = _reader(repeats_number=False), _reader(repeats_number=True)
store, add_to = _writer(adds=False), _writer(adds=True)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the LANES doubles from array[index] on, which need not exist, ahead of their use."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = item_address(context, builder, signature, values)
        start = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading_data_into_l2 = [cgutils.int32_t(flag) for flag in (0, 2, 1)]
        for line in range(0, 8 * LANES, 64):
            address = builder.gep(start, [cgutils.int32_t(line)])
            builder.call(function, [address, *reading_data_into_l2])

    return types.void(array, index), lower
