"""A SNES whose callbacks are the methods of a Python object."""

import math
import weakref
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.support.interrupts import interrupts_allowed, interrupts_deferred

MOST_STEPS = 200


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a way to end."""
    return next(name for name in dir(reasons) if getattr(reasons, name) == code)


class Callbacks:
    """Base of the iteration, which has `_residual`, `_jacobian`, `_test`, `_advance` and `_search`.

    An error that passes through PETSc leaves its objects locked. So one in a callback is kept, ends
    the iteration in order, and is raised afterwards.
    """

    def __init__(self, rows: Partition, kind: str, options: Options) -> None:
        self._rows, failed = rows, PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_DOMAIN
        self._error: BaseException | None = None
        self.snes = snes = PETSc.SNES().create(rows.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType(kind)
        snes.setTolerances(rtol=1e-6, stol=1e-8, atol=0, max_it=MOST_STEPS)
        snes.setMaxFunctionEvaluations(10**6)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.setFunction(self._callback("_residual"), rows.vector())
        snes.setConvergenceTest(self._callback("_test", failure=failed))
        snes.setUpdate(self._callback("_advance"))  # in case the user replaces that test
        if "snes_linesearch_type" not in options:
            snes.getLineSearch().setType(PETSc.SNESLineSearch.Type.NONE)
            snes.setLineSearchPreCheck(self._callback("_search", failure=False))

    def _run_snes(self, x: PETSc.Vec) -> None:
        snes = self.snes
        snes.setErrorIfNotConverged(False)
        snes.ksp.setErrorIfNotConverged(False)
        try:
            with interrupts_deferred(snes.ksp):
                try:
                    snes.solve(None, x.copy())
                except BaseException:  # from a user's monitor, say, which leaves vectors locked
                    snes.reset()
                    snes.setFunction(self._callback("_residual"), self._rows.vector())
                    raise
        finally:
            error, self._error = self._error, None
        if error is not None:
            raise error

    def _callback(self, method: str, failure: Any = None) -> Callable[..., Any]:
        reference = weakref.ref(self)  # a cycle would keep the matrices alive
        return lambda *arguments: Callbacks._guarded(reference(), method, arguments, failure)

    def _guarded(self: Any, method: str, arguments: tuple[Any, ...], failure: Any) -> Any:
        try:
            if self._error is None:
                with interrupts_allowed(self._rows.comm):
                    return getattr(self, method)(*arguments)
        except BaseException as error:
            self._error = error
        if method == "_residual":
            arguments[-1].set(math.inf)  # which stops SNES whatever its convergence test
        return failure
