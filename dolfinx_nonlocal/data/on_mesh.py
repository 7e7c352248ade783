"""Data that exist on the mesh only: Functions, and UFL expressions that contain them."""

import weakref
from collections.abc import Callable
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients

from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks

# For each domain, the last f and g with their compiled code: a time loop reads them again.
_COMPILED: weakref.WeakKeyDictionary[Domain, dict[str, tuple[Any, Any]]] = (
    weakref.WeakKeyDictionary()
)


def moments(domain: Domain, f: ufl.core.expr.Expr) -> np.ndarray:
    """∫_Ω f φ_i for every vertex."""
    if _is_p1(domain, f):
        own = own_omega_cells(domain)
        values = domain.numbering.values(f, "f")[own.cells]
        scale = own.volumes[:, None] / ((domain.dim + 1) * (domain.dim + 2))
        parts = scale * (values + values.sum(axis=1, keepdims=True))
        result = summed_by_vertex(domain, own.cells, parts)
    else:
        form = _compiled(domain, f, "f", lambda: dolfinx.fem.form(_linear_form(domain, f)))
        at_dofs = dolfinx.fem.assemble_vector(form).array
        result = summed_by_vertex(domain, domain.numbering.vertex_of_dof, at_dofs)
    return _finite(domain, result, "f")


def _linear_form(domain: Domain, f: ufl.core.expr.Expr) -> ufl.Form:
    dx = domain.dx
    on_own_rule = any(c.ufl_element().is_quadrature for c in extract_coefficients(f))
    if not isinstance(f, dolfinx.fem.Function) and not on_own_rule:
        dx = dx(degree=max(fitted.LEAST_EXPRESSION_DEGREE, estimate_total_polynomial_degree(f) + 1))
    return f * ufl.TestFunction(domain.V) * dx


def values_at_vertices(domain: Domain, g: ufl.core.expr.Expr, name: str) -> np.ndarray:
    """At each data vertex, the mean of the limits of g in the collar, or else in Ω."""
    geometry = domain.geometry
    if _is_p1(domain, g):
        values = domain.numbering.values(g, name)  # NaN is welcome inside Ω, where g is not used
        return _finite(domain, np.where(geometry.is_interior, 0, values), name)
    corners = basix.geometry(domain.mesh.basix_cell())
    compiled = _compiled(domain, g, name, lambda: dolfinx.fem.Expression(g, corners, domain.comm))
    cells = np.arange(domain.mesh.topology.index_map(domain.dim).size_local, dtype=np.int32)
    with raising_together(domain.comm):
        limits = compiled.eval(domain.mesh, cells).reshape(len(cells), domain.dim + 1)
    vertices = domain.numbering.vertex_of_dof[domain.V.dofmap.list[cells]]
    on_collar = np.zeros(len(geometry.points), bool)
    on_collar[geometry.cells[~geometry.in_omega]] = True
    in_omega = np.isin(cells, domain.omega_cells)[:, None]
    used = ~geometry.is_interior[vertices] & ~(in_omega & on_collar[vertices])
    sums = summed_by_vertex(domain, vertices[used], limits[used])
    counts = summed_by_vertex(domain, vertices[used], np.ones(used.sum()))
    return _finite(domain, sums / np.maximum(counts, 1), name)


def _is_p1(domain: Domain, data: ufl.core.expr.Expr) -> bool:
    return isinstance(data, dolfinx.fem.Function) and data.ufl_element() == domain.V.ufl_element()


def own_omega_cells(domain: Domain) -> Geometry:
    """Those that this rank owns."""
    own = domain.numbering.own_cells
    return domain.geometry.of_cells(own[domain.geometry.in_omega[own]])


def summed_by_vertex(domain: Domain, vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For all vertices, from each rank's terms. Collective."""
    sums = np.bincount(vertices.ravel(), values.ravel(), len(domain.geometry.points)).astype(float)
    return sum_over_ranks(domain.comm, sums)


def _compiled(domain: Domain, data: ufl.core.expr.Expr, name: str, build: Callable[[], Any]) -> Any:
    for function in extract_coefficients(data):
        function.x.scatter_forward()  # the owners' values count, whatever the partition
    known = _COMPILED.setdefault(domain, {})
    if name not in known or known[name][0] is not data:
        known[name] = data, build()
    return known[name][1]


def _finite(domain: Domain, values: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(values).all():
        where = domain.geometry.points[~np.isfinite(values)][0, : domain.dim]
        raise ValueError(f"{name} is NaN or infinite near x = {where}.")
    return values
