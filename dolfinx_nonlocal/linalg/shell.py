"""PETSc matrices that are known only by their product and their diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.storage import Level
from dolfinx_nonlocal.support.garbage import Context
from dolfinx_nonlocal.support.parallel import concatenate_ranks


def _python_matrix(context: object, sizes: tuple[int, int], comm: Any) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython((sizes, sizes), context, comm=comm)
    matrix.setUp()
    return matrix


class _Submatrix(Context):
    """Some rows of a matrix and the same columns, as the solver for bounds asks for."""

    def __init__(self, whole: PETSc.Mat, rows: PETSc.IS) -> None:
        self._whole, self._vectors = whole, whole.createVecs()
        self._kept = rows.getIndices() - whole.getOwnershipRange()[0]

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        padded, product = self._vectors
        padded.array[self._kept] = x.array_r
        self._whole.mult(padded, product)
        y.array[:] = product.array_r[self._kept]

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._whole.getDiagonal().array_r[self._kept]


class Shell(Context):
    """A sum of symmetric parts, one from each rank, and of a sparse `term`.

    Attributes:
        product: This rank's part, applied to the whole of a vector.
        diagonal: The own rows of the parts' summed diagonal.
    """

    def __init__(self, comm: MPI.Comm, row_starts: np.ndarray) -> None:
        self.comm, self.counts = comm, np.diff(row_starts)
        self.product: Callable[[np.ndarray], np.ndarray] = np.zeros_like
        self.diagonal = np.zeros(self.counts[comm.rank])
        self.term: PETSc.Mat | None = None

    def create_matrix(self) -> PETSc.Mat:
        return _python_matrix(
            self, (int(self.counts[self.comm.rank]), int(self.counts.sum())), self.comm
        )

    def own_sum(self, part: np.ndarray) -> np.ndarray:
        own = np.empty(self.counts[self.comm.rank])
        self.comm.Reduce_scatter(np.ascontiguousarray(part, float), own, self.counts.tolist())
        return own

    def _symmetric(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.own_sum(self.product(np.array(concatenate_ranks(self.comm, x.array_r))))

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._symmetric(x, y)
        if self.term is not None:
            self.term.multAdd(x, y, y)

    def multTranspose(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._symmetric(x, y)
        if self.term is not None:
            self.term.multTransposeAdd(x, y, y)

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self.diagonal
        if self.term is not None:
            diagonal.axpy(1, self.term.getDiagonal())

    def createSubMatrix(
        self, whole: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, _: Any
    ) -> PETSc.Mat:
        if not rows.equal(columns):
            raise ValueError("A submatrix of a hierarchical matrix has the same rows as columns.")
        return _python_matrix(_Submatrix(whole, rows), rows.getSizes(), self.comm)


class _Sum(Context):
    def __init__(self, terms: list[tuple[float, PETSc.Mat]]) -> None:
        self._terms, self._part = terms, terms[0][1].createVecLeft()

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        for factor, matrix in self._terms:
            matrix.mult(x, self._part)
            y.axpy(factor, self._part)

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        diagonal.set(0)
        for factor, matrix in self._terms:
            diagonal.axpy(factor, matrix.getDiagonal(self._part))


class SumLevel(Level):
    """A linear combination of matrices in any storage."""

    def __init__(self, terms: list[tuple[float, Level]]) -> None:
        self._terms, first = terms, terms[0][1].mat
        context = _Sum([(factor, level.mat) for factor, level in terms])
        self.mat = _python_matrix(context, first.getSizes()[0], first.comm)

    def coarsened(self, prolongation: PETSc.Mat) -> "SumLevel":
        return SumLevel([(factor, level.coarsened(prolongation)) for factor, level in self._terms])

    def for_smoothing(self) -> "SumLevel":
        return SumLevel([(factor, level.for_smoothing()) for factor, level in self._terms])
