"""The formats that meshio reads."""

import io
import logging
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_nonlocal.meshes.reading.contents import (
    PHYSICAL,
    MeshFile,
    highest_dim,
    refuse_other_cells,
)
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_HDF5_SUFFIXES = (".cgns", ".h5m", ".hmf", ".med", ".xdmf", ".xmf")

logger = logging.getLogger(__name__)


def load_meshio(path: Path, file_format: str | None = None) -> MeshFile:
    """Read a file in this format, or else in one that has its suffix."""
    if path.suffix.lower() in _HDF5_SUFFIXES:
        load_h5py()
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
        if all(blocks[k] is not None for k in kept):  # MED's fields may be on some cells only
            file.add_tags(name, np.concatenate([blocks[k] for k in kept]).ravel())
    starts = np.cumsum([0, *(len(mesh.cells[k]) for k in kept)])
    for name, blocks in mesh.cell_sets.items():
        parts = zip(starts, (blocks[k] for k in kept if k < len(blocks)), strict=False)
        members = [start + np.asarray(x, int) for start, x in parts if x is not None and len(x)]
        if members and not name.startswith("gmsh:"):
            file.names[name] = np.concatenate(members)
    tags = file.tags.get(PHYSICAL) or file.tags.get("netgen:index", {})
    for name, value in mesh.field_data.items():  # names, as pairs of tag and dimension
        if np.shape(value) == (2,) and value[1] == dim and value[0] in tags:
            file.names[name] = tags[value[0]]
    for family, cells in file.tags.get("cell_tags", {}).items():  # MED's families of groups
        for group in getattr(mesh, "cell_tags", {}).get(family, []):
            file.names[group] = np.union1d(file.names.get(group, cells), cells)
    return file


def _meshio_mesh(path: Path, file_format: str | None) -> Any:
    """`meshio.read`, without its call of `sys.exit` on a bad file."""
    import meshio
    from meshio._helpers import reader_map

    suffixes = ("".join(path.suffixes[k:]).lower() for k in range(len(path.suffixes)))
    known = [name for x in suffixes for name in meshio.extension_to_filetypes.get(x, [])]
    if not (formats := [file_format] if file_format else [x for x in known if x in reader_map]):
        raise ValueError(
            f"no reader here knows the extension {path.suffix!r}. Save the mesh in another format, "
            "such as .msh, .vtu or .xdmf"
        )
    reasons = []
    for name in formats:
        try:
            return reader_map[name](str(path))
        except meshio.ReadError as error:
            reasons.append(f"{name} ({error})" if str(error) else name)
    raise ValueError(f"it is not valid as {' or '.join(reasons)}")
