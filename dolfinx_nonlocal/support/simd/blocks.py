"""Lanes of doubles as one 4×4 matrix, row after row."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from dolfinx_nonlocal.support.simd.compiler import inlined
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, lanes_type

assert LANES == 4 * 4


def _order(source: Callable[[int, int], int]) -> Any:
    return ir.VectorType(ir.IntType(32), LANES)([source(*divmod(n, 4)) for n in range(LANES)])


def _rearrangement(source: Callable[[int, int], int]) -> Any:
    """The function of two matrices whose entry (i, j) is their lane source(i, j), from 0 to 31."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(*values, _order(source))

    def rearrange(_: Any, a: Any, b: Any) -> Any:
        return lanes_type(lanes_type, lanes_type), lower

    return intrinsic(rearrange)


# Of a matrix with four rows of 8, which comes in two parts.
left_half = _rearrangement(lambda i, j: 8 * i + j)
right_half = _rearrangement(lambda i, j: 8 * i + 4 + j)
_transposed = _rearrangement(lambda i, j: 4 * j + i)
_first_row = _rearrangement(lambda i, j: j)
_first_column = _rearrangement(lambda i, j: 4 * i)
_rows_turned = _rearrangement(lambda i, j: 4 * ((i + 1) % 4) + j)
_columns_turned = _rearrangement(lambda i, j: 4 * i + (j + 1) % 4)
_diagonal_and_rest = _rearrangement(lambda i, j: 4 * i + j + LANES * (i != j))


@inlined
def transposed(a: Lanes) -> Lanes:
    """Aᵀ."""
    return _transposed(a, a)


@inlined
def first_row(a: Lanes) -> Lanes:
    """In every row."""
    return _first_row(a, a)


@inlined
def with_diagonal(a: Lanes, diagonal: Lanes) -> Lanes:
    """The first matrix, with the diagonal of the second."""
    return _diagonal_and_rest(diagonal, a)


@inlined
def row_sums(a: Lanes) -> Lanes:
    """In every column."""
    result = a
    for _ in range(3):
        a = _columns_turned(a, a)
        result += a
    return result


@inlined
def column_maxima(a: Lanes) -> Lanes:
    """In every row."""
    result = a
    for _ in range(3):
        a = _rows_turned(a, a)
        result = max(result, a)
    return result


@inlined
def product(a: Lanes, b: Lanes) -> Lanes:
    """The matrix product."""
    result = _first_column(a, a) * _first_row(b, b)
    for _ in range(3):
        a, b = _columns_turned(a, a), _rows_turned(b, b)
        result += _first_column(a, a) * _first_row(b, b)
    return result
