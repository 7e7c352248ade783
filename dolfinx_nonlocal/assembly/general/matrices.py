"""The Galerkin matrix as a sum of the ranks' parts."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_nonlocal.assembly.general.far import Couplings
from dolfinx_nonlocal.assembly.general.skeletons import Basis
from dolfinx_nonlocal.linalg.matrix import Dense, Matrix, Sparse
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.support.calibration.linalg import MESSAGE_ENTRIES
from dolfinx_nonlocal.support.parallel import sum_over_ranks


def _dense(array: Any) -> np.ndarray:
    return array.toarray(order="C") if sparse.issparse(array) else array


class IntegralMatrix(Matrix):
    """The sum of the ranks' parts.

    Args:
        near: This rank's near pairs; for a symmetric kernel, a half that its transpose completes.
    """

    def __init__(
        self, partition: Partition, near: sparse.csr_array, basis: Basis, couplings: Couplings,
        is_symmetric: bool,
    ) -> None:  # fmt: skip
        self.partition, self.is_symmetric = partition, is_symmetric
        self._near, self._basis, self._couplings = near, basis, couplings

    def _own_part(self, x: Any, transposed: bool) -> np.ndarray:
        """Of the product with the whole of a vector, or with the columns of a sparse matrix."""
        near, forth, back = self._near, self._couplings.forth, self._couplings.back
        if transposed:
            near, forth, back = near.T, back, forth
        charges = self._basis.charges(x)
        of_near = near @ x + near.T @ x if self.is_symmetric else near @ x
        return _dense(of_near) + self._basis.tested(_dense(forth @ charges + back.T @ charges))

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.partition.own_sum(self._own_part(self.partition.whole(x), transposed))

    def diagonal(self) -> np.ndarray:
        # Clusters that share a vertex are never far.
        return self.partition.own_sum(self._near.diagonal() * (1 + self.is_symmetric))

    def entries(self, transposed: bool = False, columns: np.ndarray | None = None) -> np.ndarray:
        """If given, `columns` is the memory for their transpose."""
        rows, size = self.partition, self.partition.count
        columns = np.empty((size, rows.own_count)) if columns is None else columns
        step = max(1, MESSAGE_ENTRIES // size)
        for start in range(0, size, step):
            units = sparse.eye_array(size, min(step, size - start), k=-start, format="csr")
            block = np.ascontiguousarray(self._own_part(units, transposed))
            columns[start : start + step] = sum_over_ranks(rows.comm, block)[rows.own].T
        return columns.T

    def for_smoothing(self: Matrix) -> Matrix:
        """Only the size of the diagonal, which keeps a sum with a local term regular.

        Multigrid cannot smooth a kernel that is indefinite or not symmetric. It need not: a compact
        operator costs the Krylov method a number of steps that does not grow with the mesh.
        """
        return Sparse.of(self.partition, self.partition.diagonal_rows(abs(self.diagonal())), True)

    def dense(self) -> Dense:
        """A new matrix with all entries."""
        matrix = _DenseIntegralMatrix(self.partition, self.is_symmetric)
        self.entries(columns=matrix.columns)
        matrix.close()
        return matrix


class _DenseIntegralMatrix(Dense):
    for_smoothing = IntegralMatrix.for_smoothing
