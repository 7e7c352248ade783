"""Hierarchical storage: a sparse near field and a far field on skeletons, as a PETSc matrix.

The matrix is H + Hᵀ − C, with the sparse half matrix H and the far field's couplings C. Each rank
holds the terms of its own pairs, which may lie in any row. So a product reads the entries that
those need from their owners, and returns the sums to them.
"""

import itertools

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.calibration.linalg import LARGEST_CORRECTION, LARGEST_MULTIPLIED_OUT
from dolfinx_nonlocal.domain.halo import Halo
from dolfinx_nonlocal.domain.rows import Rows
from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.kernels.matrices import add_rows
from dolfinx_nonlocal.kernels.near.output import SparseRows
from dolfinx_nonlocal.linalg.dense import add_own_transpose
from dolfinx_nonlocal.linalg.half import HalfMatrix
from dolfinx_nonlocal.linalg.monopoles import Monopoles, monopoles_of
from dolfinx_nonlocal.linalg.shell import Shell
from dolfinx_nonlocal.linalg.sparse import SparseLevel
from dolfinx_nonlocal.linalg.storage import (
    Level,
    StoredMatrix,
    declare_symmetry,
    own_rows,
    petsc_matrix,
)
from dolfinx_nonlocal.support.parallel import on_any_rank


def _expanded(half: HalfMatrix, far_field: FarField, size: int) -> np.ndarray:
    """H + Hᵀ − C as a dense array, on a single rank."""
    dense = np.zeros((size, size))
    offsets, strides = np.arange(size, dtype=np.uint64), np.full(size, size, np.uint64)
    for chunk in itertools.chain(half.chunks(), far_field.rows(slice(0, size))):
        add_rows(*chunk, 0, size, offsets, strides, dense.ravel())
    add_own_transpose(dense)
    return dense


class _MonopoleLevel(Level):
    """A sparse matrix, less a cheap far field. On the finest level it adds H + Hᵀ.

    Args:
        finest: H, and the diagonal of H + Hᵀ.
    """

    def __init__(
        self, entries: PETSc.Mat, monopoles: Monopoles,
        finest: tuple[HalfMatrix, np.ndarray] | None = None,
    ) -> None:  # fmt: skip
        half, diagonal = finest or (None, 0.0)
        self._entries, self._monopoles, self._half = entries, monopoles, half

        def product(x: np.ndarray) -> np.ndarray:
            near = 0.0 if half is None else half.rows.collect(half.product(half.rows.read(x)))
            return near - monopoles.product(x)

        shell = Shell(monopoles.comm, entries.getOwnershipRanges())
        shell.product, shell.diagonal = product, diagonal - monopoles.diagonal()
        shell.term = entries
        self.mat = shell.create_matrix()

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        entries = self._entries.ptap(prolongation)
        if self._half is not None:
            near = self._half.coarsened(prolongation).assembled()
            near.axpy(1, entries, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            entries = near
        monopoles = self._monopoles.coarsened(prolongation)
        if entries.getSize()[0] > LARGEST_MULTIPLIED_OUT:
            return _MonopoleLevel(entries, monopoles)
        entries.axpy(-1, monopoles.entries(), PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return SparseLevel(entries)


class HierarchicalMatrix(StoredMatrix):
    """`mat` is a PETSc shell."""

    _half: HalfMatrix
    _far_field: FarField

    def __init__(self, unknowns: Rows) -> None:
        super().__init__(unknowns)
        self._shell = Shell(self.comm, unknowns.starts)
        self.mat = self._shell.create_matrix()

    def release(self) -> None:
        self._shell.term, self._shell.product, self._shell.expand = None, np.zeros_like, None
        for name in ("_half", "_far_field"):
            vars(self).pop(name, None)

    def begin(self, rows: Halo) -> None:
        self.release()
        self._half = HalfMatrix(rows)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def take_far_field(self, far_field: FarField) -> None:
        self._far_field = far_field

    def finish(self) -> None:
        half, far_field, size = self._half, self._far_field, self.unknowns.count

        def product(x: np.ndarray) -> np.ndarray:
            copies = half.rows.read(x)
            return half.rows.collect(half.product(copies) - far_field.coupling(copies))

        self._shell.product, self._shell.diagonal = product, half.diagonal()
        if self.comm.size == 1:  # `FarField.rows` needs all skeletons on one rank
            self._shell.expand = lambda: _expanded(half, far_field, size)
        declare_symmetry(self.mat, True)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        self._shell.term = term
        declare_symmetry(self.mat, term is None)

    def for_smoothing(self) -> Level:
        half, shell, unknowns = self._half, self._shell, self.unknowns
        monopoles, ones = monopoles_of(self._far_field), np.ones(len(unknowns.dofs))
        # Keep the row sums, which decide the smallest eigenvalues, by a diagonal correction.
        exact = half.rows.collect(self._far_field.coupling(np.ones(len(half.rows.numbers))))
        rough = monopoles.product(ones)
        # On the collar, far pairs may be all that a row has, and that correction could make the
        # matrix indefinite. There, first weight each unknown so that its far field is about right.
        is_far = (abs(rough - exact) > LARGEST_CORRECTION * shell.diagonal) & (rough * exact > 0)
        if on_any_rank(self.comm, is_far.any()):
            monopoles.weigh(np.divide(exact, rough, out=ones.copy(), where=is_far))
            rough = monopoles.product(ones)
        rows = shell.layout.diagonal_rows(rough - exact)
        if shell.term is not None:  # its symmetric part
            both = own_rows(shell.term) + own_rows(shell.term.transpose(PETSc.Mat()))
            rows = sparse.csr_array(rows + both / 2)
        entries = petsc_matrix(self.comm, rows, len(ones))
        return _MonopoleLevel(entries, monopoles, (half, shell.diagonal))

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        return self.for_smoothing().coarsened(prolongation)
