"""Prove, from an iterate that runs away, that no graph has the prescribed curvature."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.operators import MeanCurvature
from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.solvers.equations.equations import Equations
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
    """For a graph under a load alone. It searches whenever the iterate has grown much taller."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._height, terms = equations, np.inf, equations.active
        is_graph = len(terms) == 1 and isinstance(terms[0].operator, MeanCurvature)
        if is_graph and equations.traits is not None and not equations.local.sees_u:
            self._height = equations.space.domain.geometry.diameter + equations.given.sizes[0]

    def check(self, x: PETSc.Vec, history: list[Step]) -> None:
        """Raise `IncompatibleDataError` if this iterate leads to a witness."""
        equations, tallest = self._equations, x.norm(PETSc.NormType.INFINITY)
        if not self._height < tallest < np.inf:
            return
        self._height, (term,) = _GROWTH * tallest, equations.active
        assert isinstance(term.operator, MeanCurvature)
        space, bounds = term.space, equations.bounds
        capacity = PairAssembler(_SteepLimit(term.operator), space, _TOL, "dense")
        loads = space.unknowns.vector(equations.balanced(equations.drive) / term.factor)
        sign = 1.0 if x.max()[1] == tallest else -1.0
        may_grow = np.isinf(bounds.upper if sign > 0 else bounds.lower)
        shape = np.maximum(sign * x.array_r / tallest, 0)
        # The best witness is the indicator of a set, which the iterate's level sets approach.
        for candidate in (sign * loads.array_r > 0, shape > 0.5, shape > 0.9, shape):
            witness = space.unknowns.vector(sign * candidate * may_grow)
            if (load := loads.dot(witness)) > 0:
                values = space.subdomain.values(witness)
                borne = capacity.evaluate_once(values, capacity.zero_exterior()).energy
                if load > _MARGIN * borne > 0:
                    function = space.domain.numbering.function(space.values(witness), "witness")
                    raise IncompatibleDataError(equations.u, history, function, load / borne)
