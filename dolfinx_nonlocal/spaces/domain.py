"""Ω inside a DOLFINx mesh."""

from dataclasses import replace
from functools import cached_property

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.spaces.boundary import Boundary, facets_of
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.numbering import Marker, Numbering
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.spaces.validation import check_geometry, check_mesh
from dolfinx_nonlocal.support.parallel import (
    concatenate_ranks,
    lasting_copy,
    own_run,
    raising_together,
)


class Domain:
    """A simplex mesh and the cells that make up Ω; the others are the collar.

    Args:
        mesh: A DOLFINx mesh of intervals, triangles or tetrahedra.
        omega: Local cell indices, a marker function of cell midpoints with shape (3, n),
            or `None` for all cells.

    Attributes:
        mesh: The mesh.
        comm: A communicator of its ranks.
        V: Its P1 space.
        omega_cells: This rank's owned cells in Ω.
        coarser: The domain that `meshes.refine` made this one from, if any.
        curves: The (centre, radius) of each circle or sphere that edges or facets stand for.
        geometry: Internal: the whole mesh as arrays.
        numbering: Internal: carries values between those arrays and DOLFINx.
        walls: Internal: the outer sides of its solutions that jump, for `spaces/solution.py`.
        interior: Internal: the rows of the vertices inside Ω.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, omega: npt.ArrayLike | Marker | None = None):
        check_mesh(mesh)
        self.mesh, self.comm = mesh, lasting_copy(mesh.comm)
        self.V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.coarser: Domain | None = None
        self.curves: tuple[tuple[tuple[float, ...], float], ...] = ()
        self.walls: dict[bytes, np.ndarray] = {}
        self.numbering = numbering = Numbering(self.comm, self.V)
        in_omega = numbering.select_cells(omega, "omega")
        self.omega_cells = np.flatnonzero(in_omega).astype(np.int32)
        geometry = Geometry(numbering.points, numbering.cells, numbering.gather_cells(in_omega))
        check_geometry(geometry, self.comm)
        self.geometry = replace(geometry, known_boundary=_boundary(geometry, self.comm))
        is_inside = self.geometry.is_interior[numbering.vertex_of_dof[: numbering.owned_dofs]]
        self.interior = Rows(self.comm, self.V, np.flatnonzero(is_inside))

    @cached_property
    def own_geometry(self) -> Geometry:
        """Internal: this rank's cells, on the local vertices of `numbering`."""
        if self.comm.size == 1:
            return self.geometry
        vertices, own = (
            self.numbering.local_vertices,
            self.geometry.of_cells(self.numbering.own_cells),
        )
        return Geometry(own.points[vertices], np.searchsorted(vertices, own.cells), own.in_omega)

    @property
    def dim(self) -> int:
        """The space dimension."""
        return self.geometry.dim

    @cached_property
    def dx(self) -> ufl.Measure:
        """The UFL measure over Ω."""
        ones = np.ones_like(self.omega_cells)
        tags = dolfinx.mesh.meshtags(self.mesh, self.dim, self.omega_cells, ones)
        return ufl.Measure("dx", domain=self.mesh, subdomain_data=tags, subdomain_id=1)

    @property
    def free_dofs(self) -> np.ndarray:
        """This rank's owned dofs inside Ω: the unknowns of `boundary="fixed"`, in row order."""
        return self.interior.dofs

    @property
    def num_unknowns(self) -> int:
        """The number of vertices inside Ω, on all ranks together."""
        return self.interior.count

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T) -> T:
        """Cut a matrix or vector on `V` down to the vertices inside Ω, as a copy.

        A vector's ghost contributions must have been added to their owners.
        """
        return self.interior.restrict(A)

    def __repr__(self) -> str:
        cells, inside = len(self.geometry.cells), self.geometry.in_omega.sum()
        return (
            f"Domain({self.dim}D, {inside} cells in Ω, {cells - inside} in the collar, "
            f"{self.num_unknowns} unknowns)"
        )


def _boundary(geometry: Geometry, comm: MPI.Comm) -> Boundary:
    """The mesh's, of which each rank finds a part."""
    with raising_together(comm):
        part = facets_of(geometry.points, geometry.cells, own_run(comm, len(geometry.points)))
    return Boundary(*(concatenate_ranks(comm, array) for array in vars(part).values()))


def check_domain(domain: Domain) -> None:
    """Catch a bare DOLFINx mesh."""
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Domain, not {type(domain).__name__}.")
