"""The discrete equation: operator, data, load and local term together.

Its unknowns are the heights above the middle of the boundary data, so that a large constant in g
costs no digits. They are plain arrays over all rows, the same on every rank.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler, Evaluation
from dolfinx_nonlocal.data.exterior.reading import ExteriorData, exterior_data
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.solvers.local_term import LocalTerm
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import concatenate_ranks


@dataclass(frozen=True)
class State:
    """The equation at the unknowns `x`, with the diagonal of its matrix there."""

    x: np.ndarray
    energy: float
    residual: np.ndarray
    diagonal: np.ndarray


class Equation:
    """Each evaluation also leaves its matrix in `matrix`, so no pass over the pairs is repeated."""

    def __init__(self, assembler: Assembler, local: LocalTerm | None) -> None:
        self.assembler, self.local, self.domain = assembler, local, assembler.domain
        self.traits = assembler.traits
        self.matrix = assembler.new_matrix()
        self._term: PETSc.Mat | None = None

    @property
    def is_symmetric(self) -> bool:
        return self.local is None or self.local.is_symmetric

    def read_data(self, f: Any, g: Any) -> None:
        """Set `load`, `level` and `exterior`."""
        assembler, domain, geometry = self.assembler, self.domain, self.domain.geometry
        factor = assembler.operator.load_factor(domain.dim)
        self.load = factor * load_vector(domain, f, assembler.tol)[domain.interior.vertices]
        assembler.set_softening(0.0)
        data = exterior_data(
            domain,
            g,
            density=assembler.integrand.density,
            horizon=self.traits.reach,
            tol=assembler.tol,
        )
        rim = data.vertex_values[geometry.touches_omega & ~geometry.is_interior]
        self.level, self._given = (rim.min() + rim.max()) / 2, data.vertex_values
        self.exterior = dataclasses.replace(
            data,
            vertex_values=np.where(geometry.is_interior, 0.0, data.vertex_values - self.level),
            facet_values=data.facet_values - self.level,
            heights=data.heights - self.level,
        )

    def heights(self, x: np.ndarray) -> np.ndarray:
        """At all vertices, above the level."""
        heights = self.exterior.vertex_values.copy()
        heights[self.domain.interior.vertices] = x
        return heights

    def values(self, x: np.ndarray) -> np.ndarray:
        """The function u at all vertices."""
        values = self._given.copy()
        values[self.domain.interior.vertices] = x + self.level
        return values

    def height_range(self, x: np.ndarray) -> float:
        """The range of u on the closure of Ω."""
        return float(np.ptp(self.heights(x)[self.domain.geometry.touches_omega]))

    def gather(self, vector: PETSc.Vec) -> np.ndarray:
        return np.array(concatenate_ranks(self.domain.comm, vector.array_r))

    def evaluate(self, x: np.ndarray, secant_share: float | np.ndarray = 0.0) -> State:
        """`secant_share` blends the Jacobian, at 0, with the frozen matrix, at 1."""
        nonlocal_part = self._evaluate_operator(x, secant_share)
        residual = nonlocal_part.residual - self.load
        if self.local is not None:
            self.domain.numbering.scatter(self.values(x), self.local.u)
            residual += self.local.residual()
            if (term := self.local.jacobian()) is not self._term:
                self.matrix.set_local_term(term)
                self._term = term
        energy = nonlocal_part.energy - float(self.load @ (x + self.level))
        return State(x, energy, residual, self.gather(self.matrix.mat.getDiagonal()))

    def _evaluate_operator(self, x: np.ndarray, secant_share: float | np.ndarray) -> Evaluation:
        self._term = None
        return self.assembler.evaluate(self.heights(x), self.exterior, self.matrix, secant_share)


class LinearEquation(Equation):
    """Assembles its matrix once. New data g take one more pass, for the residual alone."""

    _known: tuple[ExteriorData, Evaluation] | None = None

    def _at_zero(self) -> Evaluation:
        data = self.exterior
        if self._known is None:
            self._known = data, self.assembler.evaluate(data.vertex_values, data, self.matrix)
        elif not all(
            np.array_equal(old, new, equal_nan=True)
            for old, new in zip(vars(self._known[0]).values(), vars(data).values())
        ):
            self._known = data, self.assembler.evaluate(data.vertex_values, data)
        return self._known[1]

    def _evaluate_operator(self, x: np.ndarray, secant_share: float | np.ndarray) -> Evaluation:
        collect_garbage(self.domain.comm)
        at_zero = self._at_zero()
        if not x.any():
            return at_zero
        own, product = (
            self.domain.interior.vector(x[self.domain.interior.own]),
            self.domain.interior.vector(),
        )
        self.matrix.mat.mult(own, product)
        if self._term is not None:
            self._term.multAdd(-own, product, product)
        change = self.gather(product)
        energy = at_zero.energy + float(x @ (at_zero.residual + change / 2))
        return Evaluation(energy, at_zero.residual + change)
