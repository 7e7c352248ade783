"""Bounds on u, for obstacle problems."""

from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.spaces.components import scalar_parts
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


def _at_unknowns(space: Space, bound: Any, default: float) -> np.ndarray:
    """At this rank's."""
    domain, values = space.domain, np.full(space.unknowns.own_count, default)
    is_function = isinstance(bound, dolfinx.fem.Function)
    if bound is None:
        return values
    if space.block_size > 1 and not (is_function and bound.ufl_element() == space.V.ufl_element()):
        raise TypeError(
            "With several components, a bound must be None or a Function in the space of u. Give "
            "it the value numpy.inf or -numpy.inf where a component has no bound."
        )
    if isinstance(bound, Real | dolfinx.fem.Constant):
        values[:] = float(bound)
    elif isinstance(bound, ufl.core.expr.Expr):
        if not is_function:
            points = domain.V.element.interpolation_points
            expression = dolfinx.fem.Expression(bound, points, comm=domain.comm)
            (bound := dolfinx.fem.Function(domain.V)).interpolate(expression)
        for part in scalar_parts(bound) if space.block_size > 1 else [bound]:
            domain.numbering.check_function(part, "A bound")
        values[:] = bound.x.array[space.at_rows(space.entries(bound.function_space))]
    elif callable(bound):
        points = domain.numbering.points[space.own_nodes[space.dof_of_row]]
        with raising_together(domain.comm):
            values[:] = bound(points.T) if len(points) else 0
    else:
        raise TypeError(f"A bound must be a number or a function, not {type(bound).__name__}.")
    return values


class Bounds:
    """A pair from `check_bounds`, read at the unknowns.

    Attributes:
        limits: Both bounds in this rank's rows.
        lower, upper: The same, as heights above these baselines of the components.
    """

    def __init__(self, bounds: tuple[Any, Any] | None, space: Space, baselines: np.ndarray) -> None:
        self._rows, (low, high) = space.unknowns, bounds or (None, None)
        lower, upper = _at_unknowns(space, low, -np.inf), _at_unknowns(space, high, np.inf)
        with raising_together(space.comm):
            if not (ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                row = ordered.argmin()
                raise ValueError(
                    f"No value lies within the bounds [{lower[row]}, {upper[row]}] at "
                    f"x = {space.point_of(space.dof_of_row[row])}."
                )
        self.limits, baselines = (lower, upper), baselines[space.component_of_row]
        self.lower, self.upper = lower - baselines, upper - baselines

    def clip(self, own_values: np.ndarray) -> PETSc.Vec:
        """The nearest vector within the bounds."""
        return self._rows.vector(np.clip(own_values, self.lower, self.upper))

    def is_touched(self, x: PETSc.Vec) -> np.ndarray:
        return (x.array_r <= self.lower) | (x.array_r >= self.upper)

    def unblocked(self, x: PETSc.Vec, residual: np.ndarray) -> np.ndarray:
        """The residual, with 0 where it presses x against a bound."""
        is_blocked = np.where(residual > 0, x.array_r <= self.lower, x.array_r >= self.upper)
        return np.where(is_blocked & np.isfinite(residual), 0.0, residual)

    def for_petsc(self) -> list[PETSc.Vec]:
        """Both bounds, with PETSc's own infinity."""
        limits = PETSc.NINFINITY, PETSc.INFINITY
        return [self._rows.vector(np.clip(bound, *limits)) for bound in (self.lower, self.upper)]
