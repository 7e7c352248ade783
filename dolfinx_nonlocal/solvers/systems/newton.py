"""Damped Newton iteration for a system, through PETSc's SNES."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.callbacks import Callbacks
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.newton import reason_name
from dolfinx_nonlocal.solvers.systems.equations import Equations, Iterate
from dolfinx_nonlocal.solvers.systems.linear import LinearSolver
from dolfinx_nonlocal.solvers.systems.steering import Steering, starting_point

_Reason = PETSc.SNES.ConvergedReason


class Newton(Callbacks):
    """SNES drives the iteration, and asks for evaluations that the line search has already made.

    Attributes:
        iterate: The last one.
    """

    def __init__(self, equations: Equations, preconditioner: str, options: Options) -> None:
        self._equations, self._options, layout = equations, options, equations.layout
        kind = PETSc.SNES.Type.NEWTONLS
        self.snes = snes = self._create_snes(layout.comm, kind, layout.vector(), options)
        self._linear = LinearSolver(snes.getKSP(), equations, preconditioner, options)
        snes.setJacobian(self._callback("_jacobian"), self._linear.mat)
        options.configure(snes)
        self._linear.name_splits()
        self._report: Callable[[Step], None] | None = None

    def solve(self, x: PETSc.Vec, report: Callable[[Step], None]) -> str:
        """Iterate from `x`, reporting each step. Returns why it failed, or "" if it did not."""
        snes, self._length, self._advanced = self.snes, 1.0, 0
        self._direction: PETSc.Vec | None = None
        if not x.size:
            self.iterate = self._equations.evaluate(x)
            return ""
        # PETSc would leave its objects locked if it raised an error for a failed solve.
        snes.setErrorIfNotConverged(False)
        snes.ksp.setErrorIfNotConverged(False)
        self._report = report
        try:
            with self._options.applied():
                x = starting_point(self._equations, x, self._linear)
                self._steering = Steering(self._equations, x, snes.ksp.getPC())
                self.iterate = self._steering.start()
                snes.solve(None, self.iterate.x.copy())
                if self._error is None:
                    self._advance(snes, snes.getIterationNumber())  # "ksponly" tests nothing
        finally:
            error, self._error, self._report = self._error, None, None
        if error is not None:
            raise error
        if (reason := snes.getConvergedReason()) == _Reason.DIVERGED_LINEAR_SOLVE:
            return f"KSP_{reason_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())}"
        return "" if reason > 0 else f"SNES_{reason_name(_Reason, reason)}"

    def _residual(self, _: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._steering.at(x).residual.copy(residual)

    def _jacobian(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._steering.at(x)
        self._linear.update()

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale the step y, which PETSc is about to subtract from x."""
        self._direction = -y
        self._length = self._steering.step_length(self.iterate, self._direction)
        y.scale(self._length)
        return True

    def _advance(self, snes: PETSc.SNES, iteration: int) -> None:
        """Take in the iterate that SNES has after this many steps, once."""
        if iteration <= self._advanced:
            return
        before, self._advanced = self.iterate, iteration
        reached: Iterate = self._steering.at(snes.getSolution())
        step = reached.x - before.x if self._direction is None else self._direction
        self.iterate = self._steering.accept(before, reached, step)
        self.iterate.residual.copy(snes.getFunction()[0])
        norm, iterations = self.iterate.residual.norm(), snes.ksp.getIterationNumber()
        assert self._report is not None
        self._report(Step(norm, self.iterate.energy, self._length, iterations))

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._advance(snes, iteration)
        rtol, atol, stol, most_steps = snes.getTolerances()
        if not np.isfinite(norms[2]):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        if norms[2] <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        if self._steering.has_converged(self.iterate, rtol, stol):
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if iteration >= most_steps else _Reason.ITERATING
