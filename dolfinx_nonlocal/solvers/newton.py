"""Damped Newton iteration through PETSc's SNES."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.krylov import Krylov
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.bounds import Bounds
from dolfinx_nonlocal.solvers.damping import Damping
from dolfinx_nonlocal.solvers.equation import Equation, State
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.line_search import search_line
from dolfinx_nonlocal.solvers.stopping import Progress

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
        self._equation, self._options, space = equation, options, equation.space
        self._is_linear = equation.traits.linear and equation.local is None and not bounded
        self.snes = snes = PETSc.SNES().create(space.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType(PETSc.SNES.Type.VINEWTONRSLS if bounded else PETSc.SNES.Type.NEWTONLS)
        # An active set may move by only one layer of cells in a step.
        layers = bounded * round(space.unknowns.count ** (1 / space.dim))
        snes.setTolerances(rtol=1e-6, stol=1e-8, atol=0, max_it=200 + layers)
        snes.setMaxFunctionEvaluations(10**6)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.setFunction(self._callback("_residual"), space.unknowns.vector())
        snes.setConvergenceTest(self._callback("_test", failure=_Reason.DIVERGED_FUNCTION_DOMAIN))
        snes.setUpdate(self._callback("_advance"))  # in case the user replaces that test
        if "snes_linesearch_type" not in options:
            snes.getLineSearch().setType(PETSc.SNESLineSearch.Type.NONE)
            snes.setLineSearchPreCheck(self._callback("_search", failure=False))
        rtol = 1e-10 if equation.traits.linear else 1e-6
        self.krylov = Krylov(
            snes.getKSP(), space, equation.matrix, equation.traits,
            "jacobi" if bounded else preconditioner, options, rtol,
        )  # fmt: skip
        self.krylov.configure(snes)
        self._error: BaseException | None = None
        self._report: Callable[[Step], None] | None = None

    def _callback(self, method: str, failure: Any = None) -> Callable[..., Any]:
        """An error ends the iteration in order, since one raised through PETSc leaves it locked."""
        newton = weakref.ref(self)  # a cycle would keep the matrix alive
        return lambda *arguments: Newton._guarded(newton(), method, arguments, failure)

    def _guarded(self: Any, method: str, arguments: tuple[Any, ...], failure: Any) -> Any:
        try:
            if self._error is None:
                return getattr(self, method)(*arguments)
        except (Exception, KeyboardInterrupt) as error:
            self._error = error
        if method == "_residual":
            arguments[-1].set(math.inf)  # which stops SNES whatever its convergence test
        return failure

    def solve(self, x: PETSc.Vec, bounds: Bounds, report: Callable[[Step], None]) -> str:
        """Iterate from `x`, reporting each step. Returns why it failed, or "" if it did not."""
        equation, snes, self._bounds = self._equation, self.snes, bounds
        x = bounds.clip(x.array_r)
        self._damping, self._progress = Damping(equation, x), Progress(equation, x)
        self.state = self._evaluate(x)
        if not x.size:
            return ""
        snes.setJacobian(self._callback("_jacobian"), equation.matrix.mat)
        if bounds.are_given:
            snes.setVariableBounds(*bounds.for_petsc())
        self._report = report
        try:
            with self._options.applied():
                self._iterate()
                broke_down = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
                if broke_down and equation.local is not None and self.krylov.allow_any_matrix():
                    self._iterate()
        finally:
            self._report = None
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

        noise = None if equation.local else 10 * equation.assembler.tol
        self._length, _ = search_line(start, direction, evaluate, noise)
        y.scale(self._length)
        return True

    def _advance(self, snes: PETSc.SNES, iteration: int) -> None:
        """Take in the iterate that SNES has after this many steps, once."""
        if iteration <= self._advanced:
            return
        state, self._advanced = self._at(snes.getSolution()), iteration
        step = state.x - self.state.x if self._direction is None else self._direction
        if iteration and self._damping.accept(state.x, step):
            self._progress.restart()
            state = self._evaluate(state.x)
            state.residual.copy(snes.getFunction()[0])
        self.state, residual = state, self._bounds.unblocked(state.x, state.residual)
        self._progress.update(state, residual, step if iteration else None)
        self._residual_norm = residual.norm()
        if iteration:
            iterations = snes.ksp.getIterationNumber()
            self.krylov.adapt(iterations)
            assert self._report is not None
            self._report(Step(self._residual_norm, state.energy, self._length, iterations))

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._advance(snes, iteration)
        progress, (rtol, atol, stol, most_steps) = self._progress, snes.getTolerances()
        solved = snes.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if norms[2] <= atol or not self._residual_norm:
            return _Reason.CONVERGED_FNORM_ABS
        if self._is_linear and iteration and solved:
            return _Reason.CONVERGED_FNORM_RELATIVE
        is_close = self._damping.is_final and progress.defect <= rtol and progress.error <= stol
        if is_close or progress.fading <= stol:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if not np.isfinite(norms[2]):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        return _Reason.DIVERGED_MAX_IT if iteration >= most_steps else _Reason.ITERATING
