"""The solutions on a mesh and on the same mesh with all edges halved."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_nonlocal.meshes.curved import edge_numbers
from dolfinx_nonlocal.solvers.adaptivity.snapshot import Snapshot
from dolfinx_nonlocal.spaces.geometry import Geometry


def prolongation(coarse: Geometry, origins: np.ndarray) -> sparse.csr_array:
    """From values at the vertices to those of a `Refinement` with these origins."""
    vertices = np.arange(len(coarse.points))
    ends = np.r_[np.c_[vertices, vertices], coarse.edges][origins].ravel()
    return sparse.csr_array((np.full(len(ends), 0.5), (np.arange(len(ends)) // 2, ends)))


class Pair:
    """Carries the values of one component between the two meshes.

    Attributes:
        coarse, fine: The solutions.
        old, new: Their geometries.
        kept: The fine vertex at each coarse vertex.
        middles: The fine vertex on each coarse edge.
    """

    def __init__(self, coarse: Snapshot, fine: Snapshot, origins: np.ndarray) -> None:
        self.coarse, self.fine = coarse, fine
        self.old, self.new = coarse.domain.geometry, fine.domain.geometry
        self.kept, self.middles = np.split(np.argsort(origins), [len(self.old.points)])
        self._prolongation = prolongation(self.old, origins)

    def carried(self, values: np.ndarray) -> np.ndarray:
        """From the coarse vertices to the fine ones."""
        return self._prolongation @ values

    def surplus(self, values: np.ndarray) -> np.ndarray:
        """For each coarse edge: a fine function in its middle, less the mean at its ends.

        That is the part of the function which the coarse mesh cannot represent.
        """
        return values[self.middles] - values[self.kept[self.old.edges]].mean(axis=1)

    def restricted(self, moments: np.ndarray) -> np.ndarray:
        """From integrals against the fine hat functions to those against the coarse ones."""
        return moments @ self._prolongation

    def moments(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A fine function's integrals against the coarse hats, over the fine cells of a mask."""
        corners, size = self.new.cells[cells], self.new.dim + 1
        parts = values[corners] + values[corners].sum(axis=1, keepdims=True)
        parts *= self.new.volumes[cells, None] / (size * (size + 1))
        return self.restricted(np.bincount(corners.ravel(), parts.ravel(), len(values)))

    def spread(self, amounts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Share amounts at the coarse vertices among their edges in the coarse cells of a mask."""
        chosen = np.unique(edge_numbers(self.old, self.old.cells[cells]))
        ends, shares = self.old.edges[chosen], np.zeros(len(self.middles))
        shares[chosen] = (amounts[ends] / np.bincount(ends.ravel())[ends]).sum(axis=1)
        return shares

    @cached_property
    def slivers(self) -> np.ndarray:
        """For each coarse edge, the volume that ∂Ω has swept as the middle moved onto its curve."""
        boundary, shifts = self.old.omega_boundary, self.surplus(self.new.points)
        edges = edge_numbers(self.old, boundary.facets)
        areas = np.bincount(edges.ravel(), np.repeat(boundary.areas, edges.shape[1]), len(shifts))
        return np.linalg.norm(shifts, axis=1) * areas / 2 ** (self.old.dim - 1)
