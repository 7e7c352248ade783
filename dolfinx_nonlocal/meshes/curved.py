"""Where an edge is split if it stands for an arc of one of `Domain.curves`."""

from itertools import combinations

import numpy as np

from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry

_ON_CURVE = 1e-7  # of the radius


def edge_numbers(geometry: Geometry, simplices: np.ndarray) -> np.ndarray:
    """For each of these cells or facets, where its edges stand in `geometry.edges`."""
    pairs = np.array(list(combinations(range(simplices.shape[1]), 2)), int).reshape(-1, 2)
    key = np.array([len(geometry.points), 1], np.int64)
    return np.searchsorted(geometry.edges @ key, simplices[:, pairs] @ key)


def curved_midpoints(domain: Domain, geometry: Geometry) -> np.ndarray:
    """The middle of each edge, or of the arc that it stands for; shape (edges, dim).

    The geometry is that of the domain, or of a refinement.
    """
    points = geometry.points[:, : domain.dim]
    middles = points[geometry.edges].mean(axis=1)
    for centre, radius in domain.curves[::-1]:  # the first curve has the last word
        offsets = points - centre
        slack = _ON_CURVE * radius + 8 * np.spacing(np.abs(points).max())
        is_on = np.abs(np.linalg.norm(offsets, axis=1) - radius) <= slack
        arcs = _arcs(geometry, is_on, offsets) if domain.dim == 2 else _on_sphere(geometry, is_on)
        rays = offsets[geometry.edges[arcs]].sum(axis=1)
        middles[arcs] = centre + radius * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    return middles


def _on_sphere(geometry: Geometry, is_on: np.ndarray) -> np.ndarray:
    facets = geometry.omega_boundary.facets
    return np.unique(edge_numbers(geometry, facets[is_on[facets].all(axis=1)]))


def _arcs(geometry: Geometry, is_on: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The edges between vertices that follow one another on a circle, a quarter turn at most."""
    around = np.flatnonzero(is_on)
    angles = np.arctan2(offsets[around, 1], offsets[around, 0])
    following = np.full(len(is_on), -1)
    following[around[np.argsort(angles)]] = np.roll(around[np.argsort(angles)], -1)
    first, second = geometry.edges.T
    is_arc = (following[first] == second) | (following[second] == first)
    squares = (offsets[first] ** 2).sum(axis=1)
    is_arc &= (offsets[first] * offsets[second]).sum(axis=1) >= -_ON_CURVE * squares
    # A circle that crosses a straight side has two points on it. Three in a row make an arc.
    for boundary in (geometry.boundary, geometry.omega_boundary):
        sides = edge_numbers(geometry, boundary.facets).ravel()
        sides = sides[is_arc[sides]]
        meeting = np.bincount(geometry.edges[sides].ravel(), minlength=len(is_on))
        is_arc[sides] = meeting[geometry.edges[sides]].max(axis=1) > 1
    return np.flatnonzero(is_arc)
