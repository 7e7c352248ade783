"""The assembler, for people who write their own solver."""

import dataclasses
import functools
from collections.abc import Callable
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import (
    FROZEN,
    JACOBIAN,
    Assembler,
    Evaluation,
    Relaxation,
)
from dolfinx_nonlocal.assembly.compiled.planner import Planner
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.data.exterior.reading import ExteriorData, continuation, exterior_data
from dolfinx_nonlocal.linalg.storage import StoredMatrix
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.jump import warn_if_it_jumps
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.parallel import on_any_rank, range_over_ranks

# Relative to the range of u. It keeps the matrix of a p-Laplacian finite where u is flat.
_ROUNDING = 1e-14


def read_exterior(assembler: Assembler, g: Any) -> ExteriorData:
    """g, as accurately and as far out as this assembler needs it."""
    if assembler.is_compact:
        if not (isinstance(g, Real) and g == 0):
            raise ValueError("An IntegralOperator has no exterior data, so it takes no g.")
        return assembler.zero_exterior()
    domain, density = assembler.space.domain, assembler.integrand.density
    factor = assembler.fitted.pair_factor if assembler.reach else None
    return exterior_data(
        domain, g, density=density, factor=factor, horizon=assembler.reach, tol=assembler.tol
    )


def values_and_data(
    space: Space, u: dolfinx.fem.Function, g: Any, read: Callable[[Any], ExteriorData],
    reach: float, name: str = "u",
) -> tuple[np.ndarray, ExteriorData]:  # fmt: skip
    """The values at the nodes and the data beyond them, as `NonlocalForm` describes them."""
    values, rows = space.domain.numbering.gather(u, name), space.unknowns
    if reach and not space.jumps:
        warn_if_it_jumps(u, f'Pass boundary="jump" and the problem\'s g along with {name}.')
    if g is None and not space.jumps:
        return values, continuation(space.domain, values, horizon=reach, name=name)
    if g is None and values[rows.row_of_vertex < 0].any():
        raise ValueError(
            f'With boundary="jump", {name} holds the values from inside at ∂Ω, and those from '
            f"outside come from g, which is 0 by default. But {name} is not 0 on the collar. "
            "Pass g=."
        )
    exterior = read(0 if g is None else g)
    return space.values(rows.take(values), exterior.vertex_values), exterior


def read_function(
    assembler: Assembler, u: dolfinx.fem.Function, g: Any = None, name: str = "u"
) -> tuple[np.ndarray, ExteriorData]:
    """`values_and_data` for this assembler, with local values."""
    read = functools.partial(read_exterior, assembler)
    values, exterior = values_and_data(assembler.space, u, g, read, assembler.reach, name)
    return assembler.space.subdomain.take(values), exterior


class OnSpace:
    """What forms and problems tell about their operator and their unknowns."""

    _assembler: Assembler

    @property
    def domain(self) -> Domain:
        return self._assembler.space.domain

    @property
    def boundary(self) -> str:
        return self._assembler.space.boundary

    @property
    def assembly_tol(self) -> float:
        return self._assembler.tol

    @property
    def storage(self) -> str:
        """The storage in use; never "auto"."""
        return self._assembler.storage

    @property
    def c(self) -> float:
        """The factor c in E[u] − c∫fu. It is 1, except for a graph."""
        return self._assembler.operator.load_factor(self.domain.dim)

    @property
    def free_dofs(self) -> np.ndarray:
        """This rank's owned dofs that are unknowns, in the order of its matrix rows."""
        return self._assembler.space.unknowns.dofs

    @property
    def num_unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return self._assembler.space.unknowns.count

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T) -> T:
        """Cut a matrix or vector on `domain.V` down to the unknowns, as a copy."""
        return self._assembler.space.unknowns.restrict(A)


class NonlocalForm(OnSpace):
    """An operator's energy E[u] and its derivatives by the unknowns.

    Args:
        operator: What is integrated, such as `MeanCurvature(s)`.
        domain: The mesh and Ω.
        g: The exterior data, as for `NonlocalProblem`, read at each call. Only the unknowns are
            then taken from u. Without g, u holds the data too, and continues beyond the mesh by
            its boundary value: one constant for each connected piece. Where u may jump, it cannot
            hold them, and g is 0 by default.
        boundary: "fixed", "jump" or "neumann", as for `NonlocalProblem`.
        dirichlet: As for `NonlocalProblem`.
        assembly_tol: The relative error that quadrature and compression aim to stay below.
        storage: "dense", "hierarchical", "sparse" (for a finite horizon), or "auto" for the
            fastest that fits in memory.
    """

    def __init__(
        self,
        operator: Operator,
        domain: Domain,
        *,
        g: Any = None,
        boundary: str = "fixed",
        dirichlet: npt.ArrayLike | Marker | None = None,
        assembly_tol: float = 1e-5,
        storage: str = "auto",
    ) -> None:
        self.g = g
        self._assembler = make_assembler(
            operator, domain, boundary=boundary, dirichlet=dirichlet, tol=assembly_tol,
            storage=storage,
        )  # fmt: skip
        self._planner = Planner(self._assembler)
        self._last: tuple[np.ndarray, ExteriorData, Evaluation] | None = None

    @property
    def operator(self) -> Operator:
        return self._assembler.operator

    def energy(self, u: dolfinx.fem.Function) -> float:
        """E[u], the same on every rank."""
        return self._evaluate(u).energy

    def residual(self, u: dolfinx.fem.Function) -> PETSc.Vec:
        """The derivative of E at u."""
        return self._evaluate(u).residual.copy()

    def jacobian(self, u: dolfinx.fem.Function | None = None) -> PETSc.Mat:
        """The second derivative of E at u, as a new matrix. Linear operators need no u."""
        return self._matrix(u, JACOBIAN)

    def frozen(self, u: dolfinx.fem.Function | None = None) -> PETSc.Mat:
        """The matrix with the weight Φ′(ρ)/ρ frozen at u. Linear operators need no u."""
        return self._matrix(u, FROZEN)

    def residual_and_jacobian(self, u: dolfinx.fem.Function) -> tuple[PETSc.Vec, PETSc.Mat]:
        """Both from one pass over the pairs. `energy(u)` then needs no pass of its own."""
        matrix = self._assembler.new_matrix()
        return self._evaluate(u, matrix).residual.copy(), matrix.mat

    def _matrix(self, u: dolfinx.fem.Function | None, relaxation: Relaxation) -> PETSc.Mat:
        assembler = self._assembler
        if assembler.traits.linear:
            if u is not None:
                self.domain.numbering.check_function(u)
            return assembler.linear_matrix().mat
        if u is None:
            raise ValueError(f"{self.operator} is nonlinear, so its matrices need u.")
        self._evaluate(u, matrix := assembler.new_matrix(), relaxation)
        return matrix.mat

    def _evaluate(
        self,
        u: dolfinx.fem.Function,
        matrix: StoredMatrix | None = None,
        relaxation: Relaxation = JACOBIAN,
    ) -> Evaluation:
        values, exterior = read_function(self._assembler, u, self.g)
        if matrix is None and self._last is not None:
            last_values, last_exterior, evaluation = self._last
            is_same = np.array_equal(values, last_values) and same_data(exterior, last_exterior)
            if not on_any_rank(self.domain.comm, not is_same):
                return evaluation
        if self._assembler.traits.kinked:
            softening = _ROUNDING * range_over_ranks(self.domain.comm, values)
            relaxation = dataclasses.replace(relaxation, softening=softening)
        evaluation = self._planner.evaluate(values, exterior, matrix, relaxation)
        self._last = values, exterior, evaluation
        return evaluation


def same_data(a: ExteriorData, b: ExteriorData) -> bool:
    """Whether two readings of g agree in everything."""
    pairs = zip(vars(a).values(), vars(b).values())
    return all(x is y or np.array_equal(x, y, equal_nan=True) for x, y in pairs)
