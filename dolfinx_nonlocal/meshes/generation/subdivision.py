"""Quarter the triangles of a generated mesh, which is far faster than gmsh on large ones."""

import numpy as np

from dolfinx_nonlocal.meshes.arrays import Arrays

_CHILDREN = np.array([(0, 3, 5), (1, 4, 3), (2, 5, 4), (3, 4, 5)])


def subdivide(mesh: Arrays, chords: np.ndarray, circles: np.ndarray, times: int) -> Arrays:
    """Halve all edges several times, keeping the new vertices of chords on their circles.

    Args:
        mesh: Triangles.
        chords: The edges that stand for arcs.
        circles: The centre and radius of each chord's circle, shape (chords, 3).
        times: How often to halve.
    """
    points, cells, in_omega = mesh
    for _ in range(times):
        n = len(points)
        sides = np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1)
        edges, edge_of_side = np.unique(_keys(sides, n), return_inverse=True)
        middles = (points[edges // n] + points[edges % n]) / 2
        curved = np.searchsorted(edges, _keys(chords, n))
        rays = middles[curved] - circles[:, :2]
        middles[curved] = circles[:, :2] + rays * (circles[:, 2] / np.hypot(*rays.T))[:, None]

        points, in_omega = np.r_[points, middles], np.repeat(in_omega, 4)
        cells = np.c_[cells, n + edge_of_side][:, _CHILDREN].reshape(-1, 3)
        chords = np.c_[chords.ravel(), np.repeat(n + curved, 2)]
        circles = np.repeat(circles, 2, axis=0)
    return Arrays(points, cells, in_omega)


def _keys(edges: np.ndarray, vertices: int) -> np.ndarray:
    return edges.min(axis=-1) * vertices + edges.max(axis=-1)
