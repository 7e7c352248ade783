"""A set of vertices as the rows of distributed PETSc vectors and matrices."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.spaces.numbering import Numbering
from dolfinx_nonlocal.support.parallel import concatenate_ranks


def new_vector(comm: MPI.Comm, sizes: tuple[int, int], own_values: np.ndarray | float) -> PETSc.Vec:
    """`sizes` are this rank's number of rows and that of all ranks."""
    vector = PETSc.Vec().create(comm)
    vector.setSizes(sizes)
    vector.setUp()
    vector.array[:] = own_values
    return vector


class Rows:
    """One row for each chosen vertex, on the rank that owns its dof.

    Attributes:
        dofs: The dof of each of this rank's rows.
        vertices: The vertex of each row, on all ranks.
        row_of_vertex: The inverse; −1 for a vertex that was not chosen.
        starts: Each rank's first row, and then the number of rows.
        own: This rank's rows.
        count: The number of rows on all ranks together.
    """

    def __init__(self, numbering: Numbering, is_chosen: np.ndarray) -> None:
        self.comm, self._index_map = numbering.comm, numbering.V.dofmap.index_map
        owned = numbering.vertex_of_dof[: numbering.owned_dofs]
        self.dofs = np.flatnonzero(is_chosen[owned]).astype(np.int32)
        self.vertices = concatenate_ranks(self.comm, owned[self.dofs])
        self.count = len(self.vertices)
        self.row_of_vertex = np.full(len(is_chosen), -1, np.int32)
        self.row_of_vertex[self.vertices] = np.arange(self.count)
        self.starts = np.cumsum([0, *self.comm.allgather(len(self.dofs))])
        self.own = slice(*map(int, self.starts[self.comm.rank : self.comm.rank + 2]))

    def vector(self, own_values: np.ndarray | float = 0.0) -> PETSc.Vec:
        """A new vector with these values in this rank's rows."""
        return new_vector(self.comm, (len(self.dofs), self.count), own_values)

    def take(self, at_vertices: np.ndarray) -> PETSc.Vec:
        """A new vector, from values at all vertices."""
        return self.vector(at_vertices[self.vertices[self.own]])

    def gather(self, vector: PETSc.Vec) -> np.ndarray:
        """A copy of the whole vector, on every rank."""
        return np.array(concatenate_ranks(self.comm, vector.array_r))

    def sum(self, part: np.ndarray) -> PETSc.Vec:
        """A new vector, from each rank's part of all its rows."""
        vector = self.vector()
        self.comm.Reduce_scatter(part, vector.array, np.diff(self.starts).tolist())
        return vector

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T) -> T:
        """Cut a matrix or vector on the P1 space down to these rows, as a copy."""
        if not isinstance(A, PETSc.Mat | PETSc.Vec):
            raise TypeError(f"restrict takes a PETSc Mat or Vec, not {type(A).__name__}.")
        if np.any(np.not_equal(A.getSize(), size := self._index_map.size_global)):
            raise ValueError(f"Size {A.getSize()} is not that of V, {size}.")
        if isinstance(A, PETSc.Vec):
            return self.vector(A.array_r[self.dofs])
        if self.comm.allreduce(A.assembled) != self.comm.size:
            A.assemble()
        rows = (self.dofs + self._index_map.local_range[0]).astype(PETSc.IntType)
        unknowns = PETSc.IS().createGeneral(rows, comm=A.comm)
        restricted = A.createSubMatrix(unknowns, unknowns)
        unknowns.destroy()
        return restricted
