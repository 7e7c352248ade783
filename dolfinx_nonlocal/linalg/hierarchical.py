"""Hierarchical storage: a sparse near field and a far field on skeletons, as a PETSc matrix.

The matrix is H + Hᵀ − C, with the sparse half matrix H and the far field's couplings C. Each rank
holds the terms of its own pairs, which may lie in any row.
"""

import itertools
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.calibration.linalg import CHUNKS_PER_MERGE, LARGEST_CORRECTION
from dolfinx_nonlocal.domain.rows import Rows
from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.kernels.matrices import add_rows, multiply_half
from dolfinx_nonlocal.kernels.near.output import SparseRows
from dolfinx_nonlocal.kernels.sums import matrix_of, sparse_rows
from dolfinx_nonlocal.linalg.dense import add_own_transpose
from dolfinx_nonlocal.linalg.shell import Shell
from dolfinx_nonlocal.linalg.sparse import HalfMatrix, merged
from dolfinx_nonlocal.linalg.storage import (
    Level,
    StoredMatrix,
    all_rows,
    declare_symmetry,
    own_rows,
)
from dolfinx_nonlocal.support.parallel import concatenate_ranks, sum_over_ranks
from dolfinx_nonlocal.support.threads import in_threads


def _half_product(chunks: list[SparseRows], x: np.ndarray) -> np.ndarray:
    """(H + Hᵀ)x."""
    first, *others = in_threads(
        chunks, lambda chunk, y: multiply_half(*chunk, x, y), lambda: np.zeros(len(x))
    )
    return sum(others, first)


def _half_diagonal(chunks: list[SparseRows], size: int) -> np.ndarray:
    """The diagonal of H + Hᵀ."""
    diagonal = np.zeros(size)
    for chunk in chunks:
        entries = np.flatnonzero(chunk.columns == np.repeat(chunk.rows, np.diff(chunk.starts)))
        diagonal += np.bincount(chunk.columns[entries], 2 * chunk.values[entries], size)
    return diagonal


def _expanded(chunks: list[SparseRows], far_field: FarField, size: int) -> np.ndarray:
    """H + Hᵀ − C as a dense array, on a single rank."""
    half = np.zeros((size, size))
    offsets, strides = np.arange(size, dtype=np.uint64), np.full(size, size, np.uint64)
    for chunk in itertools.chain(chunks, far_field.rows(slice(0, size))):
        add_rows(*chunk, 0, size, offsets, strides, half.ravel())
    add_own_transpose(half)
    return half


class _MonopoleLevel(Level):
    """The matrix with a cheap far field, which has one number for each pair of clusters.

    It is H + Hᵀ − MᵀGᵀ(S + Sᵀ)GM, with the `integrals` M, the `members` G and the `strengths` S of
    `FarField.monopoles`. A Galerkin product has the same form, with a coarser H and M.
    """

    def __init__(
        self, comm: MPI.Comm, row_starts: np.ndarray, chunks: list[SparseRows],
        integrals: sparse.csr_array, members: sparse.csr_array, strengths: sparse.csr_array,
    ) -> None:  # fmt: skip
        self._comm, self._chunks, self._size = comm, chunks, int(row_starts[-1])
        self._integrals, self._members, self._strengths = integrals, members, strengths
        shell = Shell(comm, row_starts)
        far_product = _monopole_product(integrals, members, strengths)
        shell.product = lambda x: _half_product(chunks, x) - far_product(x)
        diagonal = _half_diagonal(chunks, self._size)
        # The far field reaches the diagonal only once a basis function is so wide that it covers
        # both clusters of a far pair.
        if self._size < 4 * integrals.shape[0]:
            means = members @ integrals
            diagonal -= 2 * (means * (strengths @ means)).sum(axis=0)
        shell.diagonal = shell.own_sum(diagonal)
        self.mat = shell.create_matrix()

    def coarsened(self, prolongation: PETSc.Mat) -> "_MonopoleLevel":
        whole = all_rows(prolongation)
        size = whole.shape[1]

        def project(chunk: SparseRows, results: list[SparseRows]) -> None:
            product = whole[chunk.rows].T.tocsr() @ (matrix_of(chunk, self._size) @ whole)
            results.append(sparse_rows(np.arange(size), product))

        parts = [part for results in in_threads(self._chunks, project, list) for part in results]
        chunks = [merged(list(batch), size) for batch in itertools.batched(parts, CHUNKS_PER_MERGE)]
        starts = prolongation.getOwnershipRangesColumn()
        return _MonopoleLevel(
            self._comm, starts, chunks, self._integrals @ whole, self._members, self._strengths
        )


def _monopole_product(
    integrals: sparse.csr_array, members: sparse.csr_array, strengths: sparse.csr_array
) -> Callable[[np.ndarray], np.ndarray]:
    """The map x ↦ MᵀGᵀ(S + Sᵀ)GMx. SciPy is slow to transpose, so that is done once."""
    both, members_back, integrals_back = strengths + strengths.T, members.T, integrals.T
    return lambda x: integrals_back @ (members_back @ (both @ (members @ (integrals @ x))))


class HierarchicalMatrix(StoredMatrix):
    """`mat` is a PETSc shell."""

    def __init__(self, unknowns: Rows) -> None:
        super().__init__(unknowns)
        self._shell = Shell(self.comm, unknowns.starts)
        self.mat = self._shell.create_matrix()
        self._far_field: FarField
        self.begin()

    def begin(self) -> None:
        self._half = HalfMatrix(self.unknowns.count)
        # Let go of the last assembly, before the next one needs as much memory.
        self._shell.term, self._shell.product, self._shell.expand = None, np.zeros_like, None
        vars(self).pop("_far_field", None)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def take_far_field(self, far_field: FarField) -> None:
        self._far_field = far_field

    def finish(self) -> None:
        chunks, far_field, size = self._half.chunks(), self._far_field, self.unknowns.count
        self._shell.product = lambda x: _half_product(chunks, x) - far_field.coupling(x)
        self._shell.diagonal = self._shell.own_sum(_half_diagonal(chunks, size))
        if self.comm.size == 1:  # `FarField.rows` needs all skeletons on one rank
            self._shell.expand = lambda: _expanded(chunks, far_field, size)
        declare_symmetry(self.mat, True)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        self._shell.term = term
        declare_symmetry(self.mat, term is None)

    def for_smoothing(self) -> Level:
        size, own = self.unknowns.count, self.unknowns.own
        (integrals, members, strengths), ones = self._far_field.monopoles(), np.ones(size)
        # Keep the row sums, which decide the smallest eigenvalues, by a diagonal correction.
        exact = sum_over_ranks(self.comm, self._far_field.coupling(ones))
        rough = sum_over_ranks(self.comm, _monopole_product(integrals, members, strengths)(ones))
        # On the collar, far pairs may be all that a row has, and that correction could make the
        # matrix indefinite. There, first weight each unknown so that its far field is about right.
        diagonal = concatenate_ranks(self.comm, self._shell.diagonal)
        is_far = (abs(rough - exact) > LARGEST_CORRECTION * diagonal) & (rough * exact > 0)
        if is_far.any():
            integrals = integrals @ sparse.diags_array(
                np.divide(exact, rough, out=ones.copy(), where=is_far)
            )
            rough = sum_over_ranks(
                self.comm, _monopole_product(integrals, members, strengths)(ones)
            )
        monopoles, defect = (integrals, members, strengths), rough - exact
        extra = sparse.diags_array(defect, format="csr")[own]
        if self._shell.term is not None:
            extra = extra + own_rows(self._shell.term)
        chunks = [*self._half.chunks(), sparse_rows(np.arange(size)[own], extra / 2)]
        return _MonopoleLevel(self.comm, self.unknowns.starts, chunks, *monopoles)

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        return self.for_smoothing().coarsened(prolongation)
