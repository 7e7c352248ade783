"""Sparse storage, for a finite horizon."""

from petsc4py import PETSc

from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.storage.half import HalfMatrix
from dolfinx_nonlocal.linalg.storage import Level, StoredMatrix, declare_symmetry
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.spaces.rows import Rows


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
        self._nonlocal: PETSc.Mat | None = None  # `mat` without its local term, if it has had one

    def begin(self, rows: Halo) -> None:
        self._half = HalfMatrix(rows)

    def add(self, chunk: SparseRows) -> None:
        self._half.add(chunk)

    def finish(self) -> None:
        self.mat, self._nonlocal = self._half.assembled(), None
        declare_symmetry(self.mat, True)

    def set_local_term(self, term: PETSc.Mat | None) -> None:
        if self._nonlocal is not None:
            self.mat.zeroEntries()
            self.mat.axpy(1, self._nonlocal, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if term is not None:
            self._nonlocal = self._nonlocal or self.mat.copy()
            self.mat.axpy(1, term, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        declare_symmetry(self.mat, term is None)
