"""The nonlocal normal of a graph.

By the divergence theorem, its integral is ∫ ∇u(y) |X − Y|^(−m) dy/m, with X = (x, u(x)) and
m = d − 1 + 2s. That is a sum over the flat pieces of the graph, vertical walls among them.
"""

import math
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
from scipy.special import hyp2f1

from dolfinx_nonlocal.analysis.potential import mean_powers, mean_powers_around
from dolfinx_nonlocal.assembly.form import values_and_data
from dolfinx_nonlocal.data.exterior.reading import ExteriorData, exterior_data
from dolfinx_nonlocal.operators.base import ball_volume
from dolfinx_nonlocal.spaces.boundary import Boundary
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.evaluation import as_points, locate
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import one_of, real_in
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks

_ON_FACET = 1e-9  # barycentric coordinates below this count as zero
_SAMPLING_TOL = 1e-5


def nonlocal_normal(
    u: dolfinx.fem.Function,
    domain: Domain,
    s: float,
    points: npt.ArrayLike,
    *,
    g: Any = None,
    boundary: str = "fixed",
) -> np.ndarray:
    """The horizontal part of the graph's nonlocal normal, which tends to ∇u/√(1 + |∇u|²).

    It is (1 − 2s)/|B₁| ∫ G((u(x) − u(y))/r) (x − y) r^(−d−2s) dy, with r = |x − y|.

    Args:
        u: A P1 function.
        domain: Its domain.
        s: Between 0 and ½.
        points: As for `point_values`, and the same on every rank.
        g: As for `NonlocalForm`. Where it varies beyond the mesh, it is sampled for points of Ω.
        boundary: "fixed" or "jump", as for `NonlocalForm`.

    Returns:
        One vector in each row; NaN for a point outside the mesh.
    """
    space = Space(domain, one_of("boundary", boundary, ("fixed", "jump")))
    s, geometry, comm, dim = real_in("s", s, 0, 0.5), domain.geometry, domain.comm, domain.dim
    m = dim - 1 + 2 * s

    def pull(r: np.ndarray, rise: np.ndarray) -> np.ndarray:
        """G(ρ)·r^(−m)."""
        slope = np.clip(rise / r, -1e8, 1e8)
        return slope * hyp2f1(0.5, m / 2 + 1, 1.5, -(slope**2)) * r**-m

    def read(data: Any) -> ExteriorData:
        density = lambda r, rise: (pull(r, rise),) * 2  # noqa: E731
        return exterior_data(domain, data, density=density, horizon=math.inf, tol=_SAMPLING_TOL)

    values, exterior = values_and_data(space, u, g, read, math.inf)
    with raising_together(comm):
        x = as_points(points, dim)
    if comm.allreduce(not np.array_equal(x, comm.bcast(x))):
        raise ValueError("points must be the same on every rank.")

    # Where g varies, the graph first continues by a constant, and the samples add the difference.
    constant, samples = float(np.mean(values)), exterior.points[:, :dim]
    lifted, pieces, charges = _flat_pieces(
        space, values, np.nan_to_num(exterior.facet_values, nan=constant)
    )
    cells, weights = locate(geometry, samples)
    covered = np.where(
        cells >= 0, (weights * values[space.cell_nodes[cells]]).sum(axis=1), constant
    )
    homes, weights = locate(geometry, x)
    normals = np.zeros_like(x)
    with raising_together(comm):
        for k in np.flatnonzero(homes >= 0)[comm.rank :: comm.size]:
            home, offsets = space.cell_nodes[homes[k]], x[k] - samples
            height, r = weights[k] @ values[home], np.linalg.norm(offsets, axis=1)
            missing = pull(r, height - exterior.heights) - pull(r, height - covered)
            normals[k] = _potentials(lifted, pieces, home, weights[k], m) @ charges / m
            normals[k] += (exterior.weights * missing / r) @ offsets
    normals[homes < 0] = np.nan
    return sum_over_ranks(comm, normals) * (1 - 2 * s) / ball_volume(dim)


def _flat_pieces(
    space: Space, values: np.ndarray, facet_values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The graph's vertices (x, u), its sloped simplices, and the integral of ∇u over each."""
    geometry, dim = space.domain.geometry, space.dim
    outer_node = np.arange(len(geometry.points))
    outer_node[space.vertex_of_node[len(outer_node) :]] = np.arange(len(outer_node), len(values))
    # Each facet of the mesh's boundary gets new nodes, at the height of the constant beyond it.
    border = geometry.boundary
    beyond = len(values) + np.arange(border.facets.size).reshape(border.facets.shape)
    places = geometry.points[np.r_[space.vertex_of_node, border.facets.ravel()], :dim]
    heights = np.r_[values, np.repeat(facet_values, dim)]

    parts = [(space.cell_nodes, space.gradients(values) * geometry.volumes[:, None])]
    parts += _wall(border, outer_node[border.facets], beyond, heights)
    if space.jumps:
        wall = geometry.omega_boundary
        parts += _wall(wall, wall.facets, outer_node[wall.facets], heights)
    pieces, charges = map(np.concatenate, zip(*parts))
    is_sloped = np.abs(charges).max(axis=1) > 1e-14 * np.abs(charges).max()
    return np.column_stack([places, heights]), pieces[is_sloped], charges[is_sloped]


def _wall(
    boundary: Boundary, inner: np.ndarray, outer: np.ndarray, heights: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The prisms between the inner and outer nodes of facets, as one simplex for each corner."""
    dim = inner.shape[1]
    shares = boundary.normals[:, :dim] * boundary.areas[:, None] / dim
    jumps = heights[outer] - heights[inner]
    return [
        (np.c_[outer[:, : k + 1], inner[:, k:]], jumps[:, k, None] * shares) for k in range(dim)
    ]


def _potentials(
    lifted: np.ndarray, cells: np.ndarray, home: np.ndarray, weights: np.ndarray, m: float
) -> np.ndarray:
    """The mean of |X − Y|^(−m) over each cell, for the X with these weights in the cell `home`."""
    face, weights = home[weights > _ON_FACET], weights[weights > _ON_FACET]
    relative = lifted - lifted[face[0]]
    corners = (relative - weights @ relative[face] / weights.sum())[cells]
    matches = cells[:, :, None] == face
    around = matches.sum(axis=(1, 2)) == len(face)
    means = np.empty(len(cells))
    means[around] = mean_powers_around(corners[around], matches[around] @ weights, m)
    means[~around] = mean_powers(corners[~around], m)
    return means
