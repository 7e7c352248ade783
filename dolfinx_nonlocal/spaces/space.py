"""The map from the corners of cells to unknowns and data."""

from functools import cached_property

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.spaces.subdomain import Subdomain
from dolfinx_nonlocal.support.checks import one_of


class Space:
    """Piecewise linear functions on a domain, of which some values are unknown.

    A *node* holds one value. Each vertex is a node, under its own number. Where u may jump, each
    vertex of ∂Ω has a second node for the value from outside, and these follow the vertices.

    Args:
        domain: The mesh and Ω.
        boundary: "fixed" for unknowns inside Ω, "jump" for those on ∂Ω too, or "neumann" for the
            whole mesh.
        dirichlet: With "neumann", the collar cells that hold data after all.

    Attributes:
        unknowns: The vertices whose values are unknown, as rows.
        cell_nodes: The node at each corner of each cell, shape (cells, dim + 1).
        vertex_of_node: Where each node lies.
    """

    def __init__(
        self,
        domain: Domain,
        boundary: str = "fixed",
        dirichlet: npt.ArrayLike | Marker | None = None,
    ) -> None:
        check_domain(domain)
        self.domain, self.comm, self.dim = domain, domain.comm, domain.dim
        self.boundary = one_of("boundary", boundary, ("fixed", "jump", "neumann"))
        if dirichlet is not None and boundary != "neumann":
            raise ValueError(
                f'dirichlet= needs boundary="neumann". With {boundary!r}, u = g on all the collar.'
            )
        geometry = domain.geometry
        self.cell_nodes, self.vertex_of_node = (
            geometry.cells,
            np.arange(len(geometry.points), dtype=np.int32),
        )
        self.unknowns = domain.interior
        if boundary == "jump":
            self.unknowns = Rows(domain.numbering, geometry.touches_omega)
            outer_node = self.vertex_of_node.copy()
            outer_node[geometry.rim] = len(geometry.points) + np.arange(len(geometry.rim))
            inside = geometry.in_omega[:, None]
            self.cell_nodes = np.where(inside, geometry.cells, outer_node[geometry.cells])
            self.vertex_of_node = np.r_[self.vertex_of_node, geometry.rim]
        elif boundary == "neumann":
            self.unknowns = Rows(domain.numbering, ~_held_vertices(domain, dirichlet))

    @property
    def jumps(self) -> bool:
        """Whether u may jump at ∂Ω."""
        return self.boundary == "jump"

    @property
    def is_enclosed(self) -> bool:
        """Whether the mesh is the whole body, so that no pair reaches beyond it."""
        return self.boundary == "neumann"

    @property
    def node_count(self) -> int:
        return len(self.vertex_of_node)

    @cached_property
    def row_of_node(self) -> np.ndarray:
        """−1 for a node that holds a datum."""
        rows = self.unknowns.row_of_vertex
        outer = np.full(self.node_count - len(rows), -1, np.int32)
        return np.r_[rows, outer] if self.jumps else rows

    @cached_property
    def touches_omega(self) -> np.ndarray:
        """Whether each node lies in Ω or on ∂Ω."""
        return self.domain.geometry.touches_omega[self.vertex_of_node]

    @cached_property
    def subdomain(self) -> Subdomain:
        """This rank's part."""
        return Subdomain(self)

    def values(self, x: PETSc.Vec, data: np.ndarray | None = None) -> np.ndarray:
        """At all nodes, on every rank: the unknowns x, and elsewhere these vertex values, or 0."""
        values = np.zeros(self.node_count) if data is None else data[self.vertex_of_node]
        values[self.unknowns.vertices] = self.unknowns.gather(x)
        return values

    def jump_of(self, values: np.ndarray) -> np.ndarray:
        """At each vertex of ∂Ω where u may jump, the value outside minus the value inside."""
        outer = slice(len(self.domain.geometry.points), None)
        return values[outer] - values[self.vertex_of_node[outer]]

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """Shape (cells, dim), from values at all nodes."""
        return self.domain.geometry.gradients(values[self.cell_nodes])


def _held_vertices(domain: Domain, dirichlet: npt.ArrayLike | Marker | None) -> np.ndarray:
    geometry, numbering = domain.geometry, domain.numbering
    held = np.zeros(len(geometry.points), bool)
    if dirichlet is not None:
        cells = numbering.gather_cells(numbering.select_cells(dirichlet, "dirichlet"))
        if (inside := cells & geometry.in_omega).any():
            where = geometry.points[geometry.cells[inside][0], : domain.dim].mean(axis=0)
            raise ValueError(f"dirichlet must mark collar cells, but the one at {where} is in Ω.")
        if not cells.any():
            raise ValueError("dirichlet marks no cell. It needs a collar, and marks a part of it.")
        held[geometry.cells[cells]] = True
    return held
