"""Distributed matrices, whatever their storage. All methods are collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.csr import all_rows, own_rows, petsc_matrix
from dolfinx_nonlocal.linalg.petsc_shell import multiplying_by
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.support.calibration.linalg import MESSAGE_ENTRIES
from dolfinx_nonlocal.support.garbage import Context, Holder
from dolfinx_nonlocal.support.parallel import on_any_rank

type Product = Callable[[np.ndarray], np.ndarray]  # from and to this rank's rows
type Entries = np.ndarray | sparse.csr_array  # this rank's rows, with all their columns


class Matrix(Holder, ABC):
    """What solvers and preconditioners ask of a matrix. Arrays hold this rank's rows."""

    partition: Partition
    is_symmetric: bool

    @abstractmethod
    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Ax or Aᵀx, as a new array."""

    @abstractmethod
    def diagonal(self) -> np.ndarray: ...

    def entries(self, transposed: bool = False) -> Entries:
        """Not to be changed. This way to them takes one product for each column."""
        rows = self.partition
        columns = np.empty((rows.count, rows.own_count))
        for k in range(rows.count):
            columns[k] = self.product(np.eye(1, rows.own_count, k - rows.own.start)[0], transposed)
        return columns.T

    def for_smoothing(self) -> "Matrix":
        """This matrix, or a cheaper and symmetric one with nearly its spectrum."""
        return self

    def coarsened(self, prolongation: PETSc.Mat) -> "Matrix":
        """The Galerkin product PᵀAP. Each result of `for_smoothing` has one."""
        raise NotImplementedError

    def snapshot(self) -> "Matrix":
        """One that no later assembly changes."""
        return self

    def left_alone(self) -> AbstractContextManager[None]:
        """A block in which only assembly changes the matrix, which may make PETSc faster."""
        return nullcontext()

    def petsc(self) -> PETSc.Mat:
        """For the package's own use, with products and the diagonal only."""
        sizes = self.partition.own_count, self.partition.count
        mat = PETSc.Mat().createPython((sizes, sizes), _Products(self), comm=self.partition.comm)
        return mat.setUp()


class _Products(Context):
    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._matrix.product(x.array_r)

    def multTranspose(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._matrix.product(x.array_r, transposed=True)

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._matrix.diagonal()


class Explicit(Matrix):
    """A matrix whose entries PETSc holds, in `mat`."""

    def __init__(self, mat: PETSc.Mat, is_symmetric: bool = False) -> None:
        self.mat, self.is_symmetric = mat, is_symmetric
        self.partition = Partition(mat.comm.tompi4py(), mat.getLocalSize()[0])

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.mat.createVecs()

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        argument, image = self._vectors[:: -1 if transposed else 1]
        argument.array[:] = x
        (self.mat.multTranspose if transposed else self.mat.mult)(argument, image)
        return image.array_r.copy()

    def diagonal(self) -> np.ndarray:
        return self.mat.getDiagonal(self._vectors[1]).array_r.copy()

    def petsc(self) -> PETSc.Mat:
        return self.mat

    def close(self) -> None:
        """End an assembly that wrote to the matrix's memory, so that solvers see it as new."""
        self.mat.assemble()
        self.mat.stateIncrease()
        if self.is_symmetric:
            self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)


class Sparse(Explicit):
    """An AIJ matrix."""

    @classmethod
    def of(
        cls, partition: Partition, rows: sparse.csr_array, is_symmetric: bool = False
    ) -> "Sparse":
        """A square one, from each rank's rows."""
        return cls(petsc_matrix(partition.comm, rows, partition.own_count), is_symmetric)

    def entries(self, transposed: bool = False) -> sparse.csr_array:
        return own_rows(self.mat.transpose(PETSc.Mat()) if transposed else self.mat)

    def coarsened(self, prolongation: PETSc.Mat) -> "Sparse":
        return Sparse(self.mat.ptap(prolongation), self.is_symmetric)


class Dense(Explicit):
    """A dense matrix, at first zero. The next assembly writes to the same memory.

    Attributes:
        columns: Its memory. PETSc stores by columns, so this is the transpose of the own rows.
        faster_product: Takes the place of PETSc's, unless a user has changed `mat` since `close`.
    """

    faster_product: Product | None = None

    def __init__(self, partition: Partition, is_symmetric: bool = False) -> None:
        sizes = partition.own_count, partition.count
        self.columns = np.zeros(sizes[::-1])
        self.partition, self.is_symmetric, self._closed_at = partition, is_symmetric, -1
        self.mat = PETSc.Mat().createDense(
            (sizes, sizes), array=self.columns.ravel(), comm=partition.comm
        )

    @classmethod
    def of(cls, partition: Partition, rows: np.ndarray, is_symmetric: bool = False) -> "Dense":
        """From each rank's rows."""
        matrix = cls(partition, is_symmetric)
        matrix.columns[:] = rows.T
        matrix.close()
        return matrix

    def close(self) -> None:
        super().close()
        self._closed_at = self.mat.stateGet()

    def _faster(self) -> Product | None:
        has_changed = self.mat.stateGet() != self._closed_at
        serves = self.faster_product and not on_any_rank(self.partition.comm, has_changed)
        return self.faster_product if serves else None

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        return faster(x) if (faster := self._faster()) else super().product(x, transposed)

    def left_alone(self) -> AbstractContextManager[None]:
        return multiplying_by(self.mat, faster) if (faster := self._faster()) else nullcontext()

    def entries(self, transposed: bool = False) -> Entries:
        return super().entries(True) if transposed else self.columns.T

    def snapshot(self) -> "Dense":
        return Dense.of(self.partition, self.columns.T, self.is_symmetric)

    def coarsened(self, prolongation: PETSc.Mat) -> "Dense":
        comm, restriction = self.partition.comm, all_rows(prolongation).T.tocsr()
        own = own_rows(prolongation).T.tocsr()
        coarse = Dense(Partition(comm, prolongation.getLocalSize()[1]), self.is_symmetric)
        starts, step = coarse.partition.starts, max(1, MESSAGE_ENTRIES // max(len(self.columns), 1))
        for rank in range(comm.size):
            for start in range(starts[rank], starts[rank + 1], step):
                stop = min(start + step, starts[rank + 1])
                block = comm.reduce(own @ (restriction[start:stop] @ self.columns).T, root=rank)
                if rank == comm.rank:
                    coarse.columns[:, start - starts[rank] : stop - starts[rank]] = block
        coarse.close()
        return coarse
