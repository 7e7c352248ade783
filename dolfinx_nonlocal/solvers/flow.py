"""The semi-implicit gradient flow of the energy."""

import dataclasses
import logging
from collections.abc import Iterator

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Relaxation
from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.local import LocalForm
from dolfinx_nonlocal.linalg.krylov import Krylov
from dolfinx_nonlocal.linalg.sums import Sum, Summand
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.equations.equations import Iterate
from dolfinx_nonlocal.solvers.history import ConvergenceError, Step
from dolfinx_nonlocal.solvers.newton.balance import rebalanced
from dolfinx_nonlocal.solvers.newton.callbacks import reason_name
from dolfinx_nonlocal.solvers.newton.damping import final_softening, wall_width
from dolfinx_nonlocal.solvers.newton.existence import WitnessSearch
from dolfinx_nonlocal.solvers.newton.start import starting_point
from dolfinx_nonlocal.solvers.newton.stopping import Progress
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")


def _metric(problem: Solver, alpha: float) -> Sum:
    space = problem.equations.terms[0].space
    if alpha >= 0.5 and space.jumps:
        raise ValueError('A jump has no H^α norm for α ≥ ½. With boundary="jump", use alpha < 0.5.')
    if alpha and space.is_enclosed:
        raise ValueError('With boundary="neumann" the H^α seminorm is no norm; use alpha=0.')
    rows = space.unknowns
    if 0 < alpha < 1:
        storage = problem.storage if problem.storage != "sparse" else "auto"
        assembler = PairAssembler(FractionalLaplacian(alpha), space, problem.assembly_tol, storage)
        return Sum.of(rows, Summand(assembler.linear_matrix(), space=space, is_lasting=True))
    v, w = ufl.TestFunction(space.V), ufl.TrialFunction(space.V)
    product = ufl.inner(ufl.grad(w), ufl.grad(v)) if alpha else w * v
    return Sum(rows, (), LocalForm(product * space.domain.dx).rows(rows))


class GradientFlow:
    """Steps (M/τ + A(u))·δu = −R(u), with the frozen matrix A and the H^α inner product M.

    The energy falls in every step, whatever τ. Iterating over the flow yields one `Step` at a time
    and updates `u`, until it has converged. R is the derivative of E[u] − c∫fu, so a graph's time
    runs c times faster than in u_t = f − (its curvature). The arguments are attributes too.

    Args:
        problem: Supplies the equation, the options for the linear solver, and the start `u`. A
            `System` must have one term, on a scalar u without `bcs`. R is then its residual.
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
        problem: Solver,
        *,
        tau: float,
        alpha: float = 0,
        tol: float = 1e-6,
        max_steps: int = 10_000,
    ) -> None:
        if not isinstance(problem, Solver):
            raise TypeError(f"problem must be a NonlocalProblem, not {type(problem).__name__}.")
        if len(problem.equations.terms) != 1 or problem.equations.traits is None:
            raise ValueError("The flow serves a System with one term on a scalar u, and no bcs.")
        self.problem, self.tau, self.alpha = problem, tau, alpha
        self.tol, self.max_steps = tol, max_steps
        self._stepping: tuple[Sum, float, float] | None = None  # what the last matrix was made of
        self._made_for: tuple[object, float] | None = None
        self._prepare()
        self.history: list[Step] = []

    def _prepare(self) -> None:
        """Check the attributes, which may have been assigned since."""
        problem = self.problem
        if problem.bounds or (problem.equations.terms[0].traits.degree or 0) > 2:
            raise ValueError("The flow serves neither bounds nor p > 2; use problem.solve().")
        self.tau, self.tol = real_in("tau", self.tau, 0), real_in("tol", self.tol, 0, 1)
        real_in("max_steps", self.max_steps, 1, closed="[]")
        wanted = problem.space, real_in("alpha", self.alpha, 0, 1, closed="[]")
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
        problem, equations, self.history = self.problem, self.problem.equations, []
        problem.converged = False
        problem.read_data(in_time=True)
        (term,), rows = equations.terms, equations.rows
        if term.factor <= 0:
            raise ValueError("The flow needs a positive factor on the term. Change the sign of F.")
        x = rows.vector(equations.guess() - equations.baseline_of_row())
        relaxation = Relaxation(1.0, wall_width=wall_width(term))
        if term.traits.kinked:
            x = x if term.height_range(x) else starting_point(equations)
            softening = final_softening(term) * term.height_range(x)
            relaxation = dataclasses.replace(relaxation, softening=softening)
        watch, search = Progress(equations, x, problem.assembly_tol), WitnessSearch(equations)

        def take(x: PETSc.Vec, step: PETSc.Vec | None) -> tuple[Iterate, np.ndarray]:
            at = equations.evaluate(x, {term: relaxation}, settled=watch.is_settled)
            equations.linearise(at)
            watch.update(at, residual := equations.balanced(at.residual), step)
            return at, residual

        at, residual = take(x, None)
        rebalanced(equations, at, problem.assembly_tol)
        krylov, self._stepping = self._krylov(), None
        while (watch.error > self.tol or watch.defect > 100 * self.tol) and watch.fading > self.tol:
            problem.converged = False
            if len(self.history) >= self.max_steps:
                message = f"The flow has not converged in {len(self.history)} steps. Raise tau."
                raise ConvergenceError(message, self.u, self.history)
            direction = self._direction(krylov, residual)
            at, residual = take(at.x + direction, direction)
            problem.finish(at.x, converged=None)
            norm, iterations = rows.vector(residual).norm(), krylov.ksp.getIterationNumber()
            self.history.append(Step(norm, equations.loaded_energy(at), 1.0, iterations))
            if problem.domain.comm.rank == 0:
                logger.info("Flow step %d: %s", len(self.history), self.history[-1])
            search.check(at.x, self.history)
            yield self.history[-1]
        problem.finish(at.x, converged=True)

    def _krylov(self) -> Krylov:
        problem, options = self.problem, self.problem.options
        ksp = PETSc.KSP().create(problem.domain.comm)
        ksp.setOptionsPrefix(options.prefix)
        traits, preconditioner = problem.equations.traits, problem.requested_preconditioner
        krylov = Krylov(ksp, problem.space, traits, preconditioner, options, 1e-8)
        options.configure(ksp)
        return krylov

    def _direction(self, krylov: Krylov, residual: np.ndarray) -> PETSc.Vec:
        equations = self.problem.equations
        if (stepping := (equations.jacobian, self.tau, self.alpha)) != self._stepping:
            self._prepare()
            krylov.use(equations.jacobian.plus(self._metric.scaled(1 / self.tau)))
        with blas_within_rank():
            direction = krylov.solve(-residual)
        self._stepping = None if equations.nonlinear else stepping
        if equations.nonlinear:
            krylov.forget()
        if direction is None:
            name = reason_name(PETSc.KSP.ConvergedReason, krylov.ksp.getConvergedReason())
            raise ConvergenceError(f"The flow stopped with KSP_{name}.", self.u, self.history)
        krylov.adapt(krylov.ksp.getIterationNumber())
        return equations.rows.vector(direction)
