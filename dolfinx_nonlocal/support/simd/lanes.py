"""A Numba type for LANES doubles at once.

Its operations are LLVM vector instructions, so loops written with it use AVX-512, AVX2 or NEON
whatever the auto-vectoriser thinks of them. Scalars broadcast. Comparisons give a mask.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dolfinx_nonlocal.support.simd.lean.indexing import item_pointer

LANES = 16

# For annotations. The code below sees Numba's untyped objects.
type Lanes = Any
type Mask = Any


class _Vector(types.Type):
    pass


lanes_type, mask_type = _Vector("lanes"), _Vector("mask")
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, DOUBLES if vector == lanes_type else _BITS)


def _shuffle(builder: Any, vector: Any, indices: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(vector, vector, order)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    def broadcast(value: Any, kind: Any) -> Any:
        scalar = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * LANES)

    pairs = zip(values, signature.args, strict=True)
    return [value if isinstance(kind, _Vector) else broadcast(value, kind) for value, kind in pairs]


def _binary(
    functions: tuple[Any, ...], operand: Any, result: Any, emit: Callable[..., Any]
) -> None:
    def resolve(a: Any, b: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (a, b))
        return result if fits and operand in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    for function in functions:
        type_callable(function)(lambda context: resolve)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fused multiply-adds are allowed; reordering is not, and `elementary` relies on that.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_binary((operator.add, operator.iadd), lanes_type, lanes_type, _arithmetic("fadd"))
_binary((operator.sub, operator.isub), lanes_type, lanes_type, _arithmetic("fsub"))
_binary((operator.mul, operator.imul), lanes_type, lanes_type, _arithmetic("fmul"))
_binary((operator.truediv,), lanes_type, lanes_type, _arithmetic("fdiv"))
_binary((operator.lt,), lanes_type, mask_type, _comparison("<"))
_binary((operator.le,), lanes_type, mask_type, _comparison("<="))
_binary((operator.gt,), lanes_type, mask_type, _comparison(">"))
_binary((operator.ge,), lanes_type, mask_type, _comparison(">="))
_binary((max,), lanes_type, lanes_type, _extreme(">"))
_binary((min,), lanes_type, lanes_type, _extreme("<"))
_binary((operator.and_, operator.iand), mask_type, mask_type, ir.IRBuilder.and_)
_binary((operator.or_, operator.ior), mask_type, mask_type, ir.IRBuilder.or_)


def _operation(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    return signature, lower


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _operation(lanes_type(value), lambda builder, lanes: lanes)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, 2 and so on."""
    return _operation(lanes_type(), lambda builder: DOUBLES([float(i) for i in range(LANES)]))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Like NumPy's."""
    return _operation(lanes_type(mask, chosen, otherwise), ir.IRBuilder.select)


@intrinsic
def without(_: Any, mask: Any, removed: Any) -> Any:
    """The lanes of one mask that are not in another."""
    return _operation(mask_type(mask, removed), lambda b, kept, gone: b.and_(kept, b.not_(gone)))


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A mask as an integer, with lane 0 as the lowest bit."""

    def emit(builder: Any, flags: Any) -> Any:
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))

    return _operation(types.int64(mask), emit)


@intrinsic
def from_bits(_: Any, number: Any) -> Any:
    """The inverse of `bits`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), _BITS)

    return mask_type(types.int64), lower


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    """In each lane."""

    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(DOUBLES, [DOUBLES])
        name = f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])

    return _operation(lanes_type(lanes), emit)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            low, high = list(range(half)), list(range(half, 2 * half))
            x = builder.fadd(_shuffle(builder, x, low), _shuffle(builder, x, high))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _operation(types.float64(lanes), emit)


def item_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Where array[index] is, with zeros for the axes that the index leaves out."""
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        given = [(values[1], index_kind)]
    index = [context.cast(builder, value, integer, types.intp) for value, integer in given]
    return item_pointer(context, builder, kind, values[0], index)


def _lanes_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(item_address(context, builder, signature, values), DOUBLES.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """LANES consecutive doubles from array[index] on. The array must have room for them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_lanes_address(context, builder, signature, values), align=8)

    return lanes_type(array, index), lower


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the LANES doubles from array[index] on, which need not exist, ahead of their use."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.bitcast(
            item_address(context, builder, signature, values), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [start.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading_data_into_l2 = [cgutils.int32_t(flag) for flag in (0, 2, 1)]
        for line in range(0, 8 * LANES, 64):
            address = builder.gep(start, [cgutils.int32_t(line)])
            builder.call(function, [address, *reading_data_into_l2])

    return types.void(array, index), lower


def _writer(adds: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, lanes = _lanes_address(context, builder, signature, values), values[2]
        if adds:
            lanes = _arithmetic("fadd")(builder, builder.load(address, align=8), lanes)
        builder.store(lanes, address, align=8)

    def write(_: Any, array: Any, index: Any, lanes: Any) -> Any:
        return types.void(array, index, lanes_type), lower

    return intrinsic(write)


store, add_to = _writer(adds=False), _writer(adds=True)
