"""The nonlocal curvature of a graph, and the distance between two graphs."""

import math
from typing import Any

import dolfinx
import numpy as np

from dolfinx_nonlocal.assembly.apply import apply
from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.operators.base import ball_volume
from dolfinx_nonlocal.operators.mean_curvature import MeanCurvature
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import real_in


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
    result = apply(MeanCurvature(s), u, domain, g=g, boundary=boundary, assembly_tol=assembly_tol)
    result.name = "mean_curvature"
    return result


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
    first, second = domain.numbering.gather(u), domain.numbering.gather(v, "v")
    if s == 0.5:
        return _classical_error(domain.geometry, first, second)
    space = Space(domain, boundary)
    assembler = PairAssembler(MeanCurvature(s), space, assembly_tol, "auto")
    differences = np.abs(first - second)[space.row_of_node[: len(first)] < 0]
    if g is None and differences.max(initial=0) > 1e-12 * np.abs([first, second]).max():
        raise ValueError("For s < ½, u and v must be equal on ∂Ω and in the collar.")
    of_u, of_v = (
        assembler.evaluate_once(*read_function(assembler, w, g, name)).residual
        for w, name in ((u, "u"), (v, "v"))
    )
    square = (of_u - of_v).dot(space.take(first - second))
    return math.sqrt(max(square * (1 - 2 * s) / ball_volume(domain.dim), 0))


def _classical_error(geometry: Geometry, first: np.ndarray, second: np.ndarray) -> float:
    slopes = np.array([geometry.gradients(w[geometry.cells]) for w in (first, second)])
    normals = np.pad(slopes, ((0, 0), (0, 0), (0, 1)), constant_values=-1)
    areas = np.linalg.norm(normals, axis=2)
    turns = ((normals[0] / areas[0, :, None] - normals[1] / areas[1, :, None]) ** 2).sum(axis=1)
    return math.sqrt((turns * areas.mean(axis=0) * geometry.volumes)[geometry.in_omega].sum())
