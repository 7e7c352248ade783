"""Sparse storage: a half matrix H, of which each rank holds the terms of its own pairs."""

import itertools
import threading
from collections.abc import Callable, Iterable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.kernels.matrices import multiply_half
from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.kernels.sums import matrix_of, sparse_rows
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.linalg.csr import petsc_matrix
from dolfinx_nonlocal.linalg.matrix import Sparse
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.support.calibration.linalg import MERGE_ENTRIES
from dolfinx_nonlocal.support.parallel import exchange_arrays
from dolfinx_nonlocal.support.threads import in_threads


def _merged(chunk: SparseRows, size: int) -> SparseRows:
    """A new chunk with `size` columns, in which each row stands once."""
    rows, slots = np.unique(chunk.rows, return_inverse=True)
    indices = np.array([slots, np.arange(len(slots))], np.int32)
    gather = sparse.csr_array((np.ones(len(slots)), tuple(indices)), (len(rows), len(slots)))
    return sparse_rows(rows, gather @ matrix_of(chunk, size))


class _Batch:
    """Chunks that wait to be merged. Its memory is reused, since fresh pages are slow to get."""

    def __init__(self, room: int) -> None:
        self._columns, self._values = np.empty(room, np.int32), np.empty(room)
        self._rows: list[np.ndarray] = []
        self._ends, self._used = [np.zeros(1, np.int64)], 0

    def has_room(self, chunk: SparseRows) -> bool:
        return self._used + len(chunk.values) <= len(self._values)

    def add(self, chunk: SparseRows) -> None:
        places = slice(self._used, self._used + len(chunk.values))
        self._columns[places], self._values[places] = chunk.columns, chunk.values
        self._rows.append(chunk.rows.copy())
        self._ends.append(chunk.starts[1:] + self._used)
        self._used = places.stop

    def emptied(self, size: int) -> list[SparseRows]:
        """Its sum, with `size` columns, unless it has no rows."""
        rows, ends, used = self._rows, self._ends, self._used
        self._rows, self._ends, self._used = [], ends[:1], 0
        if not used:
            return []
        entries = self._columns[:used], self._values[:used]
        return [_merged(SparseRows(np.concatenate(rows), np.concatenate(ends), *entries), size)]


class HalfMatrix:
    """This rank's terms, whose rows and columns count among its copies `rows` of the unknowns."""

    def __init__(self, rows: Halo, chunks: Iterable[SparseRows] = ()) -> None:
        self.rows, self._size = rows, len(rows.numbers)
        self._batches: dict[int, _Batch] = {}  # by thread
        self._chunks = list(chunks)

    def add(self, chunk: SparseRows) -> None:
        """Called from any thread."""
        thread = threading.get_ident()
        batch = self._batches.get(thread)
        if batch is not None and not batch.has_room(chunk):
            self._chunks += batch.emptied(self._size)
        if batch is None or not batch.has_room(chunk):
            batch = self._batches[thread] = _Batch(max(MERGE_ENTRIES, len(chunk.values)))
        batch.add(chunk)

    def plus_diagonal(self, diagonal: np.ndarray) -> "HalfMatrix":
        """One whose H + Hᵀ has this much more on its diagonal. It shares the other terms."""
        extra = sparse_rows(np.arange(self._size), sparse.diags_array(diagonal / 2, format="csr"))
        return HalfMatrix(self.rows, [*self.chunks(), extra])

    def chunks(self) -> list[SparseRows]:
        if self._batches:
            batches, self._batches = self._batches.values(), {}
            in_threads(batches, lambda one, _: self._chunks.extend(one.emptied(self._size)), list)
        return self._chunks

    def product(self, x: np.ndarray, coupling: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """These terms' part of (H + Hᵀ)x less the coupling of x, from and at the copies."""
        couplings = []  # their many small steps cannot keep the other threads busy
        parts = in_threads(
            self.chunks(),
            lambda chunk, y: multiply_half(*chunk, x, y),
            lambda: np.zeros(len(x)),
            first=lambda: couplings.append(coupling(x)),
        )
        return sum(parts, -couplings[0])

    def diagonal(self) -> np.ndarray:
        """Of H + Hᵀ, in the own rows. Collective."""

        def add(chunk: SparseRows, half: np.ndarray) -> None:
            rows = np.repeat(chunk.rows, np.diff(chunk.starts))
            places = np.flatnonzero(rows == chunk.columns)
            np.add.at(half, rows[places], chunk.values[places])

        first, *others = in_threads(self.chunks(), add, lambda: np.zeros(self._size))
        return self.rows.collect(2 * sum(others, first))

    def over(self, rows: Halo, interpolation: sparse.csr_array) -> "HalfMatrix":
        """PᵀHP, where P maps from these copies to the present ones."""
        coarse = HalfMatrix(rows)

        def project(chunk: SparseRows, _: None) -> None:
            product = matrix_of(chunk, self._size) @ interpolation
            product = interpolation[chunk.rows].T.tocsr() @ product
            coarse.add(sparse_rows(np.arange(len(rows.numbers)), product))

        in_threads(self.chunks(), project, lambda: None)
        return coarse

    def assembled(self) -> PETSc.Mat:
        """H + Hᵀ, whose rows go to their owners. It leaves no terms here. Collective."""
        comm, starts, numbers = self.rows.comm, self.rows.starts, self.rows.numbers
        half = sparse.csr_array((self._size, self._size))
        if self.chunks():
            whole = _Batch(sum(len(chunk.values) for chunk in self._chunks))
            while self._chunks:
                whole.add(self._chunks.pop())
            for merged in whole.emptied(self._size):
                half = _placed(merged, *half.shape)
            del whole
        both = half + half.T
        del half
        parts: list[list[SparseRows]] = [[] for _ in range(comm.size)]
        for rank, (first, last) in enumerate(itertools.pairwise(np.searchsorted(numbers, starts))):
            if first < last:
                part = sparse_rows(numbers[first:last] - starts[rank], both[first:last])
                parts[rank].append(part._replace(columns=numbers[part.columns].astype(np.int32)))
        del both
        shape = self.rows.own_count, int(starts[-1])
        received = [_placed(SparseRows(*part), *shape) for part in exchange_arrays(comm, parts)]
        del parts
        rows, *others = received or [sparse.csr_array(shape)]
        return petsc_matrix(comm, sum(others, rows), shape[0])


def _placed(chunk: SparseRows, height: int, width: int) -> sparse.csr_array:
    """A matrix that has these rows under their numbers, which must ascend."""
    lengths = np.zeros(height + 1, chunk.columns.dtype)
    lengths[chunk.rows + 1] = np.diff(chunk.starts)
    return sparse.csr_array((chunk.values, chunk.columns, np.cumsum(lengths)), (height, width))


class SparseStorage(Storage):
    """Each rank collects its terms of H, and sends rows of H + Hᵀ to their owners."""

    def begin(self, rows: Halo) -> None:
        vars(self).pop("matrix", None)  # before its successor takes as much memory again
        self._half = HalfMatrix(rows)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def finish(self) -> None:
        self.matrix = matrix = Sparse(self._half.assembled(), is_symmetric=True)
        matrix.close()
