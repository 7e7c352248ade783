"""Exact distances from many points to a set of facets."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

_PAIRS = 200_000  # pairs of a point and a facet that are measured at once


def distance_to_facets(
    points: np.ndarray, facets: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The distance from these segments or triangles, as a function of an array of points."""
    corners = points[facets]
    centres = corners.mean(axis=1)
    radius = np.linalg.norm(corners - centres[:, None], axis=2).max()
    tree = KDTree(centres)

    def distance(x: np.ndarray) -> np.ndarray:
        result, pending, tried = np.empty(len(x)), np.arange(len(x)), 2
        while len(pending):
            tried = min(2 * tried, len(facets))
            settled = []
            for batch in np.array_split(pending, -(-len(pending) * tried // _PAIRS)):
                to_centre, near = tree.query(x[batch], np.arange(tried) + 1)
                result[batch] = _to_origin(corners[near] - x[batch, None, None]).min(axis=1)
                settled.append(to_centre[:, -1] - radius >= result[batch])
            pending = pending[~np.concatenate(settled) & (tried < len(facets))]
        return result

    return distance


def _to_origin(simplices: np.ndarray) -> np.ndarray:
    """The distance of segments or triangles, shape (..., corners, dim), from the origin."""
    along = np.roll(simplices, 1, axis=-2) - simplices
    t = np.clip(-np.vecdot(simplices, along) / np.vecdot(along, along), 0, 1)
    to_edges = np.linalg.norm(simplices + t[..., None] * along, axis=-1).min(axis=-1)
    if simplices.shape[-2] == 2:
        return to_edges
    normal = np.cross(along[..., 0, :], along[..., 1, :])
    sides = np.vecdot(np.cross(simplices, along), normal[..., None, :])
    above = (sides > 0).all(axis=-1) | (sides < 0).all(axis=-1)
    height = np.abs(np.vecdot(simplices[..., 0, :], normal)) / np.linalg.norm(normal, axis=-1)
    return np.where(above, height, to_edges)
