"""Estimate the size of a mesh from its description, and refuse one that cannot fit."""

import math

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.meshes.arrays import require_cells
from dolfinx_nonlocal.meshes.generation.features import Circle, Guides, Shape
from dolfinx_nonlocal.meshes.generation.sizing import REMEDY, Frame, Sizing, cells_in_layers
from dolfinx_nonlocal.spaces.geometry import Geometry

_CELLS_ACROSS_RAMP = 8  # triangles behind each small edge, until the collar's size is reached
_FINEST = 1e-8  # in the frame; gmsh's triangulation fails below it


def require_interval(comm: MPI.Comm, length: float, sizing: Sizing) -> None:
    """Refuse an interval that cannot fit."""
    require_cells(comm, 1, length / sizing.h + _collar_cells(1, 2, sizing), REMEDY)


def require_ball(comm: MPI.Comm, sizing: Sizing) -> None:
    """Refuse a unit ball that cannot fit."""

    def in_collar(distance: np.ndarray) -> np.ndarray:
        return np.maximum(sizing.graded(distance), sizing.growth * distance)

    inside = cells_in_layers(3, 1, sizing.graded, lambda d: 4 * math.pi * (1 - d) ** 2)
    collar = cells_in_layers(3, sizing.collar, in_collar, lambda d: 4 * math.pi * (1 + d) ** 2)
    require_cells(comm, 3, inside + collar, REMEDY)


def require_plane(
    comm: MPI.Comm, boundary: list[Shape], frame: Frame, sizing: Sizing, guides: Guides
) -> float:
    """Refuse a plane mesh that cannot fit, or estimate its cells. `sizing` is in the frame."""
    areas, lengths = np.array([_area_and_length(shape, frame) for shape in boundary]).T
    area, perimeter = areas[0] - areas[1:].sum(), lengths.sum()
    graded_wall = perimeter if guides.toward_boundary else 0
    # Cells are small on one side of ∂Ω, and on both sides of the other targets.
    sides = graded_wall + 2 * sum(min(_area_and_length(x, frame)[1], 1e3) for x in guides.targets)
    cells = cells_in_layers(2, 1, lambda d: np.full_like(d, sizing.h), lambda _: area)
    if sizing.grading > 1:
        depth = min(area / sides, 1) if sides else 1
        turn = 2 * math.pi * len(guides.targets)
        graded = cells_in_layers(2, depth, sizing.graded, lambda d: sides + turn * d)
        cells = max(cells, graded) if sides else cells + graded
    if sizing.collar:
        cells += _collar_cells(2, perimeter, sizing)
        if sizing.grading > 1:
            cells += _CELLS_ACROSS_RAMP * graded_wall / max(sizing.smallest, 1e-300)
    require_cells(comm, 2, cells, REMEDY)
    if sizing.smallest < _FINEST:
        raise ValueError(
            f"The smallest cells would be {sizing.smallest:.1g} of the domain's size, and the "
            f"limit is {_FINEST:g}. Use a larger h or less grading."
        )
    return cells


def require_collar(comm: MPI.Comm, geometry: Geometry, sizing: Sizing) -> None:
    """Refuse an added collar that cannot fit."""
    boundary, dim = geometry.boundary, geometry.dim
    cells = len(geometry.cells) + _CELLS_ACROSS_RAMP * len(boundary.facets)
    cells += int(min(_collar_cells(dim, boundary.areas.sum(), sizing), 1e300))
    require_cells(comm, dim, cells, "Use a smaller width, or collar_growth.")


def _collar_cells(dim: int, surface: float, sizing: Sizing) -> float:
    """About how many cells a collar has, apart from small ones beside Ω."""
    sphere = {1: 0, 2: 2 * math.pi, 3: 24}[dim]  # in three dimensions the collar is a box
    return cells_in_layers(
        dim, sizing.collar, sizing.coarsest, lambda d: surface + sphere * d ** (dim - 1)
    )


def _area_and_length(shape: Shape, frame: Frame) -> tuple[float, float]:
    if isinstance(shape, Circle):
        radius = shape.radius / frame.scale
        return math.pi * radius**2, 2 * math.pi * radius
    x, y = frame.inward(shape).T
    return abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, np.hypot(np.diff(x), np.diff(y)).sum()
