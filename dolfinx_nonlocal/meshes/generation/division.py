"""Divide many curves at once into cells of a given size."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.meshes.arrays import require_cells
from dolfinx_nonlocal.meshes.generation.sizing import whole_cells

# Maps curve numbers and parameters in [0, 1] to the cell size there.
type SizeOnCurves = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ALWAYS_FITS = 100_000  # cells that fit on any machine


def sample(lengths: np.ndarray, size: SizeOnCurves, dim: int) -> tuple[np.ndarray, ...]:
    """Bisect the curves until the parts resolve `size`.

    Returns:
        The curve, middle parameter, parameter width and size of each part, in order.
    """
    curve = np.arange(len(lengths))
    middle, width, parts = np.full(len(curve), 0.5), 1.0, []
    while len(curve):
        sizes = size(curve, middle)
        cells = width * lengths[curve] / sizes
        if len(curve) > _ALWAYS_FITS // 100 and cells.sum() > _ALWAYS_FITS:
            remedy = "Use a larger h, or widen the narrow gaps between curves."
            require_cells(MPI.COMM_SELF, dim, cells.sum() * (1 if dim == 1 else 15), remedy)
        done = (cells <= 0.5) | (width < 1e-15)
        parts.append((curve[done], middle[done], np.full(done.sum(), width), sizes[done]))
        width /= 2
        curve = np.repeat(curve[~done], 2)
        middle = (middle[~done, None] + [-width / 2, width / 2]).ravel()
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    return tuple(column[order] for column in columns)


def divide(lengths: np.ndarray, size: SizeOnCurves, dim: int) -> list[np.ndarray]:
    """For each curve, the parameters of its vertices, from 0 to 1."""
    curve, _, width, sizes = sample(lengths, size, dim)
    starts = np.searchsorted(curve, np.arange(1, len(lengths)))
    parameters = []
    cells = width * lengths[curve] / sizes
    for widths, shares in zip(np.split(width, starts), np.split(cells, starts), strict=True):
        passed = np.r_[0, np.cumsum(shares)]
        wanted = np.linspace(0, passed[-1], whole_cells(passed[-1]) + 1)
        parameters.append(np.r_[np.interp(wanted[:-1], passed, np.r_[0, np.cumsum(widths)]), 1])
    return parameters
