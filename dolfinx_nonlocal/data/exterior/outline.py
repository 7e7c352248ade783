"""A boundary as the stand-in for a curved one: points clear of both, and distances from it."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.data.exterior.skin import skin_heights
from dolfinx_nonlocal.domain.boundary import Boundary

_NEIGHBOURS = (1, 4, 12)  # facets that are asked whether a point lies in their skin
_LEAST_SKIN = 1e-9  # of a facet's size


class Outline:
    """The facets of a boundary, each with a *skin* outside it in which the true boundary may lie.

    A g written for the true circle has its inside value, or none, between a chord and its arc.
    """

    def __init__(self, points: np.ndarray, boundary: Boundary) -> None:
        self._facets, self._dim = boundary.facets, boundary.facets.shape[1]
        self._points = points[:, : self._dim]
        self._normals = boundary.normals[:, : self._dim]
        self._corners = self._points[self._facets]
        self._centres = self._corners.mean(axis=1)
        self._radii = np.linalg.norm(self._corners - self._centres[:, None], axis=2).max(axis=1)
        depths = np.vecdot(self._centres - self._points[boundary.inner_vertex], self._normals)
        self._least = _LEAST_SKIN * depths + 16 * np.spacing(np.abs(self._corners).max())

    @cached_property
    def _vertex_normals(self) -> np.ndarray:
        """Shape (facets, dim, dim): at each corner, the mean direction of the facets there."""
        vertices = np.unique(self._facets, return_inverse=True)[1].reshape(self._facets.shape)
        sums = np.zeros((vertices.max() + 1, self._dim))
        np.add.at(sums, vertices, self._normals[:, None])
        return (sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-9))[vertices]

    @cached_property
    def _skins(self) -> np.ndarray:
        heights = skin_heights(self._points, self._facets, self._normals, self._vertex_normals)
        return heights + self._least

    def clear(self, x: np.ndarray) -> np.ndarray:
        """Points outside the boundary, shape (n, dim), with those in the skin moved out of it."""
        reach = 1.01 * np.hypot(self._radii, 1.5 * self._skins)
        ranks = np.arange(_NEIGHBOURS[self._dim - 1]) + 1
        nearest = KDTree(self._centres).query(x, ranks, distance_upper_bound=reach.max())[1]
        x = x.copy()
        for column in nearest.T:
            rows = np.flatnonzero(column < len(self._facets))
            facets = column[rows]
            offsets = x[rows] - self._centres[facets]
            heights = np.vecdot(offsets, self._normals[facets])
            within = (np.linalg.norm(offsets, axis=1) <= reach[facets]) & (
                heights > -self._least[facets]
            )
            # Squeezed, not flattened, so that the points still determine a slope.
            lift = np.maximum(self._skins[facets] - heights / 1.5, 0) * within
            x[rows] += lift[:, None] * self._normals[facets]
        return x

    def beyond_facets(self) -> np.ndarray:
        """A point just beyond each facet's skin."""
        return self._centres + self._skins[:, None] * self._normals

    def beyond_corners(self) -> np.ndarray:
        """Each facet's corners, moved outward by little more than rounding."""
        return self._corners + self._least[:, None, None] * self._vertex_normals

    @cached_property
    def _marks(self) -> KDTree:
        """Over a lattice of points on each facet."""
        return KDTree((self._lattice @ self._corners).reshape(-1, self._dim))

    @cached_property
    def _lattice(self) -> np.ndarray:
        steps = (1, 8, 3)[self._dim - 1]
        grid = np.indices([steps + 1] * self._dim).reshape(self._dim, -1).T
        return grid[grid.sum(axis=1) == steps] / steps

    def distances(self, x: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """Upper bounds, close to the distances from the boundary; infinite beyond the limit."""
        return self._marks.query(x, distance_upper_bound=limit)[0]

    def nearest(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, a boundary point near the closest one, and a vertex of its facet."""
        marks = self._marks.query(x, eps=0.05)[1]
        facets, places = np.divmod(marks, len(self._lattice))
        return self._marks.data[marks], self._facets[facets, self._lattice.argmax(axis=1)[places]]
