"""Simplices that fill the space between the mesh and some points around it.

1. Triangulate the vertices of the mesh's boundary together with those points, by Delaunay.
2. Make the simplices follow the boundary. In 2D, halve each facet that they cross, and start
   again. In 3D, add a flat tetrahedron where they split two facets along the other diagonal.
3. Keep those outside the mesh.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy.spatial import Delaunay

from dolfinx_nonlocal.data.cubature.boxes import volumes_of

_MOST_SPLITS = 12  # of one facet; what is then left shows in `Tiling.misfit`
_FLAT = 1e-15  # a volume that is rounding, for coordinates up to 1


def fill(
    points: np.ndarray,
    labels: np.ndarray,
    facets: np.ndarray,
    is_outside: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The simplices' corners, shape (n, dim + 1, dim), and the label of a corner of each.

    Args:
        points: The vertices of the mesh's boundary and those around it, shape (points, dim),
            with coordinates between −1 and 1.
        labels: One for each point.
        facets: The mesh's boundary as indices of points, shape (facets, dim).
        is_outside: Tells the points that do not lie in the mesh.
    """
    points, labels, cells = _triangulate(points, labels, facets)
    cells = cells[is_outside(points[cells].mean(axis=1))]
    if points.shape[1] == 3 and len(slivers := _slivers(cells, facets)):
        cells = np.concatenate([cells, slivers[is_outside(points[slivers].mean(axis=1))]])
    cells = cells[volumes_of(points[cells]) > _FLAT]
    return points[cells], labels[cells[:, 0]]


def _triangulate(
    points: np.ndarray, labels: np.ndarray, facets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Delaunay cells. In the plane, facets that they cross are halved until there are none."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return points, labels, np.column_stack([order[:-1], order[1:]])
    for attempt in range(_MOST_SPLITS + 1):
        # Joggled, since vertices on one circle or sphere are the usual case.
        cells = Delaunay(points, qhull_options="QJ Qbb").simplices.astype(np.int64)
        if points.shape[1] == 3 or attempt == _MOST_SPLITS:
            break
        edges = np.sort(np.stack([cells, np.roll(cells, 1, axis=1)], axis=-1))
        to_key = [len(points), 1]  # one integer for each pair of vertices
        missing = ~np.isin(np.sort(facets) @ to_key, edges @ to_key)
        if not missing.any():
            break
        crossed, middles = facets[missing], len(points) + np.arange(missing.sum())
        points = np.concatenate([points, points[crossed].mean(axis=1)])
        labels = np.r_[labels, labels[crossed[:, 0]]]
        halves = [np.column_stack([end, middles]) for end in crossed.T]
        facets = np.concatenate([facets[~missing], *halves])
    return points, labels, cells


def _slivers(cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The tetrahedra on pairs of facets over which the cells take the other diagonal."""
    faces = {face for cell in np.sort(cells).tolist() for face in itertools.combinations(cell, 3)}
    opposite = defaultdict(list)  # for each edge of a missing facet, the vertices across from it
    for a, b, c in np.sort(facets).tolist():
        if (a, b, c) not in faces:
            for edge, vertex in ((a, b), c), ((a, c), b), ((b, c), a):
                opposite[edge].append(vertex)
    slivers = [
        (*edge, *ends)
        for edge, ends in opposite.items()
        if len(ends) == 2 and all(tuple(sorted((vertex, *ends))) in faces for vertex in edge)
    ]
    return np.array(slivers, int)
