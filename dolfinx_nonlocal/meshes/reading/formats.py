"""Choose the reader of a file, and call those of gmsh, meshio and DOLFINx."""

import io
import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.meshes.reading.abaqus import load_abaqus
from dolfinx_nonlocal.meshes.reading.compression import packed_or_not, unpacked, unpacked_name
from dolfinx_nonlocal.meshes.reading.contents import (
    PHYSICAL,
    MeshFile,
    highest_dim,
    refuse_other_cells,
    rows_of,
)
from dolfinx_nonlocal.meshes.reading.dolfin import load_dolfin
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py
from dolfinx_nonlocal.meshes.reading.matlab import load_matlab
from dolfinx_nonlocal.meshes.reading.tables import is_freefem, load_freefem, load_triangle
from dolfinx_nonlocal.meshes.reading.text import clean_gmsh, clean_text
from dolfinx_nonlocal.meshes.session import gmsh_model, simplices
from dolfinx_nonlocal.support.compat import geometry_dofmap

_OWN_READERS = {
    ".ele": load_triangle,
    ".inp": load_abaqus,
    ".mat": load_matlab,
    ".node": load_triangle,
    ".xml": load_dolfin,
}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_XDMF_SUFFIXES = (".xdmf", ".xmf")
_HDF5_SUFFIXES = (".cgns", ".h5m", ".hmf", ".med", *_XDMF_SUFFIXES)
_TEXT_SUFFIXES = (".bdf", ".mesh", ".nas", ".obj", ".off", ".su2", ".vtk")

logger = logging.getLogger(__name__)


def load(path: Path) -> MeshFile:
    """Read a file, compressed or not, with the reader that knows its format best."""
    if not (content := unpacked(path)):
        raise ValueError("it is empty")
    name = unpacked_name(path)
    suffix = name.suffix.lower()
    if b"$MeshFormat" in content[:4096].replace(b"\0", b""):
        content, version = clean_gmsh(content)
        # A copy also keeps gmsh from running the script that it looks for beside a mesh.
        with _as_file(content, "mesh.msh") as copy:
            # gmsh loses version 2's tags of single cells, meshio version 4's overlapping groups.
            return _load_meshio(copy, "gmsh") if version < 3 else _load_gmsh(copy)
    if suffix == ".msh" and is_freefem(content):
        return load_freefem(path)
    if suffix in _OWN_READERS:
        return _OWN_READERS[suffix](path)
    if suffix in _TEXT_SUFFIXES:
        content = clean_text(content)
    if suffix == ".mesh":  # meshio would round the text of Medit's versions 0 and 1 to floats
        content = re.sub(rb"MeshVersionFormatted\s+[01]\b", b"MeshVersionFormatted 2", content)
    data_files = _data_files(name, content) if suffix in _XDMF_SUFFIXES else []
    if name == path and content == path.read_bytes() and all(map(Path.exists, data_files)):
        return _load_by_library(path)
    with _as_file(content, name.name) as copy:
        for data in data_files:
            copy.with_name(data.name).write_bytes(unpacked(packed_or_not(data)))
        return _load_by_library(copy)


@contextmanager
def _as_file(content: bytes, name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(content)
        yield path


def _data_files(xdmf: Path, content: bytes) -> list[Path]:
    """The HDF5 files that hold the arrays of an XDMF file."""
    items = ElementTree.fromstring(content).iterfind(".//DataItem[@Format='HDF']")
    return sorted({xdmf.parent / (x.text or "").strip().rpartition(":")[0] for x in items})


def _load_by_library(path: Path) -> MeshFile:
    if path.suffix.lower() in _XDMF_SUFFIXES and (grids := _dolfinx_grids(path)):
        return _load_dolfinx(path, grids)
    if path.suffix.lower() in _HDF5_SUFFIXES:
        load_h5py()
    return _load_meshio(path)


def _load_gmsh(path: Path) -> MeshFile:
    with gmsh_model() as gmsh:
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
            file.tags.setdefault(PHYSICAL, {})[int(tag)] = group
            if name := model.getPhysicalName(dim, tag):
                file.names[name] = group
    return file


def _meshio_mesh(path: Path, file_format: str | None) -> Any:
    """`meshio.read`, without its call of `sys.exit` on a bad file."""
    import meshio
    from meshio._helpers import reader_map

    suffixes = ("".join(path.suffixes[k:]).lower() for k in range(len(path.suffixes)))
    known = [name for x in suffixes for name in meshio.extension_to_filetypes.get(x, [])]
    if not (formats := [file_format] if file_format else [x for x in known if x in reader_map]):
        raise ValueError(f"no mesh format has the extension {path.suffix!r}")
    reasons = []
    for name in formats:
        try:
            return reader_map[name](str(path))
        except meshio.ReadError as error:
            reasons.append(f"{name} ({error})" if str(error) else name)
    raise ValueError(f"it is not valid as {' or '.join(reasons)}")


def _load_meshio(path: Path, file_format: str | None = None) -> MeshFile:
    # meshio prints its remarks, and overflows while it tells binary STL from text.
    with redirect_stderr(io.StringIO()) as remarks, np.errstate(over="ignore"):
        mesh = _meshio_mesh(path, file_format)
    if remarks.getvalue():
        logger.warning("meshio: %s", " ".join(remarks.getvalue().split()))
    dim = highest_dim([block.dim for block in mesh.cells if len(block)])
    kept = [k for k, block in enumerate(mesh.cells) if block.dim == dim and len(block)]
    refuse_other_cells({mesh.cells[k].type for k in kept} - {_SIMPLICES[dim]})
    file = MeshFile(mesh.points, np.concatenate([mesh.cells[k].data for k in kept]))
    for name, blocks in mesh.cell_data.items():
        file.add_tags(name, np.concatenate([blocks[k] for k in kept]).ravel())
    starts = np.cumsum([0, *(len(mesh.cells[k]) for k in kept)])
    for name, blocks in mesh.cell_sets.items():
        parts = zip(starts, (blocks[k] for k in kept if k < len(blocks)), strict=False)
        members = [start + np.asarray(x, int) for start, x in parts if x is not None and len(x)]
        if members and not name.startswith("gmsh:"):
            file.names[name] = np.concatenate(members)
    for name, value in mesh.field_data.items():  # gmsh's names, as pairs of tag and dimension
        if np.shape(value) == (2,) and value[1] == dim and value[0] in file.tags.get(PHYSICAL, {}):
            file.names[name] = file.tags[PHYSICAL][value[0]]
    return file


def _dolfinx_grids(path: Path) -> list[ElementTree.Element]:
    """The mesh and its tags, if laid out as by DOLFINx; meshio reads one grid, and no intervals."""
    grids = ElementTree.parse(path).findall("Domain/Grid")
    if len(grids) == 1 and grids[0].find("Topology[@TopologyType='PolyLine']") is None:
        return []
    return [x for x in grids if x.find("Topology") is not None]


def _load_dolfinx(path: Path, grids: list[ElementTree.Element]) -> MeshFile:
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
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
    return file
