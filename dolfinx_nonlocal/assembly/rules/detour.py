"""The degree for a face, in a few vector instructions, if the kernel is a power of r.

A Gauss rule on an edge converges by the largest ellipse that has the edge's ends for foci and
avoids the singularity. That ellipse follows from the *detour*: how much longer the way from end to
end becomes if it leads over the other face.
"""

import math

import numpy as np

from dolfinx_nonlocal.assembly.rules.faces import squared_distance
from dolfinx_nonlocal.support.simd.compiler import inlined
from dolfinx_nonlocal.support.simd.lanes import LANES, Singles, item, sqrt
from dolfinx_nonlocal.support.simd.singles import least, narrow

type Points = tuple[Singles, Singles, Singles]


def _stops(size: int) -> np.ndarray:
    subsets = np.resize(np.arange(1, 2**size), LANES) >> np.arange(4)[:, None] & 1
    return subsets / subsets.sum(axis=0)


# The detours are tried at the centres of all faces of a simplex, from its vertices to itself.
# These are their barycentric coordinates, by the number of vertices less one, vertex and lane.
STOPS = np.array([_stops(size) for size in range(1, 5)], np.float32)


@inlined
def _distances(corners: np.ndarray, k: int, points: Points) -> Singles:
    corner = item(corners, (k, 0)), item(corners, (k, 1)), item(corners, (k, 2))
    return sqrt(squared_distance(corner, points))


@inlined
def convergence_rate(corners: np.ndarray, centre: Points, stops: Points) -> float:
    """The digits that each degree gains. A face with under four corners repeats its first."""
    ways = (
        _distances(corners, 0, stops), _distances(corners, 1, stops),
        _distances(corners, 2, stops), _distances(corners, 3, stops),
    )  # fmt: skip
    detours, longest = narrow(math.inf), np.float32(0)
    for k in range(4):
        for m in range(k):
            dx, dy = corners[k, 0] - corners[m, 0], corners[k, 1] - corners[m, 1]
            dz = corners[k, 2] - corners[m, 2]
            length = np.sqrt(dx * dx + dy * dy + dz * dz)
            detours = min(detours, ways[k] + ways[m] - narrow(length))
            longest = max(longest, length)
    # A stop above the middle of the face is far from all edges, so one more is imagined there.
    width = narrow(longest)
    across = sqrt(width * width + narrow(4.0) * squared_distance(centre, stops))
    detours = min(detours, across - width)
    # arcosh(1 + detour/longest) = 2·artanh(t), of which the first terms are enough.
    detour = max(least(detours), 1e-9)
    t2 = detour / (detour + 2 * longest)
    return math.sqrt(t2) * (2 + t2 * (2 / 3 + t2 * (2 / 5 + t2 * 2 / 7)))
