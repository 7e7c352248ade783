"""The discrete equation: operator, data, load and local term together.

Its unknowns are the heights above a *baseline*, the middle of the data on ∂Ω, so that a large
constant in g costs no digits.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.form import read_exterior, same_data
from dolfinx_nonlocal.assembly.planner import Planner
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.solvers.local_term import LocalTerm
from dolfinx_nonlocal.support.garbage import collect_garbage


@dataclass(frozen=True)
class State:
    """The equation at the unknowns `x`, with the diagonal of its matrix there."""

    x: PETSc.Vec
    energy: float
    residual: PETSc.Vec
    diagonal: PETSc.Vec


class Equation:
    """Each evaluation also leaves its matrix in `matrix`, so no pass over the pairs is repeated.

    Attributes:
        load: c∫fv.
        baseline: The value of u at the height 0.
        exterior: g, as heights.
    """

    def __init__(self, assembler: Assembler, local: LocalTerm | None) -> None:
        self.assembler, self.local, self.traits = assembler, local, assembler.traits
        self.space, self.unknowns = assembler.space, assembler.space.unknowns
        self.matrix, self._planner = assembler.new_matrix(), Planner(assembler)
        self._term: PETSc.Mat | None = None
        self.has_data = False

    @property
    def is_symmetric(self) -> bool:
        return self.local is None or self.local.is_symmetric

    def read_data(self, f: Any, g: Any) -> None:
        """Set `load`, `baseline` and `exterior`."""
        assembler, space = self.assembler, self.space
        factor = assembler.operator.load_factor(space.dim)
        self.load = self.unknowns.take(factor * load_vector(space.domain, f, assembler.tol))
        data = read_exterior(assembler, g)
        is_datum = space.row_of_node < 0
        on_rim = data.vertex_values[space.vertex_of_node[is_datum & space.touches_omega]]
        self.baseline = float(on_rim.min() + on_rim.max()) / 2 if len(on_rim) else 0.0
        self._given, has_datum = data.vertex_values, np.zeros(len(data.vertex_values), bool)
        has_datum[space.vertex_of_node[is_datum]] = True
        self.exterior = dataclasses.replace(
            data,
            vertex_values=np.where(has_datum, data.vertex_values - self.baseline, 0.0),
            facet_values=data.facet_values - self.baseline,
            heights=data.heights - self.baseline,
        )
        self.has_data = True

    def heights(self, x: PETSc.Vec) -> np.ndarray:
        """At all nodes."""
        return self.space.values(x, self.exterior.vertex_values)

    def height_range(self, x: PETSc.Vec) -> float:
        """The range of u on the closure of Ω."""
        return float(np.ptp(self.heights(x)[self.space.touches_omega]))

    def values(self, x: PETSc.Vec) -> np.ndarray:
        """The function u at all nodes."""
        return self.space.values(x + self.baseline, self._given)

    def with_data(self, at_vertices: np.ndarray) -> np.ndarray:
        """At all nodes: these values at the unknowns, and g elsewhere."""
        return self.space.values(self.unknowns.take(at_vertices), self._given)

    def store(self, x: PETSc.Vec, u: dolfinx.fem.Function) -> None:
        """Set `u` to the function with these unknowns."""
        self.space.domain.numbering.scatter(self.values(x), u)

    def unknowns_of(self, u: dolfinx.fem.Function) -> PETSc.Vec:
        """The inverse of `store`."""
        return self.unknowns.take(self.space.domain.numbering.gather(u) - self.baseline)

    def local_residual(self, x: PETSc.Vec) -> PETSc.Vec:
        """F at these unknowns, to which its function is set."""
        if self.local is None:
            return self.unknowns.vector()
        self.store(x, self.local.u)
        return self.local.residual()

    def rests_at_baseline(self) -> bool:
        """Whether the constant at the height 0 solves the equation."""
        data = self.exterior
        if any(
            np.nan_to_num(a).any() for a in (data.vertex_values, data.facet_values, data.heights)
        ):
            return False
        return not largest(self.local_residual(self.unknowns.vector()) - self.load)

    def evaluate(
        self, x: PETSc.Vec, relaxation: Relaxation = JACOBIAN, *, settled: bool = False
    ) -> State:
        """The arguments are those of `Planner.evaluate`. The state keeps `x`."""
        nonlocal_part = self._evaluate_operator(x, relaxation, settled)
        residual = nonlocal_part.residual - self.load
        if self.local is not None:
            residual += self.local_residual(x)
            if (term := self.local.jacobian()) is not self._term:
                self.matrix.set_local_term(term)
                self._term = term
        energy = nonlocal_part.energy - self.load.dot(x + self.baseline)
        return State(x, energy, residual, self.matrix.mat.getDiagonal())

    def _evaluate_operator(self, x: PETSc.Vec, relaxation: Relaxation, settled: bool) -> Evaluation:
        self._term = None
        return self._planner.evaluate(
            self.heights(x), self.exterior, self.matrix, relaxation, settled=settled
        )


class LinearEquation(Equation):
    """Assembles its matrix once. New data g take one more pass, for the residual alone."""

    _known: tuple[ExteriorData, Evaluation] | None = None

    def _at_zero(self) -> Evaluation:
        if self._known is None or not same_data(self._known[0], self.exterior):
            heights = self.heights(self.unknowns.vector())
            matrix = self.matrix if self._known is None else None
            self._known = self.exterior, self._planner.evaluate(heights, self.exterior, matrix)
        return self._known[1]

    def _evaluate_operator(self, x: PETSc.Vec, relaxation: Relaxation, settled: bool) -> Evaluation:
        collect_garbage(self.space.comm)
        at_zero = self._at_zero()
        if not largest(x):
            return at_zero
        change = self.unknowns.vector()
        self.matrix.mat.mult(x, change)
        if self._term is not None:
            self._term.multAdd(-x, change, change)
        energy = at_zero.energy + x.dot(at_zero.residual) + x.dot(change) / 2
        return Evaluation(energy, at_zero.residual + change)


def largest(vector: PETSc.Vec) -> float:
    """The maximum norm."""
    return vector.norm(PETSc.NormType.INFINITY)
