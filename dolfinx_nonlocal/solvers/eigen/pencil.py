"""The two matrices of an eigenproblem Kx = λMx, and a number below its eigenvalues."""

from functools import cached_property

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.assembly.local import LocalForm, check_integrals
from dolfinx_nonlocal.linalg.matrix import Sparse
from dolfinx_nonlocal.linalg.sums import Sum, Summand
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.linalg import (
    COLLAR_MASS,
    FIRST_SHIFT,
    MOST_SHIFTS,
    SHIFT_GROWTH,
)
from dolfinx_nonlocal.support.parallel import on_any_rank


def eigenvalue_count(space: Space) -> int:
    """Unknowns on the collar have no mass, so they add no eigenvalue."""
    return int(space.touches_omega[space.node_of_row].sum())


def _local_matrix(F: ufl.Form, space: Space) -> Sum:
    V = space.V
    if not isinstance(F, ufl.Form):
        raise TypeError(f"F must be a UFL form, not {type(F).__name__}.")
    if [argument.ufl_element() for argument in F.arguments()] != [V.ufl_element()] * 2:
        raise ValueError(
            "For eigenpairs, F must be bilinear, with a trial and a test function from domain.V: "
            "potential * ufl.TrialFunction(V) * ufl.TestFunction(V) * domain.dx, for example."
        )
    check_integrals(F, space, space.is_unknown)
    # Another P1 space may number its dofs differently, but has the same basis on each cell.
    F = ufl.replace(F, dict(zip(F.arguments(), (ufl.TestFunction(V), ufl.TrialFunction(V)))))
    matrix = Sum(space.unknowns, (), LocalForm(F).rows(space.unknowns))
    if on_any_rank(space.comm, not np.isfinite(matrix.sparse_rows.data).all()):
        raise ValueError("The matrix of F has NaN or infinite entries.")
    if not matrix.is_symmetric:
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
        self.is_compact = assembler.traits.is_compact
        space, rows = self.space, self.space.unknowns
        self._local = None if F is None else _local_matrix(F, space)
        mass = ufl.TrialFunction(space.V) * ufl.TestFunction(space.V) * space.domain.dx
        self.mass = LocalForm(mass).matrix(rows)
        self.stiffness = Sum.of(rows, Summand(assembler.linear_matrix(), is_lasting=True))
        self.scale, diagonal = self._smooth_quotient(), np.abs(self.stiffness.diagonal())
        if self._local is not None:
            self.stiffness = self.stiffness.plus(self._local)

        # An unknown on the collar that no pair reaches has a row of zeros. Hold it at 0.
        is_idle = (self.stiffness.diagonal() == 0) & (self.mass.diagonal() == 0)
        typical = max(space.comm.allgather(diagonal.max(initial=0)))
        self.stiffness = self.stiffness.plus_rows(rows.diagonal_rows(typical * is_idle))

    def _smooth_quotient(self) -> float:
        """The Rayleigh quotient of a wave along the longest side of Ω."""
        geometry = self.space.domain.geometry
        inside = geometry.points[geometry.touches_omega]
        axis = np.ptp(inside, axis=0).argmax()
        along = np.clip(
            (geometry.points - inside.min(axis=0))[:, axis] / np.ptp(inside[:, axis]), 0, 1
        )
        wave = self.space.take((np.cos if self.space.is_enclosed else np.sin)(np.pi * along))
        if self.is_compact:  # a kernel may turn any one wave into 0, but it makes noise smooth
            noise = np.random.default_rng(0).standard_normal(len(along))
            wave = self.stiffness.petsc() * self.space.take(noise)
        weight = wave.dot(self.mass.mat * wave)
        return (abs(wave.dot(self.stiffness.petsc() * wave)) / weight if weight else 0) or 1.0

    def shifted(self, shift: float, matrix: Sum | None = None) -> Sum:
        """K − shift·M, or the same for another matrix than K."""
        return (matrix or self.stiffness).plus_rows(-shift * self.mass.entries())

    def definite_mass(self) -> PETSc.Mat:
        """M, with a trace of mass on the collar, whose eigenvalues lie far above all true ones.

        SLEPc measures its vectors by M. Rounding errors that M cannot see would grow unchecked.
        """
        rows = self.space.unknowns
        if eigenvalue_count(self.space) == rows.count:
            return self.mass.mat
        masses, energies = (abs(rows.whole(x.diagonal())) for x in (self.mass, self.stiffness))
        highest = max((energies[masses > 0] / masses[masses > 0]).max(), self.scale)
        trace = COLLAR_MASS * energies / highest * (masses == 0)
        return Sparse.of(rows, self.mass.entries() + rows.diagonal_rows(trace[rows.own])).mat

    @cached_property
    def floor(self) -> float:
        """A shift not far below the smallest eigenvalue, at which K − shift·M is definite."""
        space, shift = self.space, -FIRST_SHIFT * self.scale
        # A differential operator's own matrix has no negative eigenvalue. Without data it has 0.
        if self._local is None and not self.is_compact:
            return shift if space.is_enclosed or space.jumps else 0.0
        # So F alone decides, whose products are cheap, unless the operator has to hold the collar.
        is_sufficient = eigenvalue_count(space) == space.unknowns.count and not self.is_compact
        tested = self._local if is_sufficient else None
        for _ in range(MOST_SHIFTS):
            if _is_definite(space, self.shifted(shift, tested).petsc()):
                return shift - FIRST_SHIFT * self.scale  # the margin keeps it from being singular
            shift *= SHIFT_GROWTH
        raise ValueError(
            "There is no smallest eigenvalue: F is so negative on the collar, which has no mass, "
            "that the energy has no lower bound. Integrate F over Ω alone, with domain.dx."
        )
