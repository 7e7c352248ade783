"""Loops over the storage of a symmetric matrix A, or of a half matrix H with A = H + Hᵀ."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import inlined, kernel
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, add_to, load, prefetch, spread, total

_TILE = 32


class DenseRows(NamedTuple):
    """Some rows of a dense matrix. Column j of the i-th is entries[offsets[j] + i·strides[j]]."""

    first_row: int
    row_count: int
    offsets: np.ndarray
    strides: np.ndarray
    entries: np.ndarray


@kernel
def add_rows(
    rows: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, dense: DenseRows
) -> None:
    """Add those sparse rows that are among the dense ones."""
    first_row, row_count, offsets, strides, entries = dense
    for n in range(len(rows)):
        if 0 <= rows[n] - first_row < row_count:
            row = np.uint64(rows[n] - first_row)
            for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
                column = np.uint32(columns[k])
                entries[offsets[column] + row * strides[column]] += values[k]


@kernel
def symmetrise(square: np.ndarray, first_tile: int, step: int) -> None:
    """Add the transpose in place, for every `step`-th row of tiles."""
    size = len(square)
    for top in range(_TILE * first_tile, size, _TILE * step):
        for left in range(0, top + 1, _TILE):
            for i in range(np.uint64(top), np.uint64(min(top + _TILE, size))):
                right = np.minimum(left + _TILE, np.int64(i) + 1)
                for j in range(np.uint64(left), np.uint64(right)):
                    square[i, j] = square[j, i] = square[i, j] + square[j, i]


@kernel
def add_transpose(source: np.ndarray, target: np.ndarray) -> None:
    """In tiles, so that both sides stay in cache."""
    height, width = target.shape
    for top in range(0, height, _TILE):
        for left in range(0, width, _TILE):
            for i in range(np.uint64(top), np.uint64(min(top + _TILE, height))):
                for j in range(np.uint64(left), np.uint64(min(left + _TILE, width))):
                    target[i, j] += source[j, i]


@kernel
def multiply_half(
    rows: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray,
    x: np.ndarray, y: np.ndarray,
) -> None:  # fmt: skip
    """Add (H + Hᵀ)x to y, reading H once."""
    for n in range(len(rows)):
        own, result = x[rows[n]], 0.0
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            column = np.uint32(columns[k])
            result += values[k] * x[column]
            y[column] += values[k] * own
        y[rows[n]] += result


@inlined
def _both_ways(
    columns: np.ndarray, j: int, i: int, first_row: int, x: np.ndarray, y: np.ndarray
) -> Lanes:
    entries = load(columns, (j, i))
    prefetch(columns, (j + 4, i))  # the processor does not foresee the next four columns
    add_to(y, first_row + i, entries * x[j])
    return entries * load(x, first_row + i)


@kernel
def multiply_symmetric(
    first: int, last: int, lows: np.ndarray, columns: np.ndarray, first_row: int, x: np.ndarray,
    y: np.ndarray,
) -> None:  # fmt: skip
    """Add to y what a run of columns gives from its `lows` on, and what its mirror image gives.

    columns[j, i] is the entry of a symmetric matrix in the row `first_row` + i and the column j.
    """
    height = columns.shape[1]
    for j in range(first, last, 4):  # memory delivers four streams much faster than one
        start = height  # of the whole lanes that all four have, below the diagonal
        if j + 4 <= last:
            start = min(max(max(lows[j], lows[j + 1]), max(lows[j + 2], lows[j + 3])) + 1, height)
            start += (height - start) % LANES
            a = b = c = d = spread(0.0)
            for i in range(start, height, LANES):
                a += _both_ways(columns, j, i, first_row, x, y)
                b += _both_ways(columns, j + 1, i, first_row, x, y)
                c += _both_ways(columns, j + 2, i, first_row, x, y)
                d += _both_ways(columns, j + 3, i, first_row, x, y)
            sums = a, b, c, d
            for k in range(4):
                y[j + k] += total(sums[k])
        for k in range(j, min(j + 4, last)):
            for i in range(lows[k], start):
                y[first_row + i] += columns[k, i] * x[k]
                if first_row + i != k:
                    y[k] += columns[k, i] * x[first_row + i]
