"""Files for ParaView, through DOLFINx's writers."""

import tempfile
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from dolfinx_nonlocal.io.sources import Source, solutions_of
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.compat import ANY_NUMBER_OF_CELLS
from dolfinx_nonlocal.support.files import PathLike, as_path
from dolfinx_nonlocal.support.parallel import raising_together


def export(path: PathLike, u: Source, domain: Domain | None = None) -> None:
    """Write `u`, and a cell field `omega` that is 1 in Ω and 0 on the collar, for ParaView.

    Where u may jump, each vertex of ∂Ω is written twice, with the values from inside and from
    outside. Cells of no thickness join the two, and a cell field `wall` is 1 on them.

    Args:
        path: The file to open in ParaView. Its suffix chooses the format: ".pvd" for VTK's XML,
            ".xdmf" for XDMF with HDF5, ".bp" for ADIOS2. Missing folders are made.
        u: A problem, a system, a result, or a P1 function. It is written under the name `u`, or
            if it has several components as `u_0`, `u_1` and so on.
        domain: The function's domain. Problems and results have their own.
    """
    solutions = solutions_of(u, domain)
    domain, comm = solutions[0].domain, solutions[0].domain.comm
    names = [f"u_{k}" for k in range(len(solutions))] if len(solutions) > 1 else ["u"]
    with raising_together(comm):
        file = as_path(path, ".pvd", ".xdmf", *[".bp"] * dolfinx.has_adios2)
        if comm.rank == 0:
            _check_writable(file)
    file = comm.bcast(file.absolute())
    if space := next((each.space for each in solutions if each.boundary == "jump"), None):
        values = [np.r_[each.inside, each.outside[domain.geometry.rim]] for each in solutions]
        with raising_together(comm):
            if comm.rank == 0:
                _write(MPI.COMM_SELF, file, _with_wall(space, dict(zip(names, values))))
    else:
        omega = _indicator(domain.mesh, domain.omega_cells, "omega")
        fields = [domain.numbering.function(x.inside, name) for name, x in zip(names, solutions)]
        _write(comm, file, [*fields, omega])
    comm.Barrier()


def _with_wall(space: Space, node_values: dict[str, np.ndarray]) -> list[dolfinx.fem.Function]:
    """The fields on a serial mesh whose vertices are the space's nodes."""
    geometry, dim = space.domain.geometry, space.dim
    inner = geometry.omega_boundary.facets
    outer = len(geometry.points) + np.searchsorted(geometry.rim, inner)
    # The prism between a facet and its copy is made of dim simplices.
    wall = [np.hstack([inner[:, : k + 1], outer[:, k:]]) for k in range(dim)]
    cells = np.concatenate([space.cell_nodes, *wall]).astype(np.int64)
    element = basix.ufl.element("Lagrange", space.domain.mesh.basix_cell(), 1, shape=(dim,))
    points = geometry.points[space.vertex_of_node, :dim]
    # Where Ω touches itself, more than two cells of the wall share a facet.
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, cells, ufl.Mesh(element), points, max_facet_to_cell_links=ANY_NUMBER_OF_CELLS
    )
    original = mesh.topology.original_cell_index
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    fields = [dolfinx.fem.Function(V, name=name) for name in node_values]
    for field, values in zip(fields, node_values.values()):
        field.x.array[V.dofmap.list] = values[cells[original]]
    in_omega = np.isin(original, np.flatnonzero(geometry.in_omega))
    in_wall = original >= len(geometry.cells)
    return [*fields, _indicator(mesh, in_omega, "omega"), _indicator(mesh, in_wall, "wall")]


def _indicator(mesh: dolfinx.mesh.Mesh, cells: np.ndarray, name: str) -> dolfinx.fem.Function:
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name=name)
    field.x.array[field.function_space.dofmap.list[cells, 0]] = 1
    field.x.scatter_forward()
    return field


def _write(comm: MPI.Comm, file: Path, fields: list[dolfinx.fem.Function]) -> None:
    if file.suffix == ".xdmf":
        with dolfinx.io.XDMFFile(comm, file, "w") as xdmf:
            xdmf.write_mesh(fields[0].function_space.mesh)
            for field in fields:
                xdmf.write_function(field)
    elif file.suffix == ".bp":
        with dolfinx.io.VTXWriter(comm, file, fields) as vtx:
            vtx.write(0.0)
    else:
        # This writer does not communicate, and each rank's file may fail alone.
        with raising_together(comm), dolfinx.io.VTKFile(comm, file, "w") as vtk:
            vtk.write_function(fields)


def _check_writable(file: Path) -> None:
    """Fail here, since the writers would fail on some ranks only, or in silence."""
    file.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=file.parent).close()
    if file.suffix == ".bp":
        file.mkdir(exist_ok=True)
        return
    for part in (file, file.with_suffix(".h5")) if file.suffix == ".xdmf" else (file,):
        if part.exists():
            part.open("ab").close()
