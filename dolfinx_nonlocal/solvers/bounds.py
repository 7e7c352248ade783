"""Bounds on u, for obstacle problems."""

from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.solvers.equation import Equation
from dolfinx_nonlocal.support.parallel import concatenate_ranks, raising_together


def check_bounds(bounds: tuple[Any, Any] | None, preconditioner: str) -> tuple[Any, Any] | None:
    """The pair, or `None` if it bounds nothing."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper), either of which may be None.")
    if preconditioner not in ("auto", "jacobi"):
        raise ValueError(f'With bounds, the preconditioner is "jacobi", not {preconditioner!r}.')
    return None if bounds[0] is None and bounds[1] is None else (bounds[0], bounds[1])


def _at_unknowns(domain: Domain, bound: Any) -> np.ndarray:
    if isinstance(bound, dolfinx.fem.Constant):
        bound = float(bound)
    if isinstance(bound, Real):
        return np.full(domain.num_unknowns, float(bound))
    function = dolfinx.fem.Function(domain.V)
    if isinstance(bound, dolfinx.fem.Function):
        domain.numbering.check_function(bound, "A bound")
        function = bound
    elif isinstance(bound, ufl.core.expr.Expr):
        points = domain.V.element.interpolation_points
        function.interpolate(dolfinx.fem.Expression(bound, points, comm=domain.comm))
    elif callable(bound):
        points = domain.geometry.points[domain.interior.vertices[domain.interior.own]]
        with raising_together(domain.comm):
            function.x.array[domain.free_dofs] = bound(points.T) if len(points) else 0
    else:
        raise TypeError(f"A bound must be a number or a function, not {type(bound).__name__}.")
    return concatenate_ranks(domain.comm, function.x.array[domain.free_dofs])


def read_bounds(bounds: tuple[Any, Any], equation: Equation) -> tuple[np.ndarray, np.ndarray]:
    """At the unknowns, as heights above the equation's level."""
    domain = equation.domain
    lower = _at_unknowns(domain, -np.inf if bounds[0] is None else bounds[0])
    upper = _at_unknowns(domain, np.inf if bounds[1] is None else bounds[1])
    if not (ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        row = ordered.argmin()
        where = domain.geometry.points[domain.interior.vertices[row], : domain.dim]
        raise ValueError(
            f"No value lies within the bounds [{lower[row]}, {upper[row]}] at x = {where}."
        )
    return lower - equation.level, upper - equation.level
