"""The rows of distributed PETSc vectors and matrices, and the dofs that they stand for."""

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse


class Partition:
    """Which rows each rank owns. Of a square matrix it owns the same columns.

    Arrays have an entry for each of this rank's own rows, unless they are called *whole*.

    Attributes:
        starts: Each rank's first row, and then the number of rows.
        own, own_count: This rank's rows, and how many those are.
        count: The number of rows on all ranks together.
    """

    def __init__(self, comm: MPI.Comm, own_count: int) -> None:
        self.comm, self.own_count = comm, int(own_count)
        self.starts = np.cumsum([0, *comm.allgather(self.own_count)])
        self.own = slice(*map(int, self.starts[comm.rank : comm.rank + 2]))
        self.count = int(self.starts[-1])

    def vector(self, own_values: np.ndarray | float = 0.0) -> PETSc.Vec:
        """A new vector with these values in this rank's rows."""
        vector = PETSc.Vec().create(self.comm)
        vector.setSizes((self.own_count, self.count))
        vector.setUp()
        vector.array[:] = own_values
        return vector

    def whole(self, own_values: np.ndarray) -> np.ndarray:
        """A new whole array. Collective."""
        whole, counts = np.empty(self.count, own_values.dtype), np.diff(self.starts).tolist()
        self.comm.Allgatherv(np.ascontiguousarray(own_values), (whole, counts))
        return whole

    def own_sum(self, part: np.ndarray) -> np.ndarray:
        """This rank's rows of the sum of all ranks' whole arrays. Collective."""
        own, counts = np.empty(self.own_count), np.diff(self.starts).tolist()
        self.comm.Reduce_scatter(np.ascontiguousarray(part, float), own, counts)
        return own

    def sparse_rows(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> sparse.csr_array:
        """This rank's rows of a matrix whose entries all lie in its own rows and columns."""
        places = rows, columns + self.own.start
        return sparse.csr_array((values, places), (self.own_count, self.count))

    def diagonal_rows(self, own_values: np.ndarray | float) -> sparse.csr_array:
        """This rank's rows of a diagonal matrix."""
        rows = np.arange(self.own_count)
        return self.sparse_rows(rows, rows, np.full(self.own_count, own_values, float))


class Rows(Partition):
    """One row for each of some dofs of a DOLFINx space, on the rank that owns the dof.

    Attributes:
        dofs: For this rank's rows, the entry of a function's `x.array`.
    """

    def __init__(self, comm: MPI.Comm, V: dolfinx.fem.FunctionSpace, dofs: np.ndarray) -> None:
        super().__init__(comm, len(dofs))
        self.dofs, block, index_map = (
            dofs.astype(np.int32),
            V.dofmap.index_map_bs,
            V.dofmap.index_map,
        )
        self._first, self._size = block * index_map.local_range[0], block * index_map.size_global

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T, tested: np.ndarray | None = None) -> T:
        """Cut a matrix or vector on the space down to these dofs, as a copy.

        Args:
            A: What to cut.
            tested: Other dofs, whose rows to take in the place of theirs.
        """
        if not isinstance(A, PETSc.Mat | PETSc.Vec):
            raise TypeError(f"restrict takes a PETSc Mat or Vec, not {type(A).__name__}.")
        if np.any(np.not_equal(A.getSize(), self._size)):
            raise ValueError(f"Size {A.getSize()} is not that of the space, {self._size}.")
        tested = self.dofs if tested is None else tested
        if isinstance(A, PETSc.Vec):
            return self.vector(A.array_r[tested])
        if self.comm.allreduce(A.assembled) != self.comm.size:
            A.assemble()
        rows, columns = (
            PETSc.IS().createGeneral(dofs.astype(PETSc.IntType) + self._first, comm=A.comm)
            for dofs in (tested, self.dofs)
        )
        restricted = A.createSubMatrix(rows, columns)
        rows.destroy()
        columns.destroy()
        return restricted
