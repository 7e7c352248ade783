"""The nonlocal geometry of a graph. Beyond the mesh, u continues by its boundary value."""

import math
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.analysis.potential import mean_powers, mean_powers_around
from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.data.exterior.reading import continuation
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.domain.domain import Domain, check_domain
from dolfinx_nonlocal.domain.evaluation import as_points, locate
from dolfinx_nonlocal.domain.geometry import Geometry
from dolfinx_nonlocal.operators.base import ball_volume
from dolfinx_nonlocal.operators.mean_curvature import MeanCurvature
from dolfinx_nonlocal.space.space import Space
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks

_ON_FACET = 1e-9  # barycentric coordinates below this count as zero


def nonlocal_normal(
    u: dolfinx.fem.Function, domain: Domain, s: float, points: npt.ArrayLike
) -> np.ndarray:
    """The horizontal part of the graph's nonlocal normal, which tends to ∇u/√(1 + |∇u|²).

    It is (1 − 2s)/|B₁| ∫ G((u(x) − u(y))/r) (x − y) r^(−d−2s) dy, with r = |x − y|.

    Args:
        u: A P1 function.
        domain: Its domain.
        s: Between 0 and ½.
        points: As for `point_values`, and the same on every rank.

    Returns:
        One vector in each row; NaN for a point outside the mesh.
    """
    check_domain(domain)
    s = real_in("s", s, 0, 0.5)
    geometry, comm, dim, values = (
        domain.geometry,
        domain.comm,
        domain.dim,
        domain.numbering.gather(u),
    )
    continuation(domain, values, horizon=math.inf)  # refuses a u that has none
    with raising_together(comm):
        x = as_points(points, dim)
    if comm.allreduce(not np.array_equal(x, comm.bcast(x))):
        raise ValueError("points must be the same on every rank.")

    # By the divergence theorem the integral is ∫ ∇u(y) |X − Y|^(−m) dy/m, with X = (x, u(x)).
    m = dim - 1 + 2 * s
    lifted = np.column_stack([geometry.points[:, :dim], values])
    charges = geometry.gradients(values[geometry.cells]) * geometry.volumes[:, None]
    sloped = charges.any(axis=1)
    cells, charges = geometry.cells[sloped], charges[sloped]
    homes, weights = locate(geometry, x)
    normals = np.zeros_like(x)
    with raising_together(comm):
        for k in np.flatnonzero(homes >= 0)[comm.rank :: comm.size]:
            normals[k] = (
                _potentials(lifted, cells, geometry.cells[homes[k]], weights[k], m) @ charges
            )
    normals[homes < 0] = np.nan
    return sum_over_ranks(comm, normals) * (1 - 2 * s) / (ball_volume(dim) * m)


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


def mean_curvature(
    u: dolfinx.fem.Function,
    domain: Domain,
    s: float,
    *,
    g: Any = None,
    boundary: str = "fixed",
    assembly_tol: float = 1e-5,
) -> dolfinx.fem.Function:
    """The nonlocal mean curvature of the graph, normalised like the f of `MeanCurvature(s)`.

    A P1 graph has unbounded curvature at its kinks, so the value at an unknown is the mean
    weighted by its basis function. At all other vertices it is zero. The keywords are those of
    `NonlocalForm`: pass the problem's `g` unless it is constant beyond the mesh.
    """
    operator, space = MeanCurvature(s), Space(domain, boundary)
    assembler = Assembler(operator, space, assembly_tol, "auto")
    residual = assembler.evaluate_once(*read_function(assembler, u, g)).residual
    masses = space.unknowns.take(operator.load_factor(domain.dim) * load_vector(domain, 1, 0))
    return domain.numbering.function(space.values(residual / masses), "mean_curvature")


def geometric_error(
    u: dolfinx.fem.Function,
    v: dolfinx.fem.Function,
    domain: Domain,
    s: float,
    *,
    g: Any = None,
    boundary: str = "fixed",
    assembly_tol: float = 1e-5,
) -> float:
    """The distance e_s(u, v) between the nonlocal normals of two graphs.

    Args:
        u: A P1 function.
        v: Another one. For s < ½ it must equal `u` on ∂Ω and in the collar.
        domain: Their domain.
        s: Above 0, and at most ½. The value ½ gives the classical limit e(u, v).
        g: As for `NonlocalForm`.
        boundary: As for `NonlocalForm`.
        assembly_tol: As for `NonlocalForm`.
    """
    check_domain(domain)
    s = real_in("s", s, 0, 0.5, closed="]")
    geometry, first, second = (
        domain.geometry,
        domain.numbering.gather(u),
        domain.numbering.gather(v, "v"),
    )
    if s == 0.5:
        return _classical_error(geometry, first, second)
    space = Space(domain, boundary)
    assembler = Assembler(MeanCurvature(s), space, assembly_tol, "auto")
    differences = np.abs(first - second)[space.unknowns.row_of_vertex < 0]
    if g is None and differences.max(initial=0) > 1e-12 * np.abs([first, second]).max():
        raise ValueError("For s < ½, u and v must be equal on ∂Ω and in the collar.")
    of_u, of_v = (
        assembler.evaluate_once(*read_function(assembler, w, g, name)).residual
        for w, name in ((u, "u"), (v, "v"))
    )
    square = (of_u - of_v).dot(space.unknowns.take(first - second))
    return math.sqrt(max(square * (1 - 2 * s) / ball_volume(domain.dim), 0))


def _classical_error(geometry: Geometry, first: np.ndarray, second: np.ndarray) -> float:
    normals = np.array(
        [
            np.c_[geometry.gradients(w[geometry.cells]), -np.ones(len(geometry.cells))]
            for w in (first, second)
        ]
    )
    areas = np.linalg.norm(normals, axis=2)
    turns = ((normals[0] / areas[0, :, None] - normals[1] / areas[1, :, None]) ** 2).sum(axis=1)
    return math.sqrt((turns * areas.mean(axis=0) * geometry.volumes)[geometry.in_omega].sum())
