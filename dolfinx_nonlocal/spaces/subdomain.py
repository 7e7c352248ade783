"""The part of a space on one rank's cells, which is all that an iteration holds of a function."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.support.parallel import concatenate_ranks, range_over_ranks

if TYPE_CHECKING:
    from dolfinx_nonlocal.spaces.space import Space


class Subdomain:
    """The cells that DOLFINx gives this rank, and their nodes. On a single rank it is the space.

    Its nodes are numbered like the space's: the vertices, and then the outer sides of those on ∂Ω.
    Values at them are *local* values. Methods that return more than those are collective.

    Attributes:
        geometry: Of these cells.
        rim: The vertices at which u may jump.
        own_unknowns: The vertex of each of this rank's rows.
        is_datum, touches_omega: For each node.
    """

    def __init__(self, space: "Space") -> None:
        self.comm, self._rows, self.geometry = space.comm, space.unknowns, space.domain.own_geometry
        self._numbering = numbering = space.domain.numbering
        self._dof_of_row = space.dof_of_row
        vertices, self._all_vertices = numbering.local_vertices, len(numbering.points)
        self._all_rim = space.vertex_of_node[self._all_vertices :].copy()
        is_here = np.isin(self._all_rim, vertices)
        self._nodes = np.r_[vertices, self._all_vertices + np.flatnonzero(is_here)]
        self.rim = np.searchsorted(vertices, self._all_rim[is_here])
        self._vertex_of_node = np.r_[np.arange(len(vertices)), self.rim]
        self._cell_nodes = self.geometry.cells
        if space.jumps:
            self._cell_nodes = np.searchsorted(self._nodes, space.cell_nodes[numbering.own_cells])
        self.is_datum = space.row_of_node[self._nodes] < 0
        self.touches_omega = space.touches_omega[self._nodes]

        # The owner of a vertex speaks for its node, or where u may jump for its two sides.
        self._owned = numbering.local_vertex_of_dof[: numbering.owned_dofs]
        self.own_unknowns = self._owned[space.dof_of_row]
        outer = np.arange(len(vertices))
        outer[self.rim] = len(vertices) + np.arange(len(self.rim))
        self._sides = 1 + space.jumps
        self._owned_nodes = np.c_[self._owned, outer[self._owned]][:, : self._sides].ravel()

    @property
    def node_count(self) -> int:
        return len(self._nodes)

    def take(self, whole: np.ndarray) -> np.ndarray:
        """Local values, from those at all nodes of the space."""
        return whole[self._nodes]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `take`."""
        numbers = self._numbers(np.arange(self._all_vertices + len(self._all_rim)))
        return concatenate_ranks(self.comm, values[self._owned_nodes])[numbers]

    def reader(self, nodes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A collective map from local values to those at these nodes of the space."""
        starts = self._numbering.ghosts.starts * self._sides
        halo, owned_nodes = Halo(self.comm, starts, self._numbers(nodes)), self._owned_nodes
        return lambda values: halo.read(values[owned_nodes])

    def _numbers(self, nodes: np.ndarray) -> np.ndarray:
        """Their places among the owned nodes of all ranks."""
        is_outer, vertices = nodes >= self._all_vertices, nodes.copy()
        vertices[is_outer] = self._all_rim[nodes[is_outer] - self._all_vertices]
        return self._numbering.dof_of_vertex[vertices] * np.int64(self._sides) + is_outer

    def values(self, x: PETSc.Vec, data: np.ndarray | None = None) -> np.ndarray:
        """The unknowns x, and elsewhere these values at all vertices of the mesh, or 0."""
        numbering, own = self._numbering, np.zeros(len(self._owned))
        own[self._dof_of_row] = x.array_r
        values = self.at_nodes(numbering.ghosts.read(own))
        vertices = numbering.local_vertices[self._vertex_of_node[self.is_datum]]
        values[self.is_datum] = 0 if data is None else data[vertices]
        return values

    def unknowns_of(self, values: np.ndarray) -> PETSc.Vec:
        """The inverse of `values`."""
        return self._rows.vector(values[self.own_unknowns])

    def at_nodes(self, at_vertices: np.ndarray) -> np.ndarray:
        """The same value on both sides of ∂Ω."""
        return at_vertices[self._vertex_of_node]

    def height_range(self, values: np.ndarray) -> float:
        """The range of u on the closure of Ω."""
        return range_over_ranks(self.comm, values[self.touches_omega])

    def jump_of(self, values: np.ndarray) -> np.ndarray:
        """At each vertex of `rim`, the value outside minus the value inside."""
        return values[len(self.geometry.points) :] - values[self.rim]

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        """Shape (cells, dim + 1)."""
        return values[self._cell_nodes]

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """Shape (cells, dim)."""
        return self.geometry.gradients(self.at_corners(values))

    @cached_property
    def vertex_sizes(self) -> np.ndarray:
        """The size of the cells around each vertex."""
        ghosts = self._numbering.ghosts
        return ghosts.read(ghosts.collect(self.geometry.patch_volumes)) ** (1 / self.geometry.dim)

    def on_cells(self, at_vertices: float | np.ndarray) -> float | np.ndarray:
        """For each cell, the largest value at its vertices."""
        if not isinstance(at_vertices, np.ndarray):
            return at_vertices
        return at_vertices[self.geometry.cells.T].max(axis=0)

    def around(self, on_cells: float | np.ndarray) -> np.ndarray:
        """For each vertex, the largest value on its cells, and at least 0."""
        geometry, ghosts = self.geometry, self._numbering.ghosts
        largest = geometry.largest_around(np.broadcast_to(on_cells, len(geometry.cells)))
        return ghosts.read(ghosts.collect(largest, MPI.MAX))
