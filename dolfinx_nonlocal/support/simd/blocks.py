"""Lanes of doubles as one 4×4 matrix, row after row."""

from collections.abc import Callable
from typing import Any

from dolfinx_nonlocal.support.simd.compiler import inlined
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, operation, shuffle

assert LANES == 4 * 4


def _lanes(source: Callable[[int, int], int]) -> list[int]:
    return [source(i, j) for i in range(4) for j in range(4)]


def _rearrangement(source: Callable[[int, int], int]) -> Any:
    """The function of a matrix whose entry (i, j) is its lane source(i, j)."""
    return operation()(lambda builder, a: shuffle(builder, a, a, _lanes(source)))


def _mixture(source: Callable[[int, int], int]) -> Any:
    """The same for two matrices, with lanes from 0 to 31."""
    return operation()(lambda builder, a, b: shuffle(builder, a, b, _lanes(source)))


transposed = _rearrangement(lambda i, j: 4 * j + i)
first_row = _rearrangement(lambda i, j: j)  # in every row
_first_column = _rearrangement(lambda i, j: 4 * i)
_rows_turned = _rearrangement(lambda i, j: 4 * ((i + 1) % 4) + j)
_columns_turned = _rearrangement(lambda i, j: 4 * i + (j + 1) % 4)
# The first matrix, with the diagonal of the second.
with_diagonal = _mixture(lambda i, j: 4 * i + j + LANES * (i == j))
# Of a matrix with four rows of 8, which comes in two parts.
left_half = _mixture(lambda i, j: 8 * i + j)
right_half = _mixture(lambda i, j: 8 * i + 4 + j)


@inlined
def row_sums(a: Lanes) -> Lanes:
    """In every column."""
    result = a
    for _ in range(3):
        a = _columns_turned(a)
        result += a
    return result


@inlined
def column_maxima(a: Lanes) -> Lanes:
    """In every row."""
    result = a
    for _ in range(3):
        a = _rows_turned(a)
        result = max(result, a)
    return result


@inlined
def product(a: Lanes, b: Lanes) -> Lanes:
    """The matrix product."""
    result = _first_column(a) * first_row(b)
    for _ in range(3):
        a, b = _columns_turned(a), _rows_turned(b)
        result += _first_column(a) * first_row(b)
    return result
