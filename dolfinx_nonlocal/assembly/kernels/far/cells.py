"""Between values at the unknowns and at the quadrature points of the far field's cells."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import kernel


class CellPoints(NamedTuple):
    """Some cells, with the same rule on each.

    Attributes:
        rows: Shape (cells, corners); −1 where there is no unknown.
        shapes: The basis functions, shape (corners, points).
        places: For each cell, where its points begin in an array of values.
    """

    rows: np.ndarray
    shapes: np.ndarray
    places: np.ndarray


@kernel
def add_at_points(cells: CellPoints, x: np.ndarray, values: np.ndarray) -> None:
    """Add the function with these unknowns to the values."""
    rows, shapes, places = cells
    for cell in range(len(rows)):
        for k in range(len(shapes)):
            if rows[cell, k] >= 0:
                height, place = x[rows[cell, k]], np.uint64(places[cell])
                for q in range(np.uint64(shapes.shape[1])):
                    values[place + q] += height * shapes[k, q]


@kernel
def add_at_rows(cells: CellPoints, values: np.ndarray, y: np.ndarray) -> None:
    """The transpose of `add_at_points`."""
    rows, shapes, places = cells
    for cell in range(len(rows)):
        for k in range(len(shapes)):
            if rows[cell, k] >= 0:
                tested, place = 0.0, np.uint64(places[cell])
                for q in range(np.uint64(shapes.shape[1])):
                    tested += values[place + q] * shapes[k, q]
                y[rows[cell, k]] += tested
