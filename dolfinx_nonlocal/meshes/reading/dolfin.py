"""The XML files of legacy DOLFIN. meshio fails on intervals, and on facet tags beside the mesh."""

import glob
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_nonlocal.meshes.reading.compression import unpacked, unpacked_name
from dolfinx_nonlocal.meshes.reading.contents import MeshFile, refuse_other_cells, rows_of
from dolfinx_nonlocal.meshes.reading.text import plain_numbers

_DIMS = {"interval": 1, "triangle": 2, "tetrahedron": 3}


def load_dolfin(path: Path) -> MeshFile:
    """Read NAME.xml, with the cell tags in each NAME_TAGS.xml beside it, or else inside it."""
    root = ElementTree.fromstring(unpacked(path))
    if (mesh := root.find(".//{*}mesh[@celltype]")) is None:
        raise ValueError("it holds no DOLFIN mesh")
    kind = mesh.attrib["celltype"]
    refuse_other_cells({kind} - set(_DIMS))
    vertices = _table(mesh, "vertex", "index", *"xyz"[: int(mesh.attrib["dim"])])
    cells = _table(mesh, kind, "index", *(f"v{k}" for k in range(_DIMS[kind] + 1)))
    file = MeshFile(vertices[:, 1:], rows_of(cells[:, 1:], vertices[:, 0]))

    sources, prefix = {}, f"{unpacked_name(path).stem}_"
    for other in sorted(path.parent.glob(f"{glob.escape(prefix)}*.xml*")):
        if (name := unpacked_name(other)).suffix == ".xml":
            source = ElementTree.fromstring(plain_numbers(unpacked(other)))
            if source.find(".//{*}mesh") is None:  # or it is another mesh, with tags of its own
                sources[name.stem.removeprefix(prefix)] = source
    for label, source in (sources or {"domains": mesh}).items():
        for tags in source.iterfind(f".//*[@dim='{_DIMS[kind]}'][@type]"):
            listed = _table(tags, "entity", "index", "value")
            tagged, values = np.r_[listed, _table(tags, "value", "cell_index", "value")].T
            if (
                len(tagged)
                and len(listed) in (0, len(cells))
                and np.isin(tagged, cells[:, 0]).all()
            ):
                file.add_tags(label, values, rows_of(tagged, cells[:, 0]))
    return file


def _table(parent: ElementTree.Element, tag: str, *attributes: str) -> np.ndarray:
    """These attributes of all elements with a tag, shape (elements, attributes)."""
    rows = [[x.attrib[name] for name in attributes] for x in parent.iterfind(f".//{{*}}{tag}")]
    truth = {"true": "1", "false": "0"}
    return np.array([[truth.get(x, x) for x in row] for row in rows], float).reshape(
        -1, len(attributes)
    )
