"""The PETSc matrix through which solvers and users see a sum."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import dolfinx_nonlocal.linalg.entries  # noqa: F401  (it completes the operations of a shell)
from dolfinx_nonlocal.linalg.algebra import content_of, new_shell
from dolfinx_nonlocal.linalg.matrix import Dense, Explicit, Matrix, Sparse
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.linalg.sums import Sum, Summand
from dolfinx_nonlocal.support.memory import shortfall

_WITH_LAPACK = "lu", "cholesky", "ilu", "qr", "svd"  # for a dense matrix on one rank


def users_matrix(matrix: Matrix) -> PETSc.Mat:
    """An operator's own PETSc matrix, or a new shell around one that has none."""
    if isinstance(matrix, Explicit):
        return matrix.mat
    shell = new_shell(Sum.of(matrix.partition, Summand(matrix)))
    if matrix.is_symmetric:
        shell.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return shell


class Face:
    """Shows one sum after another, each in a form that the user's `pc_type` can work with.

    Args:
        needs_entries: Whether the preconditioner does, even if the options do not tell.
    """

    _dense: Dense | None = None  # a copy of the matrix `_copied`, plus entries at `_local_places`
    _copied: Dense | None = None
    _local_places: tuple[np.ndarray, np.ndarray]

    def __init__(self, options: Options, comm: MPI.Comm, needs_entries: bool = False) -> None:
        self._options, self._needs_entries = options, needs_entries or options.need_entries
        names_package = options.linear_prefix + "pc_factor_mat_solver_type" in options
        self._has_lapack = comm.size == 1 and options.pc_type in _WITH_LAPACK and not names_package
        self._shown: Sum | None = None
        self._mat: PETSc.Mat | None = None
        if comm.size > 1:
            options.suit_many_ranks()

    @property
    def is_shell(self) -> bool:
        """If so, showing a sum costs nothing."""
        return self._mat is not None and content_of(self._mat) is not None

    def show(self, matrix: Sum) -> PETSc.Mat:
        """The same sum as before keeps its PETSc matrix, and so its preconditioner."""
        if matrix is not self._shown or not self._mat:
            self._mat, self._shown = self._new_mat(matrix), matrix
            if self._options.pc_type in ("cholesky", "icc"):
                self._mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return self._mat

    def _new_mat(self, matrix: Sum) -> PETSc.Mat:
        lone = matrix.lone
        takes_dense = self._has_lapack or not self._needs_entries
        if isinstance(lone, Sparse) or (isinstance(lone, Dense) and takes_dense):
            return lone.mat
        if takes_dense and (dense := self._as_dense(matrix)) is not None:
            return dense.mat
        if matrix.is_sparse or self._needs_entries:
            return matrix.explicit("dense" if takes_dense and not matrix.is_sparse else "aij").mat
        if self._mat is None or not self.is_shell:
            return new_shell(matrix)
        content_of(self._mat).assign(matrix)
        self._mat.assemble()
        return self._mat

    def _as_dense(self, matrix: Sum) -> Dense | None:
        """A dense matrix with a local term stays dense for users, if there is room for a copy."""
        rows, (first, *others) = matrix.partition, matrix.summands or [None]
        if others or not (first and first.is_bare and isinstance(first.matrix, Dense)):
            return None
        if self._dense is None and shortfall(rows.comm, 2 * first.matrix.columns.nbytes):
            return None
        dense = self._dense = self._dense or Dense(rows)
        # From a matrix that lasts, only the entries under the last local term need copying again.
        stale = self._local_places if self._copied is first.matrix else ...
        dense.columns[stale] = first.matrix.columns[stale]
        local = matrix.sparse_rows.tocoo()
        self._copied = first.matrix if first.is_lasting else None
        self._local_places, dense.is_symmetric = (local.col, local.row), matrix.is_symmetric
        dense.columns[self._local_places] += local.data
        dense.close()
        return dense

    def forget(self) -> None:
        """Let go of the sum."""
        if self._shown is not None and self._mat is not None and self.is_shell:
            content_of(self._mat).assign(Sum.of(self._shown.partition))
        self._shown = None
