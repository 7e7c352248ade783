"""Damped Newton iteration through PETSc's SNES."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.krylov import Krylov
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.bounds import Bounds
from dolfinx_nonlocal.solvers.callbacks import MOST_STEPS, Callbacks
from dolfinx_nonlocal.solvers.damping import Damping
from dolfinx_nonlocal.solvers.equation import Equation, State
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.line_search import search_line
from dolfinx_nonlocal.solvers.stopping import Progress
from dolfinx_nonlocal.support.calibration import iteration as fitted

_Reason = PETSc.SNES.ConvergedReason
_NEWTON_TYPES = PETSc.SNES.Type.NEWTONLS, PETSc.SNES.Type.VINEWTONRSLS
_NONLINEAR_RTOL = 1e-6


# Takes a step, and by how much better quadrature has just moved the energy of its iterate.
type Report = Callable[[Step, float], None]


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a way to end."""
    return next(name for name in dir(reasons) if getattr(reasons, name) == code)


class Newton(Callbacks):
    """SNES drives the iteration, and asks for evaluations that the line search has already made.

    Attributes:
        state: The last iterate.
    """

    def __init__(
        self, equation: Equation, preconditioner: str, options: Options, *, bounded: bool
    ) -> None:
        self._equation, self._options, space = equation, options, equation.space
        self._is_linear = equation.traits.linear and equation.local is None and not bounded
        kind = PETSc.SNES.Type.VINEWTONRSLS if bounded else PETSc.SNES.Type.NEWTONLS
        self.snes = snes = self._create_snes(space.comm, kind, space.unknowns.vector(), options)
        if bounded:  # an active set may move by only one layer of cells in a step
            snes.setTolerances(max_it=MOST_STEPS + round(space.unknowns.count ** (1 / space.dim)))
        rtol = 1e-10 if equation.traits.linear else _NONLINEAR_RTOL
        self.krylov = Krylov(
            snes.getKSP(), space, equation.matrix, equation.traits,
            "jacobi" if bounded else preconditioner, options, rtol,
        )  # fmt: skip
        self.krylov.configure(snes)
        self._report: Report | None = None

    def solve(self, x: PETSc.Vec, bounds: Bounds, report: Report) -> str:
        """Iterate from `x`, reporting each step. Returns why it failed, or "" if it did not."""
        equation, snes, self._bounds = self._equation, self.snes, bounds
        x = bounds.clip(x.array_r)
        self._damping, self._progress = Damping(equation, x), Progress(equation, x)
        # Rough steps are more steps, which a user's own limit or method may not allow for.
        if snes.getTolerances()[3] >= MOST_STEPS and snes.getType() in _NEWTON_TYPES:
            equation.corrector.enter()
        self._last_step = math.inf
        try:
            return self._solve_from(x, report)
        finally:
            self._report = None
            self.krylov.stop_economising()
            equation.corrector.leave()

    def _solve_from(self, x: PETSc.Vec, report: Report) -> str:
        equation, snes, bounds = self._equation, self.snes, self._bounds
        self.state = self._evaluate(x)
        if not x.size:
            return ""
        snes.setJacobian(self._callback("_jacobian"), equation.matrix.mat)
        if bounds.are_given:
            snes.setVariableBounds(*bounds.for_petsc())
        self._report = report
        with self._options.applied(), equation.left_alone():
            self._iterate()
            broke_down = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
            if broke_down and equation.local is not None and self.krylov.allow_any_matrix():
                self._iterate()
            # A user's own test may have passed on an equation that was still rough or softened.
            is_final = equation.corrector.is_accurate and self._damping.is_final
            is_done = is_final or self._progress.fading < 1e-6 or not self._residual_norm
            if snes.getType() in _NEWTON_TYPES and snes.getConvergedReason() > 0 and not is_done:
                equation.corrector.leave()
                self._damping.finish()
                self.state = self._evaluate(self.state.x)
                self._iterate()
        if (reason := snes.getConvergedReason()) == _Reason.DIVERGED_LINEAR_SOLVE:
            return f"KSP_{reason_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())}"
        return "" if reason > 0 else f"SNES_{reason_name(_Reason, reason)}"

    def _iterate(self) -> None:
        snes, self._length, self._advanced = self.snes, 1.0, -1
        self._direction: PETSc.Vec | None = None
        # PETSc would leave its objects locked if it raised an error for a failed solve.
        snes.setErrorIfNotConverged(False)
        snes.ksp.setErrorIfNotConverged(False)
        try:
            snes.solve(None, self.state.x.copy())
            if self._error is None:
                self._advance(snes, snes.getIterationNumber())  # "ksponly" tests nothing
        finally:
            error, self._error = self._error, None
        if error is not None:
            raise error

    def _evaluate(self, x: PETSc.Vec) -> State:
        relaxation, settled = self._damping.relaxation, self._progress.is_settled
        self._evaluated = self._equation.evaluate(x, relaxation, settled=settled)
        return self._evaluated

    def _at(self, x: PETSc.Vec) -> State:
        return self._evaluated if x.equal(self._evaluated.x) else self._evaluate(x.copy())

    def _residual(self, _: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._at(x).residual.copy(residual)

    def _jacobian(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._at(x)
        if self._equation.corrector.is_rough and x.size >= fitted.INEXACT_FROM:
            # With bounds the unknowns change from step to step.
            self.krylov.economise(self._last_step, keeps_unknowns=not self._bounds.are_given)
        if not self._equation.is_symmetric:
            self.krylov.allow_any_matrix()

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale the step y, which PETSc is about to subtract from x."""
        equation, start = self._equation, self.state
        if self._is_linear:
            return False
        self._direction = direction = -y

        def evaluate(length: float) -> State:
            self._damping.aim(start.x, direction, length)
            return self._at(self._bounds.clip(start.x.array_r + length * direction.array_r))

        noise = None if equation.local else 10 * equation.corrector.tol
        self._length, _ = search_line(start, direction, evaluate, noise)
        y.scale(self._length)
        return True

    def _advance(self, snes: PETSc.SNES, iteration: int) -> None:
        """Take in the iterate that SNES has after this many steps, once."""
        if iteration <= self._advanced:
            return
        state, self._advanced = self._at(snes.getSolution()), iteration
        step = state.x - self.state.x if self._direction is None else self._direction
        progress, corrector = self._progress, self._equation.corrector
        changed = bool(iteration) and self._damping.accept(state.x, step)
        if not changed:
            self._take(state, step if iteration else None)
            self._last_step = progress.step
            changed = corrector.renew(progress.error_for_renewal(self._length))
        revision = 0.0
        if changed:
            progress.restart()
            before, state = state.energy, self._evaluate(state.x)
            revision = state.energy - before if math.isfinite(before) else 0.0
            self._take(state, None)
            state.residual.copy(snes.getFunction()[0])
        if iteration:
            iterations = snes.ksp.getIterationNumber()
            self.krylov.adapt(iterations)
            assert self._report is not None
            self._report(
                Step(self._residual_norm, state.energy, self._length, iterations), revision
            )

    def _take(self, state: State, step: PETSc.Vec | None) -> None:
        self.state, residual = state, self._bounds.unblocked(state.x, state.residual)
        self._progress.update(state, residual, step)
        self._residual_norm = residual.norm()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._advance(snes, iteration)
        progress, (rtol, atol, stol, most_steps) = self._progress, snes.getTolerances()
        solved = snes.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if self._residual_norm <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        if self._is_linear and iteration and solved:
            return _Reason.CONVERGED_FNORM_RELATIVE
        is_close = (
            self._damping.is_final
            and self._equation.corrector.is_accurate
            and progress.defect <= rtol
            and progress.error <= stol
        )
        if is_close or progress.fading <= stol:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if not np.isfinite(norms[2]):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        return _Reason.DIVERGED_MAX_IT if iteration >= most_steps else _Reason.ITERATING
