"""Condition numbers from products with a matrix, so that every storage serves."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.support.garbage import Cleanup

# Takes x, and whether to apply the transpose.
type _TwoWayProduct = Callable[[PETSc.Vec, bool], PETSc.Vec]

_TOLERANCE = 1e-3  # of a singular vector's residual; the value is more accurate than that
_GMRES_RESTART = 300


def condition_number(A: PETSc.Mat, *, scaled: bool = False) -> float:
    """The ratio of the largest to the smallest singular value, to about three digits.

    Args:
        A: A square PETSc matrix of any type that offers its diagonal.
        scaled: Whether to take D^(−½) A D^(−½) instead, with D the absolute diagonal of `A`.
            That is the matrix which Jacobi preconditioning sees.

    Raises:
        ValueError: If the matrix is singular, or too close to that for an iterative solve.
    """
    if not isinstance(A, PETSc.Mat):
        raise TypeError(f"A must be a PETSc Mat, not {type(A).__name__}.")
    rows, columns = A.getSize()
    if rows != columns or not rows:
        raise ValueError(f"A must be square and not empty, but is {rows} by {columns}.")

    def plain(x: PETSc.Vec, transposed: bool) -> PETSc.Vec:
        (A.multTranspose if transposed else A.mult)(x, y := x.duplicate())
        return y

    probe = A.createVecRight()
    probe.array[:] = np.cos(np.arange(*probe.getOwnershipRange(), dtype=float) ** 2)
    if not math.isfinite(size := plain(probe, False).norm()):
        raise ValueError("A has NaN or infinite entries.")
    symmetric = (plain(probe, False) - plain(probe, True)).norm() <= 1e-10 * size
    scaling = A.getDiagonal()
    scaling.abs()
    if scaled and not scaling.min()[1]:
        raise ValueError("A has a zero on its diagonal, so it cannot be scaled.")
    scaling.array[:] = np.where(scaling.array > 0, scaling.array, scaling.max()[1] or 1) ** -0.5

    def on_both_sides(product: _TwoWayProduct) -> _TwoWayProduct:
        return lambda x, transposed: scaling * product(scaling * x, transposed)

    # Both inverses come from solves with the scaled matrix, which take far fewer steps.
    with _inverse(A, on_both_sides(plain), symmetric) as inverse:
        if scaled:
            return _norm(A, on_both_sides(plain)) * _norm(A, inverse)
        return _norm(A, plain) * _norm(A, on_both_sides(inverse))


def _shell(like: PETSc.Mat, product: _TwoWayProduct) -> PETSc.Mat:
    context = SimpleNamespace(
        mult=lambda _, x, y: product(x, False).copy(y),
        multTranspose=lambda _, x, y: product(x, True).copy(y),
    )
    return PETSc.Mat().createPython(like.getSizes(), context, comm=like.comm).setUp()


@contextmanager
def _inverse(like: PETSc.Mat, product: _TwoWayProduct, symmetric: bool) -> Iterator[_TwoWayProduct]:
    failures: list[int] = []

    def solve(b: PETSc.Vec, transposed: bool) -> PETSc.Vec:
        x = b.copy()
        if not failures:
            (solver.solveTranspose if transposed and not symmetric else solver.solve)(b, x)
            if not (product(x, transposed) - b).norm() <= _TOLERANCE * b.norm():
                failures.append(solver.getIterationNumber())
        return b.copy() if failures else x  # the identity lets SLEPc finish at once

    with Cleanup() as cleanup:
        solver = cleanup.own(PETSc.KSP().create(like.comm))
        solver.setOperators(cleanup.own(_shell(like, product)))
        solver.setType("symmlq" if symmetric else "gmres")  # MINRES caps the solution's norm
        solver.setGMRESRestart(_GMRES_RESTART)
        solver.getPC().setType("none")
        solver.setTolerances(rtol=1e-7, max_it=20 * like.getSize()[0] + 100)
        yield solve
    if failures:
        raise ValueError(f"A is singular, or nearly: a solve failed after {failures[0]} steps.")


def _norm(like: PETSc.Mat, product: _TwoWayProduct) -> float:
    """The largest singular value."""
    from slepc4py import SLEPc

    # Not SLEPc's SVD solvers, which give up on inexact products or on a low rank.
    with Cleanup() as cleanup:
        matrix = cleanup.own(_shell(like, lambda x, _: product(product(x, False), True)))
        solver = cleanup.own(SLEPc.EPS().create(like.comm))
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setDimensions(1, min(8, like.getSize()[0]))
        solver.setTolerances(_TOLERANCE, 1000)
        solver.solve()
        if not solver.getConverged():
            raise RuntimeError("SLEPc did not find the largest singular value.")
        return math.sqrt(abs(solver.getEigenvalue(0)))
