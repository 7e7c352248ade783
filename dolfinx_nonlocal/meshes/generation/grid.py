"""Structured meshes of shapes that are made of boxes."""

import numpy as np

from dolfinx_nonlocal.meshes.arrays import Arrays
from dolfinx_nonlocal.meshes.generation.sizing import Sizing, whole_cells


def mesh_boxes(xs: np.ndarray, ys: np.ndarray, filled: np.ndarray, sizing: Sizing) -> Arrays:
    """Mesh the `filled` boxes between the lines `xs` and `ys`, with a collar of whole squares."""
    (x, column, pad_x), (y, row, pad_y) = _axis(xs, sizing), _axis(ys, sizing)
    inside = np.pad(filled[np.ix_(column, row)], ((pad_x, pad_x), (pad_y, pad_y)))
    meshed = np.zeros_like(inside)
    for a, b in np.argwhere(filled):
        (left, right), (low, high) = column.searchsorted([a, a + 1]), row.searchsorted([b, b + 1])
        meshed[left : right + 2 * pad_x, low : high + 2 * pad_y] = True
    i, j = np.nonzero(meshed)
    corners = np.array([[0, len(y), len(y) + 1], [0, 1, len(y) + 1]])
    cells = ((i * len(y) + j)[:, None, None] + corners).reshape(-1, 3)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    return Arrays(points, cells, np.repeat(inside[i, j], 2))


def _axis(lines: np.ndarray, sizing: Sizing) -> tuple[np.ndarray, np.ndarray, int]:
    """Grid lines between evenly spaced `lines`, the box of each step, and the collar's steps."""
    boxes, span = len(lines) - 1, lines[1] - lines[0]
    steps = int(whole_cells(span / sizing.h))
    inner = np.interp(np.arange(boxes * steps + 1) / steps, np.arange(boxes + 1), lines)
    pad = int(np.ceil(sizing.collar * steps / span * (1 - 1e-10)))
    outer = np.arange(1, pad + 1) * span / steps
    grid = np.r_[lines[0] - outer[::-1], inner, lines[-1] + outer]
    return grid, np.repeat(np.arange(boxes), steps), pad
