"""Choose the reader of a file, and call those of gmsh and DOLFINx."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.meshes.reading.abaqus import load_abaqus
from dolfinx_nonlocal.meshes.reading.compression import packed_or_not, unpacked, unpacked_name
from dolfinx_nonlocal.meshes.reading.contents import (
    PHYSICAL,
    MeshFile,
    OtherCellsError,
    highest_dim,
    refuse_other_cells,
    rows_of,
)
from dolfinx_nonlocal.meshes.reading.dolfin import load_dolfin
from dolfinx_nonlocal.meshes.reading.matlab import load_matlab
from dolfinx_nonlocal.meshes.reading.meshio_files import load_meshio
from dolfinx_nonlocal.meshes.reading.tables import is_freefem, load_freefem, load_triangle
from dolfinx_nonlocal.meshes.reading.text import clean_gmsh, clean_text, without_fields
from dolfinx_nonlocal.meshes.reading.vtk_files import VTK_SUFFIXES, load_vtk
from dolfinx_nonlocal.meshes.reading.xdmf import cell_fields, data_files, mesh_at_the_top
from dolfinx_nonlocal.meshes.session import gmsh_model, simplices
from dolfinx_nonlocal.support.compat import geometry_dofmap

_OWN_READERS = {
    ".ele": load_triangle,
    ".inp": load_abaqus,
    ".mat": load_matlab,
    ".node": load_triangle,
    ".xml": load_dolfin,
}
_XDMF_SUFFIXES = (".xdmf", ".xmf")
_NASTRAN_SUFFIXES = (".bdf", ".fem", ".nas")
_TEXT_SUFFIXES = (".mesh", ".obj", ".off", ".su2", ".ugrid", ".unv", ".vtk", *_NASTRAN_SUFFIXES)


def load(path: Path) -> MeshFile:
    """Read a file, compressed or not, with the reader that knows its format best."""
    if path.suffix == ".bp":
        raise ValueError("no reader here knows ADIOS2. Write the mesh as .xdmf or .pvd")
    if not (content := unpacked(path)):
        raise ValueError("it is empty")
    name = unpacked_name(path)
    suffix = name.suffix.lower()
    if re.search(rb"\$MeshFormat|\$NOD\s", content[:4096].replace(b"\0", b"")):
        return _load_msh(*clean_gmsh(content))
    if suffix == ".msh" and is_freefem(content):
        return load_freefem(path)
    if suffix in _OWN_READERS:
        return _OWN_READERS[suffix](path)
    content = _prepared(content, suffix)
    companions = data_files(name, content) if suffix in _XDMF_SUFFIXES else []
    if name == path and content == path.read_bytes() and all(map(Path.exists, companions)):
        return _load_by_library(path)
    with _as_file(content, name.name) as copy:
        for data in companions:
            copy.with_name(data.name).write_bytes(unpacked(packed_or_not(data)))
        return _load_by_library(copy)


def _prepared(content: bytes, suffix: str) -> bytes:
    """Mend what a library's reader would reject, and refuse what it would misread."""
    if suffix in _XDMF_SUFFIXES:
        return mesh_at_the_top(content)
    if suffix in _TEXT_SUFFIXES:
        content = clean_text(content)
    if suffix == ".mesh":  # meshio would round the text of Medit's versions 0 and 1 to floats
        return re.sub(rb"MeshVersionFormatted\s+[01]\b", b"MeshVersionFormatted 2", content)
    if suffix == ".off":
        return re.sub(rb"^OFF +(?=\d)", b"OFF\n", content)
    if suffix in _NASTRAN_SUFFIXES and b"BEGIN BULK" not in content:
        return b"BEGIN BULK\n" + content
    if suffix == ".unv" and len(re.findall(rb"(?m)^\s*-1\s*$", content)) % 2:  # around each section
        raise ValueError("it is cut short")
    if suffix in (".cas", ".msh") and re.search(rb"\((20|30)?13 *\( *[1-9a-f]", content):
        raise ValueError("Fluent's format gives only the faces of cells. Export the mesh as CGNS")
    return content


@contextmanager
def _as_file(content: bytes, name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(content)
        yield path


def _load_msh(content: bytes, version: float) -> MeshFile:
    # gmsh loses version 2's tags of single cells, meshio version 4's overlapping groups.
    fields_for_groups = b"$ElementData" in content and b"$Entities" not in content
    if not (int(version) == 2 or fields_for_groups) or b"$ParametricNodes" in content:
        return _load_gmsh(without_fields(content), ".msh")

    def by_meshio(content: bytes) -> MeshFile:
        with _as_file(content, "mesh.msh") as copy:
            return load_meshio(copy, "gmsh")

    # Fields may hold tags, but meshio fails unless they cover the whole mesh.
    return _first_success(lambda: by_meshio(content), lambda: by_meshio(without_fields(content)))


def _load_by_library(path: Path) -> MeshFile:
    suffix = path.suffix.lower()
    if suffix in _XDMF_SUFFIXES and (grids := _dolfinx_grids(path)):
        return _load_dolfinx(path, grids)
    if suffix in VTK_SUFFIXES:  # VTK rejects some of meshio's files
        return _first_success(lambda: load_vtk(path), lambda: load_meshio(path))
    if suffix in (".cgns", ".med"):
        return _first_success(
            lambda: load_meshio(path), lambda: _load_gmsh(path.read_bytes(), suffix)
        )
    return _load_gmsh(path.read_bytes(), suffix) if suffix == ".unv" else load_meshio(path)


def _first_success(preferred: Callable[[], MeshFile], other: Callable[[], MeshFile]) -> MeshFile:
    try:
        return preferred()
    except (OtherCellsError, EOFError):  # meshio would read half of a file that is cut short
        raise
    except Exception as error:
        try:
            return other()
        except OtherCellsError:
            raise
        except Exception:
            raise error from None


def _load_gmsh(content: bytes, suffix: str) -> MeshFile:
    # A copy keeps gmsh from running the script that it looks for beside a mesh. Its readers of
    # other programs' formats can crash, so they get a process of their own.
    with _as_file(content, f"mesh{suffix}") as path, gmsh_model(apart=suffix != ".msh") as gmsh:
        gmsh.merge(str(path))
        model = gmsh.model
        kinds = [model.mesh.getElementProperties(x)[:2] for x in model.mesh.getElementTypes()]
        dim = highest_dim([dim for _, dim in kinds])
        simplex = {1: "Line 2", 2: "Triangle 3", 3: "Tetrahedron 4"}[dim]
        refuse_other_cells({name for name, its_dim in kinds if its_dim == dim} - {simplex})
        entities = [tag for _, tag in model.getEntities(dim)]
        blocks = [simplices(gmsh, dim, tag) for tag in entities]
        entity = np.repeat(entities, [len(block) for block in blocks])
        tags, coordinates, _ = model.mesh.getNodes()
        cells = rows_of(np.concatenate(blocks), tags.astype(np.int64))
        file = MeshFile(coordinates.reshape(-1, 3), cells)
        for _, tag in model.getPhysicalGroups(dim):
            group = np.flatnonzero(np.isin(entity, model.getEntitiesForPhysicalGroup(dim, tag)))
            if suffix in (".msh", ".unv"):  # for the others gmsh makes up the numbers
                file.tags.setdefault(PHYSICAL, {})[int(tag)] = group
            if name := model.getPhysicalName(dim, tag).strip():
                file.names[name] = group
    return file


def _dolfinx_grids(path: Path) -> list[ElementTree.Element]:
    """The mesh and its tags, if laid out as by DOLFINx; meshio reads one grid, and no intervals."""
    grids = ElementTree.parse(path).findall("Domain/Grid")
    if len(grids) == 1 and grids[0].find("Topology[@TopologyType='PolyLine']") is None:
        return []
    return [x for x in grids if x.find("Topology") is not None]


def _load_dolfinx(path: Path, grids: list[ElementTree.Element]) -> MeshFile:
    meshes = [grid for grid in grids if grid.find("Geometry/*[@Dimensions]") is not None]
    if len(meshes) != 1:
        raise ValueError(f"it holds {len(meshes)} meshes, not one")
    is_text = meshes[0].find("Topology/DataItem[@Format='HDF']") is None
    encoding = dolfinx.io.XDMFFile.Encoding.ASCII if is_text else dolfinx.io.XDMFFile.Encoding.HDF5
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r", encoding) as xdmf:
        mesh = xdmf.read_mesh(name=meshes[0].attrib["Name"])
        dim, cells = mesh.topology.dim, geometry_dofmap(mesh)
        kind = f"{mesh.topology.cell_type.name} with {cells.shape[1]} nodes"
        refuse_other_cells([] if cells.shape[1] == dim + 1 else [kind])
        file = MeshFile(mesh.geometry.x.copy(), cells.copy())
        shapes = [grid.findall("Topology")[0].get("TopologyType") for grid in (meshes[0], *grids)]
        for grid, shape in zip(grids, shapes[1:], strict=True):
            if shape == shapes[0] and grid.find("Attribute") is not None:
                tags = xdmf.read_meshtags(mesh, grid.attrib["Name"])
                file.add_tags(grid.attrib["Name"], tags.values, tags.indices)
    for name, values in [] if file.tags else cell_fields(path):
        if len(values) == len(file.cells):
            file.add_tags(name, values[mesh.topology.original_cell_index])
    return file
