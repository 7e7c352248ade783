"""Nested refinement through DOLFINx.

DOLFINx breaks ties between edges by their global numbers, which depend on the partition. So rank 0
refines the gathered mesh alone, and the result is distributed afresh, which also balances it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dolfinx
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from dolfinx_nonlocal.meshes.arrays import Arrays, build, require_cells, to_mesh
from dolfinx_nonlocal.meshes.curved import curved_midpoints, edge_numbers
from dolfinx_nonlocal.meshes.distance import distance_to_facets
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.compat import geometry_dofmap
from dolfinx_nonlocal.support.parallel import raising_together

# The children of a cell whose edges are all halved. Its corners come first, and then the middles
# of its edges 01, 02, … A tetrahedron leaves an octahedron, to be cut along one of three diagonals.
_CHILDREN = {
    1: [[0, 2], [1, 2]],
    2: [[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]],
    3: [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]],
}
_OCTAHEDRON = np.array(
    [
        [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
        [[5, 8, 4, 6], [5, 8, 6, 9], [5, 8, 9, 7], [5, 8, 7, 4]],
        [[6, 7, 4, 5], [6, 7, 5, 9], [6, 7, 9, 8], [6, 7, 8, 4]],
    ]
)


class Refinement(NamedTuple):
    """A refined domain, and where its vertices come from.

    Attributes:
        domain: The finer domain.
        origins: For each of its vertices, the coarse vertex that it is, or else the number of
            coarse vertices plus that of the coarse edge that it splits.
    """

    domain: Domain
    origins: np.ndarray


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


def refine_along_curves(domain: Domain, marked: np.ndarray | None = None) -> Refinement:
    """Split edges, and put the new vertices on `domain.curves` where the edges stand for those.

    Args:
        domain: The coarse domain, which becomes the result's `coarser`.
        marked: Whether to split each of `geometry.edges`. Longer neighbours are split too, which
            keeps the cells in shape. By default all are split, so that the cells at each old
            vertex are half-size copies of the old ones.
    """
    geometry, dim = domain.geometry, domain.dim
    share = 1 if marked is None else marked.mean()
    cells = len(geometry.cells) * (1 + share * (2**dim - 1))
    require_cells(domain.comm, dim, cells, "Refine less.")
    points = geometry.points[:, :dim]
    straight = np.r_[points, points[geometry.edges].mean(axis=1)]
    curved = np.r_[points, curved_midpoints(domain, geometry)]

    def make() -> Arrays:
        if marked is None:
            cells, in_omega = halved(geometry, curved)
        else:
            x, cells, in_omega = _split(geometry, lambda mesh: _local_edges(mesh, straight, marked))
            cells = KDTree(straight).query(x)[1][cells]
        _check_upright(straight[cells], curved[cells])
        return Arrays(curved, cells, in_omega)

    fine = build(domain.comm, make)
    fine.coarser, fine.curves = domain, domain.curves
    return Refinement(fine, KDTree(curved).query(fine.geometry.points[:, :dim])[1])


def halved_geometry(domain: Domain, geometry: Geometry) -> tuple[Geometry, np.ndarray]:
    """Like `refine_along_curves` for all edges of this geometry, but as arrays alone."""
    points = np.r_[geometry.points[:, : domain.dim], curved_midpoints(domain, geometry)]
    origins, (cells, in_omega) = np.lexsort(points.T[::-1]), halved(geometry, points)
    padded = np.pad(points[origins], ((0, 0), (0, 3 - domain.dim)))
    return Geometry(padded, np.sort(np.argsort(origins)[cells]), in_omega), origins


def halved(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and `in_omega`, on `points` that are the vertices and then the edges' middles."""
    dim = geometry.dim
    nodes = np.c_[geometry.cells, len(geometry.points) + edge_numbers(geometry, geometry.cells)]
    children = nodes[:, _CHILDREN[dim]]
    if dim == 3:  # DOLFINx's uniform_refine does not choose the shortest diagonal
        ends = points[nodes[:, _OCTAHEDRON[:, 0, :2]]]
        shortest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).argmin(axis=1)
        inner = nodes[np.arange(len(nodes))[:, None, None], _OCTAHEDRON[shortest]]
        children = np.concatenate([children, inner], axis=1)
    return children.reshape(-1, dim + 1), np.repeat(geometry.in_omega, 2**dim)


def _local_edges(mesh: dolfinx.mesh.Mesh, straight: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """DOLFINx's numbers of the marked edges, whose middles are the last of these points."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(1, dim)
    edges = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    middles = dolfinx.mesh.compute_midpoints(mesh, 1, edges)[:, :dim]
    return edges[marked[KDTree(straight[-len(marked) :]).query(middles)[1]]]


def _check_upright(before: np.ndarray, after: np.ndarray) -> None:
    """Refuse to move the corners of cells, shape (cells, dim + 1, dim), so that one turns over."""
    old, new = (np.linalg.det(corners[:, 1:] - corners[:, :1]) for corners in (before, after))
    if (is_crushed := new / old < 0.05).any():
        raise ValueError(
            f"The cells near x = {before[is_crushed][0].mean(axis=0)} are too thin to follow the "
            "curve that they lie on. Start from a finer mesh, without grading."
        )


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
    choose = None if marked is None else partial(_longest_edges, marked=marked)
    fine = build(coarse.comm, lambda: _split(coarse.geometry, choose))
    fine.coarser = coarse
    return fine


def _split(geometry: Geometry, choose: Callable[[dolfinx.mesh.Mesh], np.ndarray] | None) -> Arrays:
    """Split the edges that `choose` picks from a serial copy of the mesh, or else all."""
    dim = geometry.dim
    mesh = to_mesh(MPI.COMM_SELF, geometry.points[:, :dim], geometry.cells)
    mesh.topology.create_entities(1)
    original = mesh.topology.original_cell_index
    if choose is None and dim == 2:  # four similar triangles, so that a grid stays a grid
        fine = dolfinx.mesh.uniform_refine(mesh)
        parents = fine.topology.original_cell_index // 4
    else:
        edges = None if choose is None else choose(mesh)
        fine, parents, _ = dolfinx.mesh.refine(mesh, edges, None)
        parents = parents[fine.topology.original_cell_index]
    in_omega = geometry.in_omega[original[parents]]
    return Arrays(fine.geometry.x[:, :dim], geometry_dofmap(fine), in_omega)


def _longest_edges(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> np.ndarray:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, 1)
    mesh.topology.create_connectivity(1, dim)
    edges = mesh.topology.connectivity(dim, 1).array.reshape(len(marked), -1)
    edges = edges[marked[mesh.topology.original_cell_index]]
    ends = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 1, edges.ravel())]
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).reshape(edges.shape)
    return np.unique(edges[np.arange(len(edges)), lengths.argmax(axis=1)])
