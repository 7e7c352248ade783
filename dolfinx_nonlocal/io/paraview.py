"""Files for ParaView, through DOLFINx's writers."""

import tempfile
from pathlib import Path

import dolfinx

from dolfinx_nonlocal.domain.domain import Domain, check_domain
from dolfinx_nonlocal.support.files import PathLike, as_path
from dolfinx_nonlocal.support.parallel import raising_together


def export(path: PathLike, u: dolfinx.fem.Function, domain: Domain) -> None:
    """Write `u`, and a cell field `omega` that is 1 in Ω and 0 on the collar, for ParaView.

    Args:
        path: The file to open in ParaView. Its suffix chooses the format: ".pvd" for VTK's XML,
            ".xdmf" for XDMF with HDF5, ".bp" for ADIOS2. Missing folders are made.
        u: A P1 function. It is written under the name `u`.
        domain: Its domain.
    """
    check_domain(domain)
    comm, mesh = domain.comm, domain.mesh
    named = dolfinx.fem.Function(domain.V, name="u")
    domain.numbering.scatter(domain.numbering.gather(u), named)
    omega = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="omega")
    omega.x.array[omega.function_space.dofmap.list[domain.omega_cells, 0]] = 1
    omega.x.scatter_forward()

    with raising_together(comm):
        file = as_path(path, ".pvd", ".xdmf", *[".bp"] * dolfinx.has_adios2)
        if comm.rank == 0:
            _check_writable(file)
    file = comm.bcast(file.absolute())
    if file.suffix == ".xdmf":
        with dolfinx.io.XDMFFile(comm, file, "w") as xdmf:
            xdmf.write_mesh(mesh)
            xdmf.write_function(named)
            xdmf.write_function(omega)
    elif file.suffix == ".bp":
        with dolfinx.io.VTXWriter(comm, file, [named, omega]) as vtx:
            vtx.write(0.0)
    else:
        # This writer does not communicate, and each rank's file may fail alone.
        with raising_together(comm), dolfinx.io.VTKFile(comm, file, "w") as vtk:
            vtk.write_function([named, omega])
    comm.Barrier()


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
