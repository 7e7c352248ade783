"""How much of the exterior is drawn, and its data where no collar carries them."""

import numpy as np

from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.solution import Solution

OMEGA_COLOUR, EXTERIOR_COLOUR, WALL_COLOUR = "#1f66a8", "#a0a0a0", "#d9622b"


def window(geometry: Geometry) -> np.ndarray:
    """The box that pictures of u stay in, shape (2, 3): Ω's, plus half its longest side."""
    points = geometry.points[geometry.touches_omega]
    margin = np.ptp(points, axis=0).max() / 2 * (1 + 1e-9)
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def continues(solution: Solution) -> np.ndarray:
    """Whether each vertex borders a piece of the complement that is drawn as a constant.

    That is a piece which touches Ω, and on whose boundary the function is constant. Beyond a
    collar the data may vary, so nothing is drawn there.
    """
    geometry, values = solution.domain.geometry, solution.outside
    drawn = np.zeros(len(values), bool)
    if solution.boundary == "neumann":  # the mesh is the whole body
        return drawn
    for piece in np.unique(geometry.pieces):
        rim = geometry.boundary.facets[geometry.pieces == piece]
        constant = np.ptp(values[rim]) <= 1e-9 * np.abs(values).max()
        drawn[rim] = constant and geometry.touches_omega[rim].any()
    return drawn


def apron(solution: Solution) -> np.ndarray:
    """In 2D, flat triangles that fill those pieces near the mesh: (x, y, u) at their corners."""
    import shapely

    geometry, values = solution.domain.geometry, solution.outside
    xy, facets = geometry.points[:, :2], geometry.boundary.facets
    drawn = continues(solution)
    meshed = shapely.build_area(shapely.multilinestrings(xy[facets]))
    frame = meshed.convex_hull.buffer(0.07 * geometry.diameter, join_style="mitre")
    vertex_at = {tuple(xy[vertex]): vertex for vertex in np.unique(facets)}
    triangles = [np.empty((0, 3, 3))]
    for piece in shapely.get_parts(frame.difference(meshed)):
        rim = [vertex_at[x] for x in map(tuple, shapely.get_coordinates(piece)) if x in vertex_at]
        if rim and drawn[rim[0]]:
            rings = shapely.get_coordinates(shapely.constrained_delaunay_triangles(piece))
            triangles.append(np.insert(rings.reshape(-1, 4, 2)[:, :3], 2, values[rim[0]], axis=2))
    return np.concatenate(triangles)
