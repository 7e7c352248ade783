"""The Krylov method and the preconditioner, unless the user's options name others."""

import math
import weakref
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.bpx import BPX
from dolfinx_nonlocal.linalg.multigrid import multigrid
from dolfinx_nonlocal.linalg.named import NamedPreconditioner, is_native
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.linalg.storage import Level
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import costs, iteration
from dolfinx_nonlocal.support.calibration.linalg import GMRES_RESTART, JACOBI_STEPS, LOCAL_FROM
from dolfinx_nonlocal.support.checks import one_of
from dolfinx_nonlocal.support.garbage import Context


def check_preconditioner(name: str, space: Space) -> str:
    """Return the name if the domain allows it."""
    one_of("preconditioner", name, ("auto", "jacobi", "bpx", "multigrid"))
    if name == "bpx" and space.domain.coarser is None:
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


class _Multilevel(Context):
    """The context of a PETSc preconditioner, which PETSc sets up again when the matrix changes."""

    def __init__(self, krylov: "Krylov") -> None:
        self._krylov = weakref.proxy(krylov)
        self._inner: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        if self._krylov.may_lag and self._inner is not None:
            return
        krylov, self._inner = self._krylov, None
        if pc.getOperators()[1].getSize() != krylov.matrix.mat.getSize():
            # With bounds, the matrix lacks some of the unknowns, on which our levels are built.
            self._inner = NamedPreconditioner("gamg", krylov.matrix).for_operator_of(pc)
        elif krylov.preconditioner == "bpx":
            options, name = PETSc.Options(pc.getOptionsPrefix()), "pc_bpx_gamma"
            gamma = options.getReal(name) if options.hasName(name) else None
            self._inner = BPX(krylov.space, krylov.matrix, krylov.traits, gamma)
        else:
            self._inner = multigrid(krylov.space, krylov.matrix, pc.getOptionsPrefix())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inner.apply(x, y)


class Krylov:
    """Configures a KSP for a nonlocal matrix.

    Args:
        matrix: What the package's own preconditioners are built from.
        rtol: The default of `ksp_rtol`.

    Attributes:
        preconditioner: The one in use. Under "auto" it turns to multigrid if Jacobi proves slow.
        may_lag: Whether the matrix has changed so little that the last levels still serve.
    """

    may_lag = False
    _spared = 1.0  # the factor by which `economise` has cut the iterations
    _rough_rtol: float | None = None  # what it has set

    def __init__(
        self, ksp: PETSc.KSP, space: Space, matrix: Level, traits: Traits, preconditioner: str,
        options: Options, rtol: float,
    ) -> None:  # fmt: skip
        self.ksp, self.space, self.matrix, self.traits = ksp, space, matrix, traits
        self._options, self._rtol, pc_type = options, rtol, options.pc_type
        self._wasted_steps = 0.0  # those that multigrid would have saved
        self._adapts = (
            preconditioner == "auto"
            and pc_type is None
            and space.unknowns.count >= costs.FEWEST_FOR_MULTIGRID
        )
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setTolerances(
            rtol=rtol, atol=0, divtol=1e30, max_it=max(10_000, 2 * space.unknowns.count)
        )
        self.preconditioner = "jacobi" if preconditioner == "auto" else preconditioner
        if pc_type is not None:
            self._use_named(pc_type)
        elif self.preconditioner == "jacobi":
            ksp.getPC().setType(PETSc.PC.Type.JACOBI)
            self.adapt(_jacobi_iterations(space, traits, rtol))
        else:
            self._use(_Multilevel(self))

    def configure(self, solver: Any) -> None:
        """Apply the user's options to the KSP, or to the SNES or EPS that holds it."""
        self._options.configure(solver)

    def _use_named(self, pc_type: str) -> None:
        options, matrix, is_serial = self._options, self.matrix, self.space.comm.size == 1
        if pc_type in ("asm", "gasm"):  # their overlap is not symmetric
            self._use_gmres()
        if pc_type == "gamg":
            self.preconditioner = "multigrid"
            self._use(_Multilevel(self))
        elif not options.need_entries or is_native(pc_type, matrix, options, is_serial):
            with options.applied():
                self.ksp.getPC().setType(pc_type)
            return
        else:
            with options.applied():
                self._use(NamedPreconditioner(pc_type, matrix))
        # Or PETSc would replace the stand-in whenever it reads the options, as it does for bounds.
        options.withhold(options.linear_prefix + "pc_type")

    def _use(self, context: object) -> None:
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(context)

    def adapt(self, iterations: float) -> None:
        """Take in how many iterations a solve needs."""
        if not self.traits.linear:  # only a matrix that stays pays for a set-up over many solves
            self._wasted_steps = 0.0
        self._wasted_steps += max(iterations * self._spared - costs.MULTIGRID_SOLVE, 0)
        if self._adapts and self._wasted_steps > costs.MULTIGRID_SET_UP:
            self._adapts, self.preconditioner = False, "multigrid"
            self._use(_Multilevel(self))

    def economise(self, last_step: float, *, keeps_unknowns: bool) -> None:
        """Solve for a Newton step no better than it deserves, unless the user has set how well."""
        ksp, (least, most) = self.ksp, iteration.INEXACT_RTOLS
        if "ksp_rtol" not in self._options and ksp.rtol in (self._rtol, self._rough_rtol):
            self._rough_rtol = min(max(min(last_step, 1) ** 2, least), most)
            ksp.setTolerances(rtol=self._rough_rtol)
            self._spared = math.log(self._rtol, self._rough_rtol)
        self.may_lag = keeps_unknowns and last_step <= iteration.STALE_PRECONDITIONER

    def stop_economising(self) -> None:
        if self.ksp.rtol == self._rough_rtol:
            self.ksp.setTolerances(rtol=self._rtol)
        self.may_lag, self._spared, self._rough_rtol = False, 1.0, None

    def allow_any_matrix(self) -> bool:
        """Leave CG, which needs a symmetric, definite matrix. Returns whether that is a change."""
        is_named = self._options.linear_prefix + "ksp_type" in self._options
        if is_named or self.ksp.getType() != PETSc.KSP.Type.CG:
            return False
        self._use_gmres()
        self.ksp.setFromOptions()
        return True

    def _use_gmres(self) -> None:
        self.ksp.setType(PETSc.KSP.Type.GMRES)
        self.ksp.setGMRESRestart(GMRES_RESTART)
