"""A sparse half matrix H, of which each rank holds the terms of its own pairs."""

import itertools
import threading

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.calibration.linalg import CHUNKS_PER_MERGE, MERGE_ENTRIES
from dolfinx_nonlocal.domain.halo import Halo, compacted
from dolfinx_nonlocal.kernels.matrices import multiply_half
from dolfinx_nonlocal.kernels.near.output import SparseRows
from dolfinx_nonlocal.kernels.sums import matrix_of, sparse_rows
from dolfinx_nonlocal.linalg.storage import petsc_matrix, rows_at
from dolfinx_nonlocal.support.threads import in_threads


def _merged(chunks: list[SparseRows], size: int) -> SparseRows:
    """The sum of chunks with `size` columns, as one chunk in which each row stands once."""
    rows, slots = np.unique(np.concatenate([chunk.rows for chunk in chunks]), return_inverse=True)
    stacked = sparse.vstack([matrix_of(chunk, size) for chunk in chunks], format="csr")
    indices = np.array([slots, np.arange(len(slots))], np.int32)
    gather = sparse.csr_array((np.ones(len(slots)), tuple(indices)), (len(rows), len(slots)))
    return sparse_rows(rows, gather @ stacked)


class HalfMatrix:
    """This rank's terms, whose rows and columns count among its copies `rows` of the unknowns."""

    def __init__(self, rows: Halo) -> None:
        self.rows, self._size, self._lock = rows, len(rows.numbers), threading.Lock()
        self._waiting: list[SparseRows] = []
        self._waiting_entries = 0
        self._chunks: list[SparseRows] = []

    def add(self, chunk: SparseRows) -> None:
        """Called from any thread."""
        copy = SparseRows(*(array.copy() for array in chunk))
        with self._lock:
            self._waiting.append(copy)
            self._waiting_entries += len(copy.values)
            if self._waiting_entries < MERGE_ENTRIES:
                return
            batch, self._waiting, self._waiting_entries = self._waiting, [], 0
        self._chunks.append(_merged(batch, self._size))

    def chunks(self) -> list[SparseRows]:
        if self._waiting:
            self._chunks.append(_merged(self._waiting, self._size))
            self._waiting, self._waiting_entries = [], 0
        return self._chunks

    def product(self, x: np.ndarray) -> np.ndarray:
        """These terms' part of (H + Hᵀ)x, from and at the copies."""
        first, *others = in_threads(
            self.chunks(), lambda chunk, y: multiply_half(*chunk, x, y), lambda: np.zeros(len(x))
        )
        return sum(others, first)

    def diagonal(self) -> np.ndarray:
        """Of H + Hᵀ, in the own rows. Collective."""
        diagonal = np.zeros(self._size)
        for rows, starts, columns, values in self.chunks():
            entries = np.flatnonzero(columns == np.repeat(rows, np.diff(starts)))
            diagonal += np.bincount(columns[entries], 2 * values[entries], self._size)
        return self.rows.collect(diagonal)

    def coarsened(self, prolongation: PETSc.Mat) -> "HalfMatrix":
        """PᵀHP. Collective."""
        needed = rows_at(prolongation, self.rows.numbers)
        numbers, columns = compacted(needed.indices)
        needed = sparse.csr_array((needed.data, columns, needed.indptr), (self._size, len(numbers)))

        def project(chunk: SparseRows, results: list[SparseRows]) -> None:
            product = needed[chunk.rows].T.tocsr() @ (matrix_of(chunk, self._size) @ needed)
            results.append(sparse_rows(np.arange(len(numbers)), product))

        parts = [part for results in in_threads(self.chunks(), project, list) for part in results]
        coarse = HalfMatrix(Halo(self.rows.comm, prolongation.getOwnershipRangesColumn(), numbers))
        for batch in itertools.batched(parts, CHUNKS_PER_MERGE):
            coarse.add(_merged(list(batch), len(numbers)))
        return coarse

    def assembled(self) -> PETSc.Mat:
        """H + Hᵀ, whose rows go to their owners. It leaves no terms here. Collective."""
        comm, starts, numbers = self.rows.comm, self.rows.starts, self.rows.numbers
        half = sparse.csr_array((self._size, self._size))
        if self.chunks():
            half, self._chunks = _placed(_merged(self._chunks, self._size), *half.shape), []
        both = half + half.T
        del half
        parts: list[SparseRows | None] = [None] * comm.size
        for rank, (first, last) in enumerate(itertools.pairwise(np.searchsorted(numbers, starts))):
            if first < last:
                part = sparse_rows(numbers[first:last] - starts[rank], both[first:last])
                parts[rank] = part._replace(columns=numbers[part.columns].astype(np.int32))
        del both
        shape = int(np.diff(starts)[comm.rank]), int(starts[-1])
        parts = comm.alltoall(parts) if comm.size > 1 else parts
        rows, *others = [_placed(p, *shape) for p in parts if p] or [sparse.csr_array(shape)]
        return petsc_matrix(comm, sum(others, rows), shape[0])


def _placed(chunk: SparseRows, height: int, width: int) -> sparse.csr_array:
    """A matrix that has these rows under their numbers, which must ascend."""
    lengths = np.zeros(height + 1, chunk.columns.dtype)
    lengths[chunk.rows + 1] = np.diff(chunk.starts)
    return sparse.csr_array((chunk.values, chunk.columns, np.cumsum(lengths)), (height, width))
