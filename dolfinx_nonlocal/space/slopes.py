"""What iterations need to know about the shape of a function. All take values at the nodes."""

import numpy as np

from dolfinx_nonlocal.space.space import Space


def vertex_sizes(space: Space) -> np.ndarray:
    """The size of the cells around each vertex."""
    return space.domain.geometry.patch_volumes ** (1 / space.dim)


def relative_sizes(space: Space) -> np.ndarray:
    """For this rank's unknowns, the size of their cells over the diameter of Ω."""
    rows = space.unknowns
    return vertex_sizes(space)[rows.vertices[rows.own]] / space.domain.geometry.diameter


def rises(space: Space, values: np.ndarray) -> np.ndarray:
    """For this rank's unknowns, the largest range of u on one of their cells."""
    rows, on_cells = space.unknowns, np.ptp(values[space.cell_nodes.T], axis=0)
    return space.domain.geometry.largest_around(on_cells)[rows.vertices[rows.own]]


def on_cells(space: Space, at_vertices: np.ndarray) -> np.ndarray:
    """For each cell, the largest value at its vertices."""
    return at_vertices[space.domain.geometry.cells.T].max(axis=0)


def around(space: Space, cell_values: float | np.ndarray) -> np.ndarray:
    """For each vertex, the largest value on its cells, and at least 0."""
    geometry = space.domain.geometry
    return geometry.largest_around(np.broadcast_to(cell_values, len(geometry.cells)))


def widened(space: Space, cell_values: np.ndarray) -> np.ndarray:
    """For each cell, the largest value on the cells that it touches, and at least 0."""
    return on_cells(space, around(space, cell_values))


def turning(space: Space, values: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell: 1 + |∇u|², and the squared change of slope in a step, relative to that.

    A slope that only grows is left out, since that cannot overturn a steep cell.
    """
    slopes, changes = space.gradients(values), space.gradients(step)
    squares = 1 + (slopes**2).sum(axis=1)
    growth = np.maximum((slopes * changes).sum(axis=1), 0) / squares
    return squares, (changes**2).sum(axis=1) / squares - growth**2
