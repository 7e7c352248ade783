"""How far outside each facet the curved boundary that it stands for may lie."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# Turns are distances between unit normals: a facet's, and the mean one at a vertex.
_STRAIGHT = 1e-6
_CORNER = {2: 0.3, 3: 0.6}  # from here on, a side of several facets is taken to be straight
_HEIGHT = {2: 1.2, 3: 2.2}  # over radius × turn; a circle's is ½, and uneven facets need more


def skin_heights(
    points: np.ndarray, facets: np.ndarray, normals: np.ndarray, vertex_normals: np.ndarray
) -> np.ndarray:
    """A bound for the height of the arc that the turns at the ends of a facet's side suggest.

    A *side* is a set of facets in one plane, such as the parts of a chord after refinement.
    """
    dim = facets.shape[1]
    if dim == 1:
        return np.zeros(len(facets))
    sides = _sides(facets, normals)
    sizes = np.bincount(sides)
    corners = points[facets]
    sums = [np.bincount(sides, column) for column in corners.mean(axis=1).T]
    offsets = corners - (np.column_stack(sums) / sizes[:, None])[sides, None]
    radii = np.zeros(len(sizes))
    np.maximum.at(radii, sides, np.linalg.norm(offsets, axis=2).max(axis=1))

    turn_at, radius_at = np.zeros(len(points)), np.full(len(points), np.inf)
    np.maximum.at(turn_at, facets, np.linalg.norm(vertex_normals - normals[:, None], axis=2))
    np.minimum.at(radius_at, facets, radii[sides, None])
    # Neither a corner at one end nor short chords next to it make a side more curved.
    np.minimum.at(radii, sides, 3 * radius_at[facets].min(axis=1))
    meetings = np.unique(facets.astype(np.int64) * len(sizes) + sides[:, None]) // len(sizes)
    sides_at = np.bincount(meetings, minlength=len(points))
    at_ends, at_edges = np.full((2, len(sizes)), np.inf)
    for turns, least_sides in (at_ends, dim), (at_edges, 2):
        np.minimum.at(
            turns, sides, np.where(sides_at >= least_sides, turn_at, np.inf)[facets].min(1)
        )
    # The strips of a cylinder end at its sharp rims, and turn gently along their edges.
    corner = _CORNER[dim]
    turns = np.select([at_ends < corner, at_edges < corner, sizes == 1], [at_ends, at_edges, 0.4])
    return (_HEIGHT[dim] * radii * turns)[sides]


def _sides(facets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    count, dim = facets.shape
    ridges = np.concatenate([np.delete(facets, k, axis=1) for k in range(dim)])
    order = np.lexsort(ridges.T)
    shared = (ridges[order[1:]] == ridges[order[:-1]]).all(axis=1)
    first, second = order[1:][shared] % count, order[:-1][shared] % count
    level = np.linalg.norm(normals[first] - normals[second], axis=1) < _STRAIGHT
    links = sparse.coo_array((np.ones(level.sum()), (first[level], second[level])), (count, count))
    return connected_components(links, directed=False)[1]
