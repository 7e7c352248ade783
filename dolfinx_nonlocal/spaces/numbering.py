"""Between DOLFINx's distributed numbering and the package's own, which no partition affects."""

from collections.abc import Callable

import dolfinx
import numpy as np
import numpy.typing as npt
from mpi4py import MPI

from dolfinx_nonlocal.spaces.halo import Halo, compacted
from dolfinx_nonlocal.support.compat import geometry_dofmap
from dolfinx_nonlocal.support.parallel import concatenate_ranks, raising_together

Marker = Callable[[np.ndarray], npt.ArrayLike]


def _lexicographic_order(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Of an array that every rank has. Each sorts the rows whose first entry is in one range."""
    first = rows[:, 0]
    sample = np.sort(first[:: 1 + len(first) // (256 * comm.size)])
    cuts = sample[len(sample) * np.arange(1, comm.size) // comm.size] if len(sample) else sample
    # A row's rank is the number of cuts that it has reached. So NaN goes to rank 0.
    is_own = np.ones(len(first), bool)
    for k in {comm.rank - 1, comm.rank} & set(range(len(cuts))):
        is_own &= (first >= cuts[k]) == (k < comm.rank)
    own = np.flatnonzero(is_own).astype(np.int32)
    return concatenate_ranks(comm, own[np.lexsort(rows[own].T[::-1])])


def _inverse(order: np.ndarray) -> np.ndarray:
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    return places


class Numbering:
    """Sorts the vertices by their coordinates, and the cells by their vertices.

    Attributes:
        V: The mesh's P1 space.
        points: The coordinates of all vertices, shape (vertices, 3).
        cells: The vertices of all cells, shape (cells, dim + 1).
        vertex_of_dof: For this rank's dofs, ghosts included.
        owned_dofs: How many of those this rank owns. They come first.
        dof_of_vertex: For all vertices, in DOLFINx's global numbering.
        own_cells: Those that this rank owns, ascending.
        local_vertices: Those of this rank's dofs, ascending.
        local_vertex_of_dof: Like `vertex_of_dof`, but counted among those.
        ghosts: From the owned dofs to the local vertices.
    """

    def __init__(self, comm: MPI.Comm, V: dolfinx.fem.FunctionSpace) -> None:
        self.comm, self.V = comm, V
        mesh, index_map, cell_dofs = V.mesh, V.dofmap.index_map, V.dofmap.list
        self.owned_dofs = index_map.size_local
        self._mesh_x = mesh.geometry.x.copy()
        # Copied from the geometry, since tabulating dof coordinates would round them.
        coordinates = np.zeros((self.owned_dofs + index_map.num_ghosts, 3))
        coordinates[cell_dofs] = mesh.geometry.x[geometry_dofmap(mesh)]
        points = concatenate_ranks(comm, coordinates[: self.owned_dofs])
        self.dof_of_vertex = _lexicographic_order(comm, points)
        self.points = points.take(self.dof_of_vertex, axis=0)
        local_dofs = np.arange(len(coordinates), dtype=np.int32)
        self.vertex_of_dof = _inverse(self.dof_of_vertex)[index_map.local_to_global(local_dofs)]
        self.local_vertices, self.local_vertex_of_dof = compacted(self.vertex_of_dof)
        starts = np.cumsum([0, *comm.allgather(self.owned_dofs)])
        self.ghosts = Halo(comm, starts, self.dof_of_vertex[self.local_vertices])

        cell_map = mesh.topology.index_map(mesh.topology.dim)
        own = np.sort(self.vertex_of_dof[cell_dofs[: cell_map.size_local]])
        cells = concatenate_ranks(comm, own)
        order = _lexicographic_order(comm, cells)
        self.cells = cells.take(order, axis=0)
        self._places_of_own_cells = _inverse(order)[slice(*cell_map.local_range)].copy()
        self.own_cells = np.sort(self._places_of_own_cells)

    def check_function(self, u: dolfinx.fem.Function, name: str = "u") -> None:
        """Refuse anything but a real scalar P1 function on this mesh, or such a component."""
        if not isinstance(u, dolfinx.fem.Function):
            raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
        if u.function_space.mesh._cpp_object is not self.V.mesh._cpp_object:  # noqa: SLF001
            raise ValueError(f"{name} lives on another mesh than the domain.")
        if u.ufl_element() != self.V.ufl_element() or u.dtype != np.float64:
            raise ValueError(f"{name} must be a real scalar P1 function, not {u.ufl_element()}.")

    def check_unmoved(self) -> None:
        """Refuse, on every rank, a mesh whose coordinates are no longer those in `points`."""
        x = self.V.mesh.geometry.x
        # A mesh that was moved and moved back differs by rounding alone.
        moved = not np.array_equal(x, self._mesh_x) and not (
            np.abs(x - self._mesh_x).max() <= 8 * np.spacing(np.abs(self.points).max())
        )
        if self.comm.allreduce(moved, op=MPI.LOR):
            raise ValueError(
                "The mesh was moved after its Domain was made, which still has the old "
                "coordinates. Make a new one: Domain(domain.mesh, domain.omega_cells)."
            )

    def entries(self, V: dolfinx.fem.FunctionSpace) -> np.ndarray:
        """For each of this rank's dofs, the entry at the same vertex in another scalar P1 space."""
        if V is self.V:
            return np.arange(len(self.vertex_of_dof), dtype=np.int32)
        # A component shares the array of the whole function, and any other space may have its own
        # order. But all list a cell's dofs by its corners, and give a dof its vertex's owner.
        entries = np.empty(len(self.vertex_of_dof), np.int32)
        entries[self.V.dofmap.list] = V.dofmap.list
        return entries

    def values(self, u: dolfinx.fem.Function, name: str = "u") -> np.ndarray:
        """The values of `u` at all vertices, on every rank. They may be infinite or NaN."""
        self.check_function(u, name)
        self.check_unmoved()
        own = u.x.array[self.entries(u.function_space)[: self.owned_dofs]]
        return concatenate_ranks(self.comm, own)[self.dof_of_vertex]

    def gather(self, u: dolfinx.fem.Function, name: str = "u") -> np.ndarray:
        """Like `values`, but refuses any that is not finite."""
        values = self.values(u, name)
        if not np.isfinite(values).all():
            where = self.points[~np.isfinite(values)][0, : self.V.mesh.topology.dim]
            raise ValueError(f"{name} is NaN or infinite at x = {where}.")
        return values

    def scatter(self, values: np.ndarray, u: dolfinx.fem.Function) -> None:
        """Set `u`, ghosts included, from values at all vertices. Other components stay."""
        u.x.array[self.entries(u.function_space)] = values[self.vertex_of_dof]

    def function(self, values: np.ndarray, name: str) -> dolfinx.fem.Function:
        """A new function with these values at all vertices."""
        self.scatter(values, u := dolfinx.fem.Function(self.V, name=name))
        return u

    def gather_cells(self, own_values: np.ndarray) -> np.ndarray:
        """From values on this rank's owned cells to values on all cells."""
        values = concatenate_ranks(self.comm, own_values)
        ordered = np.empty_like(values)
        ordered[concatenate_ranks(self.comm, self._places_of_own_cells)] = values
        return ordered

    def select_cells(self, cells: npt.ArrayLike | Marker | None, name: str) -> np.ndarray:
        """A mask over the owned cells, from local indices, a marker function or `None` for all."""
        mesh = self.V.mesh
        index_map = mesh.topology.index_map(mesh.topology.dim)
        owned, local = index_map.size_local, index_map.size_local + index_map.num_ghosts
        if cells is None:
            return np.ones(owned, bool)
        with raising_together(self.comm):
            if callable(cells):
                corners = mesh.geometry.x[geometry_dofmap(mesh)[:owned]]
                mask = np.asarray(cells(corners.mean(axis=1).T)) if owned else np.zeros(0, bool)
                if mask.shape not in ((), (owned,)) or not np.isin(mask, (0, 1)).all():
                    raise ValueError(f"{name} must return one boolean for each midpoint.")
                return np.broadcast_to(mask, owned).astype(bool)
            indices = np.asarray(cells)
            if indices.size and indices.dtype.kind not in "iu":
                raise TypeError(f"{name} must be cell indices, a marker function or None.")
            if indices.size and not (indices.min() >= 0 and indices.max() < local):
                raise ValueError(f"{name} has cell indices outside this rank's 0…{local - 1}.")
            return np.isin(np.arange(owned), indices)
