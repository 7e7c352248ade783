"""The Krylov method and the preconditioner, unless the user's options name others."""

import weakref
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.calibration import costs
from dolfinx_nonlocal.linalg.bpx import BPX
from dolfinx_nonlocal.linalg.dense import DenseLevel
from dolfinx_nonlocal.linalg.multigrid import multigrid
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.linalg.storage import Level
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.space.space import Space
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
    across = max(space.unknowns.count, 1) ** (1 / space.dim)
    horizons = min(max(space.domain.geometry.diameter / traits.horizon / 3, 1), across)
    return -0.1 * np.log(rtol) * across ** (traits.order / 2) * horizons ** (1 - traits.order / 2)


class _Multilevel(Context):
    """The context of a PETSc preconditioner, which PETSc sets up again when the matrix changes."""

    def __init__(self, krylov: "Krylov") -> None:
        self._krylov = weakref.proxy(krylov)
        self._inner: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        krylov, self._inner = self._krylov, None
        if krylov.preconditioner == "bpx":
            options, name = PETSc.Options(pc.getOptionsPrefix()), "pc_bpx_gamma"
            gamma = options.getReal(name) if options.hasName(name) else None
            self._inner = BPX(krylov.space, krylov.matrix.mat, krylov.traits, gamma)
        else:
            self._inner = multigrid(krylov.space, krylov.matrix, pc.getOptionsPrefix())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inner.apply(x, y)


class _SparseFactors(Context):
    """The context of a PETSc preconditioner that factors an AIJ copy of a dense matrix.

    PETSc hands a distributed dense matrix to MUMPS, which then fails.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        self._inner = PETSc.PC().create(pc.comm)
        self._inner.setOptionsPrefix(pc.getOptionsPrefix())
        self._inner.setOperators(pc.getOperators()[1].convert(PETSc.Mat.Type.AIJ, PETSc.Mat()))
        self._inner.setFromOptions()
        self._inner.setUp()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inner.apply(x, y)


class Krylov:
    """Configures a KSP for a nonlocal matrix.

    Attributes:
        preconditioner: The one in use. Under "auto" it turns to multigrid if Jacobi proves slow.
    """

    def __init__(
        self, ksp: PETSc.KSP, space: Space, matrix: Level, traits: Traits, preconditioner: str,
        options: Options, rtol: float,
    ) -> None:  # fmt: skip
        self.ksp, self.space, self.matrix, self.traits = ksp, space, matrix, traits
        self._options, self._excess = options, 0.0
        self._adapts = (
            preconditioner == "auto" and space.unknowns.count >= costs.FEWEST_FOR_MULTIGRID
        )
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setTolerances(
            rtol=rtol, atol=0, divtol=1e30, max_it=max(10_000, 2 * space.unknowns.count)
        )
        self.preconditioner = "jacobi" if preconditioner == "auto" else preconditioner
        if self.preconditioner == "jacobi" or "pc_type" in options:
            ksp.getPC().setType(PETSc.PC.Type.JACOBI)
            self.adapt(_jacobi_iterations(space, traits, rtol))
        else:
            self._use(_Multilevel(self))

    def configure(self, solver: Any) -> None:
        """Apply the user's options to the KSP, or to the SNES or EPS that holds it."""
        self._options.configure(solver)
        is_dense = isinstance(self.matrix, DenseLevel)
        uses_lapack = self.space.comm.size == 1 and "pc_factor_mat_solver_type" not in self._options
        if is_dense and self.ksp.getPC().getType() in ("lu", "cholesky") and not uses_lapack:
            self._use(_SparseFactors())

    def _use(self, context: object) -> None:
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(context)

    def adapt(self, iterations: float) -> None:
        """Take in how many iterations a solve needs."""
        # A matrix that stays pays for multigrid's set-up over many solves.
        self._excess = self._excess * self.traits.linear + max(
            iterations - costs.MULTIGRID_SOLVE, 0
        )
        if (
            self._adapts
            and self._excess > costs.MULTIGRID_SET_UP
            and "pc_type" not in self._options
        ):
            self._adapts, self.preconditioner = False, "multigrid"
            self._use(_Multilevel(self))

    def allow_any_matrix(self) -> bool:
        """Leave CG, which needs a symmetric, definite matrix. Returns whether that is a change."""
        if "ksp_type" in self._options or self.ksp.getType() != PETSc.KSP.Type.CG:
            return False
        self.ksp.setType(PETSc.KSP.Type.GMRES)
        self.ksp.setGMRESRestart(200)
        self.ksp.setFromOptions()
        return True
