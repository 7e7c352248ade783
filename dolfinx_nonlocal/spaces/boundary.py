"""Boundary facets of a set of cells, and the pieces of space beyond them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class Boundary:
    """Facets that belong to one cell only.

    Attributes:
        facets: Vertex indices, shape (facets, dim).
        normals: Outward unit normals, shape (facets, 3).
        areas: The facets' measures; 1 in one dimension.
        inner_vertex: The remaining vertex of each facet's cell.
    """

    facets: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    inner_vertex: np.ndarray


def facets_of(points: np.ndarray, cells: np.ndarray, first: slice = slice(None)) -> Boundary:
    """The boundary of these cells, whose rows must be ascending.

    The facets are sorted. Only those are listed whose first vertex lies in the run `first`.
    """
    dim, (low, high, _) = cells.shape[1] - 1, first.indices(len(points))
    # A cell's first vertex is also that of its facets, but for the one that lies opposite.
    with_first, with_second = (cells[(low <= cells[:, k]) & (cells[:, k] < high)] for k in (0, 1))
    holders = [with_second, *[with_first] * dim]
    facets = np.concatenate([np.delete(part, k, axis=1) for k, part in enumerate(holders)])
    opposite = np.concatenate([part[:, k] for k, part in enumerate(holders)])
    leading = facets[:, 0].astype(np.int64) * len(points) + facets[:, min(1, dim - 1)]
    order = np.lexsort((facets[:, 2], leading)) if dim == 3 else np.argsort(leading)
    ordered = facets[order]
    repeats = np.zeros(len(ordered) + 1, bool)
    repeats[1:-1] = (ordered[1:] == ordered[:-1]).all(axis=1)
    if (crowded := np.flatnonzero(repeats[:-1] & repeats[1:])).size:
        where = points[ordered[crowded[0]], :dim].mean(axis=0)
        raise ValueError(f"Cells overlap: more than two share the facet at {where}.")
    single = order[~repeats[:-1] & ~repeats[1:]]
    facets, opposite = facets[single], opposite[single]

    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    # Unused axes complete the facet's edges to two vectors, whose cross product is the normal.
    unused = np.broadcast_to(np.eye(3)[dim:], (len(facets), 3 - dim, 3))
    normals = np.cross(*np.concatenate([edges, unused], axis=1).transpose(1, 0, 2))
    lengths = np.linalg.norm(normals, axis=1)
    outward = np.sign(np.einsum("ij,ij->i", normals, points[facets[:, 0]] - points[opposite]))
    normals *= (outward / lengths)[:, None]
    return Boundary(facets, normals, lengths / math.factorial(dim - 1), opposite)


def winding_numbers(
    points: np.ndarray, facets: np.ndarray, normals: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """For closed surfaces: 1 at the points `x` that they enclose with outward normals, else 0."""
    dim = facets.shape[1]
    rays = points[facets] - x[:, None, None, :]
    side = np.sign(np.einsum("pfi,fi->pf", rays[:, :, 0], normals))
    if dim == 1:
        return side.sum(axis=1) / 2
    rays /= np.maximum(np.linalg.norm(rays, axis=-1, keepdims=True), np.finfo(float).tiny)
    cosines = (rays * np.roll(rays, 1, axis=2)).sum(axis=-1)
    if dim == 2:
        sines = np.linalg.norm(np.cross(rays[:, :, 0], rays[:, :, 1]), axis=-1)
        angles = np.arctan2(sines, cosines[:, :, 0])
    else:  # half the solid angle, by Van Oosterom and Strackee's formula
        angles = np.arctan2(np.abs(np.linalg.det(rays)), 1 + cosines.sum(axis=-1))
    return (side * angles).sum(axis=1) / (2 * np.pi)


def connected_groups(rows: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` items, which those share that a chain of rows joins."""
    ends = np.repeat(rows[:, 0], rows.shape[1]), rows.ravel()
    links = sparse.coo_array((np.ones(rows.size), ends), (count, count))
    return connected_components(links, directed=False)[1]


def complement_pieces(points: np.ndarray, boundary: Boundary) -> np.ndarray:
    """Number the connected pieces of the complement, and give each facet's.

    Piece 0 is unbounded. In one dimension it is the left ray, and the last piece is the right ray.
    Pieces that meet at a vertex count as one, since a continuous function cannot tell them apart.
    """
    facets, normals = boundary.facets, boundary.normals
    if facets.shape[1] == 1:
        return (np.argsort(np.argsort(points[facets[:, 0], 0])) + 1) // 2
    labels = connected_groups(facets, len(points))[facets[:, 0]]
    _, first, shell = np.unique(labels, return_index=True, return_inverse=True)
    anchors = points[facets[first, 0]]
    heights = np.einsum("ij,ij->i", points[facets[:, 0]] - anchors[shell], normals)
    enclosed = np.bincount(shell, heights * boundary.areas)  # negative for the wall of a hole

    piece = np.zeros(len(first), int)
    islands = np.flatnonzero(enclosed > 0)
    holes = np.flatnonzero(enclosed <= 0)
    # Largest first, so that an island ends up in the smallest hole around it.
    for number, hole in enumerate(holes[np.argsort(enclosed[holes])], start=1):
        wall = shell == hole
        inside = winding_numbers(points, facets[wall], normals[wall], anchors[islands]) < -0.5
        piece[hole] = piece[islands[inside]] = number
    return piece[shell]
