"""A boundary as the stand-in for a curved one: points clear of both, and distances from it."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dolfinx_nonlocal.spaces.boundary import Boundary, connected_groups
from dolfinx_nonlocal.support.calibration import data as fitted

# Even a straight facet has a skin that outlasts rounding: this share of its cell's height, and
# some units in the last place of the coordinates.
_LEAST_SKIN, _LAST_PLACES = 1e-9, 16
_REACH_MARGIN = 1.01  # so that rounding loses no point above a facet's corner
_COPLANAR = 1e-6  # the distance between two unit normals that rounded coordinates may cause
_NEARLY_NEAREST = 0.05  # the relative excess in distance that a faster search may make


class Outline:
    """The facets of a boundary, each with a *skin* outside it in which the true boundary may lie.

    A g written for the true circle has its inside value, or none, between a chord and its arc.
    """

    def __init__(self, points: np.ndarray, boundary: Boundary) -> None:
        self._facets, self._dim = boundary.facets, boundary.facets.shape[1]
        self._points = points[:, : self._dim]
        self._normals = boundary.normals[:, : self._dim]
        self._corners = self._points[self._facets]  # (facets, dim corners, dim)
        self._centres = self._corners.mean(axis=1)
        self._radii = np.linalg.norm(self._corners - self._centres[:, None], axis=2).max(axis=1)
        depths = np.vecdot(self._centres - self._points[boundary.inner_vertex], self._normals)
        rounding = _LAST_PLACES * np.spacing(np.abs(self._corners).max())
        self._least_skins = _LEAST_SKIN * np.abs(depths) + rounding

    @cached_property
    def _vertex_normals(self) -> np.ndarray:
        """Shape (facets, dim corners, dim): at each corner, the mean normal of the facets there."""
        vertices = np.unique(self._facets, return_inverse=True)[1].reshape(self._facets.shape)
        sums = np.zeros((vertices.max() + 1, self._dim))
        np.add.at(sums, vertices, self._normals[:, None])
        # The normals cancel where two parts of a region meet at one vertex.
        return (sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-9))[vertices]

    @cached_property
    def _skins(self) -> np.ndarray:
        """How far outside each facet the curved boundary may lie.

        1. Join neighbouring facets in one plane into *sides*, as the parts of a refined chord are.
        2. Find the *turn* at each vertex: how far its unit normal lies from its facets' own.
        3. Give each side the least turn at its vertices. If even that is sharp, it is straight.
        4. A chord of half-length r whose ends turn by θ lies rθ/2 below its arc. The skin is a few
           times as high.
        """
        dim, points, facets, normals = self._dim, self._points, self._facets, self._normals
        if dim == 1:
            return self._least_skins
        sides = _sides(facets, normals)
        facet_counts = np.bincount(sides)
        count = len(facet_counts)
        sums = np.column_stack([np.bincount(sides, column) for column in self._centres.T])
        offsets = self._corners - (sums / facet_counts[:, None])[sides, None]
        radii = np.zeros(count)
        np.maximum.at(radii, sides, np.linalg.norm(offsets, axis=2).max(axis=1))

        # For each vertex: its turn, the radius of its smallest side, and the number of its sides.
        turn_at, radius_at = np.zeros(len(points)), np.full(len(points), np.inf)
        deviations = np.linalg.norm(self._vertex_normals - normals[:, None], axis=2)
        np.maximum.at(turn_at, facets, deviations)
        np.minimum.at(radius_at, facets, radii[sides, None])
        vertex_side_pairs = np.unique(facets.astype(np.int64) * count + sides[:, None])
        sides_at = np.bincount(vertex_side_pairs // count, minlength=len(points))
        np.minimum.at(radii, sides, fitted.SIDE_OVER_NEIGHBOUR * radius_at[facets].min(axis=1))

        # A side's corners belong to `dim` sides, and in 3D the vertices along its edges to two.
        # A cylinder's strips have their corners at its sharp ends, but turn gently along the edges.
        at_corners, at_edges = np.full((2, count), np.inf)
        for least_turns, meeting in (at_corners, dim), (at_edges, 2):
            candidates = np.where(sides_at >= meeting, turn_at, np.inf)
            np.minimum.at(least_turns, sides, candidates[facets].min(axis=1))
        sharp = fitted.CORNER_TURN[dim]
        cases = [at_corners < sharp, at_edges < sharp, facet_counts == 1]
        turns = np.select(cases, [at_corners, at_edges, fitted.LONE_FACET_TURN], default=0)
        return (fitted.SKIN_HEIGHT[dim] * radii * turns)[sides] + self._least_skins

    @cached_property
    def thickest_skin(self) -> float:
        return float(self._skins.max())

    def clear(self, x: np.ndarray) -> np.ndarray:
        """Points outside the boundary, shape (n, dim), with those in the skin lifted out of it."""
        reach = _REACH_MARGIN * np.hypot(self._radii, fitted.SKIN_SQUEEZE * self._skins)
        neighbours = np.arange(fitted.SKIN_NEIGHBOURS[self._dim - 1]) + 1
        nearest = KDTree(self._centres).query(x, neighbours, distance_upper_bound=reach.max())[1]
        x = x.copy()
        for column in nearest.T:  # each point's nearest facet, then its second nearest…
            rows = np.flatnonzero(column < len(self._facets))
            facets = column[rows]
            offsets = x[rows] - self._centres[facets]
            heights = np.vecdot(offsets, self._normals[facets])
            is_near = np.linalg.norm(offsets, axis=1) <= reach[facets]
            is_above = is_near & (heights > -self._least_skins[facets])
            lift = np.maximum(self._skins[facets] - heights / fitted.SKIN_SQUEEZE, 0) * is_above
            x[rows] += lift[:, None] * self._normals[facets]
        return x

    def beyond_facets(self) -> np.ndarray:
        """Shape (facets, dim): a point just beyond each facet's skin."""
        return self._centres + self._skins[:, None] * self._normals

    def beyond_corners(self) -> np.ndarray:
        """Shape (facets, dim corners, dim): the corners, moved outward by more than rounding."""
        return self._corners + self._least_skins[:, None, None] * self._vertex_normals

    @cached_property
    def _lattice(self) -> np.ndarray:
        """Barycentric coordinates of evenly spaced points on a facet, shape (n, dim corners)."""
        steps = fitted.LATTICE_STEPS[self._dim - 1]
        grid = np.indices([steps + 1] * self._dim).reshape(self._dim, -1).T
        return grid[grid.sum(axis=1) == steps] / steps

    @cached_property
    def _lattice_tree(self) -> KDTree:
        return KDTree((self._lattice @ self._corners).reshape(-1, self._dim))

    def distances(self, x: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """Close upper bounds for the distances of points (..., dim); infinite beyond the limit."""
        return self._lattice_tree.query(x, distance_upper_bound=limit)[0]

    def nearest(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For points (n, dim): nearly the closest boundary points, and a vertex next to each."""
        found = self._lattice_tree.query(x, eps=_NEARLY_NEAREST)[1]
        facets, places = np.divmod(found, len(self._lattice))
        corners = self._lattice.argmax(axis=1)[places]
        return self._lattice_tree.data[found], self._facets[facets, corners]


def _sides(facets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Number the sides, and give each facet's."""
    count, dim = facets.shape
    borders = np.concatenate([np.delete(facets, k, axis=1) for k in range(dim)])
    order = np.lexsort(borders.T)
    shared = (borders[order[1:]] == borders[order[:-1]]).all(axis=1)
    first, second = order[1:][shared] % count, order[:-1][shared] % count
    flat = np.linalg.norm(normals[first] - normals[second], axis=1) < _COPLANAR
    return connected_groups(np.c_[first, second][flat], count)
