"""The whole mesh as plain arrays, the same on every rank and for every partition."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_nonlocal.spaces.boundary import Boundary, complement_pieces, facets_of


def _determinants(matrices: np.ndarray) -> np.ndarray:
    """Of up to three rows. `np.linalg.det` spends ten times as long on each."""
    rows = matrices.transpose(1, 2, 0)
    if len(rows) == 3:
        return (rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0)
    return rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0] if len(rows) == 2 else rows[0, 0]


@dataclass(frozen=True)
class Geometry:
    """Vertices and cells, both in lexicographic order.

    Attributes:
        points: Coordinates, shape (vertices, 3), padded with zeros.
        cells: Vertex indices, shape (cells, dim + 1), ascending in each row.
        in_omega: Whether each cell belongs to Ω rather than to the collar.
        known_boundary: `boundary`, if it has been found already.
    """

    points: np.ndarray
    cells: np.ndarray
    in_omega: np.ndarray
    known_boundary: Boundary | None = None

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    def of_cells(self, chosen: np.ndarray | slice) -> "Geometry":
        """Some of the cells, with all the vertices. What it computes is not kept here."""
        return Geometry(self.points, self.cells[chosen], self.in_omega[chosen])

    @property
    def edge_vectors(self) -> np.ndarray:
        """The edges from each cell's first vertex, shape (cells, dim, dim)."""
        corners = self.points.take(self.cells, axis=0)[:, :, : self.dim]
        return corners[:, 1:] - corners[:, :1]

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.abs(_determinants(self.edge_vectors)) / math.factorial(self.dim)

    @cached_property
    def patch_volumes(self) -> np.ndarray:
        """The volume of the cells around each vertex."""
        volumes = np.repeat(self.volumes, self.dim + 1)
        return np.bincount(self.cells.ravel(), volumes, len(self.points))

    @cached_property
    def edges(self) -> np.ndarray:
        """The two vertices of each edge."""
        first, second = (self.cells[:, k].ravel() for k in np.triu_indices(self.dim + 1, 1))
        keys = np.sort(first.astype(np.int64) * len(self.points) + second)
        return np.transpose(np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(self.points)))

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around Ω."""
        return math.hypot(*(np.ptp(axis[self.touches_omega]) for axis in self.points.T))

    @cached_property
    def is_grid(self) -> bool:
        """Whether a few shapes of cells, moved about, make up nearly all of the mesh."""
        some = self.of_cells(slice(None, None, 1 + len(self.cells) // 2000))
        sample = some.edge_vectors.reshape(-1, self.dim**2)
        shapes = np.unique(np.rint(sample / np.abs(sample).max() * 1e9), axis=0)
        return 20 * len(shapes) <= len(sample)

    @cached_property
    def touches_omega(self) -> np.ndarray:
        """Whether each vertex lies in the closure of Ω."""
        touches = np.zeros(len(self.points), bool)
        touches[self.cells.compress(self.in_omega, axis=0)] = True
        return touches

    @cached_property
    def is_interior(self) -> np.ndarray:
        """Whether each vertex lies inside Ω, and not on its boundary."""
        interior = self.touches_omega.copy()
        interior[self.cells[~self.in_omega]] = False
        interior[self.boundary.facets] = False
        return interior

    @cached_property
    def rim(self) -> np.ndarray:
        """The vertices on ∂Ω, ascending."""
        return np.flatnonzero(self.touches_omega & ~self.is_interior)

    @cached_property
    def boundary(self) -> Boundary:
        """The boundary of the whole mesh, collar included."""
        return self.known_boundary or facets_of(self.points, self.cells)

    @cached_property
    def omega_boundary(self) -> Boundary:
        """The boundary of Ω."""
        if self.in_omega.all():
            return self.boundary
        return facets_of(self.points, self.cells[self.in_omega])

    @cached_property
    def pieces(self) -> np.ndarray:
        """For each facet of `boundary`, the connected piece of the complement that lies beyond."""
        return complement_pieces(self.points, self.boundary)

    @cached_property
    def inverse_edges(self) -> np.ndarray:
        """Shape (cells, dim, dim): column k is the gradient of barycentric coordinate k + 1."""
        return np.linalg.inv(self.edge_vectors)

    def largest_around(self, on_cells: np.ndarray) -> np.ndarray:
        """For each vertex, the largest value on its cells, and at least 0."""
        largest = np.zeros(len(self.points))
        for corner in self.cells.T:
            np.maximum.at(largest, corner, on_cells)
        return largest

    def gradients(self, at_corners: np.ndarray) -> np.ndarray:
        """Shape (cells, dim), from values at each cell's corners, shape (cells, dim + 1)."""
        return np.einsum("cij,cj->ci", self.inverse_edges, at_corners[:, 1:] - at_corners[:, :1])
