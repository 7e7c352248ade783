"""Which values of a system are unknown, and which equations stand for them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.storage import own_rows, petsc_matrix
from dolfinx_nonlocal.solvers.local_form import LocalForm
from dolfinx_nonlocal.solvers.systems.components import scalar_parts
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.rows import Rows, new_vector
from dolfinx_nonlocal.support.parallel import concatenate_ranks


@dataclass(frozen=True)
class Overlap:
    """The vertices that are rows both of an operator and of one component in the system.

    Attributes:
        in_operator, in_system: Their places among this rank's rows of each.
        system_row: For each of the operator's rows on all ranks, the system's row, or −1.
    """

    in_operator: np.ndarray
    in_system: np.ndarray
    system_row: np.ndarray


class Layout:
    """Each rank's rows hold the unknowns of one component after another.

    A function is passed around as its *values*, of shape (components, vertices), on every rank.

    Args:
        w: The unknown function.
        domain: The mesh and Ω.
        is_free: Where the operators leave each component unknown, shape (components, vertices).
        tests: For each component, the one of the test function whose equations fill its rows.
        bcs: Conditions that hold further values.

    Attributes:
        dofs: For this rank's rows, the entry of `w.x.array`.
        component_of_row, vertex_of_row: For this rank's rows.
        is_unknown: Like `is_free`, less the `bcs`.
        start: This rank's first row.
        count: The number of rows on all ranks together.
    """

    def __init__(
        self, w: dolfinx.fem.Function, domain: Domain, is_free: np.ndarray, tests: list[int],
        bcs: Sequence[dolfinx.fem.DirichletBC],
    ) -> None:  # fmt: skip
        self.w, self.domain, self.comm, self.tests = w, domain, domain.comm, tests
        self._bcs, self._parts, numbering = bcs, scalar_parts(w), domain.numbering
        # The entry of w.x.array for each component and each of this rank's dofs of domain.V.
        self._entries = np.empty((len(is_free), len(numbering.vertex_of_dof)), np.int32)
        for entries, part in zip(self._entries, self._parts):
            entries[domain.V.dofmap.list] = part.function_space.dofmap.list
        self.is_unknown = is_free & np.isnan(self.boundary_values())
        owned_vertices = numbering.vertex_of_dof[: numbering.owned_dofs]
        self.component_of_row, scalar_dofs = np.nonzero(self.is_unknown[:, owned_vertices])
        self.vertex_of_row = owned_vertices[scalar_dofs]
        self.dofs = self._entries[self.component_of_row, scalar_dofs]
        self._test_dofs = self._entries[np.array(tests)[self.component_of_row], scalar_dofs]

        dofmap, counts = w.function_space.dofmap, self.comm.allgather(len(self.dofs))
        self.start, self.count = sum(counts[: self.comm.rank]), sum(counts)
        self._size = dofmap.index_map.size_global * dofmap.index_map_bs
        self._first_dof = np.int64(dofmap.index_map.local_range[0] * dofmap.index_map_bs)
        self._all_dofs = concatenate_ranks(self.comm, self._first_dof + self.dofs)
        self._places = tuple(
            concatenate_ranks(self.comm, own) for own in (self.component_of_row, self.vertex_of_row)
        )
        self._row_of = np.full(is_free.shape, -1)
        self._row_of[self._places] = np.arange(self.count)

    def boundary_values(self) -> np.ndarray:
        """The values that the `bcs` give now, and NaN elsewhere."""
        numbering, shape = self.domain.numbering, (len(self._parts), -1)
        given = np.zeros(len(self.w.x.array))
        is_given = np.zeros(len(given), bool)
        for bc in self._bcs:
            bc.set(given)
            is_given[bc.dof_indices()[0]] = True
        if self.comm.allreduce(not np.isfinite(given).all()):
            raise ValueError("A DirichletBC in bcs has a value that is NaN or infinite.")
        own = np.where(is_given, given, np.nan)[self._entries[:, : numbering.owned_dofs]]
        return concatenate_ranks(self.comm, own.T)[numbering.dof_of_vertex].T.reshape(shape)

    def read(self) -> np.ndarray:
        """The values of w."""
        return np.array([self.domain.numbering.gather(part) for part in self._parts])

    def write(self, values: np.ndarray) -> None:
        """Set w, ghosts included."""
        self.w.x.array[self._entries] = values[:, self.domain.numbering.vertex_of_dof]

    def vector(self, own_values: np.ndarray | float = 0.0) -> PETSc.Vec:
        """A new vector with these values in this rank's rows."""
        return new_vector(self.comm, (len(self.dofs), self.count), own_values)

    def take(self, values: np.ndarray) -> PETSc.Vec:
        """A new vector of the unknowns among these values."""
        return self.vector(values[self.component_of_row, self.vertex_of_row])

    def values(self, x: PETSc.Vec, data: np.ndarray | None = None) -> np.ndarray:
        """The unknowns x, and elsewhere these values, or 0."""
        values = np.zeros(self.is_unknown.shape) if data is None else data.copy()
        values[self._places] = concatenate_ranks(self.comm, x.array_r)
        return values

    def by_column(self, per_component: np.ndarray) -> np.ndarray:
        """Spread one number for each component over the unknowns of all ranks."""
        return per_component[self._places[0]]

    def overlap(self, component: int, rows: Rows) -> Overlap:
        system_row = self._row_of[component, rows.vertices]
        shared = np.flatnonzero(system_row[rows.own] >= 0)
        return Overlap(shared, system_row[rows.own][shared] - self.start, system_row)

    def assemble_vector(self, form: LocalForm) -> np.ndarray:
        """This rank's rows."""
        return form.vector()[self._test_dofs]

    def assemble_matrix(self, form: LocalForm | None) -> sparse.csr_array:
        """This rank's rows, over all unknowns. `None` is the form 0."""
        if form is None:
            return sparse.csr_array((len(self.dofs), self.count))
        whole = form.matrix()
        rows = own_rows(whole)[self._test_dofs][:, self._all_dofs]
        whole.destroy()
        return rows

    def splits(self) -> list[PETSc.IS]:
        """The rows of each component."""
        ends = self.start + np.searchsorted(self.component_of_row, range(len(self.tests) + 1))
        return [
            PETSc.IS().createStride(int(stop - first), int(first), 1, self.comm)
            for first, stop in itertools.pairwise(ends)
        ]

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T) -> T:
        """Cut a matrix or vector on the space of w down to the unknowns, as a copy."""
        if not isinstance(A, PETSc.Mat | PETSc.Vec):
            raise TypeError(f"restrict takes a PETSc Mat or Vec, not {type(A).__name__}.")
        if np.any(np.not_equal(A.getSize(), self._size)):
            raise ValueError(f"Size {A.getSize()} is not that of the space of u, {self._size}.")
        if isinstance(A, PETSc.Vec):
            return self.vector(A.array_r[self.dofs])
        if self.comm.allreduce(A.assembled) != self.comm.size:
            A.assemble()
        rows = own_rows(A)[self.dofs][:, self._all_dofs]
        return petsc_matrix(self.comm, rows, len(self.dofs))
