"""Prove, from an iterate that runs away, that no graph has the prescribed curvature."""

from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.operators import MeanCurvature
from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.solvers.equation import Equation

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

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        data = np.nan_to_num(equation.exterior.facet_values), equation.exterior.vertex_values
        size = equation.domain.geometry.diameter + max(np.abs(part).max() for part in data)
        applies = equation.local is None and equation.load.any()
        self._height = size if applies else np.inf

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The vertex values of a witness and its ratio of load to capacity, if there is one."""
        equation, domain = self._equation, self._equation.domain
        graph, tallest = equation.assembler.operator, np.abs(x).max(initial=0)
        if tallest <= self._height or not isinstance(graph, MeanCurvature):
            return None
        self._height = _GROWTH * tallest
        capacity = Assembler(_SteepLimit(graph), domain, _TOL, "dense")
        geometry = domain.geometry
        rest = ExteriorData(np.zeros(len(geometry.points)), np.zeros(len(geometry.pieces)))
        sign = np.sign(x[np.abs(x).argmax()])
        shape = np.maximum(sign * x / tallest, 0)
        # The best witness is the indicator of a set, which the iterate's level sets approach.
        for candidate in (sign * equation.load > 0, shape > 0.5, shape > 0.9, shape):
            if (load := sign * equation.load @ candidate) > 0:
                witness = rest.vertex_values.copy()
                witness[domain.interior.vertices] = sign * candidate
                if (ratio := load / capacity.evaluate(witness, rest).energy) > _MARGIN:
                    return witness, float(ratio)
        return None
