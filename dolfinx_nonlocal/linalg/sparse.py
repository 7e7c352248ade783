"""Sparse storage, for a finite horizon, and the sparse half matrix that it is made from."""

import threading
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.calibration.linalg import MERGE_ENTRIES
from dolfinx_nonlocal.domain.rows import Rows
from dolfinx_nonlocal.kernels.near.output import SparseRows
from dolfinx_nonlocal.kernels.sums import matrix_of, sparse_rows
from dolfinx_nonlocal.linalg.storage import Level, StoredMatrix, declare_symmetry, petsc_matrix


def merged(chunks: list[SparseRows], size: int) -> SparseRows:
    """The sum of chunks with `size` columns, as one chunk in which each row stands once."""
    rows, slots = np.unique(np.concatenate([chunk.rows for chunk in chunks]), return_inverse=True)
    stacked = sparse.vstack([matrix_of(chunk, size) for chunk in chunks], format="csr")
    indices = np.array([slots, np.arange(len(slots))], np.int32)
    gather = sparse.csr_array((np.ones(len(slots)), tuple(indices)), (len(rows), len(slots)))
    return sparse_rows(rows, gather @ stacked)


class HalfMatrix:
    """This rank's terms of a sparse H, in whichever rows they fall."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._waiting: list[SparseRows] = []
        self._waiting_entries = 0
        self._chunks: list[SparseRows] = []

    def add(self, chunk: SparseRows) -> None:
        copy = SparseRows(*(array.copy() for array in chunk))
        with self._lock:
            self._waiting.append(copy)
            self._waiting_entries += len(copy.values)
            if self._waiting_entries < MERGE_ENTRIES:
                return
            batch, self._waiting, self._waiting_entries = self._waiting, [], 0
        self._chunks.append(merged(batch, self._size))

    def chunks(self) -> list[SparseRows]:
        if self._waiting:
            self._chunks.append(merged(self._waiting, self._size))
            self._waiting, self._waiting_entries = [], 0
        return self._chunks


class SparseLevel(Level):
    """A PETSc AIJ matrix."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat

    def coarsened(self, prolongation: PETSc.Mat) -> "SparseLevel":
        return SparseLevel(self.mat.ptap(prolongation))


class SparseMatrix(SparseLevel, StoredMatrix):
    """Each rank collects its terms of H, and sends rows of H + Hᵀ to their owners."""

    def __init__(self, unknowns: Rows) -> None:
        StoredMatrix.__init__(self, unknowns)
        self._half = HalfMatrix(unknowns.count)
        self._nonlocal: PETSc.Mat | None = None  # `mat` without its local term, if it has had one

    def begin(self) -> None:
        self._half = HalfMatrix(self.unknowns.count)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def finish(self) -> None:
        size, starts = self.unknowns.count, self.unknowns.starts
        half = sparse.csr_array((size, size))
        if chunks := self._half.chunks():
            whole = merged(chunks, size)
            lengths = np.zeros(size + 1, np.int64)
            lengths[whole.rows + 1] = np.diff(whole.starts)
            half = sparse.csr_array((whole.values, whole.columns, np.cumsum(lengths)), half.shape)
        self.begin()
        both = half + half.T
        parts = [both[start:stop] for start, stop in pairwise(starts)]
        first, *others = self.comm.alltoall(parts) if self.comm.size > 1 else parts
        self.mat, self._nonlocal = petsc_matrix(self.comm, sum(others, first), first.shape[0]), None
        declare_symmetry(self.mat, True)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        if self._nonlocal is not None:
            self.mat.zeroEntries()
            self.mat.axpy(1, self._nonlocal, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if term is not None:
            self._nonlocal = self._nonlocal or self.mat.copy()
            self.mat.axpy(1, term, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        declare_symmetry(self.mat, term is None)
