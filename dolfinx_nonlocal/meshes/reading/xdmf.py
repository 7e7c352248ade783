"""The parts of an XDMF file that neither DOLFINx nor meshio finds."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py


def data_files(path: Path, content: bytes) -> list[Path]:
    """The HDF5 files that hold the arrays."""
    items = ElementTree.fromstring(content).iterfind(".//DataItem[@Format='HDF']")
    return sorted({path.parent / (x.text or "").strip().rpartition(":")[0] for x in items})


def mesh_at_the_top(content: bytes) -> bytes:
    """Keep only the first time step, if the mesh is within the steps, as legacy DOLFIN has it."""
    root = ElementTree.fromstring(content)
    steps = root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Geometry]")
    if not steps or root.find("Domain/Grid/Geometry") is not None:
        return content
    steps[0][:] = [x for x in steps[0] if x.tag in ("Topology", "Geometry", "Attribute")]
    root.findall("Domain")[0][:] = steps[:1]
    return ElementTree.tostring(root)


def cell_fields(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The name and first values of each function on the cells, in the file's order of cells."""
    from meshio.xdmf.main import XdmfReader

    root = ElementTree.parse(path).getroot()
    for field in root.iterfind("Domain/Grid/Grid[1]/Attribute[@Center='Cell']"):
        load_h5py()
        yield field.attrib["Name"], XdmfReader(path)._read_data_item(field[0], root).ravel()  # noqa: SLF001
