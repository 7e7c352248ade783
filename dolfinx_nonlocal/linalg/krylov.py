"""The Krylov method and the preconditioner, unless the user has chosen others.

CG serves a *plain* matrix, which is symmetric, definite, and over the unknowns of one operator. It
runs with Jacobi's preconditioner, multigrid or BPX. Any other sum gets GMRES and `surrogate.py`.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.bpx import BPX
from dolfinx_nonlocal.linalg.face import Face
from dolfinx_nonlocal.linalg.multigrid import multigrid
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.linalg.sums import Sum
from dolfinx_nonlocal.linalg.surrogate import SurrogateFactors, Surrogates
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import costs, iteration
from dolfinx_nonlocal.support.calibration.linalg import GMRES_RESTART, JACOBI_STEPS, LOCAL_FROM
from dolfinx_nonlocal.support.checks import one_of
from dolfinx_nonlocal.support.garbage import Context
from dolfinx_nonlocal.support.interrupts import interrupts_deferred
from dolfinx_nonlocal.support.progress import watch_iterations

PRECONDITIONERS = "auto", "jacobi", "bpx", "multigrid"
_MULTILEVEL_OPTIONS = "pc_mg_", "mg_", "pc_gamg_", "pc_bpx_"


def check_preconditioner(name: str, space: Space) -> str:
    """Return the name if the domain allows it."""
    if one_of("preconditioner", name, PRECONDITIONERS) == "bpx" and space.domain.coarser is None:
        raise ValueError(
            'preconditioner="bpx" needs a hierarchy, from meshes.refine or meshes.refine_greedily. '
            'preconditioner="multigrid" serves any mesh.'
        )
    return name


def _jacobi_iterations(space: Space, traits: Traits, rtol: float) -> float:
    """Estimated from the condition number of a quasi-uniform mesh with as many unknowns."""
    cells_across = max(space.unknowns.count, 1) ** (1 / space.dim)
    local_lengths = space.domain.geometry.diameter / (LOCAL_FROM * traits.horizon)
    # The operator has its own order at short lengths, and the order 2 at local ones.
    local_lengths = min(max(local_lengths, 1), cells_across)
    condition = cells_across**traits.order * local_lengths ** (2 - traits.order)
    return -JACOBI_STEPS * np.log(rtol) * np.sqrt(condition)


class _OwnPreconditioner(Context):
    """The context of a PETSc preconditioner, which PETSc sets up again when the matrix changes."""

    def __init__(self, krylov: "Krylov") -> None:
        self._krylov = weakref.proxy(krylov)  # a cycle would keep the matrices alive
        self._inner: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        if not self._krylov.may_lag or self._inner is None:
            self._inner = None  # before its successor takes as much memory again
            self._inner = self._krylov.new_preconditioner(pc)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inner.apply(x, y)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if isinstance(self._inner, SurrogateFactors):
            self._inner.apply(x, y, transposed=True)
        else:  # multigrid and BPX are symmetric
            self._inner.apply(x, y)


class Krylov:
    """Configures a KSP for a sum of matrices.

    Args:
        space: Its unknowns are the rows.
        traits: Those of the leading operator, or `None` if the matrix is known not to be plain.
        rtol: The default of `ksp_rtol`.
        active_rows: With bounds, returns the rows that the linear solve at hand is about.

    Attributes:
        preconditioner: The one in use. Under "auto" it turns to multigrid if Jacobi proves slow.
        matrix: What the package's own preconditioners are built from.
        face: Shows that matrix to PETSc.
        may_lag: Whether the matrix has changed so little that the last levels still serve.
    """

    matrix: Sum
    may_lag = False
    _surrogates: Surrogates | None = None
    _spared = 1.0  # the factor by which `economise` has cut the iterations
    _rough_rtol: float | None = None  # what it has set

    def __init__(
        self, ksp: PETSc.KSP, space: Space, traits: Traits | None, preconditioner: str,
        options: Options, rtol: float, active_rows: Callable[[], PETSc.IS] | None = None,
    ) -> None:  # fmt: skip
        self.ksp, self._space, self._traits, self._options = ksp, space, traits, options
        self._rtol, self._requested, self._active_rows = rtol, preconditioner, active_rows
        self._wasted_steps = 0.0  # those that multigrid would have saved
        self._chosen: str | None = None  # the type of the package's own choice of preconditioner
        self.preconditioner = "jacobi" if preconditioner == "auto" else preconditioner
        count, self._is_general = space.unknowns.count, False
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setTolerances(rtol=rtol, atol=0, divtol=1e30, max_it=max(10_000, 2 * count))
        watch_iterations(ksp)
        # GAMG cannot aggregate a full matrix well, so the package's multigrid stands in for it.
        is_gamg = options.pc_type == "gamg" and traits is not None and active_rows is None
        self.face = Face(options, space.comm, options.pc_type == "gamg" and not is_gamg)
        if is_gamg:
            options.withhold(options.linear_prefix + "pc_type")
            self._choose("multigrid")
        elif options.pc_type is None:
            self._choose(self.preconditioner)
        if traits is None or options.pc_type in ("asm", "gasm"):  # their overlap is not symmetric
            self.generalise()
        else:
            self.adapt(_jacobi_iterations(space, traits, rtol))

    def _choose(self, preconditioner: str) -> None:
        self.preconditioner, pc = preconditioner, self.ksp.getPC()
        is_native = preconditioner == "jacobi" and not self._is_general
        self._chosen = PETSc.PC.Type.JACOBI if is_native else PETSc.PC.Type.PYTHON
        pc.setType(PETSc.PC.Type.NONE)  # or PETSc would take a new context to be set up already
        pc.setType(self._chosen)
        if not is_native:
            pc.setPythonContext(_OwnPreconditioner(self))

    def _may_choose(self) -> bool:
        """Whether the preconditioner is still the package's choice, and not a user's."""
        pc = self.ksp.getPC()
        if pc.getType() != self._chosen or self._options.pc_type is not None:
            return False
        return self._chosen == "jacobi" or isinstance(pc.getPythonContext(), _OwnPreconditioner)

    def new_preconditioner(self, pc: PETSc.PC) -> Any:
        """The package's own, for `matrix`."""
        matrix, space, prefix = self.matrix, self._space, pc.getOptionsPrefix()
        if self._is_general:
            if self._active_rows and pc.getOperators()[1].getSize()[0] < matrix.partition.count:
                kept = self._active_rows().getIndices() - matrix.partition.own.start
                matrix = matrix.restricted(kept)
            if self._surrogates is None or not self._surrogates.serve(matrix):
                self._surrogates = Surrogates(matrix, has_levels=self.preconditioner != "jacobi")
            return SurrogateFactors(matrix, self._surrogates)
        if self.preconditioner == "bpx" and space.domain.coarser and self._traits:
            options, name = PETSc.Options(prefix), "pc_bpx_gamma"
            gamma = options.getReal(name) if options.hasName(name) else None
            return BPX(space, matrix, self._traits, gamma)
        return multigrid(space, matrix, prefix)

    def use(self, matrix: Sum) -> PETSc.Mat:
        """Prepare for this matrix, and return it as PETSc should see it."""
        self.matrix = matrix
        if not matrix.is_symmetric or any(summand.factor < 0 for summand in matrix.summands):
            self.generalise()
        return self.face.show(matrix)

    def forget(self) -> None:
        """Let go of the matrix, before an assembly needs as much memory for the next."""
        self.matrix = Sum.of(self._space.unknowns)
        self.face.forget()

    def generalise(self) -> bool:
        """Give up what needs a plain matrix. Returns whether that is a change."""
        is_tuned = self._traits and self._options.has_any(_MULTILEVEL_OPTIONS)
        takes_factors = not (self._is_general or is_tuned) and self._may_choose()
        if takes_factors:
            self._is_general = True
            self._choose("multigrid" if self._requested == "auto" else self._requested)
        return self.leave_cg() or takes_factors

    def leave_cg(self) -> bool:
        """For GMRES, unless the user has asked for CG. Returns whether that is a change."""
        is_named = self._options.linear_prefix + "ksp_type" in self._options
        if is_named or self.ksp.getType() != PETSc.KSP.Type.CG:
            return False
        self.ksp.setType(PETSc.KSP.Type.GMRES)
        self.ksp.setGMRESRestart(GMRES_RESTART)
        if self.ksp.getOptionsPrefix():
            self._options.configure(self.ksp)
        return True

    def adapt(self, iterations: float) -> None:
        """Take in how many iterations a solve needs."""
        if self._traits is None or not self._traits.linear:
            self._wasted_steps = 0.0  # only a matrix that stays pays for a set-up over many solves
        self._wasted_steps += max(iterations * self._spared - costs.MULTIGRID_SOLVE, 0)
        is_large = self._space.unknowns.count >= costs.FEWEST_FOR_MULTIGRID
        is_slow = is_large and self._wasted_steps > costs.MULTIGRID_SET_UP
        if is_slow and (self._requested, self._chosen) == ("auto", "jacobi") and self._may_choose():
            self._choose("multigrid")

    def economise(self, last_step: float) -> None:
        """Solve for a Newton step no better than it deserves, unless the user has set how well."""
        ksp, (least, most) = self.ksp, iteration.INEXACT_RTOLS
        if "ksp_rtol" not in self._options and ksp.rtol in (self._rtol, self._rough_rtol):
            self._rough_rtol = min(max(min(last_step, 1) ** 2, least), most)
            ksp.setTolerances(rtol=self._rough_rtol)
            self._spared = math.log(self._rtol, self._rough_rtol)
        # With bounds the unknowns change from step to step.
        self.may_lag = self._active_rows is None and last_step <= iteration.STALE_PRECONDITIONER

    def stop_economising(self) -> None:
        if self.ksp.rtol == self._rough_rtol:
            self.ksp.setTolerances(rtol=self._rtol)
        self.may_lag, self._spared, self._rough_rtol = False, 1.0, None

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray | None:
        """With `matrix`, for a KSP that no other solver holds. `None` if that fails."""
        rows, ksp = self._space.unknowns, self.ksp
        ksp.setOperators(self.face.show(self.matrix))
        with self._options.applied(), interrupts_deferred(ksp):
            while True:
                solve = ksp.solveTranspose if transposed else ksp.solve
                solve(rows.vector(load), solution := rows.vector())
                if ksp.getConvergedReason() > 0:
                    return solution.array_r.copy()
                if not self.generalise():
                    return None


def linear_solver(space: Space, traits: Traits | None, matrix: Sum, rtol: float) -> Krylov:
    """For a solve on the side, which the user's options do not reach."""
    options, ksp = Options(None, "nonlocal_side_"), PETSc.KSP().create(space.comm)
    krylov = Krylov(ksp, space, traits, "auto", options, rtol)
    krylov.use(matrix)
    return krylov
