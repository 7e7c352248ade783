"""The jump of a function at ∂Ω."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.space.space import Space


class Jump(NamedTuple):
    """The jump at each vertex of ∂Ω, in the lexicographic order of their coordinates.

    Attributes:
        points: The vertices, shape (n, dim).
        values: The value outside Ω minus the value inside; NaN where there is none inside.
        depths: How far from the vertex the value inside was read; 0 where u may jump.
    """

    points: np.ndarray
    values: np.ndarray
    depths: np.ndarray


def jump_at_rim(space: Space, values: np.ndarray) -> Jump:
    """From values at the nodes of a space that has jumps."""
    geometry = space.domain.geometry
    points = geometry.points[geometry.rim, : space.dim]
    return Jump(points, space.jump_of(values), np.zeros(len(points)))
