"""What differs between the versions and builds of the libraries that the package runs on."""

import ctypes
from types import ModuleType
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

_IS_0_10 = dolfinx.__version__.startswith("0.10.")
_REASONS = PETSc.SNES.ConvergedReason
# The reason for which SNES stops at an infinite or undefined residual. PETSc 3.25 renamed it.
DIVERGED_NOT_FINITE: int = (
    getattr(_REASONS, "DIVERGED_FUNCTION_NANORINF", None) or _REASONS.DIVERGED_FNORM_NAN
)

# For `max_facet_to_cell_links`, where any number of cells may share a facet. 0.10 needs a number.
ANY_NUMBER_OF_CELLS = 2**31 - 1 if _IS_0_10 else None


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each cell, its rows of `mesh.geometry.x`. DOLFINx 0.11 has one map for each cell type."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def cell_partitioner() -> Any:
    """One that ghosts across facets, by SCOTCH if this DOLFINx has it.

    With ParMETIS, conda's default, DOLFINx fails on a single cell and leaks communicators.
    """
    of_graph = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)()
    cells_of_facet = () if _IS_0_10 else (2,)
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    return dolfinx.mesh.create_cell_partitioner(of_graph, ghosts, *cells_of_facet)


def constrains(bc: dolfinx.fem.DirichletBC, V: dolfinx.fem.FunctionSpace) -> bool:
    """Whether a condition is on V or on one of its sub-spaces."""
    return _in_cpp(V).contains(_in_cpp(bc.function_space))  # a C++ object up to DOLFINx 0.11


def gmsh_sees_two_mpis(gmsh: ModuleType) -> bool:
    """Whether starting gmsh in this process would print a false alarm about two MPI libraries.

    The gmsh of pip holds an MPICH of its own, and a PETSc that looks around for Open MPI.
    """
    return hasattr(gmsh.lib, "MPL_exit") and hasattr(ctypes.CDLL(None), "ompi_mpi_init")


def _in_cpp(wrapper: Any) -> Any:
    return getattr(wrapper, "_cpp_object", wrapper)
