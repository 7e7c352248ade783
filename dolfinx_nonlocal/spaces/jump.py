"""The jump of a function at ∂Ω."""

import warnings
import weakref
from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_nonlocal.spaces.space import Space

# A Function holds only the inner side of a wall, and cannot tell that there is one. These were last
# solved for with boundary="jump", by their id.
_JUMPING: weakref.WeakValueDictionary[int, dolfinx.fem.Function] = weakref.WeakValueDictionary()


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


def note_solution(u: dolfinx.fem.Function, space: Space) -> None:
    """Remember whether the function that a solver is about to fill may jump."""
    if space.jumps:
        _JUMPING[id(u)] = u
    else:
        _JUMPING.pop(id(u), None)


def warn_if_it_jumps(u: dolfinx.fem.Function, remedy: str) -> None:
    """For a caller that takes `u` to be continuous."""
    if id(u) in _JUMPING:
        message = 'This function was solved for with boundary="jump", but is read as continuous.'
        warnings.warn(f"{message} {remedy}", stacklevel=3)
