"""One operator at work in an equation: its data, its residual and its matrix."""

import dataclasses
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.compiled.corrector import Corrector
from dolfinx_nonlocal.assembly.form import same_data
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.linalg.matrix import Matrix
from dolfinx_nonlocal.linalg.sums import Placement, Summand
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.equations.residual import TermSpec
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.parallel import on_any_rank, range_over_ranks

STAND_IN_TOL = 1e-3  # of a linear operator that only shows the way
_HIGHEST_WITH_JUMPS = 0.45  # its s, where u may jump; p < 2 allows jumps beyond ½
LINEAR = Relaxation()  # under this one, that operator takes the place of a p-Laplacian
_LEAST_SOFTENING = 1e-14  # relative to the range of u


class Term(ABC):
    """Its methods leave out the factor, and are collective.

    They take u as `x`: heights above a *baseline* at the operator's unknowns, so that a large
    constant in g costs no digits.

    Args:
        spec: What the user wrote.
        assembler: Terms with equal operators share one.
        component: Of the unknown, or `None` if the term acts on a known function.

    Attributes:
        equation: The component in whose rows it stands.
        rows, columns: Place its unknowns among those of all components; `None` if they are those.
        factor: The user's, over the c of the operator.
        g: The data at all vertices.
        baseline: Their middle on ∂Ω.
        exterior: The data, as heights.
        rim_heights: Their least and largest on ∂Ω, if they have any there.
        data_height: Their largest size anywhere.
    """

    exterior: ExteriorData
    factor, baseline = 1.0, 0.0

    def __init__(self, spec: TermSpec, assembler: Assembler, component: int | None) -> None:
        self.spec, self.assembler, self.component = spec, assembler, component
        self.operator, self.traits, self.space = (
            assembler.operator,
            assembler.traits,
            assembler.space,
        )

    def place(self, space: Space, equation: int) -> None:
        """Take a place in the equations for the unknowns of this space."""

        def placement(component: int) -> Placement | None:
            differs = not np.array_equal(space.is_unknown, self.space.is_unknown)
            if not on_any_rank(space.comm, differs):
                return None
            (own_row,) = self.space.spread(np.arange(self.space.unknowns.own_count), -1)
            sources = np.where(space.component_of_row == component, own_row[space.dof_of_row], -1)
            return Placement(sources, np.ones(len(sources)))

        self.equation = equation
        self.rows = self.columns = placement(equation)
        if self.component not in (None, equation):
            self.columns = placement(self.component or 0)

    def placed(self, own_values: np.ndarray) -> np.ndarray:
        """From its own rows to those of the equations."""
        return own_values if self.rows is None else self.rows.placed(own_values)

    def set_data(self, data: ExteriorData) -> None:
        space, self.g = self.space, data.vertex_values
        is_datum = space.row_of_node < 0
        on_rim = self.g[space.vertex_of_node[is_datum & space.touches_omega]]
        ends = np.array([on_rim.min(), on_rim.max()] if len(on_rim) else [])
        self.baseline = float(ends.sum()) / 2
        heights, vertices = np.zeros(len(self.g)), space.vertex_of_node[is_datum]
        heights[vertices] = self.g[vertices] - self.baseline
        self.rim_heights = ends - self.baseline
        self.exterior = data = dataclasses.replace(
            data,
            vertex_values=heights,
            facet_values=data.facet_values - self.baseline,
            heights=data.heights - self.baseline,
        )
        parts = heights, np.nan_to_num(data.facet_values), data.heights
        self.data_height = max(np.abs(part).max(initial=0) for part in parts)

    def take(self, own_values: np.ndarray) -> PETSc.Vec:
        """The operator's unknowns among the own values of one component."""
        return self.space.unknowns.vector(own_values[self.space.dof_of_row])

    def heights(self, x: PETSc.Vec) -> np.ndarray:
        """As local values."""
        return self.space.subdomain.values(x, self.exterior.vertex_values)

    def height_range(self, x: PETSc.Vec) -> float:
        """The range of u on the closure of Ω."""
        return self.space.subdomain.height_range(self.heights(x))

    def summand(self, sign: float = 1.0) -> Summand:
        """Its part of the Jacobian at the last evaluation, with the factor."""
        space = None if self.traits.is_compact else self.space
        return Summand(
            self.matrix, sign * self.factor, self.rows, self.columns,
            space=space, is_lasting=self.traits.linear,
        )  # fmt: skip

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """That of the last evaluation."""

    @abstractmethod
    def evaluate(
        self, x: PETSc.Vec, relaxation: Relaxation = JACOBIAN, *, settled: bool = False
    ) -> Evaluation:
        """The other arguments are those of `Planner.evaluate`."""


class LinearTerm(Term):
    """One product. New data g take a pass, for the residual alone.

    Args:
        matrices: The terms of one equation share them. Each is assembled at its first use.
    """

    _at_zero: tuple[ExteriorData, Evaluation] | None = None

    def __init__(
        self, spec: TermSpec, assembler: Assembler, component: int | None,
        matrices: dict[Assembler, Matrix],
    ) -> None:  # fmt: skip
        super().__init__(spec, assembler, component)
        self._matrices, self._evaluator = matrices, assembler.evaluator()

    @property
    def matrix(self) -> Matrix:
        return self._matrices[self.assembler]

    def _of_data(self) -> Evaluation:
        zero, is_first = self.space.unknowns.vector(), self.assembler not in self._matrices
        if not (is_first or self.data_height):
            return Evaluation(0.0, zero)
        if self._at_zero is None or not same_data(self._at_zero[0], self.exterior):
            storage = self.assembler.new_storage() if is_first else None
            evaluation = self._evaluator.evaluate(self.heights(zero), self.exterior, storage)
            self._at_zero = self.exterior, evaluation
            if storage is not None:
                self._matrices[self.assembler] = storage.matrix
        return self._at_zero[1]

    def evaluate(
        self, x: PETSc.Vec, relaxation: Relaxation = JACOBIAN, *, settled: bool = False
    ) -> Evaluation:
        at_zero = self._of_data()
        if not x.norm(PETSc.NormType.INFINITY):
            return at_zero
        image = self.space.unknowns.vector(self.matrix.product(x.array_r))
        energy = at_zero.energy + x.dot(at_zero.residual) + x.dot(image) / 2
        return Evaluation(energy, at_zero.residual + image)


class NonlinearTerm(Term):
    """Each evaluation is a pass over the pairs, which also fills the matrix if u is unknown.

    Attributes:
        corrector: Makes evaluations rough, while an iteration asks for that.
    """

    def __init__(self, spec: TermSpec, assembler: PairAssembler, component: int | None) -> None:
        super().__init__(spec, assembler, component)
        self.corrector = Corrector(assembler)

    @cached_property
    def _storage(self) -> Storage | None:
        return None if self.component is None else self.assembler.new_storage()

    @property
    def matrix(self) -> Matrix:
        assert self._storage is not None
        return self._storage.matrix

    def evaluate(
        self, x: PETSc.Vec, relaxation: Relaxation = JACOBIAN, *, settled: bool = False
    ) -> Evaluation:
        heights = self.heights(x)
        if self.traits.kinked:
            spread = range_over_ranks(self.space.comm, heights)
            # At a constant the residual is 0 for every p, but the Jacobian is zero or infinite.
            if relaxation is LINEAR or not (spread or self.data_height):
                return self._evaluate_stand_in(heights)
            least = _LEAST_SOFTENING * (spread or self.data_height)
            relaxation = dataclasses.replace(relaxation, softening=max(relaxation.softening, least))
        return self.corrector.evaluate(
            heights, self.exterior, self._storage, relaxation, settled=settled
        )

    def _evaluate_stand_in(self, heights: np.ndarray) -> Evaluation:
        data, s = self.exterior, self.traits.order / 2
        # Data that the p-Laplacian bears may grow too fast for the linear operator.
        bounded = np.clip(data.heights, data.vertex_values.min(), data.vertex_values.max())
        operator = FractionalLaplacian(min(s, _HIGHEST_WITH_JUMPS) if self.space.jumps else s)
        return PairAssembler(operator, self.space, STAND_IN_TOL, "dense").evaluate_once(
            heights, dataclasses.replace(data, heights=bounded), self._storage
        )

    def finite_energy(self, x: PETSc.Vec) -> float:
        """Without what the data alone may add to it."""
        finite = dataclasses.replace(self.exterior, infinite_energy=False)
        return self.assembler.evaluate_once(self.heights(x), finite).energy


def make_term(
    spec: TermSpec, assembler: Assembler, component: int | None, matrices: dict[Assembler, Matrix]
) -> Term:
    """Of the kind that the operator needs."""
    if assembler.traits.linear:
        return LinearTerm(spec, assembler, component, matrices)
    assert isinstance(assembler, PairAssembler)
    return NonlinearTerm(spec, assembler, component)
