"""Hierarchical storage: a sparse near field and a far field on skeletons.

The matrix is H + Hᵀ − C, with the sparse half matrix H and the far field's couplings C. Each rank
holds the terms of its own pairs, which may lie in any row. So a product reads the entries that
those need from their owners, and returns the sums to them.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.kernels.matrices import DenseRows, add_rows
from dolfinx_nonlocal.assembly.storage.dense import add_own_transpose
from dolfinx_nonlocal.assembly.storage.monopoles import Monopoles, monopoles_of
from dolfinx_nonlocal.assembly.storage.sparse import HalfMatrix, SparseStorage
from dolfinx_nonlocal.linalg.csr import between_copies
from dolfinx_nonlocal.linalg.matrix import Entries, Matrix, Product, Sparse
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.support.calibration.linalg import (
    LARGEST_CORRECTION,
    LARGEST_INVERTED,
    MULTIPLIED_OUT,
)
from dolfinx_nonlocal.support.parallel import on_any_rank


class _Compressed(Matrix):
    """H + Hᵀ − C, from each rank's part at its copies."""

    is_symmetric = True

    def __init__(self, half: HalfMatrix, coupling: Product, diagonal: np.ndarray) -> None:
        self.partition = Partition(half.rows.comm, half.rows.own_count)
        self._half, self._coupling, self._diagonal = half, coupling, diagonal

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        rows = self._half.rows
        return rows.collect(self._half.product(rows.read(x), self._coupling))

    def diagonal(self) -> np.ndarray:
        return self._diagonal


class _WithMonopoles(_Compressed):
    """With a cheap far field, for multigrid. `diagonal` is that of H + Hᵀ."""

    def __init__(self, half: HalfMatrix, monopoles: Monopoles, diagonal: np.ndarray) -> None:
        super().__init__(half, monopoles.product, diagonal - monopoles.diagonal())
        self._monopoles = monopoles

    def coarsened(self, prolongation: PETSc.Mat) -> Matrix:
        coarse = between_copies(prolongation, self._half.rows)
        half, monopoles = self._half.over(*coarse), self._monopoles.over(*coarse)
        size = prolongation.getSize()[1]
        if size > LARGEST_INVERTED and size**2 > MULTIPLIED_OUT * monopoles.entry_count:
            return _WithMonopoles(half, monopoles, half.diagonal())
        entries = half.assembled()
        entries.axpy(-1, monopoles.entries(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return Sparse(entries, is_symmetric=True)


class _WithSkeletons(_Compressed):
    """With the true far field."""

    def __init__(self, half: HalfMatrix, far_field: FarField) -> None:
        super().__init__(half, far_field.coupling, half.diagonal())
        self._far_field = far_field

    def entries(self, transposed: bool = False) -> Entries:
        if self.partition.comm.size > 1:  # the fast way needs all skeletons on one rank
            return super().entries()
        dense = np.zeros((size := self.partition.count, size))
        offsets, strides = np.arange(size, dtype=np.uint64), np.full(size, size, np.uint64)
        rows = DenseRows(0, size, offsets, strides, dense.ravel())
        for chunk in self._half.chunks():
            add_rows(*chunk, rows)
        self._far_field.add_couplings(rows)
        add_own_transpose(dense)
        return dense

    def for_smoothing(self) -> Matrix:
        rows, diagonal = self._half.rows, self._diagonal
        monopoles, ones = monopoles_of(self._far_field), np.ones(len(rows.numbers))
        # Keep the row sums, which decide the smallest eigenvalues, by a diagonal correction.
        exact_part, rough_part = self._far_field.coupling(ones), monopoles.product(ones)
        exact, rough = rows.collect(np.c_[exact_part, rough_part]).T
        # On the collar, far pairs may be all that a row has, and that correction could make the
        # matrix indefinite. There, first weight each unknown so that its far field is about right.
        is_far = (abs(rough - exact) > LARGEST_CORRECTION * diagonal) & (rough * exact > 0)
        if on_any_rank(rows.comm, is_far.any()):
            weights = rows.read(np.divide(exact, rough, out=np.ones(len(exact)), where=is_far))
            monopoles = monopoles.over(rows, sparse.diags_array(weights, format="csr"))
            rough_part = monopoles.product(ones)
        defect = rough_part - exact_part
        half = self._half.plus_diagonal(defect)
        return _WithMonopoles(half, monopoles, diagonal + rows.collect(defect))


class HierarchicalStorage(SparseStorage):
    """Each rank keeps its terms of H, and its part of the far field."""

    def take_far_field(self, far_field: FarField) -> None:
        self._far_field = far_field

    def finish(self) -> None:
        self.matrix = _WithSkeletons(self._half, vars(self).pop("_far_field"))
