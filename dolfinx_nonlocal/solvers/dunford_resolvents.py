"""Fractional powers of the discrete Laplacian, as sums of local solves."""

import math

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.local import LocalForm
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.garbage import Cleanup


def sinc_rule(
    power: float, lowest: float, highest: float, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shifts μ and weights w with Σ w/(μ + λ) ≈ λ^(power−1), for λ from `lowest` to `highest`.

    It is the trapezoidal rule in y = log μ for sin(π·power)/π ∫ μ^power/(μ + λ) dy. The poles at
    distance π from the real axis set the step; the spectrum sets the range. Beyond the range the
    terms are geometric series, which the end weights take in: cutting them off would need a range
    that grows without bound as the power nears 0 or 1.
    """
    margin = math.log(4 / tol)
    step = 2 * math.pi**2 / margin
    first = math.log(lowest) - margin / (1 + power)
    last = math.log(highest) + margin / (2 - power)
    shifts = np.exp(np.arange(first, last + step, step))
    weights = step * math.sin(math.pi * power) / math.pi * shifts**power
    weights[0] /= -math.expm1(-power * step)
    weights[-1] /= -math.expm1((power - 1) * step)
    return shifts, weights


def highest_eigenvalue(geometry: Geometry) -> float:
    """A bound for the discrete Laplacian's eigenvalues, taken cell by cell."""
    gradients = np.linalg.inv(geometry.edge_vectors)  # of all barycentric coordinates but one
    trace = (gradients**2).sum(axis=(1, 2)) + (gradients.sum(axis=2) ** 2).sum(axis=1)
    return (geometry.dim + 1) * (geometry.dim + 2) * float(trace.max())


class Resolvents:
    """Σ w (μM + K)⁻¹ over the unknowns of a domain, as the context of a PETSc preconditioner.

    M and K are DOLFINx's mass and stiffness matrices. Each term is factorised once.
    """

    def __init__(self, domain: Domain, shifts: np.ndarray, weights: np.ndarray, cleanup: Cleanup):
        u, v = ufl.TrialFunction(domain.V), ufl.TestFunction(domain.V)
        self.mass, self.stiffness = (
            cleanup.own(LocalForm(integrand * domain.dx).matrix(domain.interior).mat)
            for integrand in (u * v, ufl.inner(ufl.grad(u), ufl.grad(v)))
        )
        self._weights = weights
        self._solvers = [self._factorised(shift, cleanup) for shift in shifts]
        self._term = cleanup.own(domain.interior.vector())

    def _factorised(self, shift: float, cleanup: Cleanup) -> PETSc.KSP:
        matrix = cleanup.own(self.stiffness.copy())
        matrix.axpy(shift, self.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = cleanup.own(PETSc.KSP().create(matrix.comm))
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.setErrorIfNotConverged(True)
        solver.pc.setType("cholesky")
        solver.pc.setFactorSolverType("mumps")
        solver.setUp()
        return solver

    def apply(self, _: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        for weight, solver in zip(self._weights, self._solvers):
            solver.solve(x, self._term)
            y.axpy(weight, self._term)
