"""Nested refinement through DOLFINx.

DOLFINx breaks ties between edges by their global numbers, which depend on the partition. So rank 0
refines the gathered mesh alone, and the result is distributed afresh, which also balances it.
"""

from collections.abc import Callable

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.domain.domain import Domain, check_domain
from dolfinx_nonlocal.domain.geometry import Geometry
from dolfinx_nonlocal.meshes.arrays import Arrays, build_like, require_cells, to_mesh
from dolfinx_nonlocal.meshes.distance import distance_to_facets
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.parallel import raising_together


def refine(domain: Domain) -> Domain:
    """Halve every edge, in Ω and in the collar. The result's `coarser` is `domain`.

    Ω stays the same set: new vertices are not moved onto a curved boundary.
    """
    check_domain(domain)
    cells = len(domain.geometry.cells) * 2**domain.dim
    require_cells(domain.comm, domain.dim, cells, "Refine less, or grade the mesh instead.")
    return _refined(domain, None)


def refine_greedily(domain: Domain, tolerance: float) -> Domain:
    """Bisect cells T of Ω until |T| / dist(x_T, ∂Ω) ≤ `tolerance` for all, x_T being the midpoint.

    Each sweep is one level of the hierarchy that `coarser` links. If no cell needs bisection, the
    result is `domain` itself.
    """
    check_domain(domain)
    tolerance = real_in("tolerance", tolerance, 0)
    if domain.dim == 1:
        raise ValueError(
            "On an interval |T|/dist is 2 in the end cells however small they are, so greedy "
            "refinement would never stop. Use meshes.interval with grading."
        )
    comm, geometry = domain.comm, domain.geometry
    distance = distance_to_facets(geometry.points[:, : domain.dim], geometry.omega_boundary.facets)
    while True:
        with raising_together(comm):
            marked, expected = _marked(domain.geometry, distance, tolerance, comm.rank)
        if not (expected := comm.bcast(expected)):
            return domain
        require_cells(comm, domain.dim, expected, "Use a larger tolerance.")
        domain = _refined(domain, marked)


def _marked(
    geometry: Geometry, distance: Callable[[np.ndarray], np.ndarray], tolerance: float, rank: int
) -> tuple[np.ndarray, float]:
    """On rank 0: the cells to bisect and about how many there will be in the end, or 0 if none."""
    if rank:
        return np.zeros(0, bool), 0
    inside = geometry.in_omega
    midpoints = geometry.points[geometry.cells[inside], : geometry.dim].mean(axis=1)
    excess = np.zeros(len(inside))
    excess[inside] = geometry.volumes[inside] / (tolerance * distance(midpoints))
    marked = excess > 1 + 1e-9  # ties are common on grids, and rounding must not decide them
    return marked, float(marked.any() * np.maximum(2 * excess, 1).sum())


def _refined(coarse: Domain, marked: np.ndarray | None) -> Domain:
    fine = build_like(coarse, lambda: _split(coarse.geometry, marked))
    fine.coarser = coarse
    return fine


def _split(geometry: Geometry, marked: np.ndarray | None) -> Arrays:
    dim = geometry.dim
    mesh = to_mesh(MPI.COMM_SELF, geometry.points[:, :dim], geometry.cells)
    mesh.topology.create_entities(1)
    original = mesh.topology.original_cell_index
    if marked is None and dim == 2:  # four similar triangles, so that a grid stays a grid
        fine = dolfinx.mesh.uniform_refine(mesh)
        parents = fine.topology.original_cell_index // 4
    else:
        edges = None if marked is None else _longest_edges(mesh, marked[original])
        fine, parents, _ = dolfinx.mesh.refine(mesh, edges, None)
        parents = parents[fine.topology.original_cell_index]
    in_omega = geometry.in_omega[original[parents]]
    return Arrays(fine.geometry.x[:, :dim], fine.geometry.dofmaps[0], in_omega)


def _longest_edges(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> np.ndarray:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, 1)
    mesh.topology.create_connectivity(1, dim)
    edges = mesh.topology.connectivity(dim, 1).array.reshape(len(marked), -1)[marked]
    ends = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 1, edges.ravel())]
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).reshape(edges.shape)
    return np.unique(edges[np.arange(len(edges)), lengths.argmax(axis=1)])
