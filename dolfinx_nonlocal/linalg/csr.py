"""Between distributed sparse PETSc matrices and each rank's rows of them, in SciPy's CSR format."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.spaces.halo import Halo, with_copies
from dolfinx_nonlocal.support.parallel import concatenate_ranks


def own_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a matrix of any type that has entries."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    if "dense" in matrix.getType():
        return sparse.csr_array(matrix.getDenseArray(readonly=True).reshape(shape))
    if matrix.getType() not in ("seqaij", "mpiaij"):
        matrix = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape)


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


def selection(
    targets: np.ndarray, size: int, weights: np.ndarray | float = 1.0
) -> sparse.csr_array:
    """The matrix with a weight in row k and column `targets[k]`, unless that is negative."""
    is_kept = targets >= 0
    arrays = np.broadcast_to(weights, len(targets))[is_kept], targets[is_kept]
    return sparse.csr_array((*arrays, np.r_[0, np.cumsum(is_kept)]), (len(targets), size))


def with_diagonal(rows: sparse.csr_array, start: int) -> sparse.csr_array:
    """These rows with any zeros on the diagonal stored, which PETSc's factorisations ask for."""
    if not rows.shape[0] or rows.diagonal(start).all():
        return rows
    entries, own = rows.tocoo(), np.arange(rows.shape[0])
    places = np.r_[entries.row, own], np.r_[entries.col, start + own]
    return sparse.csr_array((np.r_[entries.data, np.zeros(len(own))], places), rows.shape)
