"""The assembler, for people who write their own solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import FROZEN, JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.data.exterior.reading import ExteriorData, continuation
from dolfinx_nonlocal.linalg.face import users_matrix
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.solution import outer_side, warn_if_it_jumps
from dolfinx_nonlocal.spaces.space import OnSpace, Space
from dolfinx_nonlocal.support.checks import warn
from dolfinx_nonlocal.support.parallel import on_any_rank, range_over_ranks

# Relative to the range of u. It keeps the matrix of a p-Laplacian finite where u is flat.
_ROUNDING = 1e-14


def values_and_data(
    space: Space, u: dolfinx.fem.Function, g: Any, read: Callable[[Any], ExteriorData],
    reach: float, name: str = "u",
) -> tuple[np.ndarray, ExteriorData]:  # fmt: skip
    """The values at the nodes and the data beyond them, as `NonlocalForm` describes them."""
    values = space.domain.numbering.gather(u, name)
    if reach and not space.jumps:
        warn_if_it_jumps(
            u, space.domain, f'Pass boundary="jump" and the problem\'s g along with {name}.'
        )
    if g is None and not space.jumps:
        return values, continuation(space.domain, values, horizon=reach, name=name)
    if g is None and values[space.row_of_node[: len(values)] < 0].any():
        raise ValueError(
            f'With boundary="jump", {name} holds the values from inside at ∂Ω, and those from '
            f"outside come from g, which is 0 by default. But {name} is not 0 on the collar. "
            "Pass g=."
        )
    if g is None and np.any(outer_side(u, space.domain)):
        warn(f"g is 0 by default, but {name} was solved for with another. Pass g=.")
    exterior = read(0 if g is None else g)
    return space.values(space.take(values), exterior.vertex_values), exterior


def read_function(
    assembler: Assembler, u: dolfinx.fem.Function, g: Any = None, name: str = "u"
) -> tuple[np.ndarray, ExteriorData]:
    """`values_and_data` for this assembler, with local values."""
    space = assembler.space
    values, exterior = values_and_data(space, u, g, assembler.read_exterior, assembler.reach, name)
    return space.subdomain.take(values), exterior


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
        self.space, self._evaluator = self._assembler.space, self._assembler.evaluator()
        self._last: tuple[np.ndarray, ExteriorData, Evaluation] | None = None

    def __repr__(self) -> str:
        return f"NonlocalForm({self.operator}; {self.described()}, {self.storage})"

    @property
    def operator(self) -> Operator:
        return self._assembler.operator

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
        return self.operator.load_factor(self.domain.dim)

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
        storage = self._assembler.new_storage()
        return self._evaluate(u, storage).residual.copy(), users_matrix(storage.matrix)

    def _matrix(self, u: dolfinx.fem.Function | None, relaxation: Relaxation) -> PETSc.Mat:
        assembler = self._assembler
        if assembler.traits.linear:
            if u is not None:
                self.domain.numbering.check_function(u)
            return users_matrix(assembler.linear_matrix())
        if u is None:
            raise ValueError(f"{self.operator} is nonlinear, so its matrices need u.")
        self._evaluate(u, storage := assembler.new_storage(), relaxation)
        return users_matrix(storage.matrix)

    def _evaluate(
        self,
        u: dolfinx.fem.Function,
        storage: Storage | None = None,
        relaxation: Relaxation = JACOBIAN,
    ) -> Evaluation:
        values, exterior = read_function(self._assembler, u, self.g)
        if storage is None and self._last is not None:
            last_values, last_exterior, evaluation = self._last
            is_same = np.array_equal(values, last_values) and same_data(exterior, last_exterior)
            if not on_any_rank(self.domain.comm, not is_same):
                return evaluation
        if self._assembler.traits.kinked:
            softening = _ROUNDING * range_over_ranks(self.domain.comm, values)
            relaxation = dataclasses.replace(relaxation, softening=softening)
        evaluation = self._evaluator.evaluate(values, exterior, storage, relaxation)
        self._last = values, exterior, evaluation
        return evaluation


def same_data(a: ExteriorData, b: ExteriorData) -> bool:
    """Whether two readings of g agree in everything."""
    pairs = zip(vars(a).values(), vars(b).values())
    return all(x is y or np.array_equal(x, y, equal_nan=True) for x, y in pairs)
