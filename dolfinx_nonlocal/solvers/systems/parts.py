"""Each nonlocal term at work: its data, its residual and its matrix."""

import dataclasses
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.compiled.planner import Planner
from dolfinx_nonlocal.assembly.form import same_data
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.linalg.storage import Level, StoredMatrix
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.systems.terms import Term
from dolfinx_nonlocal.support.parallel import range_over_ranks

_ROUGH = 1e-3  # the tolerance of a linear operator that only shows the way
_HIGHEST_WITH_JUMPS = 0.45  # its s, where u may jump
_LEAST_SOFTENING = 1e-14  # relative to the range of u


class Discretisation:
    """What all terms with one operator share.

    Attributes:
        is_compact: Whether it is an integral operator, which has no exterior data.
    """

    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self.is_compact = assembler, assembler.is_compact

    @cached_property
    def linear_matrix(self) -> Level:
        return self.assembler.linear_matrix()


class Part(ABC):
    """A term, without its factor.

    It takes u as `x`: heights above a baseline at the operator's unknowns, so that a large constant
    in g costs no digits.

    Args:
        term: What the user wrote.
        shared: Its operator.
        component: Of the system's unknown, or `None` if the term acts on a known function.

    Attributes:
        factor: The term's own, over the c of its operator.
        baseline: The middle of the data on ∂Ω.
        exterior: g, as heights.
    """

    def __init__(self, term: Term, shared: Discretisation, component: int | None) -> None:
        self.term, self.shared, self.component = term, shared, component
        self.assembler = assembler = shared.assembler
        self.space, self.traits = assembler.space, assembler.traits
        self.unknowns, self.factor, self.baseline = self.space.unknowns, 1.0, 0.0
        self.exterior: ExteriorData

    def set_data(self, data: ExteriorData) -> None:
        space = self.space
        datum_vertices = space.vertex_of_node[space.row_of_node < 0]
        on_rim = data.vertex_values[datum_vertices[space.touches_omega[space.row_of_node < 0]]]
        self.baseline = float(on_rim.min() + on_rim.max()) / 2 if len(on_rim) else 0.0
        at_vertices = np.zeros(len(data.vertex_values))
        at_vertices[datum_vertices] = data.vertex_values[datum_vertices] - self.baseline
        self.exterior = dataclasses.replace(
            data,
            vertex_values=at_vertices,
            facet_values=data.facet_values - self.baseline,
            heights=data.heights - self.baseline,
        )

    @property
    def has_flat_data(self) -> bool:
        """Whether g is the baseline everywhere."""
        data = self.exterior
        parts = data.vertex_values, data.facet_values, data.heights
        return not any(np.nan_to_num(part).any() for part in parts)

    def take(self, at_vertices: np.ndarray) -> PETSc.Vec:
        """x, for the function with these values."""
        return self.unknowns.take(at_vertices - self.baseline)

    def heights(self, x: PETSc.Vec) -> np.ndarray:
        """As local values."""
        return self.space.subdomain.values(x, self.exterior.vertex_values)

    def height_range(self, x: PETSc.Vec) -> float:
        """The range of u on the closure of Ω."""
        return self.space.subdomain.height_range(self.heights(x))

    @property
    @abstractmethod
    def matrix(self) -> Level:
        """That of the last evaluation."""

    @abstractmethod
    def evaluate(self, x: PETSc.Vec) -> Evaluation: ...


class LinearPart(Part):
    """One product with the shared matrix. New data g take a pass, for the residual alone."""

    _at_zero: tuple[ExteriorData, Evaluation] | None = None

    @property
    def matrix(self) -> Level:
        return self.shared.linear_matrix

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self.assembler)

    def evaluate(self, x: PETSc.Vec) -> Evaluation:
        self.matrix.mat.mult(x, image := self.unknowns.vector())
        if self.shared.is_compact or self.has_flat_data:
            return Evaluation(x.dot(image) / 2, image)
        if self._at_zero is None or not same_data(self._at_zero[0], self.exterior):
            heights = self.heights(self.unknowns.vector())
            self._at_zero = self.exterior, self._planner.evaluate(heights, self.exterior)
        at_zero = self._at_zero[1]
        energy = at_zero.energy + x.dot(at_zero.residual) + x.dot(image) / 2
        return Evaluation(energy, at_zero.residual + image)


class NonlinearPart(Part):
    """Each evaluation is a pass over the pairs, which also fills the matrix if u is unknown.

    Attributes:
        relaxation, is_settled: For the next evaluation, as `Planner.evaluate` takes them.
        acts_linearly: Whether a fractional Laplacian takes the place of a p-Laplacian.
    """

    def __init__(self, term: Term, shared: Discretisation, component: int | None) -> None:
        super().__init__(term, shared, component)
        self._planner = Planner(self.assembler)
        self.relaxation: Relaxation = JACOBIAN
        self.is_settled = self.acts_linearly = False

    @cached_property
    def matrix(self) -> StoredMatrix:
        return self.assembler.new_matrix()

    def is_constant(self, x: PETSc.Vec) -> bool:
        """Whether u has one value, in Ω and outside."""
        return self.has_flat_data and not range_over_ranks(self.space.comm, self.heights(x))

    def evaluate(self, x: PETSc.Vec) -> Evaluation:
        heights, relaxation = self.heights(x), self.relaxation
        matrix = None if self.component is None else self.matrix
        if self.traits.kinked:
            # At a constant the residual is 0 for every p, but the Jacobian is zero or infinite.
            if self.acts_linearly or self.is_constant(x):
                return self._evaluate_linear(heights, matrix)
            least = _LEAST_SOFTENING * range_over_ranks(self.space.comm, heights)
            softening = max(relaxation.softening, least)
            relaxation = dataclasses.replace(relaxation, softening=softening)
        return self._planner.evaluate(
            heights, self.exterior, matrix, relaxation, settled=self.is_settled
        )

    def _evaluate_linear(self, heights: np.ndarray, matrix: StoredMatrix | None) -> Evaluation:
        data, s = self.exterior, self.traits.order / 2
        # Data that the p-Laplacian bears may grow too fast for the linear operator.
        bounded = np.clip(data.heights, data.vertex_values.min(), data.vertex_values.max())
        operator = FractionalLaplacian(min(s, _HIGHEST_WITH_JUMPS) if self.space.jumps else s)
        return Assembler(operator, self.space, _ROUGH, "dense").evaluate_once(
            heights, dataclasses.replace(data, heights=bounded), matrix
        )
