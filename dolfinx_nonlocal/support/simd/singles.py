"""A Numba type for LANES single-precision numbers, which take half the instructions of doubles.

It has only what the rules for power laws need. Unlike doubles, scalars do not broadcast, so that
no conversion hides in a hot loop.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dolfinx_nonlocal.support.simd.compiler import inlined, layout
from dolfinx_nonlocal.support.simd.lanes import DOUBLES, LANES, item_address, lanes_type

type Singles = Any  # for annotations


class _SingleVector(types.Type):
    pass


_singles_type = _SingleVector("singles")
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_LANE = ir.IntType(32)


@register_model(_SingleVector)
class _SingleVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _SingleVector) -> None:
        super().__init__(manager, vector, _FLOATS)


def _binary(emit: Callable[..., Any], *functions: Any) -> None:
    def resolve(a: Any, b: Any) -> Any:
        return _singles_type if a == b == _singles_type else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *values)

    for function in functions:
        type_callable(function)(lambda context: resolve)
        lower_builtin(function, _SingleVector, _SingleVector)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


_binary(_arithmetic("fadd"), operator.add, operator.iadd)
_binary(_arithmetic("fsub"), operator.sub)
_binary(_arithmetic("fmul"), operator.mul, operator.imul)
_binary(_arithmetic("fdiv"), operator.truediv)
_binary(_lesser, min)


def _shuffle(builder: Any, vector: Any, indices: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, len(indices))(list(indices)))


def _broadcast(builder: Any, number: Any) -> Any:
    return _shuffle(builder, builder.insert_element(_FLOATS(None), number, _LANE(0)), [0] * LANES)


@intrinsic
def narrow(_: Any, doubles: Any) -> Any:
    """Round lanes of doubles, or one number for all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if doubles == lanes_type:
            return builder.fptrunc(values[0], _FLOATS)
        return _broadcast(builder, context.cast(builder, values[0], doubles, types.float32))

    return _singles_type(doubles), lower


@intrinsic
def widen(_: Any, singles: Any) -> Any:
    """As lanes of doubles."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], DOUBLES)

    return lanes_type(singles), lower


@intrinsic
def sqrt(_: Any, singles: Any) -> Any:
    """In each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.sqrt.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _singles_type(singles), lower


@intrinsic
def least(_: Any, singles: Any) -> Any:
    """The smallest of the lanes, as a double."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0]
        while (half := x.type.count // 2) > 0:
            x = _lesser(builder, *(_shuffle(builder, x, range(k, k + half)) for k in (0, half)))
        return builder.fpext(builder.extract_element(x, _LANE(0)), ir.DoubleType())

    return types.float64(singles), lower


def _reader(repeats: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = item_address(context, builder, signature, values)
        if repeats(*signature.args):
            return _broadcast(builder, builder.load(address))
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    def read(_: Any, array: Any, index: Any) -> Any:
        return _singles_type(array, index), lower

    return intrinsic(read)


def _selects_number(array: Any, index: Any) -> bool:
    return array.ndim == (len(index) if isinstance(index, types.BaseTuple) else 1)


# `load` takes LANES consecutive numbers from array[index] on. `item` takes just array[index]:
# one number for all lanes, or a row with one for each.
load, item = _reader(lambda array, index: False), _reader(_selects_number)


@intrinsic
def store(_: Any, array: Any, index: Any, singles: Any) -> Any:
    """The inverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = item_address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.void(array, index, _singles_type), lower


@inlined
def add_to(array: np.ndarray, index: Any, singles: Singles) -> None:
    """Like `store`."""
    store(array, index, load(array, index) + singles)


@intrinsic
def totals(_: Any, array: Any, index: Any) -> Any:
    """The sums of the LANES rows from array[index] on, one in each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.bitcast(
            item_address(context, builder, signature, values), _FLOATS.as_pointer()
        )
        rows = [builder.load(builder.gep(first, [_LANE(k)]), align=4) for k in range(LANES)]
        halves = [_INTEGERS(list(range(k, 2 * LANES, 2))) for k in (0, 1)]
        while len(rows) > 1:  # two rows become one, by the sums of neighbouring lanes
            rows = [
                builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves))
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return _singles_type(array, index), lower


_MANTISSA_BITS, _ONE = 23, 127 << 23
# (2^e·m)^p = (2^e)^p·m^p. The first factor is looked up. The second is a quadratic over a cubic
# that begins with m³, which takes half the instructions of a polynomial that is as good.
POWER = layout(of_two=(np.float32, LANES), above=(np.float32, 3), below=(np.float32, 3))


def set_power(record: Any, exponent: float) -> None:
    """Fill in a POWER record. For exponents from −2.5 to −1.5, `power` is then good to 5e-7."""
    m = 1.5 + 0.5 * np.cos(np.pi * (np.arange(64) + 0.5) / 64)[:, None]
    monomials = m ** [2, 1, 0]
    equations = np.hstack([monomials / m**exponent, -monomials]) / m**3
    record["above"], record["below"] = np.linalg.lstsq(equations, np.ones(len(m)), rcond=None)[
        0
    ].reshape(2, 3)
    record["of_two"] = 2 ** (exponent * np.arange(1.0 - LANES, 1))


@intrinsic
def _mantissa(_: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask, one = (_INTEGERS([number] * LANES) for number in (2**_MANTISSA_BITS - 1, _ONE))
        digits = builder.and_(builder.bitcast(values[0], _INTEGERS), mask)
        return builder.bitcast(builder.or_(digits, one), _FLOATS)

    return _singles_type(x), lower


@intrinsic
def _by_exponent(_: Any, table: Any, x: Any) -> Any:
    """The table's lanes that the last digits of x's exponents name. AVX-512 has this built in."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shift, mask = (_INTEGERS([number] * LANES) for number in (_MANTISSA_BITS, LANES - 1))
        places = builder.and_(builder.lshr(builder.bitcast(values[1], _INTEGERS), shift), mask)
        result = _FLOATS(None)
        for lane in map(_LANE, range(LANES)):
            found = builder.extract_element(values[0], builder.extract_element(places, lane))
            result = builder.insert_element(result, found, lane)
        return result

    return _singles_type(table, x), lower


@inlined
def power(x: Singles, record: Any) -> Singles:
    """For 2^(1 − LANES) ≤ x < 2. Other x give a finite number, which is too small if x is."""
    m = _mantissa(x)
    above = (item(record.above, 0) * m + item(record.above, 1)) * m + item(record.above, 2)
    below = ((m + item(record.below, 0)) * m + item(record.below, 1)) * m + item(record.below, 2)
    return above * _by_exponent(load(record.of_two, 0), x) / below
