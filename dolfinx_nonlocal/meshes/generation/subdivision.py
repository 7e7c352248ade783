"""Quarter the triangles of a generated mesh, which is far faster than gmsh on large ones."""

import numpy as np

from dolfinx_nonlocal.meshes.arrays import Arrays
from dolfinx_nonlocal.meshes.curved import edge_numbers
from dolfinx_nonlocal.meshes.refinement import halved
from dolfinx_nonlocal.spaces.geometry import Geometry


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
        coarse = Geometry(points, np.sort(cells), in_omega)
        middles = points[coarse.edges].mean(axis=1)
        curved = edge_numbers(coarse, np.sort(chords)).ravel()
        rays = middles[curved] - circles[:, :2]
        middles[curved] = circles[:, :2] + rays * (circles[:, 2] / np.hypot(*rays.T))[:, None]

        chords = np.c_[chords.ravel(), np.repeat(len(points) + curved, 2)]
        points = np.r_[points, middles]
        cells, in_omega = halved(coarse, points)
        circles = np.repeat(circles, 2, axis=0)
    return Arrays(points, cells, in_omega)
