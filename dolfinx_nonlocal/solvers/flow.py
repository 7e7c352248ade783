"""The semi-implicit gradient flow of the energy."""

import logging
from collections.abc import Iterator

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.assembly.shell import SumLevel
from dolfinx_nonlocal.assembly.sparse import SparseLevel
from dolfinx_nonlocal.assembly.storage import Level
from dolfinx_nonlocal.data.exterior.reading import continuation
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.damping import final_softening
from dolfinx_nonlocal.solvers.existence import WitnessSearch
from dolfinx_nonlocal.solvers.history import ConvergenceError, Step
from dolfinx_nonlocal.solvers.krylov import Krylov
from dolfinx_nonlocal.solvers.local_term import restricted_matrix
from dolfinx_nonlocal.solvers.newton import reason_name
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.solvers.stopping import Progress
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")


def _metric(problem: NonlocalProblem, alpha: float) -> Level:
    domain = problem.domain
    if 0 < alpha < 1:
        storage = problem.storage if problem.storage != "sparse" else "auto"
        assembler = Assembler(FractionalLaplacian(alpha), domain, problem.assembly_tol, storage)
        matrix, zero = assembler.new_matrix(), np.zeros(len(domain.geometry.points))
        assembler.evaluate(zero, continuation(domain, zero, horizon=np.inf), matrix)
        return matrix
    v, w = ufl.TestFunction(domain.V), ufl.TrialFunction(domain.V)
    product = ufl.inner(ufl.grad(w), ufl.grad(v)) if alpha else w * v
    return SparseLevel(restricted_matrix(domain, dolfinx.fem.form(product * ufl.dx)))


class GradientFlow:
    """Steps (M/τ + A(u))·δu = −R(u), with the frozen matrix A and the H^α inner product M.

    The energy falls in every step, whatever τ. Iterating over the flow yields one `Step` at a time
    and updates `u`, until it has converged.

    Args:
        problem: Supplies the equation, the options for the linear solver, and the start `u`.
        tau: The time step τ.
        alpha: 0 for the mass matrix, 1 for the stiffness matrix, and between them the matrix of
            `FractionalLaplacian(alpha)`.
        tol: The flow has converged when its estimated error is this share of the range of u.
        max_steps: After this many steps `ConvergenceError` is raised.

    Attributes:
        history: The steps of the last iteration.
    """

    def __init__(
        self,
        problem: NonlocalProblem,
        *,
        tau: float,
        alpha: float = 0,
        tol: float = 1e-6,
        max_steps: int = 10_000,
    ) -> None:
        if not isinstance(problem, NonlocalProblem):
            raise TypeError(f"problem must be a NonlocalProblem, not {type(problem).__name__}.")
        if problem.bounds or (problem._equation.traits.degree or 0) > 2:
            raise ValueError("The flow serves neither bounds nor p > 2; use problem.solve().")
        if problem._options.need_entries:
            raise ValueError("The flow's matrix has no entries for this pc_type; leave it unset.")
        self.problem, self.tau = problem, real_in("tau", tau, 0)
        self._tol = real_in("tol", tol, 0, 1)
        self._max_steps = real_in("max_steps", max_steps, 1, closed="[]")
        self._metric = _metric(problem, real_in("alpha", alpha, 0, 1, closed="[]"))
        self.history: list[Step] = []

    @property
    def u(self) -> dolfinx.fem.Function:
        """The problem's `u`."""
        return self.problem.u

    def solve(self) -> dolfinx.fem.Function:
        """Run the flow until it has converged, and return `u`."""
        with progress(self.problem.domain.comm, "Flow steps", None) as advance:
            for _ in self:
                advance()
        return self.u

    def __iter__(self) -> Iterator[Step]:
        problem, equation, domain = self.problem, self.problem._equation, self.problem.domain
        self.history = []
        equation.read_data(problem.f, problem.g)
        x = domain.numbering.gather(self.u)[domain.interior.vertices] - equation.level
        if equation.traits.kinked:
            x = x if equation.height_range(x) else problem._start()
            equation.assembler.set_softening(final_softening(equation) * equation.height_range(x))
        state, watch, search = (
            equation.evaluate(x, 1.0),
            Progress(equation),
            WitnessSearch(equation),
        )
        watch.update(state, state.residual, None)
        domain.numbering.scatter(equation.values(x), self.u)
        krylov = self._krylov()
        while watch.error > self._tol or watch.defect > 100 * self._tol:
            if len(self.history) >= self._max_steps:
                message = f"The flow has not converged in {len(self.history)} steps. Raise tau."
                raise ConvergenceError(message, self.u, self.history)
            direction = self._direction(krylov, state.residual)
            equation.assembler.pinned = watch.is_near
            try:
                state = equation.evaluate(state.x + direction, 1.0)
            finally:
                equation.assembler.pinned = False
            watch.update(state, state.residual, direction)
            domain.numbering.scatter(equation.values(state.x), self.u)
            norm = float(np.linalg.norm(state.residual))
            self.history.append(Step(norm, state.energy, 1.0, krylov.ksp.getIterationNumber()))
            if domain.comm.rank == 0:
                logger.info("Flow step %d: %s", len(self.history), self.history[-1])
            problem._check_existence(search, state.x, self.history)
            yield self.history[-1]

    def _krylov(self) -> Krylov:
        problem, equation, options = self.problem, self.problem._equation, self.problem._options
        system = SumLevel([(1.0, equation.matrix), (1 / self.tau, self._metric)])
        ksp = PETSc.KSP().create(problem.domain.comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(system.mat)
        krylov = Krylov(
            ksp, problem.domain, system, equation.traits, problem._preconditioner, options, 1e-8
        )
        krylov.configure(ksp)
        return krylov

    def _direction(self, krylov: Krylov, residual: np.ndarray) -> np.ndarray:
        equation, domain = self.problem._equation, self.problem.domain
        if not equation.traits.linear or equation.local:
            krylov.matrix.mat.stateIncrease()
        direction = domain.interior.vector()
        with self.problem._options.applied(), blas_within_rank():
            if not equation.is_symmetric:
                krylov.allow_any_matrix()
            krylov.ksp.solve(domain.interior.vector(-residual[domain.interior.own]), direction)
        if (reason := krylov.ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise ConvergenceError(f"The flow stopped with KSP_{name}.", self.u, self.history)
        krylov.adapt(krylov.ksp.getIterationNumber())
        return equation.gather(direction)
