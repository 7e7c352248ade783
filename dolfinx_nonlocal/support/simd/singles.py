"""What only the rules for power laws need: singles, which take half the instructions of doubles."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfinx_nonlocal.support.simd import lanes
from dolfinx_nonlocal.support.simd.compiler import inlined, layout
from dolfinx_nonlocal.support.simd.lanes import FLOATS, LANES, Singles, item, load, operation

_LANE = ir.IntType(32)
_INTEGERS = ir.VectorType(_LANE, LANES)


@operation(lanes.singles_type)
def narrow(builder: Any, x: Any) -> Any:
    """Round lanes of doubles, or one number for all lanes."""
    rounded = builder.fptrunc(x, FLOATS if x.type == lanes.DOUBLES else FLOATS.element)
    return lanes.broadcast(builder, rounded)


@operation(lanes.lanes_type)
def widen(builder: Any, singles: Any) -> Any:
    """As lanes of doubles."""
    return builder.fpext(singles, lanes.DOUBLES)


@operation(types.float64)
def least(builder: Any, singles: Any) -> Any:
    """The smallest of the lanes, as a double."""
    return builder.fpext(lanes.fold(builder, singles, lanes.extreme("<")), ir.DoubleType())


@intrinsic
def totals(_: Any, array: Any, index: Any) -> Any:
    """The sums of the LANES rows from array[index] on, one in each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = lanes.item_address(context, builder, signature, values)
        first = builder.bitcast(address, FLOATS.as_pointer())
        rows = [builder.load(builder.gep(first, [_LANE(k)]), align=4) for k in range(LANES)]
        halves = [range(k, 2 * LANES, 2) for k in (0, 1)]
        while len(rows) > 1:  # two rows become one, by the sums of neighbouring lanes
            rows = [
                builder.fadd(*(lanes.shuffle(builder, a, b, half) for half in halves))
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return lanes.singles_type(array, index), lower


_MANTISSA_BITS, _ONE = 23, 127 << 23
# (2^e·m)^p = (2^e)^p·m^p. The first factor is looked up. The second is a quadratic over a cubic
# that begins with m³, which takes half the instructions of a polynomial that is as good.
POWER = layout(of_two=(np.float32, LANES), above=(np.float32, 3), below=(np.float32, 3))


def set_power(record: Any, exponent: float) -> None:
    """Fill in a POWER record. For exponents from −2.5 to −1.5, `power` is then good to 5e-7."""
    m = 1.5 + 0.5 * np.cos(np.pi * (np.arange(64) + 0.5) / 64)[:, None]
    monomials = m ** [2, 1, 0]
    equations = np.hstack([monomials / m**exponent, -monomials]) / m**3
    coefficients = np.linalg.lstsq(equations, np.ones(len(m)))[0]
    record["above"], record["below"] = coefficients.reshape(2, 3)
    record["of_two"] = 2 ** (exponent * np.arange(1.0 - LANES, 1))


@operation()
def _mantissa(builder: Any, x: Any) -> Any:
    digits = builder.and_(builder.bitcast(x, _INTEGERS), _INTEGERS(2**_MANTISSA_BITS - 1))
    return builder.bitcast(builder.or_(digits, _INTEGERS(_ONE)), FLOATS)


@operation()
def _by_exponent(builder: Any, table: Any, x: Any) -> Any:
    """The table's lanes that the last digits of x's exponents name. AVX-512 has this built in."""
    exponents = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS(_MANTISSA_BITS))
    places, result = builder.and_(exponents, _INTEGERS(LANES - 1)), FLOATS(None)
    for lane in map(_LANE, range(LANES)):
        found = builder.extract_element(table, builder.extract_element(places, lane))
        result = builder.insert_element(result, found, lane)
    return result


@inlined
def power(x: Singles, record: Any) -> Singles:
    """For 2^(1 − LANES) ≤ x < 2. Other x give a finite number, which is too small if x is."""
    m = _mantissa(x)
    above = (item(record.above, 0) * m + item(record.above, 1)) * m + item(record.above, 2)
    below = ((m + item(record.below, 0)) * m + item(record.below, 1)) * m + item(record.below, 2)
    return above * _by_exponent(load(record.of_two, 0), x) / below
