"""How far outside each facet the curved boundary that it stands for may lie.

1. Join neighbouring facets in one plane into *sides*, such as the parts of a refined chord.
2. Find the *turn* at each vertex: the distance between the unit normals of a facet and the vertex.
3. Give each side the least turn at its vertices. If even that is sharp, the side is straight.
4. A chord of half-length r whose ends turn by θ lies rθ/2 below its arc. The skin is a few times
   as high.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_nonlocal.support.calibration import data as fitted

_COPLANAR = 1e-6  # the distance between two unit normals that rounded coordinates may cause


def skin_heights(
    points: np.ndarray, facets: np.ndarray, normals: np.ndarray, vertex_normals: np.ndarray
) -> np.ndarray:
    """The skin's height over each facet.

    Args:
        points: Shape (vertices, dim).
        facets: Vertex indices, shape (facets, dim).
        normals: Shape (facets, dim).
        vertex_normals: At each facet's corners, shape (facets, dim, dim).
    """
    dim = facets.shape[1]
    if dim == 1:
        return np.zeros(len(facets))
    sides = _sides(facets, normals)
    facet_counts, corners = np.bincount(sides), points[facets]
    count = len(facet_counts)
    sums = np.column_stack([np.bincount(sides, column) for column in corners.mean(axis=1).T])
    offsets = corners - (sums / facet_counts[:, None])[sides, None]
    radii = np.zeros(count)
    np.maximum.at(radii, sides, np.linalg.norm(offsets, axis=2).max(axis=1))

    # For each vertex: its turn, the radius of its smallest side, and the number of its sides.
    turn_at, radius_at = np.zeros(len(points)), np.full(len(points), np.inf)
    np.maximum.at(turn_at, facets, np.linalg.norm(vertex_normals - normals[:, None], axis=2))
    np.minimum.at(radius_at, facets, radii[sides, None])
    vertex_side_pairs = np.unique(facets.astype(np.int64) * count + sides[:, None])
    sides_at = np.bincount(vertex_side_pairs // count, minlength=len(points))
    np.minimum.at(radii, sides, fitted.SIDE_OVER_NEIGHBOUR * radius_at[facets].min(axis=1))

    # A side's corners belong to `dim` sides, and in 3D the vertices along its edges to two. The
    # strips of a cylinder have their corners on its sharp rims, but turn gently along their edges.
    at_corners, at_edges = np.full((2, count), np.inf)
    for least_turns, meeting in (at_corners, dim), (at_edges, 2):
        candidates = np.where(sides_at >= meeting, turn_at, np.inf)
        np.minimum.at(least_turns, sides, candidates[facets].min(axis=1))
    sharp = fitted.CORNER_TURN[dim]
    cases = [at_corners < sharp, at_edges < sharp, facet_counts == 1]
    turns = np.select(cases, [at_corners, at_edges, fitted.LONE_FACET_TURN], default=0)
    return (fitted.SKIN_HEIGHT[dim] * radii * turns)[sides]


def _sides(facets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Number the sides, and give each facet's."""
    count, dim = facets.shape
    borders = np.concatenate([np.delete(facets, k, axis=1) for k in range(dim)])
    order = np.lexsort(borders.T)
    shared = (borders[order[1:]] == borders[order[:-1]]).all(axis=1)
    first, second = order[1:][shared] % count, order[:-1][shared] % count
    flat = np.linalg.norm(normals[first] - normals[second], axis=1) < _COPLANAR
    links = sparse.coo_array((np.ones(flat.sum()), (first[flat], second[flat])), (count, count))
    return connected_components(links, directed=False)[1]
