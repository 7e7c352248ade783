"""Copies of those entries of a distributed array that a rank needs."""

import functools
import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.support.garbage import Holder


@functools.cache
def _entry_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Halo(Holder):
    """Carries entries between their owners and their copies, by a `PetscSF`. Collective throughout.

    An entry is a float, or an array of them. A rank may have copies of its own entries too.

    Args:
        starts: The number of each rank's first entry, and then the count of all.
        numbers: Of the entries that this rank has copies of.
    """

    def __init__(self, comm: MPI.Comm, starts: np.ndarray, numbers: np.ndarray) -> None:
        self.comm, self.starts, self.numbers = comm, starts, numbers
        self.own_count = int(starts[comm.rank + 1] - starts[comm.rank])
        owners = np.searchsorted(starts, numbers, side="right") - 1
        sources = np.c_[owners, numbers - starts[owners]].astype(PETSc.IntType)
        self._star_forest = PETSc.SF().create(comm)
        self._star_forest.setGraph(self.own_count, None, sources)
        self._star_forest.setUp()

    def read(self, own: np.ndarray) -> np.ndarray:
        """The copies, from each rank's own entries."""
        own, copies = _packed(own), np.empty((len(self.numbers), *own.shape[1:]))
        arguments = _entry_type(math.prod(own.shape[1:])), own, copies, MPI.REPLACE
        self._star_forest.bcastBegin(*arguments)
        self._star_forest.bcastEnd(*arguments)
        return copies

    def collect(self, copies: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
        """For each own entry, the sum of all ranks' copies; or with `MPI.MAX`, that with 0."""
        copies, own = _packed(copies), np.zeros((self.own_count, *copies.shape[1:]))
        arguments = _entry_type(math.prod(own.shape[1:])), copies, own, operation
        self._star_forest.reduceBegin(*arguments)
        self._star_forest.reduceEnd(*arguments)
        return own


def _packed(array: np.ndarray) -> np.ndarray:
    """As PETSc's binding takes it, which includes that it be writable."""
    array = np.ascontiguousarray(array, float)
    return array if array.flags.writeable else array.copy()


def with_copies(
    comm: MPI.Comm, starts: np.ndarray, rows: sparse.csr_array
) -> tuple[Halo, sparse.csr_array]:
    """Copies of the entries that these rows multiply, and the rows over those. Collective."""
    numbers, columns = compacted(rows.indices)
    shape = rows.shape[0], len(numbers)
    return Halo(comm, starts, numbers), sparse.csr_array((rows.data, columns, rows.indptr), shape)


def compacted(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers, ascending, and each one's place among them. −1 stays −1."""
    occurs = np.zeros(numbers.max(initial=-1) + 2, bool)
    occurs[numbers] = True
    distinct = np.flatnonzero(occurs[:-1]).astype(np.int32)
    places = np.empty(len(occurs), np.int32)
    places[distinct], places[-1] = np.arange(len(distinct)), -1
    return distinct, places[numbers]
