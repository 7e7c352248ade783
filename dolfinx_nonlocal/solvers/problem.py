"""A nonlocal Dirichlet problem."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.solvers.bounds import check_bounds, read_bounds
from dolfinx_nonlocal.solvers.equation import Equation, LinearEquation
from dolfinx_nonlocal.solvers.existence import WitnessSearch
from dolfinx_nonlocal.solvers.history import ConvergenceError, IncompatibleDataError, Step
from dolfinx_nonlocal.solvers.krylov import check_preconditioner
from dolfinx_nonlocal.solvers.local_term import LocalTerm
from dolfinx_nonlocal.solvers.newton import Newton
from dolfinx_nonlocal.solvers.options import Options
from dolfinx_nonlocal.solvers.start import power_law_start
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")


class NonlocalProblem:
    """Find the u that minimises E[u] − c∫fu and equals g on the whole complement of Ω.

    Args:
        operator: What is integrated, such as `MeanCurvature(s)`.
        domain: The mesh and Ω.
        f: The load: a number, a function of x with shape (3, n), a `Constant`, a `Function` or a
            UFL expression. It is read at each solve.
        g: The exterior data, of the same kinds, and also read at each solve.
        u: The initial guess and the result. If it is zero in Ω, the solver finds its own start.
        F: A local UFL residual in `u`, which is added to the equation.
        bounds: A lower and an upper bound on u, each `None` or of the same kinds as `f`.
        assembly_tol: The relative error that quadrature and compression aim to stay below.
        storage: "dense", "hierarchical", "sparse" or "auto", as for `NonlocalForm`.
        preconditioner: "jacobi", "bpx", "multigrid" or "auto".
        petsc_options: `snes_*`, `ksp_*` and `pc_*` options, for this problem alone.
        petsc_options_prefix: The prefix of this problem's options on the command line.

    Attributes:
        u: The current iterate, and after a solve the solution.
        history: One `Step` for each step of the last solve.
    """

    def __init__(
        self,
        operator: Operator,
        domain: Domain,
        *,
        f: Any = 0,
        g: Any = 0,
        u: dolfinx.fem.Function | None = None,
        F: ufl.Form | None = None,
        bounds: tuple[Any, Any] | None = None,
        assembly_tol: float = 1e-5,
        storage: str = "auto",
        preconditioner: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        assembler = Assembler(operator, domain, assembly_tol, storage)
        self._options = Options(petsc_options, petsc_options_prefix)
        if assembler.storage == "hierarchical" and self._options.need_entries:
            if storage != "auto":
                raise ValueError('This pc_type needs the matrix\'s entries; use storage="dense".')
            assembler = Assembler(operator, domain, assembly_tol, "dense")
        check_preconditioner(preconditioner, domain)
        if F is not None and u is None:
            raise ValueError("F needs u: pass the function that F is written in.")
        if u is not None:
            domain.numbering.check_function(u)
        self.operator, self.domain, self.f, self.g = operator, domain, f, g
        self.u = dolfinx.fem.Function(domain.V, name="u") if u is None else u
        self.history: list[Step] = []
        self._bounds, self._F = check_bounds(bounds, preconditioner), F
        self._preconditioner = preconditioner
        local = None if F is None else LocalTerm(F, self.u, domain)
        self._equation = (LinearEquation if assembler.traits.linear else Equation)(assembler, local)
        self._newton = Newton(
            self._equation, preconditioner, self._options, bounded=bool(self._bounds)
        )

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._newton.snes

    @property
    def F(self) -> ufl.Form | None:
        return self._F

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        return self._bounds

    @property
    def assembly_tol(self) -> float:
        return self._equation.assembler.tol

    @property
    def storage(self) -> str:
        """The storage in use; never "auto"."""
        return self._equation.assembler.storage

    @property
    def preconditioner(self) -> str:
        """The preconditioner in use; never "auto"."""
        return self._newton.krylov.preconditioner

    def solve(
        self, *, callback: Callable[["NonlocalProblem"], object] | None = None
    ) -> dolfinx.fem.Function:
        """Solve, and return `u`.

        Args:
            callback: Called with this problem on every rank after each step.

        Raises:
            IncompatibleDataError: If f is too large for a graph to exist.
            ConvergenceError: If the iteration fails for any other reason.
        """
        equation, domain, newton = self._equation, self.domain, self._newton
        self.history = []
        equation.read_data(self.f, self.g)
        bounds = self._bounds and read_bounds(self._bounds, equation)
        search = WitnessSearch(equation)

        def report(step: Step) -> None:
            domain.numbering.scatter(equation.values(newton.state.x), self.u)
            self.history.append(step)
            if domain.comm.rank == 0:
                logger.info("Newton step %d: %s", len(self.history), step)
            advance()
            if bounds is None:
                self._check_existence(search, newton.state.x, self.history)
            if callback is not None:
                with raising_together(domain.comm):
                    callback(self)

        with blas_within_rank(), progress(domain.comm, "Newton steps", None) as advance:
            failure = newton.solve(self._start(), bounds, report)
        domain.numbering.scatter(equation.values(newton.state.x), self.u)
        if self.history:
            self._options.warn_of_unused()
        if failure:
            raise ConvergenceError(
                f"Newton's method stopped with {failure} after {len(self.history)} steps, at a "
                f"residual of {np.linalg.norm(newton.state.residual):.3g}.",
                self.u,
                self.history,
            )
        return self.u

    def _guess(self) -> np.ndarray | None:
        values = self.domain.numbering.gather(self.u)[self.domain.interior.vertices]
        return values - self._equation.level if values.any() else None

    def _start(self) -> np.ndarray:
        equation, guess = self._equation, self._guess()
        if equation.traits.kinked and self.domain.num_unknowns:
            return power_law_start(equation, guess)
        # One linear solve gains little from a guess, and a bad one would cost it digits.
        if guess is None or (equation.traits.linear and not equation.local and not self._bounds):
            return np.zeros(self.domain.num_unknowns)
        return guess

    def _check_existence(self, search: WitnessSearch, x: np.ndarray, history: list[Step]) -> None:
        if found := search(x):
            witness = dolfinx.fem.Function(self.domain.V, name="witness")
            self.domain.numbering.scatter(found[0], witness)
            raise IncompatibleDataError(self.u, history, witness, found[1])
