"""Values at points and along segments."""

from typing import NamedTuple

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.evaluation import as_points, cross, locate
from dolfinx_nonlocal.support.parallel import raising_together

_SAME = 1e-13  # share of a segment below which two places on it are one


class Slice(NamedTuple):
    """A P1 function along a segment: linear between these places, in order.

    Attributes:
        distances: From the start of the segment.
        points: The coordinates, shape (n, dim).
        values: NaN at one place in each gap between two parts of the mesh.
    """

    distances: np.ndarray
    points: np.ndarray
    values: np.ndarray


def point_values(u: dolfinx.fem.Function, domain: Domain, points: npt.ArrayLike) -> np.ndarray:
    """The values of `u` at points, whichever ranks own them; NaN outside the mesh.

    Args:
        u: A P1 function.
        domain: Its domain.
        points: One point in each row; or one point; or, in one dimension, a list of numbers.
    """
    check_domain(domain)
    geometry, values = domain.geometry, domain.numbering.gather(u)
    with raising_together(domain.comm):
        x = as_points(points, domain.dim)
    cells, weights = locate(geometry, x)
    return np.where(cells >= 0, (weights * values[geometry.cells[cells]]).sum(axis=1), np.nan)


def slice_along(
    u: dolfinx.fem.Function, domain: Domain, start: npt.ArrayLike, end: npt.ArrayLike
) -> Slice:
    """`u` wherever the segment enters or leaves a cell, so that no layer is missed."""
    check_domain(domain)
    geometry, values = domain.geometry, domain.numbering.gather(u)
    with raising_together(domain.comm):
        ends, cells, spans, weights = cross(geometry, start, end)
    heights = np.einsum("pev,pv->pe", weights, values[geometry.cells[cells]])

    reached = np.maximum.accumulate(spans[:-1, 1])
    gaps = (reached + spans[1:, 0])[spans[1:, 0] - reached > 1e4 * _SAME] / 2
    places = np.r_[spans.ravel(), gaps]
    order = np.argsort(places, kind="stable")
    kept = order[np.diff(places[order], prepend=-1) > _SAME]
    return Slice(
        places[kept] * np.linalg.norm(ends[1] - ends[0]),
        ends[0] + places[kept, None] * (ends[1] - ends[0]),
        np.r_[heights.ravel(), np.full(len(gaps), np.nan)][kept],
    )
