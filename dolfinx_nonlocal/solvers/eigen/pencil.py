"""The two matrices of an eigenproblem Kx = λMx, and a number below its eigenvalues."""

import math
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler
from dolfinx_nonlocal.linalg.combination import Layout
from dolfinx_nonlocal.linalg.shell import SumLevel
from dolfinx_nonlocal.linalg.sparse import SparseLevel
from dolfinx_nonlocal.linalg.storage import Level, own_rows, petsc_matrix
from dolfinx_nonlocal.solvers.local_form import LocalForm, check_integrals
from dolfinx_nonlocal.solvers.local_term import restricted_matrix
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.linalg import (
    COLLAR_MASS,
    FIRST_SHIFT,
    MOST_SHIFTS,
    SHIFT_GROWTH,
)


def eigenvalue_count(space: Space) -> int:
    """Unknowns on the collar have no mass, so they add no eigenvalue."""
    return int(space.touches_omega[space.unknowns.vertices].sum())


def _local_matrix(F: ufl.Form, space: Space) -> PETSc.Mat:
    domain, V = space.domain, space.domain.V
    if not isinstance(F, ufl.Form):
        raise TypeError(f"F must be a UFL form, not {type(F).__name__}.")
    if [argument.ufl_element() for argument in F.arguments()] != [V.ufl_element()] * 2:
        raise ValueError(
            "For eigenpairs, F must be bilinear, with a trial and a test function from domain.V: "
            "potential * ufl.TrialFunction(V) * ufl.TestFunction(V) * domain.dx, for example."
        )
    check_integrals(F, domain, space.unknowns.row_of_vertex[None] >= 0)
    # Another P1 space may number its dofs differently, but has the same basis on each cell.
    F = ufl.replace(F, dict(zip(F.arguments(), (ufl.TestFunction(V), ufl.TrialFunction(V)))))
    matrix = restricted_matrix(space.unknowns, LocalForm(F))
    if not math.isfinite(size := matrix.norm()):
        raise ValueError("The matrix of F has NaN or infinite entries.")
    if (matrix - matrix.transpose(PETSc.Mat())).norm() > 1e-12 * size:
        raise ValueError(
            "eigenpairs needs a symmetric F, but F(u, v) differs from F(v, u). For complex "
            "eigenvalues, add its matrix to NonlocalForm(...).jacobian(), and hand that to SLEPc."
        )
    return matrix


def _is_definite(space: Space, matrix: PETSc.Mat) -> bool:
    """Whether CG converges for a random right side.

    It stops at the first direction of negative curvature. Until then none of its steps shrinks the
    residual along an eigenvector with a negative eigenvalue, so it cannot converge past one.
    """
    rows, diagonal = space.unknowns, matrix.getDiagonal()
    if diagonal.min()[1] <= 0:
        return False
    noise = np.random.default_rng(0).standard_normal(rows.count)[rows.own]
    solver = PETSc.KSP().create(space.comm)
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.getPC().setType(PETSc.PC.Type.JACOBI)
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=1e-8, atol=0, divtol=1e30, max_it=1000 + 4 * rows.count)
    solver.solve(rows.vector(noise * np.sqrt(diagonal.array_r)), rows.vector())
    converged = solver.getConvergedReason() > 0
    solver.destroy()
    return converged


class Pencil:
    """K and M.

    Attributes:
        stiffness: K, the operator's matrix plus that of F.
        mass: M, over Ω. It is singular if the collar has unknowns.
        scale: About the size of the eigenvalues of smooth functions, without F.
    """

    def __init__(self, assembler: Assembler, F: ufl.Form | None) -> None:
        self.space, self.traits, self.storage = assembler.space, assembler.traits, assembler.storage
        self.is_compact = getattr(assembler, "is_compact", False)
        space, domain, rows = self.space, self.space.domain, self.space.unknowns
        self._local = None if F is None else _local_matrix(F, space)
        mass = ufl.TrialFunction(domain.V) * ufl.TestFunction(domain.V) * domain.dx
        self.mass = SparseLevel(restricted_matrix(rows, dolfinx.fem.form(mass)))
        self.stiffness = assembler.linear_matrix()
        self.scale = self._smooth_quotient()

        # An unknown on the collar that no pair reaches has a row of zeros. Hold it at 0.
        diagonal, term = np.abs(self.stiffness.mat.getDiagonal().array_r), self._local
        is_idle = (diagonal == 0) & (self.mass.mat.getDiagonal().array_r == 0)
        if term is not None:
            is_idle &= term.getDiagonal().array_r == 0
        if space.comm.allreduce(int(is_idle.sum())):
            typical = max(space.comm.allgather(diagonal.max(initial=0)))
            holds = Layout(space.comm, rows.starts).diagonal_rows(typical * is_idle)
            holds = holds if term is None else holds + own_rows(term)
            term = petsc_matrix(space.comm, holds, len(rows.dofs))
        if term is not None:
            self.stiffness.set_local_term(term)

    def _smooth_quotient(self) -> float:
        """The Rayleigh quotient of a wave along the longest side of Ω."""
        geometry, rows = self.space.domain.geometry, self.space.unknowns
        inside = geometry.points[geometry.touches_omega]
        axis = np.ptp(inside, axis=0).argmax()
        along = np.clip(
            (geometry.points - inside.min(axis=0))[:, axis] / np.ptp(inside[:, axis]), 0, 1
        )
        wave = rows.take((np.cos if self.space.is_enclosed else np.sin)(np.pi * along))
        if self.is_compact:  # a kernel may turn any one wave into 0, but it makes noise smooth
            wave = self.stiffness.mat * rows.take(np.random.default_rng(0).normal(size=len(along)))
        weight = wave.dot(self.mass.mat * wave)
        return (abs(wave.dot(self.stiffness.mat * wave)) / weight if weight else 0) or 1.0

    def shifted(self, shift: float) -> Level:
        """K − shift·M."""
        return SumLevel([(1.0, self.stiffness), (-shift, self.mass)]) if shift else self.stiffness

    def definite_mass(self) -> PETSc.Mat:
        """M, with a trace of mass on the collar, whose eigenvalues lie far above all true ones.

        SLEPc measures its vectors by M. Rounding errors that M cannot see would grow unchecked.
        """
        rows, mass = self.space.unknowns, self.mass.mat
        if eigenvalue_count(self.space) == rows.count:
            return mass
        masses, energies = (abs(rows.gather(x.getDiagonal())) for x in (mass, self.stiffness.mat))
        highest = max((energies[masses > 0] / masses[masses > 0]).max(), self.scale)
        trace = COLLAR_MASS * energies / highest * (masses == 0)
        added = Layout(self.space.comm, rows.starts).diagonal_rows(trace[rows.own])
        return petsc_matrix(self.space.comm, own_rows(mass) + added, len(rows.dofs))

    @cached_property
    def floor(self) -> float:
        """A shift not far below the smallest eigenvalue, at which K − shift·M is definite."""
        space, shift = self.space, -FIRST_SHIFT * self.scale
        # A differential operator's own matrix has no negative eigenvalue. Without data it has 0.
        if self._local is None and not self.is_compact:
            return shift if space.is_enclosed or space.jumps else 0.0
        # So F alone decides, whose products are cheap, unless the operator has to hold the collar.
        is_sufficient = eigenvalue_count(space) == space.unknowns.count and not self.is_compact
        tested = SparseLevel(self._local) if is_sufficient and self._local else self.stiffness
        for _ in range(MOST_SHIFTS):
            if _is_definite(space, SumLevel([(1.0, tested), (-shift, self.mass)]).mat):
                return shift - FIRST_SHIFT * self.scale  # the margin keeps it from being singular
            shift *= SHIFT_GROWTH
        raise ValueError(
            "There is no smallest eigenvalue: F is so negative on the collar, which has no mass, "
            "that the energy has no lower bound. Integrate F over Ω alone, with domain.dx."
        )
