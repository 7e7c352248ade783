"""A SNES whose callbacks are the methods of a Python object."""

import math
import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.options import Options

MOST_STEPS = 200


class Callbacks:
    """Base of the Newton iterations, which define `_residual`, `_test`, `_advance` and `_search`.

    An error that passes through PETSc leaves its objects locked. So one in a callback is kept in
    `_error`, ends the iteration in order, and is for the subclass to raise afterwards.
    """

    _error: BaseException | None = None

    def _create_snes(
        self, comm: MPI.Comm, kind: str, residual: PETSc.Vec, options: Options
    ) -> PETSc.SNES:
        failed = PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_DOMAIN
        snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType(kind)
        snes.setTolerances(rtol=1e-6, stol=1e-8, atol=0, max_it=MOST_STEPS)
        snes.setMaxFunctionEvaluations(10**6)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.setFunction(self._callback("_residual"), residual)
        snes.setConvergenceTest(self._callback("_test", failure=failed))
        snes.setUpdate(self._callback("_advance"))  # in case the user replaces that test
        if "snes_linesearch_type" not in options:
            snes.getLineSearch().setType(PETSc.SNESLineSearch.Type.NONE)
            snes.setLineSearchPreCheck(self._callback("_search", failure=False))
        return snes

    def _callback(self, method: str, failure: Any = None) -> Callable[..., Any]:
        reference = weakref.ref(self)  # a cycle would keep the matrices alive
        return lambda *arguments: Callbacks._guarded(reference(), method, arguments, failure)

    def _guarded(self: Any, method: str, arguments: tuple[Any, ...], failure: Any) -> Any:
        try:
            if self._error is None:
                return getattr(self, method)(*arguments)
        except (Exception, KeyboardInterrupt) as error:
            self._error = error
        if method == "_residual":
            arguments[-1].set(math.inf)  # which stops SNES whatever its convergence test
        return failure
