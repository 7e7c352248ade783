"""The product of a dense symmetric matrix, at half the reads of PETSc's, and in threads."""

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.kernels.matrices import multiply_symmetric
from dolfinx_nonlocal.assembly.plan.plan import runs
from dolfinx_nonlocal.support.parallel import concatenate_ranks, sum_over_ranks
from dolfinx_nonlocal.support.threads import in_threads, thread_count


def _halves(row_starts: np.ndarray, rank: int) -> np.ndarray:
    """For each column, the first of the rank's rows to read, so that all read half the matrix.

    A rank reads the lower triangle of its diagonal block. Of two mirrored blocks, the higher rank
    reads the second half of its rows, and the lower rank the image of the first.
    """
    counts = np.diff(row_starts)
    owners = np.repeat(np.arange(len(counts)), counts)
    places, own = np.arange(len(owners)) - row_starts[owners], counts[rank]
    in_first_half = places < counts[owners] // 2
    return np.select([owners < rank, owners == rank, in_first_half], [own // 2, places, 0], own)


class SymmetricProduct:
    """Maps this rank's entries of x to those of Ax. Collective.

    Args:
        columns: The transpose of this rank's rows of A, which may change as long as A = Aᵀ.
    """

    def __init__(self, comm: MPI.Comm, row_starts: np.ndarray, columns: np.ndarray) -> None:
        self._comm, self._columns, self._lows = comm, columns, _halves(row_starts, comm.rank)
        self._own = slice(*row_starts[comm.rank : comm.rank + 2])
        lengths = columns.shape[1] - self._lows
        self._tasks = runs(np.arange(len(columns)), lengths, lengths.sum() // thread_count() + 1)

    def __call__(self, own_x: np.ndarray) -> np.ndarray:
        x = concatenate_ranks(self._comm, own_x.copy())

        def run(task: np.ndarray, y: np.ndarray) -> None:
            multiply_symmetric(
                task[0], task[-1] + 1, self._lows, self._columns, self._own.start, x, y
            )

        first, *others = in_threads(self._tasks, run, lambda: np.zeros(len(x)))
        return sum_over_ranks(self._comm, sum(others, first))[self._own]
