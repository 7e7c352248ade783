"""The jump of a graph at ∂Ω, known as stickiness."""

import dolfinx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.evaluation import locate
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.solution import Jump, warn_if_it_jumps
from dolfinx_nonlocal.support.checks import real_in


def boundary_jump(u: dolfinx.fem.Function, domain: Domain, *, depth: float | None = None) -> Jump:
    """The exterior value at each vertex of ∂Ω, minus the value just inside.

    A P1 function spreads a jump over the cells that touch ∂Ω. Where the true graph is continuous,
    the result therefore tends to zero with the size of those cells.

    Args:
        u: A P1 function.
        domain: Its domain.
        depth: Read the inner value this far along the inward normal, which halves the angle at a
            corner. By default it is read at the nearest unknown.
    """
    check_domain(domain)
    geometry, values = domain.geometry, domain.numbering.gather(u)
    warn_if_it_jumps(u, domain, "Its jump is problem.jump().")
    rim = geometry.rim
    if depth is None:
        inner, depths = _at_nearest_unknown(geometry, values, rim)
    else:
        depths = np.full(len(rim), depth := real_in("depth", depth, 0))
        inner = _at_depth(geometry, values, rim, depth)
    return Jump(geometry.points[rim, : domain.dim], values[rim] - inner, depths)


def _at_nearest_unknown(
    geometry: Geometry, values: np.ndarray, rim: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nearest along the edges of Ω, so that no value comes from across a slit."""
    at_rim = geometry.in_omega & ~geometry.is_interior[geometry.cells].all(axis=1)
    points, edges = geometry.points, geometry.of_cells(at_rim).edges
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    network = sparse.csr_array((lengths, edges.T), shape=(len(points),) * 2)
    unknowns = np.flatnonzero(geometry.is_interior)
    *_, nearest = dijkstra(
        network, directed=False, indices=unknowns, min_only=True, return_predecessors=True
    )
    found = nearest[rim] >= 0
    inner = np.where(found, nearest[rim], rim)
    depths = np.linalg.norm(points[inner] - points[rim], axis=1)
    return np.where(found, values[inner], np.nan), np.where(found, depths, np.nan)


def _at_depth(geometry: Geometry, values: np.ndarray, rim: np.ndarray, depth: float) -> np.ndarray:
    boundary = geometry.omega_boundary
    normals = np.zeros_like(geometry.points)
    np.add.at(normals, boundary.facets, boundary.normals[:, None])
    lengths = np.linalg.norm(normals[rim], axis=1)
    has_normal = lengths > 1e-8  # they cancel where Ω touches itself
    x = geometry.points[rim] - depth * normals[rim] / np.where(has_normal, lengths, 1)[:, None]
    cells, weights = locate(geometry, x[:, : geometry.dim])
    inside = has_normal & (cells >= 0) & geometry.in_omega[cells]
    return np.where(inside, (weights * values[geometry.cells[cells]]).sum(axis=1), np.nan)
