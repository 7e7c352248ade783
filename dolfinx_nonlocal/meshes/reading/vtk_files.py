"""The formats that VTK reads. meshio lacks most, and fails on many of VTK's own files."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dolfinx_nonlocal.meshes.reading.contents import (
    MeshFile,
    grouped,
    highest_dim,
    refuse_other_cells,
)

_READERS = {
    ".vtk": "vtkIOLegacy:vtkDataSetReader",
    ".vtkhdf": "vtkIOHDF:vtkHDFReader",
    ".vtm": "vtkIOXML:vtkXMLMultiBlockDataReader",
    ".vtp": "vtkIOXML:vtkXMLPolyDataReader",
    ".vtu": "vtkIOXML:vtkXMLUnstructuredGridReader",
    **dict.fromkeys((".e", ".ex2", ".exo", ".g"), "vtkIOExodus:vtkExodusIIReader"),
}
VTK_SUFFIXES = (*_READERS, ".pvd", ".pvtu")

type _Piece = tuple[str | None, Any]  # its name, and a vtkUnstructuredGrid


def load_vtk(path: Path) -> MeshFile:
    """Join all pieces of the first time step. Their names and arrays of strings give the names."""
    with _complaints_raised():
        pieces = list(_pieces(path))
    dim = highest_dim(kind[0] for _, grid in pieces for kind in _kinds(grid))
    file, owners = MeshFile(np.zeros((0, 3)), np.zeros((0, dim + 1), int)), np.zeros(0, int)
    columns = defaultdict(list)  # for each array, the values and the cells of each piece
    for k, (piece_name, grid) in enumerate(pieces):
        arrays = dict(_cell_arrays(grid))
        rows, cells = _simplices(grid, dim)
        if "vtkGhostType" in arrays:
            is_own = arrays["vtkGhostType"][rows] % 2 == 0
            rows, cells = rows[is_own], cells[is_own]
            if len(pieces) == 1 and not is_own.all():
                file.remarks.append(f"{path.name} is one piece of a mesh. Its .pvtu file has all.")
        used = np.unique(cells)  # each block of Exodus has the points of all
        points = _numpy(grid.GetPoints().GetData())[used]
        members = len(file.cells) + np.arange(len(rows))
        file.cells = np.r_[file.cells, len(file.points) + np.searchsorted(used, cells)]
        file.points, owners = np.r_[file.points, points], np.r_[owners, np.full(len(points), k)]
        if piece_name:
            columns[""].append((np.full(len(rows), piece_name), members))
        for name, values in arrays.items():
            columns[name].append((values[rows], members))
    for name, parts in columns.items():
        values, members = map(np.concatenate, zip(*parts))
        if values.dtype.kind == "U":
            file.names |= grouped(values, members)
        elif not name.startswith("vtk"):
            file.add_tags(name, values.ravel(), members)
    file.join(owners)
    return file


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """On a damaged file VTK only prints, and returns what it has read."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, verbosity = vtkOutputWindow.GetInstance(), vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window := vtkStringOutputWindow())
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    if complaints := window.GetOutput().strip():  # each starts with a line on VTK's source
        kind = EOFError if "Error reading" in complaints else RuntimeError
        raise kind(complaints.splitlines()[:2][-1].split("): ", 1)[-1])


def _pieces(path: Path) -> Iterator[_Piece]:
    suffix = path.suffix.lower()
    if suffix not in _READERS:  # a list of files
        listed = ElementTree.parse(path).findall("*/*[@file]")
        names = [x.attrib["file"] for x in listed if x.get("timestep") == listed[0].get("timestep")]
        names += [x.attrib["Source"] for x in ElementTree.parse(path).iter("Piece")]
        for name in names:
            yield from _pieces(path.parent / name)
        return
    path.open("rb").close()  # for the usual error if it is missing
    reader = resolve_name(f"vtkmodules.{_READERS[suffix]}")()
    reader.SetFileName(str(path))
    if suffix == ".vtk":
        reader.ReadAllScalarsOn()
    if reader.IsA("vtkExodusIIReader"):
        reader.SetSqueezePoints(False)  # which would round them to single precision
    reader.Update()
    yield from _grids(reader.GetOutputDataObject(0))


def _grids(data: Any, name: str | None = None) -> Iterator[_Piece]:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if data and data.IsA("vtkCompositeDataSet"):
        blocks = data.NewIterator()
        blocks.InitTraversal()
        while not blocks.IsDoneWithTraversal():
            name = blocks.GetCurrentMetaData().Get(data.NAME())
            yield from _grids(blocks.GetCurrentDataObject(), name)
            blocks.GoToNextItem()
    elif data and data.GetNumberOfCells():
        unstructured = vtkAppendFilter()
        unstructured.AddInputData(data)
        unstructured.Update()
        yield name, unstructured.GetOutput()


def _kinds(grid: Any) -> Iterator[tuple[int, str, np.ndarray]]:
    """For each type of cell in a grid, its dimension, its name and its cells."""
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), int)
    for kind in np.unique(types):
        (cell := vtkGenericCell()).SetCellType(kind)
        name = cell.GetRepresentativeCell().GetClassName()
        yield cell.GetCellDimension(), name, np.flatnonzero(types == kind)


def _simplices(grid: Any, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and the vertices of a grid's cells of this dimension."""
    offsets, found = _numpy(grid.GetCells().GetOffsetsArray()), [np.zeros(0, int)]
    for its_dim, name, rows in _kinds(grid):
        if its_dim == dim:
            sizes = set(np.diff(offsets)[rows].tolist()) - {dim + 1}
            refuse_other_cells([f"{name} with {size} nodes" for size in sizes])
            found.append(rows)
    rows, vertices = np.concatenate(found), _numpy(grid.GetCells().GetConnectivityArray())
    return rows, vertices[offsets[rows, None] + np.arange(dim + 1)]


def _cell_arrays(grid: Any) -> Iterator[tuple[str, np.ndarray]]:
    data = grid.GetCellData()
    for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
        if array.GetName() and array.GetNumberOfValues() == grid.GetNumberOfCells():
            yield array.GetName(), _numpy(array)


def _numpy(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if array.IsA("vtkStringArray") or array.IsA("vtkBitArray"):
        return np.array([array.GetValue(k) for k in range(array.GetNumberOfValues())])
    return vtk_to_numpy(array)
