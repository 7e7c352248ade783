"""Read a user's mesh file."""

import os
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.meshes.arrays import Arrays, build_and_warn, checked
from dolfinx_nonlocal.meshes.reading.contents import PHYSICAL, MeshFile, OtherCellsError
from dolfinx_nonlocal.meshes.reading.formats import load
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.support.checks import one_of

type Groups = int | str | Sequence[int | str]


def read(
    comm: MPI.Comm,
    path: str | os.PathLike[str],
    omega: Groups | Marker | None = None,
    *,
    tag_array: str | None = None,
) -> Domain:
    """Read a mesh of gmsh, FreeFEM, Triangle, TetGen, MATLAB, Abaqus, DOLFIN(x), VTK or meshio.

    The cells of the highest dimension make the mesh; boundary lines and the like are ignored.

    Args:
        comm: The ranks that share the mesh. Only rank 0 opens the file.
        path: The file, which may be compressed.
        omega: The cells of Ω: a physical tag or name, a list of them, a marker function of cell
            midpoints, or `None` for all. The other cells are the collar.
        tag_array: The name of the cell data that holds the tags, if the file has several.
    """
    if callable(omega):
        return Domain(read(comm, path).mesh, omega)
    return build_and_warn(comm, lambda: _read(Path(path).expanduser(), omega, tag_array))


def _read(path: Path, omega: Groups | None, tag_array: str | None) -> tuple[Arrays, list[str]]:
    try:
        file = _without_wall(load(path))
    except (FileNotFoundError, PermissionError, IsADirectoryError, ImportError, MemoryError):
        raise
    except Exception as error:  # the readers fail on a damaged file in every possible way
        reason = str(error).rstrip(".")
        if type(error) not in (ValueError, OtherCellsError):
            reason = f"it is damaged, or in a dialect that the reader lacks ({reason})"
        raise ValueError(f"Cannot read {path}: {reason}.") from error
    groups = omega if isinstance(omega, Iterable) and not isinstance(omega, str) else [omega]
    chosen = np.full(len(file.cells), omega is None)
    for group in [] if omega is None else groups:
        chosen[_members(file, group, tag_array)] = True
    cells, copy_of = np.unique(np.sort(file.cells, axis=1), axis=0, return_inverse=True)
    return checked(file.points, cells, np.bincount(copy_of.ravel(), chosen) > 0), file.remarks


def _without_wall(file: MeshFile) -> MeshFile:
    """Close the gap of no width that `io.export` opens where a solution jumps."""
    if set(file.tags) != {"omega", "wall"} or set(file.tags["wall"]) != {0, 1}:
        return file
    wall, kept = file.tags["wall"][1], file.tags["wall"][0]
    corners = file.points[file.cells[wall]]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    if shortest.max() > 1e-12 * np.abs(file.points).max():  # the user's own arrays
        return file
    closed = MeshFile(file.points, file.cells[kept])
    closed.add_tags("omega", np.isin(kept, file.tags["omega"].get(1, [])).astype(int))
    closed.join(np.arange(len(file.points)))
    return closed


def _members(file: MeshFile, group: object, tag_array: str | None) -> np.ndarray:
    if isinstance(group, str):
        names = {unicodedata.normalize("NFC", name): x for name, x in file.names.items()}
        if (members := names.get(unicodedata.normalize("NFC", group))) is not None:
            return members
    elif isinstance(group, Integral) and not isinstance(group, bool):
        if (members := _tags(file, tag_array).get(int(group))) is not None:
            return members
    else:
        raise TypeError(f"omega takes tags, names or a marker function, not {group!r}.")
    known = [f"the names {list(file.names)}"] if file.names else []
    known += [f"the tags {list(tags)[:20]} in {name!r}" for name, tags in file.tags.items()]
    raise ValueError(
        f"omega={group!r} is no group of the file's {file.cells.shape[1] - 1}D cells. "
        f"They have {' and '.join(known) or 'no groups: leave omega out, or pass a function'}."
    )


def _tags(file: MeshFile, tag_array: str | None) -> dict[int, np.ndarray]:
    if tag_array is not None and file.tags:
        return file.tags[one_of("tag_array", tag_array, file.tags)]
    if PHYSICAL in file.tags:
        return file.tags[PHYSICAL]
    if len(file.tags) > 1:
        raise ValueError(f"The file has the cell tags {list(file.tags)}. Choose with tag_array.")
    return next(iter(file.tags.values()), {})
