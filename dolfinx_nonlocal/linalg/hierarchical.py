"""Hierarchical storage: a sparse near field and a far field on skeletons, as a PETSc matrix.

The matrix is a sum of the ranks' parts, each of which may reach any row.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.domain.rows import Rows
from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.kernels.matrices import multiply_half
from dolfinx_nonlocal.kernels.near.output import SparseRows
from dolfinx_nonlocal.kernels.sums import matrix_of, sparse_rows
from dolfinx_nonlocal.linalg.shell import Shell
from dolfinx_nonlocal.linalg.sparse import HalfMatrix, merged
from dolfinx_nonlocal.linalg.storage import (
    Level,
    StoredMatrix,
    all_rows,
    declare_symmetry,
    own_rows,
)
from dolfinx_nonlocal.support.parallel import sum_over_ranks
from dolfinx_nonlocal.support.threads import in_threads


def _half_product(chunks: list[SparseRows], x: np.ndarray) -> np.ndarray:
    first, *others = in_threads(
        chunks, lambda chunk, y: multiply_half(*chunk, x, y), lambda: np.zeros(len(x))
    )
    return sum(others, first)


def _half_diagonal(chunks: list[SparseRows], size: int) -> np.ndarray:
    diagonal = np.zeros(size)
    for chunk in chunks:
        entries = np.flatnonzero(chunk.columns == np.repeat(chunk.rows, np.diff(chunk.starts)))
        diagonal += np.bincount(chunk.columns[entries], 2 * chunk.values[entries], size)
    return diagonal


class _MonopoleLevel(Level):
    """H + Hᵀ − MᵀGᵀ(S + Sᵀ)GM, whose Galerkin products have the same form."""

    def __init__(
        self, comm: MPI.Comm, row_starts: np.ndarray, chunks: list[SparseRows],
        integrals: sparse.csr_array, members: sparse.csr_array, strengths: sparse.csr_array,
    ) -> None:  # fmt: skip
        self._comm, self._chunks, self._size = comm, chunks, int(row_starts[-1])
        self._integrals, self._members, self._strengths = integrals, members, strengths
        shell = Shell(comm, row_starts)
        shell.product = lambda x: (
            _half_product(chunks, x) - _monopole_product(integrals, members, strengths, x)
        )
        diagonal = _half_diagonal(chunks, self._size)
        if self._size < 4 * integrals.shape[0]:  # otherwise no basis function spans a far pair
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
        chunks = [merged(parts[k : k + 8], size) for k in range(0, len(parts), 8)]
        starts = prolongation.getOwnershipRangesColumn()
        return _MonopoleLevel(
            self._comm, starts, chunks, self._integrals @ whole, self._members, self._strengths
        )


def _monopole_product(
    integrals: sparse.csr_array,
    members: sparse.csr_array,
    strengths: sparse.csr_array,
    x: np.ndarray,
) -> np.ndarray:
    means = members @ (integrals @ x)
    return (strengths @ means + means @ strengths) @ members @ integrals


class HierarchicalMatrix(StoredMatrix):
    """A PETSc shell."""

    def __init__(self, unknowns: Rows) -> None:
        super().__init__(unknowns)
        self._shell = Shell(self.comm, unknowns.starts)
        self.mat = self._shell.create_matrix()
        self._far_field: FarField
        self.begin()

    def begin(self) -> None:
        self._half = HalfMatrix(self.unknowns.count)
        self._shell.product, self._shell.term = np.zeros_like, None
        vars(self).pop("_far_field", None)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def take_far_field(self, far_field: FarField) -> None:
        self._far_field = far_field

    def finish(self) -> None:
        chunks, far_field = self._half.chunks(), self._far_field
        self._shell.product = lambda x: _half_product(chunks, x) - far_field.coupling(x)
        self._shell.diagonal = self._shell.own_sum(_half_diagonal(chunks, self.unknowns.count))
        declare_symmetry(self.mat, True)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        self._shell.term = term
        declare_symmetry(self.mat, term is None)

    def for_smoothing(self) -> Level:
        size, own = self.unknowns.count, self.unknowns.own
        monopoles, ones = self._far_field.monopoles(), np.ones(size)
        # Keep the row sums, which decide the smallest eigenvalues.
        defect = sum_over_ranks(
            self.comm, _monopole_product(*monopoles, ones) - self._far_field.coupling(ones)
        )
        extra = sparse.diags_array(defect, format="csr")[own]
        if self._shell.term is not None:
            extra = extra + own_rows(self._shell.term)
        chunks = [*self._half.chunks(), sparse_rows(np.arange(size)[own], extra / 2)]
        return _MonopoleLevel(self.comm, self.unknowns.starts, chunks, *monopoles)

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        return self.for_smoothing().coarsened(prolongation)
