"""From arrays on rank 0 to a distributed `Domain`."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from mpi4py import MPI

from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.evaluation import locate
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.validation import check_geometry
from dolfinx_nonlocal.support.compat import cell_partitioner
from dolfinx_nonlocal.support.memory import require_memory
from dolfinx_nonlocal.support.parallel import raising_together

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# Peak bytes for each cell, by dimension: on the rank that builds a mesh, and on each other rank.
_BUILDER_BYTES = {1: 500, 2: 900, 3: 1100}
_HOLDER_BYTES = {1: 300, 2: 450, 3: 700}
_PROBE_STEP = 1e-6  # how far beyond a facet another cell is looked for, relative to its own


class Arrays(NamedTuple):
    """A whole mesh: points of shape (vertices, dim), cells, and which of those are in Ω."""

    points: np.ndarray
    cells: np.ndarray
    in_omega: np.ndarray


def check_comm(comm: MPI.Comm) -> None:
    """Catch the commonest slip, a forgotten first argument."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}.")
    if comm == MPI.COMM_NULL:
        raise ValueError("comm is MPI.COMM_NULL. Only the members of a communicator may use it.")


def require_cells(comm: MPI.Comm, dim: int, cells: float, remedy: str) -> None:
    """Raise `MemoryError` unless a mesh of about this many cells fits."""
    check_comm(comm)
    per_cell = (_HOLDER_BYTES if comm.rank else _BUILDER_BYTES)[dim]
    require_memory(comm, float(cells) * per_cell, f"A mesh of about {cells:.2g} cells", remedy)


def build(comm: MPI.Comm, make: Callable[[], Arrays]) -> Domain:
    """Call `make` on rank 0 alone, so that the mesh cannot depend on the number of ranks."""
    check_comm(comm)
    with raising_together(comm):
        arrays = without_unused_points(make()) if comm.rank == 0 else None
    dim, in_omega = comm.bcast(arrays and (arrays.points.shape[1], arrays.in_omega))
    require_cells(comm, dim, len(in_omega), "Use a coarser mesh.")
    points, cells = arrays[:2] if arrays else (np.empty((0, dim)), np.empty((0, dim + 1)))
    mesh = to_mesh(comm, points, cells)
    return Domain(mesh, np.flatnonzero(in_omega[mesh.topology.original_cell_index]))


def build_and_warn(comm: MPI.Comm, make: Callable[[], tuple[Arrays, list[str]]]) -> Domain:
    """`build`, where `make` also returns remarks. Every rank warns of them, as that may raise."""
    check_comm(comm)
    with raising_together(comm):
        made = make() if comm.rank == 0 else None
    for remark in comm.bcast(made and made[1]):
        warnings.warn(remark, stacklevel=3)
    return build(comm, lambda: cast(tuple, made)[0])


def part_of(domain: Domain, chosen: np.ndarray) -> Domain:
    """The cells in this mask, as a domain without a collar."""
    points, cells = domain.geometry.points[:, : domain.dim], domain.geometry.cells[chosen]
    return build(domain.comm, lambda: Arrays(points, cells, np.ones(len(cells), bool)))


def to_mesh(comm: MPI.Comm, points: np.ndarray, cells: np.ndarray) -> dolfinx.mesh.Mesh:
    """Hand arrays to DOLFINx, which distributes them, with the ghost cells that `dS` needs."""
    dim = points.shape[1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", _CELL_NAMES[dim], 1, shape=(dim,)))
    return dolfinx.mesh.create_mesh(comm, cells, element, points, cell_partitioner())


def without_unused_points(arrays: Arrays) -> Arrays:
    """Drop the vertices that no cell has."""
    used = np.bincount(arrays.cells.ravel(), minlength=len(arrays.points)) > 0
    return Arrays(arrays.points[used], (np.cumsum(used) - 1)[arrays.cells], arrays.in_omega)


def checked(
    points: npt.ArrayLike | None, cells: npt.ArrayLike | None, omega: npt.ArrayLike | None
) -> Arrays:
    """Check a user's arrays before DOLFINx sees them, as it would fail on some ranks only."""
    x, corners = np.asarray(points), np.asarray(cells)
    if x.dtype.kind not in "fiu" or x.ndim not in (1, 2):
        raise TypeError("points must be real numbers, one row for each vertex.")
    if corners.ndim != 2 or corners.shape[1] not in (2, 3, 4) or not corners.size:
        raise ValueError(f"cells must have rows of 2, 3 or 4 vertices, not shape {corners.shape}.")
    if corners.dtype.kind not in "iu":
        raise TypeError(f"cells must be integers, not {corners.dtype}.")
    if corners.min() < 0 or corners.max() >= len(x):
        raise ValueError(f"cells has vertex indices outside 0…{len(x) - 1}.")
    x, corners, in_omega = without_unused_points(
        Arrays(x.reshape(len(x), -1).astype(float), corners.astype(int), _mask(omega, len(corners)))
    )
    x = _flattened(x, corners.shape[1] - 1)

    # Geometry expects sorted vertices and cells.
    order = np.lexsort(x.T[::-1])
    ordered = np.sort(np.argsort(order)[corners], axis=1)
    padded = np.pad(x[order], ((0, 0), (0, 3 - x.shape[1])))
    geometry = Geometry(padded, ordered[np.lexsort(ordered.T[::-1])], in_omega)
    check_geometry(geometry, MPI.COMM_SELF)
    _check_conforming(geometry)
    return Arrays(x, corners, in_omega)


def _check_conforming(geometry: Geometry) -> None:
    """Refuse a cell just beyond a boundary facet: regions meshed apart would pass for a crack."""
    boundary, dim = geometry.boundary, geometry.dim
    points, normals = geometry.points[:, :dim], boundary.normals[:, :dim]
    middles = points[boundary.facets].mean(axis=1)
    heights = np.vecdot(middles - points[boundary.inner_vertex], normals)
    steps = np.maximum(_PROBE_STEP * heights, 64 * np.spacing(np.abs(middles).max(axis=1)))
    cells, weights = locate(geometry, middles + steps[:, None] * normals)
    # Without the slack that `locate` allows, which may exceed the step from a tiny cell.
    if (covered := (cells >= 0) & (weights.min(axis=1) >= -1e-12)).any():
        raise ValueError(
            f"Regions overlap, or touch without sharing vertices, at {middles[covered][0]}. "
            "Mesh them together, in gmsh with Coherence or BooleanFragments."
        )


def _mask(omega: npt.ArrayLike | None, count: int) -> np.ndarray:
    if omega is None:
        return np.ones(count, bool)
    chosen = np.asarray(omega)
    if chosen.dtype == bool:
        if chosen.shape != (count,):
            raise ValueError(f"omega has shape {chosen.shape}, but there are {count} cells.")
        return chosen
    if chosen.size and chosen.dtype.kind not in "iu":
        raise TypeError("omega must be a boolean mask over the cells, cell indices or None.")
    if chosen.size and (chosen.min() < 0 or chosen.max() >= count):
        raise ValueError(f"omega has cell indices outside 0…{count - 1}.")
    return np.isin(np.arange(count), chosen)


def _flattened(x: np.ndarray, dim: int) -> np.ndarray:
    """Drop the constant coordinates beyond the cells' dimension."""
    if not np.isfinite(x).all():
        raise ValueError("The mesh has NaN or infinite coordinates.")
    extent = np.ptp(x, axis=0)
    varying = extent > 1e-12 * extent.max() + 4 * np.spacing(np.abs(x).max(axis=0))
    if x.shape[1] == dim and extent.all():
        return x
    if varying.sum() > dim:
        raise ValueError(
            f"The mesh is a {dim}D curve or surface in {varying.sum()}D space. It must be flat and "
            "parallel to the axes. If it bounds Ω, mesh the inside and save those cells too."
        )
    if varying.sum() < dim:
        raise ValueError(
            f"Cells with {dim + 1} vertices need {dim} coordinates that vary. "
            "Use intervals, triangles or tetrahedra; split quadrilaterals in two, and leave out "
            "any column of subdomain numbers."
        )
    return x[:, varying]
