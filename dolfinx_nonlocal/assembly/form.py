"""The assembler, for people who write their own solver."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler, Evaluation
from dolfinx_nonlocal.assembly.storage import StoredMatrix
from dolfinx_nonlocal.data.exterior.reading import continuation
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.operators.base import Operator

# Relative to the range of u. It keeps the matrix of a p-Laplacian finite where u is flat.
_ROUNDING = 1e-14


class NonlocalForm:
    """An operator's energy E[u] and its derivatives, over the unknowns of a domain.

    Beyond the mesh, u continues by its boundary value: one constant for each connected piece.

    Args:
        operator: What is integrated, such as `MeanCurvature(s)`.
        domain: The mesh and Ω.
        assembly_tol: The relative error that quadrature and compression aim to stay below.
        storage: "dense", "hierarchical", "sparse" (for a finite horizon), or "auto" for the
            fastest that fits in memory.
    """

    def __init__(
        self,
        operator: Operator,
        domain: Domain,
        *,
        assembly_tol: float = 1e-5,
        storage: str = "auto",
    ) -> None:
        self._assembler = Assembler(operator, domain, assembly_tol, storage)
        self._last: tuple[np.ndarray, Evaluation] | None = None

    @property
    def operator(self) -> Operator:
        return self._assembler.operator

    @property
    def domain(self) -> Domain:
        return self._assembler.domain

    @property
    def storage(self) -> str:
        """The storage in use; never "auto"."""
        return self._assembler.storage

    def energy(self, u: dolfinx.fem.Function) -> float:
        """E[u], the same on every rank."""
        return self._evaluate(self.domain.numbering.gather(u)).energy

    def residual(self, u: dolfinx.fem.Function) -> PETSc.Vec:
        """The derivative of E at u."""
        residual = self._evaluate(self.domain.numbering.gather(u)).residual
        return self.domain.interior.vector(residual[self.domain.interior.own])

    def jacobian(self, u: dolfinx.fem.Function | None = None) -> PETSc.Mat:
        """The second derivative of E at u, as a new matrix. Linear operators need no u."""
        return self._matrix(self._if_needed(u), secant_share=0.0)

    def frozen(self, u: dolfinx.fem.Function | None = None) -> PETSc.Mat:
        """The matrix with the weight Φ′(ρ)/ρ frozen at u. Linear operators need no u."""
        return self._matrix(self._if_needed(u), secant_share=1.0)

    def residual_and_jacobian(self, u: dolfinx.fem.Function) -> tuple[PETSc.Vec, PETSc.Mat]:
        """Both from one pass over the pairs. `energy(u)` then needs no pass of its own."""
        jacobian = self._matrix(u, secant_share=0.0)
        return self.residual(u), jacobian

    def _if_needed(self, u: dolfinx.fem.Function | None) -> dolfinx.fem.Function | None:
        if u is not None:
            self.domain.numbering.check_function(u)
        return None if self._assembler.traits.linear else u

    def _matrix(self, u: dolfinx.fem.Function | None, secant_share: float) -> PETSc.Mat:
        if u is None and not self._assembler.traits.linear:
            raise ValueError(f"{self.operator} is nonlinear, so its matrices need u.")
        values = np.zeros(len(self.domain.geometry.points))
        if u is not None:
            values = self.domain.numbering.gather(u)
        matrix = self._assembler.new_matrix()
        self._evaluate(values, matrix, secant_share)
        return matrix.mat

    def _evaluate(
        self, values: np.ndarray, matrix: StoredMatrix | None = None, secant_share: float = 0.0
    ) -> Evaluation:
        if matrix is None and self._last is not None and np.array_equal(values, self._last[0]):
            return self._last[1]
        exterior = continuation(self.domain, values, horizon=self._assembler.traits.reach)
        if self._assembler.traits.kinked:
            self._assembler.set_softening(_ROUNDING * np.ptp(values))
        self._last = values, self._assembler.evaluate(values, exterior, matrix, secant_share)
        return self._last[1]
