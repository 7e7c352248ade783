"""The Galerkin matrix as a sum of the ranks' parts, and the PETSc matrices that are made of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.domain.rows import Rows
from dolfinx_nonlocal.linalg.dense import DenseMatrix
from dolfinx_nonlocal.linalg.storage import declare_symmetry
from dolfinx_nonlocal.support.parallel import sum_over_ranks

_BLOCK_ENTRIES = 2**21


@dataclass(frozen=True)
class Part:
    """This rank's part of the matrix: H + Hᵀ for a symmetric kernel, and otherwise H."""

    near: sparse.csr_array
    is_symmetric: bool

    def _of(self, half: sparse.csr_array, x: Any, transposed: bool) -> Any:
        if self.is_symmetric:
            return half @ x + half.T @ x
        return half.T @ x if transposed else half @ x

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """With the whole of a vector."""
        return self._of(self.near, x, transposed)

    def columns(self, start: int, stop: int) -> np.ndarray:
        """Shape (all rows, stop − start)."""
        units = sparse.eye_array(self.near.shape[0], stop - start, k=-start, format="csr")
        return self._of(self.near, units, False).toarray(order="C")


class DenseIntegralMatrix(DenseMatrix):
    """Dense storage that need not be symmetric."""

    def __init__(self, unknowns: Rows, is_symmetric: bool) -> None:
        super().__init__(unknowns)
        self._is_symmetric = is_symmetric

    def fill(self, part: Part) -> None:
        """Collective."""
        self.set_local_term(None)
        size = self.unknowns.count
        step = max(1, _BLOCK_ENTRIES // size)
        for start in range(0, size, step):
            block = sum_over_ranks(self.comm, part.columns(start, min(start + step, size)))
            self.columns[start : start + step] = block[self.unknowns.own].T
        declare_symmetry(self.mat, self._is_symmetric)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        super().set_local_term(term)
        if not self._is_symmetric:
            self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, False)
