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
from dolfinx_nonlocal.solvers.equations.term import Term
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
    """For each graph that is alone with its load. It searches when that has grown much taller."""

    def __init__(self, equations: Equations) -> None:
        self._equations, size = equations, equations.space.domain.geometry.diameter
        self._heights = {
            term: size + equations.given.sizes[term.equation]
            for term in equations.nonlinear
            if isinstance(term.operator, MeanCurvature) and term.equation == term.component
            if equations.local.is_linear
            if [other.equation for other in equations.active].count(term.equation) == 1
        }

    def check(self, x: PETSc.Vec, history: list[Step]) -> None:
        """Raise `IncompatibleDataError` if this linearised iterate leads to a witness."""
        equations = self._equations
        for term, height in self._heights.items():
            if height < (tallest := equations.largest(x.array_r)[term.equation]) < np.inf:
                self._heights[term] = _GROWTH * tallest
                if not equations.largest(equations.local_weights.sum(axis=1))[term.equation]:
                    self._search(term, x.array_r / tallest, history)

    def _search(self, term: Term, shape: np.ndarray, history: list[Step]) -> None:
        equations, space = self._equations, term.space

        def on_graph(at_rows: np.ndarray) -> PETSc.Vec:
            return term.take(equations.space.spread(at_rows)[term.equation])

        assert isinstance(term.operator, MeanCurvature)
        capacity = PairAssembler(_SteepLimit(term.operator), space, _TOL, "dense")
        loads = equations.balanced(equations.drive) / term.factor
        sign = 1.0 if on_graph(shape).max()[1] == 1 else -1.0
        may_grow = np.isinf(equations.bounds.upper if sign > 0 else equations.bounds.lower)
        shape = np.maximum(sign * shape, 0)
        # The best witness is the indicator of a set, which the iterate's level sets approach.
        for candidate in (sign * loads > 0, shape > 0.5, shape > 0.9, shape):
            witness = on_graph(sign * candidate * may_grow)
            if (load := on_graph(loads).dot(witness)) > 0:
                values = space.subdomain.values(witness)
                borne = capacity.evaluate_once(values, capacity.zero_exterior()).energy
                if load > _MARGIN * borne > 0:
                    function = space.domain.numbering.function(space.values(witness), "witness")
                    raise IncompatibleDataError(equations.u, history, function, load / borne)
