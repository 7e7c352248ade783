"""Refuse meshes that the assembler cannot integrate over, by name."""

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.compat import geometry_dofmap
from dolfinx_nonlocal.support.parallel import own_run, raising_together

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_FLAT = 1e-14  # volume over the cube of the longest edge, or its like, below which a cell is flat


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Check what every rank knows without communication."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    if (shape := mesh.topology.cell_type.name) not in _SIMPLICES:
        raise ValueError(f"The mesh has {shape} cells; use intervals, triangles or tetrahedra.")
    if (dtype := mesh.geometry.x.dtype) != np.float64:
        raise ValueError(f"The mesh has {dtype} coordinates; create it with dtype=numpy.float64.")
    if geometry_dofmap(mesh).shape[1] != mesh.topology.dim + 1:
        raise ValueError("The mesh has curved (higher-order) cells; use a mesh of degree 1.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"The mesh is a {mesh.topology.dim}D curve or surface in {mesh.geometry.dim}D space. "
            f"If it is flat, read it with gdim={mesh.topology.dim} or with meshes.read."
        )


def check_geometry(geometry: Geometry, comm: MPI.Comm) -> None:
    """Check the gathered mesh, of which each rank takes a part."""
    dim, points = geometry.dim, geometry.points[:, : geometry.dim]
    if not geometry.in_omega.any():
        raise ValueError("Ω is empty: omega selects no cell on any rank.")
    if not np.isfinite(geometry.points).all():
        raise ValueError("The mesh has NaN or infinite coordinates.")
    with raising_together(comm):
        part = geometry.of_cells(own_run(comm, len(geometry.cells)))
        longest = np.abs(part.edge_vectors).max(axis=(1, 2))
        if (flat := part.volumes <= _FLAT * longest**dim).any():
            where = points[part.cells[flat][0]].mean(axis=0)
            raise ValueError(f"The cell at {where} has zero volume.")
    with raising_together(comm):
        if len(twice := _repeated(geometry.cells, comm)):
            raise ValueError(f"The mesh has a duplicate cell at {points[twice[0]].mean(axis=0)}.")
    with raising_together(comm):
        if len(twice := _repeated(points, comm)):
            raise ValueError(
                f"Two vertices coincide at {twice[0]}: regions touch without sharing "
                "vertices. Merge them, in gmsh with Coherence or BooleanFragments."
            )


def _repeated(rows: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Those in this rank's run of the sorted rows that equal the next."""
    run = own_run(comm, len(rows) - 1)
    return rows[run][(rows[run] == rows[1:][run]).all(axis=1)]
