"""Hierarchical storage: a sparse near field and a far field on skeletons, as a PETSc matrix.

The matrix is H + Hᵀ − C, with the sparse half matrix H and the far field's couplings C. Each rank
holds the terms of its own pairs, which may lie in any row. So a product reads the entries that
those need from their owners, and returns the sums to them.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.kernels.matrices import DenseRows, add_rows
from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.storage.half import HalfMatrix
from dolfinx_nonlocal.assembly.storage.monopoles import Monopoles, monopoles_of
from dolfinx_nonlocal.linalg.combination import Product
from dolfinx_nonlocal.linalg.dense import add_own_transpose
from dolfinx_nonlocal.linalg.shell import Shell
from dolfinx_nonlocal.linalg.sparse import SparseLevel
from dolfinx_nonlocal.linalg.storage import (
    Level,
    StoredMatrix,
    between_copies,
    declare_symmetry,
)
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.support.calibration.linalg import (
    LARGEST_CORRECTION,
    LARGEST_INVERTED,
    MULTIPLIED_OUT,
)
from dolfinx_nonlocal.support.parallel import on_any_rank


def _expanded(half: HalfMatrix, far_field: FarField, size: int) -> np.ndarray:
    """H + Hᵀ − C as a dense array, on a single rank."""
    dense = np.zeros((size, size))
    offsets, strides = np.arange(size, dtype=np.uint64), np.full(size, size, np.uint64)
    rows = DenseRows(0, size, offsets, strides, dense.ravel())
    for chunk in half.chunks():
        add_rows(*chunk, rows)
    far_field.add_couplings(rows)
    add_own_transpose(dense)
    return dense


def _product(half: HalfMatrix, coupling: Product) -> Product:
    """H + Hᵀ − C on the own rows, from each rank's part at its copies."""
    return lambda x: half.rows.collect(half.product(half.rows.read(x), coupling))


class _MonopoleLevel(Level):
    """The matrix with a cheap far field, and with a sparse `term`."""

    def __init__(
        self, half: HalfMatrix, diagonal: np.ndarray, monopoles: Monopoles, term: PETSc.Mat | None
    ) -> None:
        self._half, self._monopoles, self._term = half, monopoles, term
        shell = Shell(half.rows.comm, half.rows.starts)
        shell.product, shell.term = _product(half, monopoles.product), term
        shell.diagonal = diagonal - monopoles.diagonal()
        self.mat = shell.create_matrix()

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        coarse = between_copies(prolongation, self._half.rows)
        half, monopoles = self._half.over(*coarse), self._monopoles.over(*coarse)
        term = None if self._term is None else self._term.ptap(prolongation)
        size = prolongation.getSize()[1]
        if size > LARGEST_INVERTED and size**2 > MULTIPLIED_OUT * monopoles.entry_count:
            return _MonopoleLevel(half, half.diagonal(), monopoles, term)
        entries, pattern = half.assembled(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        entries.axpy(-1, monopoles.entries(), pattern)
        if term is not None:
            entries.axpy(1, term, pattern)
        return SparseLevel(entries)


class HierarchicalMatrix(StoredMatrix):
    """`mat` is a PETSc shell."""

    _half: HalfMatrix
    _far_field: FarField

    def __init__(self, unknowns: Rows) -> None:
        super().__init__(unknowns)
        self._shell = Shell(self.comm, unknowns.starts)
        self.mat = self._shell.create_matrix()

    def begin(self, rows: Halo) -> None:
        # Let go of the last assembly, before this one needs as much memory.
        self._shell.term, self._shell.product, self._shell.expand = None, np.zeros_like, None
        vars(self).pop("_far_field", None)
        self._half = HalfMatrix(rows)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def take_far_field(self, far_field: FarField) -> None:
        self._far_field = far_field

    def finish(self) -> None:
        half, far_field, size = self._half, self._far_field, self.unknowns.count
        self._shell.product = _product(half, far_field.coupling)
        self._shell.diagonal = half.diagonal()
        if self.comm.size == 1:  # that needs all skeletons on one rank
            self._shell.expand = lambda: _expanded(half, far_field, size)
        declare_symmetry(self.mat, True)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        self._shell.term = term
        declare_symmetry(self.mat, term is None)

    def for_smoothing(self) -> Level:
        rows, diagonal, term = self._half.rows, self._shell.diagonal, self._shell.term
        monopoles, ones = monopoles_of(self._far_field), np.ones(len(rows.numbers))
        # Keep the row sums, which decide the smallest eigenvalues, by a diagonal correction.
        exact_part, rough_part = self._far_field.coupling(ones), monopoles.product(ones)
        exact, rough = rows.collect(np.c_[exact_part, rough_part]).T
        # On the collar, far pairs may be all that a row has, and that correction could make the
        # matrix indefinite. There, first weight each unknown so that its far field is about right.
        is_far = (abs(rough - exact) > LARGEST_CORRECTION * diagonal) & (rough * exact > 0)
        if on_any_rank(self.comm, is_far.any()):
            weights = rows.read(np.divide(exact, rough, out=np.ones(len(exact)), where=is_far))
            monopoles = monopoles.over(rows, sparse.diags_array(weights, format="csr"))
            rough_part = monopoles.product(ones)
        defect = rough_part - exact_part
        if term is not None:  # its symmetric part
            term = (term + term.transpose(PETSc.Mat())) / 2
        half = self._half.plus_diagonal(defect)
        return _MonopoleLevel(half, diagonal + rows.collect(defect), monopoles, term)

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        return self.for_smoothing().coarsened(prolongation)
