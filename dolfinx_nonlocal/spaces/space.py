"""The dof map: from the corners of cells to unknowns and data."""

import copy
from functools import cached_property

import dolfinx
import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_nonlocal.spaces.components import scalar_spaces
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.spaces.subdomain import Subdomain
from dolfinx_nonlocal.support.checks import one_of


class Space:
    """Piecewise linear functions on a domain, of which some values are unknown.

    A *node* holds one value for each component. Each vertex is a node, under its own number. Where
    u may jump, each vertex of ∂Ω has a second node for the value from outside, and these follow the
    vertices. An operator's space has one component; `with_unknowns` makes that of a system.

    A rank holds a function as its *own values*, of shape (components, owned dofs of `domain.V`).
    Its rows are the unknowns among those, one component after another.

    Args:
        domain: The mesh and Ω.
        boundary: "fixed" for unknowns inside Ω, "jump" for those on ∂Ω too, or "neumann" for the
            whole mesh.
        dirichlet: With "neumann", the collar cells that hold data after all.

    Attributes:
        cell_nodes: The node at each corner of each cell, shape (cells, dim + 1).
        vertex_of_node: Where each node lies.
        own_nodes: The node of each owned dof.
        is_enclosed: Whether the mesh is the whole body, so that no pair reaches beyond it.
        V, block_size: The DOLFINx space, and its number of components.
        is_unknown: For the own values.
        unknowns: The rows.
        component_of_row, dof_of_row: Where this rank's rows are among the own values.
        node_of_row: For the rows of all ranks.
    """

    def __init__(
        self,
        domain: Domain,
        boundary: str = "fixed",
        dirichlet: npt.ArrayLike | Marker | None = None,
    ) -> None:
        check_domain(domain)
        domain.numbering.check_unmoved()
        self.domain, self.comm, self.dim = domain, domain.comm, domain.dim
        self.boundary = one_of("boundary", boundary, ("fixed", "jump", "neumann"))
        self.jumps, self.is_enclosed = boundary == "jump", boundary == "neumann"
        if dirichlet is not None and boundary != "neumann":
            raise ValueError(
                f'dirichlet= needs boundary="neumann". With {boundary!r}, u = g on all the collar.'
            )
        geometry, numbering = domain.geometry, domain.numbering
        self.cell_nodes, is_free = geometry.cells, geometry.is_interior
        self.vertex_of_node = np.arange(len(geometry.points), dtype=np.int32)
        self.own_nodes = numbering.vertex_of_dof[: numbering.owned_dofs]
        if self.jumps:
            is_free, outer_node = geometry.touches_omega, self.vertex_of_node.copy()
            outer_node[geometry.rim] = len(geometry.points) + np.arange(len(geometry.rim))
            inside = geometry.in_omega[:, None]
            self.cell_nodes = np.where(inside, geometry.cells, outer_node[geometry.cells])
            self.vertex_of_node = np.r_[self.vertex_of_node, geometry.rim]
        elif self.is_enclosed:
            is_free = ~_held_vertices(domain, dirichlet)
        self._number(is_free[None, self.own_nodes], domain.V)

    def _number(self, is_unknown: np.ndarray, V: dolfinx.fem.FunctionSpace) -> None:
        self.V, self.block_size, self.is_unknown = V, len(is_unknown), is_unknown
        self.component_of_row, self.dof_of_row = np.array(np.nonzero(is_unknown), np.int32)
        self.unknowns = Rows(self.comm, V, self.at_rows(self.entries()))
        self.node_of_row = self.unknowns.whole(self.own_nodes[self.dof_of_row])

    def with_unknowns(self, is_unknown: np.ndarray, V: dolfinx.fem.FunctionSpace) -> "Space":
        """The same nodes, for functions in V of which these own values are unknown."""
        space = copy.copy(self)
        for cached in ("row_of_node", "subdomain"):
            vars(space).pop(cached, None)
        space._number(is_unknown, V)  # noqa: SLF001
        return space

    def entries(self, V: dolfinx.fem.FunctionSpace | None = None) -> np.ndarray:
        """Where `x.array` has each component at each dof of `domain.V`, ghosts included."""
        parts = scalar_spaces(self.V if V is None else V)
        return np.array([self.domain.numbering.entries(part) for part in parts])

    def at_rows(self, own_values: np.ndarray) -> np.ndarray:
        """The unknowns among own values."""
        return own_values[self.component_of_row, self.dof_of_row]

    def spread(self, at_rows: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        """The inverse of `at_rows`, with these own values where there is no unknown."""
        own_values = np.full(self.is_unknown.shape, elsewhere, at_rows.dtype)
        own_values[self.is_unknown] = at_rows
        return own_values

    def point_of(self, dof: int) -> np.ndarray:
        """Where an owned dof lies, for a message."""
        return self.domain.geometry.points[self.own_nodes[dof], : self.dim]

    @property
    def node_count(self) -> int:
        return len(self.vertex_of_node)

    @cached_property
    def touches_omega(self) -> np.ndarray:
        """Whether each node lies in Ω or on ∂Ω."""
        return self.domain.geometry.touches_omega[self.vertex_of_node]

    # The remaining members serve one component.

    @cached_property
    def row_of_node(self) -> np.ndarray:
        """−1 for a node that holds a datum."""
        rows = np.full(self.node_count, -1, np.int32)
        rows[self.node_of_row] = np.arange(self.unknowns.count)
        return rows

    @cached_property
    def subdomain(self) -> Subdomain:
        """This rank's part."""
        return Subdomain(self)

    def take(self, at_nodes: np.ndarray) -> PETSc.Vec:
        """A new vector of the unknowns, from values at all nodes or at all vertices."""
        return self.unknowns.vector(at_nodes[self.node_of_row[self.unknowns.own]])

    def values(self, x: PETSc.Vec, data: np.ndarray | None = None) -> np.ndarray:
        """At all nodes, on every rank: the unknowns x, and elsewhere these vertex values, or 0."""
        values = np.zeros(self.node_count) if data is None else data[self.vertex_of_node]
        values[self.node_of_row] = self.unknowns.whole(x.array_r)
        return values

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """Shape (cells, dim), from values at all nodes."""
        return self.domain.geometry.gradients(values[self.cell_nodes])


class OnSpace:
    """What forms and solvers tell about their unknowns."""

    space: Space

    @property
    def domain(self) -> Domain:
        return self.space.domain

    @property
    def boundary(self) -> str:
        return self.space.boundary

    @property
    def free_dofs(self) -> np.ndarray:
        """This rank's owned dofs that are unknowns, in the order of its matrix rows."""
        return self.space.unknowns.dofs

    @property
    def num_unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return self.space.unknowns.count

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T) -> T:
        """Cut a matrix or vector down to the unknowns, as a copy.

        It is on `domain.V`, or for a `System` on the space of its `u`.
        """
        return self.space.unknowns.restrict(A)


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
