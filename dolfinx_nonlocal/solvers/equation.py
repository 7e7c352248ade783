"""The discrete equation: operator, data, load and local term together.

Its unknowns are the heights above a *baseline*, the middle of the data on ∂Ω, so that a large
constant in g costs no digits.
"""

import dataclasses
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.compiled.corrector import Corrector
from dolfinx_nonlocal.assembly.form import read_exterior, same_data
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.solvers.anchors import Anchors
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
        corrector: Makes evaluations rough, while an iteration asks for that.
    """

    def __init__(self, assembler: Assembler, local: LocalTerm | None) -> None:
        self.assembler, self.local, self.traits = assembler, local, assembler.traits
        self.space, self.unknowns = assembler.space, assembler.space.unknowns
        self.matrix, self.corrector = assembler.new_matrix(), Corrector(assembler)
        self._anchors = Anchors(self.space) if self.space.is_enclosed else None
        # What the matrix holds besides the operator, and the Jacobian of F that this was made from.
        self._term: PETSc.Mat | None = None
        self._term_source: tuple[PETSc.Mat | None, bool] | None = None
        self.has_data = False

    @property
    def floats(self) -> bool:
        """Whether a constant may be added to a solution."""
        return self._anchors is not None and self._anchors.floats

    @property
    def is_symmetric(self) -> bool:
        return self.assembler.is_symmetric and (self.local is None or self.local.is_symmetric)

    def read_data(self, f: Any, g: Any, *, in_time: bool = False) -> None:
        """Set `load`, `baseline` and `exterior`. Steps `in_time` keep the mean of u themselves."""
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
        self.has_data, self._in_time = True, in_time
        if self._anchors is not None and not self._anchors.has_data:
            if data.vertex_values.any():
                raise ValueError('With boundary="neumann", g acts only on the cells of dirichlet=.')
            self._check_floating(self._anchors)

    def _check_floating(self, anchors: Anchors) -> None:
        """Find out whether F sees a constant in u. If not, the load must balance."""
        anchors.floats, zero = False, self.unknowns.vector()
        kept = None if self.local is None else self.local.u.x.array.copy()
        ramp = self.unknowns.take(np.linspace(0, 1, self.space.node_count))
        at_zero, at_ramp, shifted = map(self.local_residual, (zero, ramp, ramp + 1.0))
        if self.local is not None:
            self.local.u.x.array[:] = kept
        rounding = 1e-12 * at_ramp.norm(PETSc.NormType.N1)
        if largest(shifted - at_ramp) <= rounding:
            if (
                abs((at_ramp - at_zero).sum()) <= rounding
            ):  # unlike advection, which may shed a load
                self.load = anchors.balanced(self.load, self.load - at_zero, self.assembler.tol)
            anchors.floats = not self._in_time

    def heights(self, x: PETSc.Vec) -> np.ndarray:
        """As local values."""
        return self.space.subdomain.values(x, self.exterior.vertex_values)

    def height_range(self, x: PETSc.Vec) -> float:
        """The range of u on the closure of Ω."""
        return self.space.subdomain.height_range(self.heights(x))

    def with_data(self, at_vertices: np.ndarray) -> np.ndarray:
        """At all nodes: these values at the unknowns, and g elsewhere."""
        return self.space.values(self.unknowns.take(at_vertices), self._given)

    def store(self, x: PETSc.Vec, u: dolfinx.fem.Function) -> None:
        """Set `u` to the function with these unknowns."""
        if self._anchors is None:
            self._write(x, u)
        else:
            values = self.space.values(x + self.baseline, self._given)
            self.space.domain.numbering.scatter(self._anchors.complete(values), u)

    def _write(self, x: PETSc.Vec, u: dolfinx.fem.Function) -> None:
        values = self.space.subdomain.values(x + self.baseline, self._given)
        self.space.domain.numbering.scatter_local(values, u)

    def unknowns_of(self, u: dolfinx.fem.Function) -> PETSc.Vec:
        """The inverse of `store`."""
        return self.unknowns.take(self.space.domain.numbering.gather(u) - self.baseline)

    def local_residual(self, x: PETSc.Vec) -> PETSc.Vec:
        """F at these unknowns, to which its function is set."""
        if self.local is None:
            return self.unknowns.vector()
        self._write(x, self.local.u)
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
        self._set_term(None if self.local is None else self.local.jacobian())
        energy = nonlocal_part.energy - self.load.dot(x + self.baseline)
        return State(x, energy, residual, self.matrix.mat.getDiagonal())

    def left_alone(self) -> AbstractContextManager[None]:
        """A block in which nothing but `evaluate` changes the matrix."""
        has_terms = self.local is not None or self._anchors is not None
        return nullcontext() if has_terms else self.matrix.left_alone()

    def _set_term(self, term: PETSc.Mat | None) -> None:
        known = self._term_source
        if known is not None and known[0] is term and known[1] == self._in_time:
            return
        self._term_source = term, self._in_time
        if term is not None or self._term is not None:
            self.matrix.set_local_term(term)
        if self._anchors is not None:
            term = self._anchors.with_springs(
                term, self.matrix.mat.getDiagonal(), not self._in_time
            )
            self.matrix.set_local_term(term)
        self._term = term

    def _evaluate_operator(self, x: PETSc.Vec, relaxation: Relaxation, settled: bool) -> Evaluation:
        self._term_source = None
        return self.corrector.evaluate(
            self.heights(x), self.exterior, self.matrix, relaxation, settled=settled
        )


class LinearEquation(Equation):
    """Assembles its matrix once. New data g take one more pass, for the residual alone."""

    _known: tuple[ExteriorData, Evaluation] | None = None

    def _at_zero(self) -> Evaluation:
        if self._known is None or not same_data(self._known[0], self.exterior):
            heights = self.heights(self.unknowns.vector())
            matrix = self.matrix if self._known is None else None
            self._known = (
                self.exterior,
                self.corrector.evaluate(heights, self.exterior, matrix, JACOBIAN),
            )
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
