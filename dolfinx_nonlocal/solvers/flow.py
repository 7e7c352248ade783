"""The semi-implicit gradient flow of the energy."""

import dataclasses
import logging
from collections.abc import Iterator

import dolfinx
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler, Relaxation
from dolfinx_nonlocal.linalg.krylov import Krylov
from dolfinx_nonlocal.linalg.shell import SumLevel
from dolfinx_nonlocal.linalg.sparse import SparseLevel
from dolfinx_nonlocal.linalg.storage import Level
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.bounds import Bounds
from dolfinx_nonlocal.solvers.damping import final_softening, wall_width
from dolfinx_nonlocal.solvers.existence import WitnessSearch
from dolfinx_nonlocal.solvers.history import ConvergenceError, Step
from dolfinx_nonlocal.solvers.local_term import restricted_matrix
from dolfinx_nonlocal.solvers.newton import reason_name
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.solvers.start import starting_point
from dolfinx_nonlocal.solvers.stopping import Progress
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")


def _metric(problem: NonlocalProblem, alpha: float) -> Level:
    space = problem.equation.space
    if alpha >= 0.5 and space.jumps:
        raise ValueError('A jump has no H^α norm for α ≥ ½. With boundary="jump", use alpha < 0.5.')
    if alpha and space.is_enclosed:
        raise ValueError('With boundary="neumann" the H^α seminorm is no norm; use alpha=0.')
    if 0 < alpha < 1:
        storage = problem.storage if problem.storage != "sparse" else "auto"
        operator = FractionalLaplacian(alpha)
        return Assembler(operator, space, problem.assembly_tol, storage).linear_matrix()
    v, w = ufl.TestFunction(space.domain.V), ufl.TrialFunction(space.domain.V)
    product = ufl.inner(ufl.grad(w), ufl.grad(v)) if alpha else w * v
    return SparseLevel(
        restricted_matrix(space.unknowns, dolfinx.fem.form(product * space.domain.dx))
    )


class GradientFlow:
    """Steps (M/τ + A(u))·δu = −R(u), with the frozen matrix A and the H^α inner product M.

    The energy falls in every step, whatever τ. Iterating over the flow yields one `Step` at a time
    and updates `u`, until it has converged. R is the derivative of E[u] − c∫fu, so a graph's time
    runs c times faster than in u_t = f − (its curvature). The arguments are attributes too.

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
        self.problem, self.tau, self.alpha = problem, tau, alpha
        self.tol, self.max_steps = tol, max_steps
        self._made_for: tuple[object, float] | None = None
        self._prepare()
        self.history: list[Step] = []

    def _prepare(self) -> None:
        """Check the attributes, which may have been assigned since."""
        problem = self.problem
        if problem.bounds or (problem.operator.traits.degree or 0) > 2:
            raise ValueError("The flow serves neither bounds nor p > 2; use problem.solve().")
        self.tau, self.tol = real_in("tau", self.tau, 0), real_in("tol", self.tol, 0, 1)
        real_in("max_steps", self.max_steps, 1, closed="[]")
        wanted = problem.equation.space, real_in("alpha", self.alpha, 0, 1, closed="[]")
        if wanted != self._made_for:
            self._metric, self._made_for = _metric(problem, self.alpha), wanted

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
        self._prepare()
        problem, equation = self.problem, self.problem.equation
        self.history = []
        problem.read_data(in_time=True)
        x = equation.unknowns_of(self.u)
        relaxation = Relaxation(1.0, wall_width=wall_width(equation))
        if equation.traits.kinked:
            x = x if equation.height_range(x) else starting_point(equation, self.u, bounded=False)
            softening = final_softening(equation) * equation.height_range(x)
            relaxation = dataclasses.replace(relaxation, softening=softening)
        watch, search = Progress(equation, x), WitnessSearch(equation, Bounds(None, equation))
        state = equation.evaluate(x, relaxation)
        watch.update(state, state.residual, None)
        equation.store(x, self.u)
        stepping = None
        while (watch.error > self.tol or watch.defect > 100 * self.tol) and watch.fading > self.tol:
            if len(self.history) >= self.max_steps:
                message = f"The flow has not converged in {len(self.history)} steps. Raise tau."
                raise ConvergenceError(message, self.u, self.history)
            if stepping != (self.tau, self.alpha):
                self._prepare()
                krylov, stepping = self._krylov(), (self.tau, self.alpha)
            direction = self._direction(krylov, state.residual)
            state = equation.evaluate(state.x + direction, relaxation, settled=watch.is_settled)
            watch.update(state, state.residual, direction)
            equation.store(state.x, self.u)
            iterations = krylov.ksp.getIterationNumber()
            self.history.append(Step(state.residual.norm(), state.energy, 1.0, iterations))
            if problem.domain.comm.rank == 0:
                logger.info("Flow step %d: %s", len(self.history), self.history[-1])
            search.check(state.x, self.u, self.history)
            yield self.history[-1]

    def _krylov(self) -> Krylov:
        problem, equation, options = self.problem, self.problem.equation, self.problem.options
        system = SumLevel([(1.0, equation.matrix), (1 / self.tau, self._metric)])
        ksp = PETSc.KSP().create(problem.domain.comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(system.mat)
        preconditioner = problem.requested_preconditioner
        krylov = Krylov(ksp, equation.space, system, equation.traits, preconditioner, options, 1e-8)
        krylov.configure(ksp)
        return krylov

    def _direction(self, krylov: Krylov, residual: PETSc.Vec) -> PETSc.Vec:
        equation, direction = self.problem.equation, residual.duplicate()
        if not equation.traits.linear or equation.local:
            krylov.matrix.mat.stateIncrease()
        with self.problem.options.applied(), blas_within_rank():
            if not equation.is_symmetric:
                krylov.allow_any_matrix()
            krylov.ksp.solve(-residual, direction)
        if (reason := krylov.ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise ConvergenceError(f"The flow stopped with KSP_{name}.", self.u, self.history)
        krylov.adapt(krylov.ksp.getIterationNumber())
        return direction
