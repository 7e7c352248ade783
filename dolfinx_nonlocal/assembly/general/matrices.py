"""The Galerkin matrix as a sum of the ranks' parts, and the PETSc matrices that are made of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.general.far import Couplings
from dolfinx_nonlocal.assembly.general.skeletons import Basis
from dolfinx_nonlocal.linalg.dense import DenseMatrix
from dolfinx_nonlocal.linalg.shell import Shell
from dolfinx_nonlocal.linalg.sparse import SparseLevel
from dolfinx_nonlocal.linalg.storage import (
    Level,
    StoredMatrix,
    declare_symmetry,
    own_rows,
    petsc_matrix,
)
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.support.calibration.linalg import MESSAGE_ENTRIES
from dolfinx_nonlocal.support.parallel import sum_over_ranks


@dataclass(frozen=True)
class Part:
    """This rank's part of the matrix.

    Attributes:
        near: The near pairs; for a symmetric kernel, a half that its transpose completes.
    """

    near: sparse.csr_array
    basis: Basis
    couplings: Couplings
    is_symmetric: bool

    def product(self, x: Any, transposed: bool = False) -> np.ndarray:
        """With the whole of a vector, or with the columns of a sparse matrix."""
        near, forth, back = self.near, self.couplings.forth, self.couplings.back
        if transposed:
            near, forth, back = near.T, back, forth
        charges = self.basis.charges(x)
        of_near = near @ x + near.T @ x if self.is_symmetric else near @ x
        return _dense(of_near) + self.basis.tested(_dense(forth @ charges + back.T @ charges))

    def expand(self, unknowns: Rows, columns: np.ndarray) -> np.ndarray:
        """Write the own rows of the parts' sum into `columns`, transposed. Collective."""
        size = unknowns.count
        step = max(1, MESSAGE_ENTRIES // size)
        for start in range(0, size, step):
            units = sparse.eye_array(size, min(step, size - start), k=-start, format="csr")
            block = sum_over_ranks(unknowns.comm, np.ascontiguousarray(self.product(units)))
            columns[start : start + step] = block[unknowns.own].T
        return columns


def _dense(array: Any) -> np.ndarray:
    return array.toarray(order="C") if sparse.issparse(array) else array


def _for_smoothing(unknowns: Rows, matrix: PETSc.Mat, term: PETSc.Mat | None) -> Level:
    """The local term, plus the size of the kernel's diagonal to keep it regular.

    Multigrid cannot smooth a kernel that is indefinite or not symmetric. It need not: a compact
    operator costs the Krylov method a number of steps that does not grow with the mesh.
    """
    diagonal = matrix.getDiagonal() - (0 if term is None else term.getDiagonal())
    shape = len(unknowns.dofs), unknowns.count
    rows = sparse.eye_array(*shape, k=unknowns.own.start, format="csr")
    rows.data = np.abs(diagonal.array_r)
    rows = rows if term is None else rows + own_rows(term)
    return SparseLevel(petsc_matrix(unknowns.comm, rows, shape[0]))


class DenseIntegralMatrix(DenseMatrix):
    """Dense storage that need not be symmetric."""

    def __init__(self, unknowns: Rows, is_symmetric: bool) -> None:
        super().__init__(unknowns)
        self._is_symmetric = is_symmetric
        self._term: PETSc.Mat | None = None

    def fill(self, part: Part) -> None:
        """Collective."""
        self.set_local_term(None)
        part.expand(self.unknowns, self.columns)
        declare_symmetry(self.mat, self._is_symmetric)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        super().set_local_term(term)
        self._term = term
        if not self._is_symmetric:
            self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, False)

    def for_smoothing(self) -> Level:
        return _for_smoothing(self.unknowns, self.mat, self._term)


class HierarchicalIntegralMatrix(StoredMatrix):
    """A PETSc shell around the ranks' parts."""

    def __init__(self, unknowns: Rows, is_symmetric: bool) -> None:
        super().__init__(unknowns)
        self._shell, self._is_symmetric = Shell(self.comm, unknowns.starts), is_symmetric
        self.mat = self._shell.create_matrix()

    def fill(self, part: Part) -> None:
        """Collective."""
        shell, unknowns, layout = self._shell, self.unknowns, self._shell.layout

        def product(x: np.ndarray, transposed: bool = False) -> np.ndarray:
            return layout.own_sum(part.product(layout.whole(x), transposed))

        shell.term, shell.product = None, product
        if not part.is_symmetric:
            shell.transposed_product = lambda x: product(x, transposed=True)
        # Clusters that share a vertex are never far.
        shell.diagonal = layout.own_sum(part.near.diagonal() * (1 + part.is_symmetric))
        shape = unknowns.count, len(unknowns.dofs)
        shell.expand = lambda: part.expand(unknowns, np.empty(shape)).T
        self.finish()

    def finish(self) -> None:
        declare_symmetry(self.mat, self._is_symmetric and self._shell.term is None)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        self._shell.term = term
        self.finish()

    def for_smoothing(self) -> Level:
        return _for_smoothing(self.unknowns, self.mat, self._shell.term)

    def coarsened(self, prolongation: PETSc.Mat) -> Level:
        return self.for_smoothing().coarsened(prolongation)
