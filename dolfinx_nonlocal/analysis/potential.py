"""The mean of |Y|^(−m) over flat d-simplices in d + 1 dimensions, for m < d.

A simplex near the origin is a signed sum of cones over its facets, with their tip at the origin's
foot point. The cost of that does not grow with the steepness of a cell.
"""

import numpy as np
from scipy.special import hyp2f1

from dolfinx_nonlocal.support.simplex import simplex_rule

# Plain rules that err by about 1e-8: the least distance over a simplex's radius, and the degree.
_PLAIN_RULES = ((20, 4), (3, 10))
_NODES = (0, 32, 14)  # along each ray in a facet, by the dimension of the simplex


def mean_powers(corners: np.ndarray, m: float) -> np.ndarray:
    """For simplices of shape (n, d + 1, d + 1) that do not hold the origin."""
    size = corners.shape[1]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    clearances = np.linalg.norm(centres, axis=1) / radii
    means, near = np.empty(len(corners)), np.ones(len(corners), bool)
    for least, degree in _PLAIN_RULES:
        clear = near & (clearances > least)
        points, weights = simplex_rule(size, degree)
        means[clear] = ((points.T @ corners[clear]) ** 2).sum(axis=2) ** (-m / 2) @ weights
        near &= ~clear

    dim = size - 1
    heights, shares, facets = _cones(corners[near])
    heights = np.maximum(heights, 1e-20 * radii[near])[:, None, None]
    squares, weights = _facet_rules(facets, _NODES[dim - 1])
    along_rays = heights**-m * hyp2f1(m / 2, dim / 2, dim / 2 + 1, -squares / heights**2)
    means[near] = (shares[:, :, None] * weights * along_rays).sum(axis=(1, 2))
    return means


def mean_powers_around(corners: np.ndarray, shares: np.ndarray, m: float) -> np.ndarray:
    """For simplices that hold the origin, at the barycentric coordinates `shares`.

    Exact zeros matter here: as m → d, most of the integral lies within rounding of the origin.
    """
    dim = corners.shape[1] - 1
    squares, weights = _facet_rules(_cones(corners)[2], _NODES[dim - 1])
    along_rays = np.where(shares[:, :, None] > 0, squares, 1) ** (-m / 2) * dim / (dim - m)
    return (shares[:, :, None] * weights * along_rays).sum(axis=(1, 2))


def _cones(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each plane's distance, its foot's barycentric coordinates, and the facets from there."""
    size = corners.shape[1]
    edges = corners[:, 1:] - corners[:, :1]
    turned = corners @ np.linalg.qr(edges.transpose(0, 2, 1), mode="complete")[0]
    facets = np.stack([np.delete(turned[:, :, :-1], k, axis=1) for k in range(size)], axis=1)
    volumes = np.linalg.det(facets) * (-1.0) ** np.arange(size)
    heights = np.abs(turned[:, :, -1].mean(axis=1))
    return heights, volumes / volumes.sum(axis=1, keepdims=True), facets


def _facet_rules(facets: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Squared distances and weights that give the mean of a radial function over each facet."""
    *leading, size, _ = facets.shape
    if size == 1:
        return facets[..., 0] ** 2, np.ones((*leading, 1))
    heights, shares, borders = _cones(facets.reshape(-1, size, size))
    squares, weights = (part[..., None] for part in _facet_rules(borders, nodes))
    heights, shares = heights[:, None, None, None], shares[:, :, None, None]
    # The substitution distance = height·sinh τ resolves the peak at the foot point.
    span = np.arcsinh(np.clip(np.sqrt(squares) / np.maximum(heights, 1e-150), 1e-8, 1e12))
    gauss_points, gauss_weights = simplex_rule(2, 2 * nodes - 1)
    tau = span * gauss_points[1]
    t, dt = np.sinh(tau) / np.sinh(span), gauss_weights * span * np.cosh(tau) / np.sinh(span)
    weights = shares * weights * (size - 1) * t ** (size - 2) * dt
    shape = (*leading, np.prod(weights.shape[1:]))
    return (heights**2 + t**2 * squares).reshape(shape), weights.reshape(shape)
