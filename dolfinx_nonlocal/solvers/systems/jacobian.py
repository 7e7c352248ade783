"""A system's Jacobian: a sparse matrix, the operators' own matrices, and terms of rank one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.storage import Level, own_rows, petsc_matrix
from dolfinx_nonlocal.solvers.systems.layout import Layout, Overlap
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.garbage import Context
from dolfinx_nonlocal.support.parallel import concatenate_ranks, sum_over_ranks


@dataclass(frozen=True)
class Block:
    """factor · matrix, in some rows and columns of the system.

    Attributes:
        space: The matrix is over its unknowns.
        diagonal: This rank's part of the matrix's diagonal.
        is_compact: Whether the matrix is that of an integral operator.
        is_constant: Whether it stays the same from one step to the next.
    """

    factor: float
    matrix: Level
    rows: Overlap
    columns: Overlap
    space: Space
    diagonal: np.ndarray
    is_compact: bool
    is_constant: bool


def selection(targets: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix with a 1 in row k and column `targets[k]`, unless that is −1."""
    kept = np.flatnonzero(targets >= 0)
    return sparse.csr_array((np.ones(len(kept)), (kept, targets[kept])), (len(targets), size))


class Jacobian(Context):
    """local + Σ blocks + leftᵀ·right, also as the context of a PETSc shell.

    Attributes:
        local: This rank's rows of the sparse matrix.
        left, right: This rank's entries, shape (terms of rank one, rows).
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self._size = layout, len(layout.dofs)
        self.local = layout.assemble_matrix(None)
        self.blocks: list[Block] = []
        self.left = self.right = np.zeros((0, self._size))
        self._local_matrix: PETSc.Mat | None = None

    def update(
        self, local: sparse.csr_array, blocks: list[Block], left: np.ndarray, right: np.ndarray
    ) -> bool:
        """Returns whether anything has changed, on any rank."""
        is_same = (
            self._local_matrix is not None
            and all(block.is_constant for block in blocks)
            and [(b.factor, id(b.rows)) for b in blocks]
            == [(b.factor, id(b.rows)) for b in self.blocks]
            and np.array_equal([left, right], [self.left, self.right])
            and not (local != self.local).nnz
        )
        if not self.layout.comm.allreduce(not is_same):
            return False
        self.local, self.blocks, self.left, self.right = local, blocks, left, right
        self._local_matrix = petsc_matrix(self.layout.comm, local, self._size)
        return True

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._local_matrix is not None
        self._local_matrix.mult(x, y)
        for block in self.blocks:
            argument, image = block.space.unknowns.vector(), block.space.unknowns.vector()
            argument.array[block.columns.in_operator] = x.array_r[block.columns.in_system]
            block.matrix.mat.mult(argument, image)
            y.array[block.rows.in_system] += block.factor * image.array_r[block.rows.in_operator]
            argument.destroy()
            image.destroy()
        if len(self.left):
            y.array[:] += sum_over_ranks(self.layout.comm, self.right @ x.array_r) @ self.left

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self.local.diagonal(self.layout.start) if self._size else 0
        diagonal.array[:] += (self.left * self.right).sum(axis=0)
        for block in self.blocks:
            if np.array_equal(block.rows.system_row, block.columns.system_row):
                own = block.diagonal[block.rows.in_operator]
                diagonal.array[block.rows.in_system] += block.factor * own

    def row_sizes(self, per_component: np.ndarray) -> np.ndarray:
        """About |J|x in this rank's rows, for an x that has these values in each component."""
        x = self.layout.by_column(per_component)
        sizes = abs(self.local) @ x
        for block in self.blocks:
            own = np.abs(block.factor * block.diagonal[block.rows.in_operator])
            sizes[block.rows.in_system] += 2 * own * x[block.columns.system_row.max()]
        return sizes

    def entries(self) -> sparse.csr_array:
        """This rank's rows of the whole Jacobian. All blocks must be dense or sparse."""
        layout, total = self.layout, self.local
        for block in self.blocks:
            mat, own = block.matrix.mat, block.space.unknowns.own
            if "dense" in mat.getType():
                array = mat.getDenseArray(readonly=True)
                rows = sparse.csr_array(array.reshape(own.stop - own.start, mat.getSize()[1]))
            else:
                rows = own_rows(mat)
            placed = selection(block.rows.system_row[own] - layout.start, self._size).T
            columns = selection(block.columns.system_row, layout.count)
            total = total + block.factor * (placed @ rows @ columns)
        if len(self.left):
            right = concatenate_ranks(layout.comm, self.right.T).T
            total = total + sparse.csr_array(self.left.T) @ sparse.csr_array(right)
        return with_diagonal(total, layout.start)


def with_diagonal(rows: sparse.csr_array, start: int) -> sparse.csr_array:
    """These rows with any zeros on the diagonal stored, which PETSc's factorisations ask for."""
    entries, own = rows.tocoo(), np.arange(rows.shape[0])
    places = np.r_[entries.row, own], np.r_[entries.col, start + own]
    return sparse.csr_array((np.r_[entries.data, np.zeros(len(own))], places), rows.shape)
