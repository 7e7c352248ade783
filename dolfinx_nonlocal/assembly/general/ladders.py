"""Sequences of ever better rules, from which a kernel's own values choose."""

import functools

import numpy as np
from scipy.special import roots_jacobi, roots_sh_jacobi, roots_sh_legendre

from dolfinx_nonlocal.support.calibration import integral as fitted
from dolfinx_nonlocal.support.simplex import simplex_rule

_INSET = 1e-8  # of the nodes at corners, since a kernel may jump from one cell to the next
Rule = tuple[np.ndarray, np.ndarray]


def allowance(tol: float, dim: int) -> float:
    """How much two rungs may differ, relative to the integral of the kernel's absolute value."""
    return max(tol * fitted.ALLOWANCE[dim - 1], fitted.LEAST_ALLOWANCE)


def face_rule(dim: int, size: int, rung: int) -> Rule:
    """As `simplex_rule`, on a face with `size` vertices in a mesh of this dimension."""
    return simplex_rule(size, fitted.DEGREES[dim - 1][rung])


@functools.cache
def cell_rule(dim: int, rung: int) -> Rule:
    """As `face_rule` on a cell, but with nodes at the corners on rung 0.

    They see a jump that only clips a corner, and a kernel that has decayed before the inner nodes.
    In 1D all pairs may be clipped alike, so every rung has them. Only the last one does without,
    since its value is kept even if the kernel is huge at a corner.
    """
    if dim == 1 and rung < len(fitted.DEGREES[0]) - 1:
        # Gauss–Lobatto, with the weights that its shifted nodes call for.
        count = (fitted.DEGREES[0][rung] + 3) // 2
        t = np.r_[-1, roots_jacobi(count - 2, 1, 1)[0], 1] * (1 - 2 * _INSET)
        legendre = np.polynomial.legendre.legvander(t, count - 1)
        return np.array([1 - t, 1 + t]) / 2, np.linalg.inv(legendre)[0]
    size = dim + 1
    if rung:
        return face_rule(dim, size, rung)
    corners = _INSET + (1 - size * _INSET) * np.eye(size)  # with the centre, a rule of degree 2
    return np.c_[corners, np.full(size, 1 / size)], np.r_[[1] * size, size**2] / (size + size**2)


@functools.lru_cache(256)
def radial_rule(power: float, end_power: int, rung: int) -> Rule:
    """Nodes and weights for ∫₀¹ t^power (1 − t)^end_power f(t) dt.

    High rungs have panels that shrink toward 0, for a logarithm or a narrow peak there.
    """
    panels, count = fitted.RADIAL_RULES[rung]
    if panels == 1:
        return roots_sh_jacobi(count, power + end_power + 1, power + 1)
    ends = fitted.PANEL_RATIO ** np.arange(panels)[::-1, None]
    first, first_weights = roots_sh_jacobi(count, power + 1, power + 1)
    nodes, weights = roots_sh_legendre(count)
    widths = np.diff(ends, axis=0)
    others = ends[:-1] + widths * nodes
    t = np.append(ends[0] * first, others)
    weights = np.append(ends[0] ** (power + 1) * first_weights, widths * weights * others**power)
    return t, weights * (1 - t) ** end_power
