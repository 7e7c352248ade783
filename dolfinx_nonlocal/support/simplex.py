"""Quadrature rules on a simplex, with positive weights."""

import functools

import basix
import numpy as np

LOWEST_DEGREE = 2  # products of two basis functions


@functools.cache
def simplex_rule(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points, shape (size, n), and weights that add up to 1."""
    if size == 1:
        return np.ones((1, 1)), np.ones(1)
    if degree == LOWEST_DEGREE or (size, degree) == (2, 3):  # point k lies toward vertex k
        extra = (size + 1) ** -0.5
        return (1 - extra) / size + extra * np.eye(size), np.full(size, 1 / size)
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[size - 2]
    kind = basix.QuadratureType.default if size == 2 else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(cell, degree, kind)
    points, weights = np.asarray(points), np.asarray(weights)
    return np.vstack([1 - points.sum(axis=1), points.T]), weights / weights.sum()
