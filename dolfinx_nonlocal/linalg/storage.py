"""What the three kinds of storage have in common.

The kernels visit each pair of cells once, so they deliver a *half matrix* H, and the matrix is
H + Hᵀ. It arrives in *chunks* of sparse rows, in which a row or an entry may come up repeatedly.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.plan.plan import Plan
from dolfinx_nonlocal.spaces.halo import Halo, with_copies
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.support.parallel import concatenate_ranks


class Level(ABC):
    """A distributed matrix that multigrid can coarsen."""

    mat: PETSc.Mat

    @abstractmethod
    def coarsened(self, prolongation: PETSc.Mat) -> "Level":
        """The Galerkin product PᵀAP."""

    def for_smoothing(self) -> "Level":
        """This matrix, or a cheaper one with nearly its spectrum."""
        return self


class Storage:
    """Receives the half matrix H from the kernels. This base class keeps none of it."""

    def __init__(self, unknowns: Rows) -> None:
        self.unknowns, self.comm = unknowns, unknowns.comm

    def rounds(self, plan: Plan) -> list[np.ndarray]:
        """This rank's places in `plan.leaves`, in as many rounds as on every other rank."""
        return [plan.own_items(self.comm, plan.costs)]

    def begin(self, rows: Halo) -> None:
        """Start anew. The chunks will count their rows and columns among these copies."""

    def add(self, chunk: SparseRows) -> None:
        """Called from any thread. Its arrays are reused afterwards."""

    def take_far_field(self, far_field: FarField) -> None:
        """The far pairs' couplings, if the plan compresses them."""

    def end_round(self) -> None:
        """Collective."""


class StoredMatrix(Storage, Level):
    """The matrix of a form. `mat` stays the same PETSc object from one assembly to the next."""

    @abstractmethod
    def finish(self) -> None:
        """Make `mat` equal H + Hᵀ. Collective."""

    @abstractmethod
    def set_local_term(self, term: PETSc.Mat | None) -> None:
        """Add a sparse matrix over the unknowns, in place of the one added before."""

    def left_alone(self) -> AbstractContextManager[None]:
        """A block in which only assembly changes the matrix, which may make products faster."""
        return nullcontext()


def own_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a sparse PETSc matrix."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def between_copies(matrix: PETSc.Mat, rows: Halo) -> tuple[Halo, sparse.csr_array]:
    """Copies of the columns that these rows of a sparse matrix use, and that block. Collective."""
    chosen = PETSc.IS().createGeneral(rows.numbers.astype(PETSc.IntType), MPI.COMM_SELF)
    all_columns = PETSc.IS().createStride(matrix.getSize()[1], 0, 1, MPI.COMM_SELF)
    block = own_rows(matrix.createSubMatrices([chosen], [all_columns])[0])
    return with_copies(rows.comm, matrix.getOwnershipRangesColumn(), block)


def all_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """The whole of a sparse PETSc matrix, on every rank."""
    comm, own = matrix.comm.tompi4py(), own_rows(matrix)
    lengths, columns, values = (
        concatenate_ranks(comm, part) for part in (np.diff(own.indptr), own.indices, own.data)
    )
    starts = np.r_[0, np.cumsum(lengths)].astype(columns.dtype)
    return sparse.csr_array((values, columns, starts), matrix.getSize())


def petsc_matrix(comm: PETSc.Comm, rows: sparse.csr_array, own_columns: int) -> PETSc.Mat:
    """A sparse PETSc matrix from each rank's rows."""
    rows.sum_duplicates()
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCSR(arrays)
    matrix.assemble()
    return matrix


def declare_symmetry(matrix: PETSc.Mat, symmetric: bool) -> None:
    """Close an assembly that wrote to the matrix's memory, so that solvers see it as new."""
    matrix.assemble()
    matrix.stateIncrease()
    if symmetric:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
