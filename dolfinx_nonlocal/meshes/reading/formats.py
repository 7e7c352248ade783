"""Readers that bring every mesh format to one shape."""

import io
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py
from dolfinx_nonlocal.meshes.reading.text import clean_gmsh, clean_text
from dolfinx_nonlocal.meshes.session import gmsh_model, simplices

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_HDF5_SUFFIXES = (".cgns", ".h5m", ".hmf", ".med", ".xdmf", ".xmf")
_TEXT_SUFFIXES = (".bdf", ".inp", ".mesh", ".nas", ".obj", ".off", ".su2", ".vtk")
PHYSICAL = "gmsh:physical"

logger = logging.getLogger(__name__)


@dataclass
class MeshFile:
    """The cells of a file's highest dimension.

    Attributes:
        points: Coordinates.
        cells: Vertex indices. A cell may be listed once for each group that it is in.
        tags: For each array of cell tags, the cells that have each tag.
        names: The cells of each named group.
    """

    points: np.ndarray
    cells: np.ndarray
    tags: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)
    names: dict[str, np.ndarray] = field(default_factory=dict)


def load(path: Path) -> MeshFile:
    """Read a file with the library that knows its format best."""
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise ValueError("it is empty")
    suffix = path.suffix.lower()
    if b"$MeshFormat" in start.replace(b"\0", b""):
        content, version = clean_gmsh(path.read_bytes())
        # A copy also keeps gmsh from running the script that it looks for beside a mesh.
        with _as_file(content, ".msh") as copy:
            # gmsh loses version 2's tags of single cells, meshio version 4's overlapping groups.
            return _load_meshio(copy, "gmsh") if version < 3 else _load_gmsh(copy)
    if suffix in (".xdmf", ".xmf") and (grids := _dolfinx_grids(path)):
        return _load_dolfinx(path, grids)
    if suffix in _TEXT_SUFFIXES and (content := clean_text(raw := path.read_bytes())) != raw:
        with _as_file(content, suffix) as copy:
            return _load_meshio(copy)
    if suffix in _HDF5_SUFFIXES:
        load_h5py()
    return _load_meshio(path)


@contextmanager
def _as_file(content: bytes, suffix: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"mesh{suffix}")).write_bytes(content)
        yield path


def _require_simplices(kinds: set[str], simplex: str) -> None:
    if others := sorted(kinds - {simplex}):
        raise ValueError(
            f"it has cells of type {', '.join(others)}. Mesh it with straight (first-order) "
            "intervals, triangles or tetrahedra"
        )


def _highest(dims: list[int]) -> int:
    if not (dim := max(dims, default=0)):
        raise ValueError("it has no cells")
    return dim


def _by_tag(values: np.ndarray, cells: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, tags), np.split(cells[order], starts)[1:], strict=True))


def _load_gmsh(path: Path) -> MeshFile:
    with gmsh_model() as gmsh:
        gmsh.merge(str(path))
        model = gmsh.model
        kinds = [model.mesh.getElementProperties(x)[:2] for x in model.mesh.getElementTypes()]
        dim = _highest([dim for _, dim in kinds])
        simplex = {1: "Line 2", 2: "Triangle 3", 3: "Tetrahedron 4"}[dim]
        _require_simplices({name for name, its_dim in kinds if its_dim == dim}, simplex)
        entities = [tag for _, tag in model.getEntities(dim)]
        blocks = [simplices(gmsh, dim, tag) for tag in entities]
        entity = np.repeat(entities, [len(block) for block in blocks])
        tags, coordinates, _ = model.mesh.getNodes()
        order = np.argsort(tags)  # tags may be far apart
        cells = order[np.searchsorted(tags[order].astype(np.int64), np.concatenate(blocks))]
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
    dim = _highest([block.dim for block in mesh.cells if len(block)])
    kept = [k for k, block in enumerate(mesh.cells) if block.dim == dim and len(block)]
    _require_simplices({mesh.cells[k].type for k in kept}, _SIMPLICES[dim])
    file = MeshFile(mesh.points, np.concatenate([mesh.cells[k].data for k in kept]))
    for name, blocks in mesh.cell_data.items():
        values = np.concatenate([blocks[k] for k in kept]).ravel()
        if len(values) == len(file.cells) and (values == np.round(values)).all():
            file.tags[name] = _by_tag(values, np.arange(len(values)))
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
        dim, cells = mesh.topology.dim, mesh.geometry.dofmaps[0]
        kind = f"{mesh.topology.cell_type.name} with {cells.shape[1]} nodes"
        _require_simplices({kind}, kind if cells.shape[1] == dim + 1 else "")
        file = MeshFile(mesh.geometry.x.copy(), cells.copy())
        shapes = [grid.findall("Topology")[0].get("TopologyType") for grid in (meshes[0], *grids)]
        for grid, shape in zip(grids, shapes[1:], strict=True):
            if shape == shapes[0] and grid.find("Attribute") is not None:
                tags = xdmf.read_meshtags(mesh, grid.attrib["Name"])
                file.tags[grid.attrib["Name"]] = _by_tag(tags.values, tags.indices)
    return file
