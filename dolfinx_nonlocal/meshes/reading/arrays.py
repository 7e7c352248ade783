"""A user's arrays, which may be transposed or count from 1, as in MATLAB and Fortran."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

from dolfinx_nonlocal.meshes.arrays import Arrays, build_and_warn, checked
from dolfinx_nonlocal.meshes.reading.contents import are_whole
from dolfinx_nonlocal.spaces.domain import Domain


def from_arrays(
    comm: MPI.Comm,
    points: npt.ArrayLike | None,
    cells: npt.ArrayLike | None,
    omega: npt.ArrayLike | None = None,
) -> Domain:
    """Make a domain from arrays. Only those of rank 0 are read; other ranks may pass `None`.

    Arrays that make a mesh only when transposed, or counted from 1, are read so, with a warning.

    Args:
        comm: The ranks that share the mesh.
        points: Coordinates, one row for each vertex. Unused vertices are dropped, and so are
            surplus coordinates that are constant, such as z in a flat mesh.
        cells: Vertex indices of intervals, triangles or tetrahedra, in any orientation.
        omega: The cells of Ω, as a boolean mask or as indices; `None` for all.
    """
    return build_and_warn(comm, lambda: _recognised(np.asarray(points), np.asarray(cells), omega))


def _recognised(
    points: np.ndarray, cells: np.ndarray, omega: npt.ArrayLike | None
) -> tuple[Arrays, list[str]]:
    if cells.dtype.kind == "f" and are_whole(cells):
        cells = cells.astype(np.int64)
    try:
        return checked(points, cells, omega), []
    except ValueError as error:
        failures = [str(error)]
    for x, corners, first, findings in _other_readings(points, cells):
        try:
            checked(x, corners - first, None)
        except ValueError as error:
            failures.append(f"If {findings}, this remains: {error}")
            continue
        if first and omega is not None and np.asarray(omega).dtype != bool:
            raise ValueError(
                f"It seems that {findings}, so omega's indices may count from 0 or from 1. "
                "Pass cells - 1 and indices from 0, or give omega as a boolean mask."
            )
        remark = (
            f"It seems that {findings}, and the mesh was read so. from_arrays expects one row "
            "for each vertex and each cell, and indices from 0."
        )
        return checked(x, corners - first, omega), [remark]
    raise ValueError(" ".join(failures[:2]))


def _other_readings(
    points: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, int, str]]:
    """Points, cells, the first index and a description, wherever shapes and indices allow it."""
    if cells.ndim != 2 or cells.dtype.kind not in "iu" or not cells.size:
        return
    findings = ("points is transposed", "cells is transposed", "cells counts from 1 (is 1-based)")
    for changes in product((0, 1), repeat=3):
        x, first = points.T if changes[0] else points, changes[2]
        corners = cells.T if changes[1] else cells
        fits = x.size <= 3 * len(x) and 2 <= corners.shape[1] <= 4
        if any(changes) and fits and first <= cells.min() and cells.max() < len(x) + first:
            found = (text for text, changed in zip(findings, changes, strict=True) if changed)
            yield x, corners, first, " and ".join(found)
