"""What a pass adds up, and conversions between the kernels' sparse rows and SciPy's."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows


@dataclass
class Sums:
    """One rank's part of a pass, but for the couplings between cells.

    Attributes:
        residual: Over all unknowns.
        within_cells: The terms of the matrix within each cell that has unknowns, as lower
            triangles; empty if no matrix is wanted.
        unresolved: How many pairs or clusters missed the tolerance.
    """

    energy: float
    residual: np.ndarray
    within_cells: np.ndarray
    unresolved: int = 0

    def add(self, other: "Sums") -> None:
        self.energy += other.energy
        self.residual += other.residual
        self.within_cells += other.within_cells
        self.unresolved += other.unresolved

    def rows_within_cells(self, elements: np.ndarray) -> SparseRows:
        """`within_cells` as rows of the half matrix H."""
        blocks, unknowns = self.within_cells, len(self.residual)
        m, k = np.tril_indices(blocks.shape[1])
        touched = np.flatnonzero(blocks.any(axis=(1, 2)))
        rows = elements["rows"][touched]
        i, j, values = rows[:, m], rows[:, k], blocks[touched][:, m, k] * np.where(m == k, 0.5, 1)
        free = (i >= 0) & (j >= 0)
        matrix = sparse.csr_array((values[free], (i[free], j[free])), (unknowns, unknowns))
        return sparse_rows(np.arange(unknowns), matrix)


def summed_by_row(rows: np.ndarray, values: np.ndarray, unknowns: int) -> np.ndarray:
    """Add up values at cells' corners, leaving out those whose row is −1."""
    return np.bincount(rows.ravel() + 1, values.ravel(), unknowns + 1)[1:].astype(float, copy=False)


def lower_products(shapes: np.ndarray) -> np.ndarray:
    """At each point of a rule, the products of two basis functions, as a lower triangle."""
    return np.einsum("mq,kq->qmk", shapes, shapes) * np.tri(len(shapes))


def sparse_rows(numbers: np.ndarray, matrix: sparse.csr_array) -> SparseRows:
    """The rows of `matrix` that are not empty, under these numbers."""
    kept = np.flatnonzero(np.diff(matrix.indptr))
    starts = np.r_[matrix.indptr[kept], matrix.nnz].astype(np.int64)
    columns = matrix.indices.astype(np.int32, copy=False)
    return SparseRows(numbers[kept].astype(np.int32), starts, columns, matrix.data)


def matrix_of(rows: SparseRows, unknowns: int) -> sparse.csr_array:
    """The rows in their own order, whatever their numbers."""
    arrays = rows.values, rows.columns, rows.starts.astype(np.int32)
    return sparse.csr_array(arrays, (len(rows.rows), unknowns))
