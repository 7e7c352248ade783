"""Sparse storage, for a finite horizon."""

from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.assembly.storage.half import HalfMatrix
from dolfinx_nonlocal.linalg.matrix import Sparse
from dolfinx_nonlocal.spaces.halo import Halo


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
