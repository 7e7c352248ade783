"""Loops over the storage of a half matrix H, where A = H + Hᵀ."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.simd.compiler import kernel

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
                for j in range(
                    np.uint64(left), np.uint64(np.minimum(left + _TILE, np.int64(i) + 1))
                ):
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
