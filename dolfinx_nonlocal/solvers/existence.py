"""Prove, from an iterate that runs away, that no graph has the prescribed curvature."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler
from dolfinx_nonlocal.operators import MeanCurvature
from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.solvers.bounds import Bounds
from dolfinx_nonlocal.solvers.equation import Equation, largest
from dolfinx_nonlocal.solvers.history import IncompatibleDataError, Step

_GROWTH = 10  # of the height, between two searches
_TOL = 1e-4
_MARGIN = 1 + 5 * _TOL


@dataclass(frozen=True)
class _SteepLimit(Operator):
    """K∬|v(x) − v(y)| r^(−d−2s), the limit of a graph's E[tv]/t."""

    graph: MeanCurvature

    @property
    def traits(self) -> Traits:
        return Traits(order=2 * self.graph.s, degree=1)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        return power_integrand(self.graph.largest_flux(dim), 1, 1 - 2 * self.graph.s, dim)


class WitnessSearch:
    """Searches whenever the iterate has grown much taller, so that ordinary solves pay nothing."""

    def __init__(self, equation: Equation, bounds: Bounds) -> None:
        self._equation, self._bounds = equation, bounds
        data = np.nan_to_num(equation.exterior.facet_values), equation.exterior.vertex_values
        size = equation.space.domain.geometry.diameter + max(np.abs(part).max() for part in data)
        self._height = size if equation.local is None and largest(equation.load) else np.inf

    def check(self, x: PETSc.Vec, u: dolfinx.fem.Function, history: list[Step]) -> None:
        """Raise `IncompatibleDataError` if this iterate leads to a witness."""
        equation, space = self._equation, self._equation.space
        graph, tallest = equation.assembler.operator, largest(x)
        if tallest <= self._height or not isinstance(graph, MeanCurvature):
            return
        self._height = _GROWTH * tallest
        capacity = Assembler(_SteepLimit(graph), space, _TOL, "dense")
        sign = 1.0 if x.max()[1] == tallest else -1.0
        may_grow = np.isinf(self._bounds.upper if sign > 0 else self._bounds.lower)
        shape = np.maximum(sign * x.array_r / tallest, 0)
        # The best witness is the indicator of a set, which the iterate's level sets approach.
        for candidate in (sign * equation.load.array_r > 0, shape > 0.5, shape > 0.9, shape):
            witness = space.unknowns.vector(sign * candidate * may_grow)
            if (load := equation.load.dot(witness)) > 0:
                values = space.subdomain.values(witness)
                borne = capacity.evaluate_once(values, capacity.zero_exterior()).energy
                if load > _MARGIN * borne:
                    function = space.domain.numbering.function(space.values(witness), "witness")
                    raise IncompatibleDataError(u, history, function, load / max(borne, 1e-300))
