"""Damped Newton iteration through PETSc's SNES."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.damping import Damping
from dolfinx_nonlocal.solvers.equation import Equation, State
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.krylov import Krylov
from dolfinx_nonlocal.solvers.line_search import search_line
from dolfinx_nonlocal.solvers.options import Options
from dolfinx_nonlocal.solvers.stopping import Progress

type Bounds = tuple[np.ndarray, np.ndarray]
_Reason = PETSc.SNES.ConvergedReason


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a way to end."""
    return next(name for name in dir(reasons) if getattr(reasons, name) == code)


class Newton:
    """SNES drives the iteration, and asks for evaluations that the line search has already made.

    Attributes:
        state: The last iterate.
    """

    def __init__(
        self, equation: Equation, preconditioner: str, options: Options, *, bounded: bool
    ) -> None:
        self._equation, self._options, domain = equation, options, equation.domain
        self._is_linear = equation.traits.linear and equation.local is None and not bounded
        self.snes = snes = PETSc.SNES().create(domain.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType(PETSc.SNES.Type.VINEWTONRSLS if bounded else PETSc.SNES.Type.NEWTONLS)
        # An active set may move by only one layer of cells in a step.
        layers = bounded * round(domain.num_unknowns ** (1 / domain.dim))
        snes.setTolerances(rtol=1e-6, stol=1e-8, atol=0, max_it=200 + layers)
        snes.setMaxFunctionEvaluations(10**6)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.setFunction(self._callback("_residual"), domain.interior.vector())
        snes.setConvergenceTest(self._callback("_test", failure=_Reason.DIVERGED_FUNCTION_DOMAIN))
        if "snes_linesearch_type" not in options:
            snes.getLineSearch().setType(PETSc.SNESLineSearch.Type.NONE)
            snes.setLineSearchPreCheck(self._callback("_search", failure=False))
        rtol = 1e-10 if equation.traits.linear else 1e-6
        self.krylov = Krylov(
            snes.getKSP(), domain, equation.matrix, equation.traits,
            "jacobi" if bounded else preconditioner, options, rtol,
        )  # fmt: skip
        self.krylov.configure(snes)
        self._error: BaseException | None = None
        self._report: Callable[[Step], None] | None = None

    def _callback(self, method: str, failure: Any = None) -> Callable[..., Any]:
        """An error ends the iteration in order, since one raised through PETSc leaves it locked."""
        newton = weakref.proxy(self)  # a cycle would keep the matrix alive

        def call(*arguments: Any) -> Any:
            try:
                return failure if newton._error else getattr(newton, method)(*arguments)
            except (Exception, KeyboardInterrupt) as error:
                newton._error = error
                return failure

        return call

    def solve(self, x: np.ndarray, bounds: Bounds | None, report: Callable[[Step], None]) -> str:
        """Iterate from `x`, reporting each step. Returns why it failed, or "" if it did not."""
        equation, domain, snes = self._equation, self._equation.domain, self.snes
        self._bounds = bounds or (np.full(len(x), -np.inf), np.full(len(x), np.inf))
        x = np.clip(x, *self._bounds)
        self._damping, self._progress = Damping(equation, x), Progress(equation)
        self.state = self._evaluated = self._damping.evaluate(x)
        if not len(x):
            return ""
        snes.setJacobian(self._callback("_jacobian"), equation.matrix.mat)
        if bounds is not None:
            own = (
                np.clip(bound[domain.interior.own], PETSc.NINFINITY, PETSc.INFINITY)
                for bound in bounds
            )
            snes.setVariableBounds(*map(domain.interior.vector, own))
        self._report = report
        try:
            with self._options.applied():
                self._iterate()
                broke_down = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
                if broke_down and equation.local is not None and self.krylov.allow_any_matrix():
                    self._iterate()
        finally:
            self._report, equation.assembler.pinned = None, False
        if (reason := snes.getConvergedReason()) == _Reason.DIVERGED_LINEAR_SOLVE:
            return f"KSP_{reason_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())}"
        return "" if reason > 0 else f"SNES_{reason_name(_Reason, reason)}"

    def _iterate(self) -> None:
        domain = self._equation.domain
        self._length, self._tested = 1.0, 0
        self._direction: np.ndarray | None = None
        self.snes.solve(None, domain.interior.vector(self.state.x[domain.interior.own]))
        if not self._error and (steps := self.snes.getIterationNumber()) > self._tested:
            self._test(self.snes, steps, (math.nan,) * 3)  # "ksponly" takes its step untested
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _at(self, x: np.ndarray) -> State:
        if not np.array_equal(x, self._evaluated.x):
            self._evaluated = self._damping.evaluate(x)
        return self._evaluated

    def _residual(self, _: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        state = self._at(self._equation.gather(x))
        residual.array[:] = state.residual[self._equation.domain.interior.own]

    def _jacobian(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._at(self._equation.gather(x))
        if not self._equation.is_symmetric:
            self.krylov.allow_any_matrix()

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale the step y, which PETSc is about to subtract from x."""
        equation, start = self._equation, self.state
        if self._is_linear:
            return False
        self._direction = direction = -equation.gather(y)

        def evaluate(length: float) -> State:
            self._damping.aim(start.x, direction, length)
            return self._at(np.clip(start.x + length * direction, *self._bounds))

        noise = None if equation.local else 10 * equation.assembler.tol
        self._length, _ = search_line(start, direction, evaluate, noise)
        y.array[:] = -(self._length * direction)[equation.domain.interior.own]
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        equation, progress, before = self._equation, self._progress, self.state
        state = self._at(equation.gather(snes.getSolution()))
        step = state.x - before.x if self._direction is None else self._direction
        if iteration and self._damping.accept(state.x, step):
            state = self._evaluated = self._damping.evaluate(state.x)
            self._residual(snes, snes.getSolution(), snes.getFunction()[0])
            progress.restart()
        self.state, self._tested, (lower, upper) = state, iteration, self._bounds
        blocked = np.where(state.residual > 0, state.x <= lower, state.x >= upper)
        residual = np.where(blocked, 0.0, state.residual)
        progress.update(state, residual, step if iteration else None)
        equation.assembler.pinned = progress.is_near
        if iteration:
            iterations = snes.ksp.getIterationNumber()
            self.krylov.adapt(iterations)
            assert self._report is not None
            self._report(
                Step(float(np.linalg.norm(residual)), state.energy, self._length, iterations)
            )

        rtol, atol, stol, most_steps = snes.getTolerances()
        solved = snes.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if norms[2] <= atol or not residual.any():
            return _Reason.CONVERGED_FNORM_ABS
        if self._is_linear and iteration and solved:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if self._damping.is_final and progress.defect <= rtol and progress.error <= stol:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if not math.isfinite(norms[2]):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        return _Reason.DIVERGED_MAX_IT if iteration >= most_steps else _Reason.ITERATING
