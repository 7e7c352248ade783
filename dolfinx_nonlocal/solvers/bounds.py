"""Bounds on u, for obstacle problems."""

from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.equation import Equation
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.parallel import raising_together


def check_bounds(bounds: tuple[Any, Any] | None, preconditioner: str) -> tuple[Any, Any] | None:
    """The pair, or `None` if it bounds nothing."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper), either of which may be None.")
    if preconditioner not in ("auto", "jacobi"):
        raise ValueError(f'With bounds, the preconditioner is "jacobi", not {preconditioner!r}.')
    return None if bounds[0] is None and bounds[1] is None else (bounds[0], bounds[1])


def _at_unknowns(space: Space, bound: Any) -> np.ndarray:
    """At this rank's."""
    domain, rows = space.domain, space.unknowns
    if isinstance(bound, dolfinx.fem.Constant):
        bound = float(bound)
    if isinstance(bound, Real):
        return np.full(len(rows.dofs), float(bound))
    function = dolfinx.fem.Function(domain.V)
    if isinstance(bound, dolfinx.fem.Function):
        return domain.numbering.values(bound, "A bound")[rows.vertices[rows.own]]
    if isinstance(bound, ufl.core.expr.Expr):
        points = domain.V.element.interpolation_points
        function.interpolate(dolfinx.fem.Expression(bound, points, comm=domain.comm))
    elif callable(bound):
        points = domain.numbering.points[rows.vertices[rows.own]]
        with raising_together(domain.comm):
            function.x.array[rows.dofs] = bound(points.T) if len(points) else 0
    else:
        raise TypeError(f"A bound must be a number or a function, not {type(bound).__name__}.")
    return function.x.array[rows.dofs]


class Bounds:
    """A pair from `check_bounds`, read at the unknowns.

    Attributes:
        lower, upper: For this rank's rows, as heights above the equation's baseline.
    """

    def __init__(self, bounds: tuple[Any, Any] | None, equation: Equation) -> None:
        space, rows = equation.space, equation.unknowns
        self._rows, self.are_given = rows, bounds is not None
        low, high = bounds or (None, None)
        lower = _at_unknowns(space, -np.inf if low is None else low)
        upper = _at_unknowns(space, np.inf if high is None else high)
        with raising_together(space.comm):
            if not (ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                row = ordered.argmin()
                where = space.domain.numbering.points[rows.vertices[rows.own][row], : space.dim]
                raise ValueError(
                    f"No value lies within the bounds [{lower[row]}, {upper[row]}] at x = {where}."
                )
        self.lower, self.upper = lower - equation.baseline, upper - equation.baseline

    def clip(self, own_values: np.ndarray) -> PETSc.Vec:
        """The nearest vector within the bounds."""
        return self._rows.vector(np.clip(own_values, self.lower, self.upper))

    def unblocked(self, x: PETSc.Vec, residual: PETSc.Vec) -> PETSc.Vec:
        """The residual, with 0 where it presses x against a bound."""
        values, own = x.array_r, residual.array_r
        is_blocked = np.where(own > 0, values <= self.lower, values >= self.upper)
        return self._rows.vector(np.where(is_blocked, 0.0, own))

    def for_petsc(self) -> list[PETSc.Vec]:
        """Both bounds, with PETSc's own infinity."""
        limits = PETSc.NINFINITY, PETSc.INFINITY
        return [self._rows.vector(np.clip(bound, *limits)) for bound in (self.lower, self.upper)]
