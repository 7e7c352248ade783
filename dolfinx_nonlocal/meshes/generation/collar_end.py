"""Where a collar ends, in two dimensions and in the frame."""

import math

import numpy as np
import shapely

from dolfinx_nonlocal.meshes.generation.sizing import Sizing

WIDEST_ARC = math.pi / 4  # the largest angle that one edge of a circle spans
_MARGIN = 4e-9  # makes up for the frame's rounding


def around_polygon(region: shapely.Geometry, width: float, size: float) -> shapely.Geometry:
    """A region with all points within `width` of this one, and few edges shorter than `size`."""
    reach = width + 2 * _MARGIN
    grown = region.buffer(reach, join_style="mitre", mitre_limit=2).simplify(_MARGIN / 4)
    shortest = min(np.hypot(*np.diff(ring, axis=0).T).min() for ring in rings(grown))
    slack = min(size, width) / 20
    fits = shortest >= min(size, width) / 3
    # Offsets are only approximate in Shapely, so each is measured.
    while not (fits and shapely.distance(grown.boundary, region) >= width + _MARGIN):
        reach += slack
        rounded = region.buffer(reach + slack, quad_segs=16).simplify(slack)
        grown, fits = _without_small_holes(rounded, size), True
    return grown


def rings(region: shapely.Geometry) -> list[np.ndarray]:
    """The closed polylines that bound a region."""
    return [shapely.get_coordinates(x) for x in shapely.get_rings(shapely.get_parts(region))]


def _without_small_holes(region: shapely.Geometry, size: float) -> shapely.Geometry:
    parts = [
        shapely.Polygon(x.exterior, [y for y in x.interiors if shapely.Polygon(y).area > size**2])
        for x in shapely.get_parts(region)
    ]
    return shapely.union_all(parts)


def around_annulus(
    inner: float, width: float, sizing: Sizing, fitted: list[float]
) -> tuple[float, float]:
    """Radii of the collar's ends for inner < r < 1; the first is 0 if no hole is left.

    They allow for the chords that replace the circles, and keep a cell away from `fitted` radii.
    """
    size = float(sizing.coarsest(width))
    outer = (1 + width + _MARGIN) / math.cos(min(1.1 * size / (1 + width), WIDEST_ARC) / 2)
    hole = inner * math.cos(min(sizing.h / inner, WIDEST_ARC) / 2) - width - _MARGIN if inner else 0
    for radius in sorted(fitted):
        if abs(radius - outer) < size / 2 or 1 + width - _MARGIN <= radius <= outer:
            outer = radius + size
    for radius in sorted(fitted, reverse=True):
        if abs(radius - hole) < size / 2:
            hole = radius - size
    return (hole if hole > size else 0.0), outer
