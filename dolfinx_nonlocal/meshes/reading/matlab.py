"""The matrices p and t in a .mat file of MATLAB or Octave."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_nonlocal.meshes.arrays import checked
from dolfinx_nonlocal.meshes.reading.compression import unpacked
from dolfinx_nonlocal.meshes.reading.contents import MeshFile, are_whole, refuse_other_cells
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py
from dolfinx_nonlocal.meshes.reading.text import clean_text

# The usual names of the vertices and the cells, in lower case.
_NAMES = (("p", "t"), ("node", "elem"), ("nodes", "elements"), ("points", "connectivitylist"))
_MOST_CELLS = 12  # around one vertex of a mesh of quadrilaterals
_OCTAVE_MATRIX = re.compile(r"# name: (\w+)\s+# type: matrix\s+# rows: (\d+)\s+#.*\n([^#]*)")


def load_matlab(path: Path) -> MeshFile:
    """Read p and t, each in either orientation. An extra row of t holds the subdomains."""
    p, t = _find_mesh(_variables(unpacked(path)))
    if not are_whole(t):
        raise ValueError("its cells hold numbers that are not whole")
    files = list(_readings(p, t.astype(np.int64)))
    if not files:
        if min(t.shape) > 5:
            refuse_other_cells([f"with {min(t.shape)} entries"])
        raise ValueError(
            f"its vertices, of shape {p.shape}, do not fit its cells, of shape {t.shape} with "
            f"entries from {t.min():g} to {t.max():g}"
        )
    # Shapes leave a choice only for a handful of cells, and then the geometry decides.
    files.sort(key=lambda file: -len(np.unique(file.cells)))
    return files[0] if len(files) == 1 else next(filter(_is_a_mesh, files), files[0])


def _readings(p: np.ndarray, t: np.ndarray) -> Iterator[MeshFile]:
    for points, table in ((p.T, t.T), (p, t), (p.T, t), (p, t.T)):
        if points.shape[1] > 3:
            continue
        extent = np.ptp(points, axis=0)
        corners = 1 + int(np.sum(~(extent <= 1e-12 * extent.max())))
        corners = min(corners, max(table.shape[1], 2))  # a surface, which `checked` will name
        cells = table[:, :corners]
        first = min(cells.min(), 1)  # 0 in files that Python wrote
        if table.shape[1] - corners in (0, 1) and first >= 0 and cells.max() < len(points) + first:
            file = MeshFile(points, cells - first)
            if table.shape[1] > corners:
                if _is_a_corner(table[:, -1] - first, file):
                    refuse_other_cells([f"{corners - 1}D with {corners + 1} nodes"])
                file.add_tags("subdomain", table[:, -1])
            yield file


def _is_a_corner(last: np.ndarray, file: MeshFile) -> bool:
    """Whether these are no subdomains, but vertices that extend each cell to a larger one."""
    if last.min() < 0 or last.max() >= len(file.points) or np.bincount(last).max() > _MOST_CELLS:
        return False
    halves = (np.c_[np.delete(file.cells, k, axis=1), last] for k in range(file.cells.shape[1]))
    return any(_is_a_mesh(MeshFile(file.points, np.r_[file.cells, half])) for half in halves)


def _is_a_mesh(file: MeshFile) -> bool:
    try:
        checked(file.points, file.cells, None)
    except ValueError:
        return False
    return True


def _find_mesh(variables: Mapping[str, Any]) -> list[np.ndarray]:
    """The vertices and cells, among the variables or else among the fields of one struct."""
    found = _pairs(variables) or [
        pair for x in variables.values() if isinstance(x, Mapping) for pair in _pairs(x)
    ]
    if len(found) != 1:
        names = [name for name in variables if name[0].isalpha()]
        raise ValueError(
            f"it holds {len(found) or 'no'} meshes among its variables {names}. Save one, as "
            "matrices p and t; meshToPet makes them from a mesh of the PDE Toolbox"
        )
    try:
        return [np.atleast_2d(np.asarray(matrix, float)) for matrix in found[0]]
    except (TypeError, ValueError):
        raise ValueError("its vertices and cells must be full matrices of numbers") from None


def _pairs(variables: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """The vertices and cells under the most usual names, if any."""
    either_case = {name.lower(): value for name, value in variables.items()} | dict(variables)
    return [(either_case[p], either_case[t]) for p, t in _NAMES if {p, t} <= set(either_case)][:1]


def _variables(content: bytes) -> Mapping[str, Any]:
    """The file's variables, with structs as mappings."""
    if b"\x89HDF" in (content[:4], content[512:516]):  # version 7.3, whose arrays are transposed
        return load_h5py().File(io.BytesIO(content))
    if (text := clean_text(content)).startswith(b"#"):  # what Octave saves by default
        return {
            name: np.array(values.split(), float).reshape(int(rows), -1)
            for name, rows, values in _OCTAVE_MATRIX.findall(text.decode())
            if values.strip()
        }
    from scipy.io import loadmat

    return loadmat(io.BytesIO(content), simplify_cells=True)
