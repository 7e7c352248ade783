"""Sort all pairs of clusters into far pairs, which compress, and pairs of leaves."""

import math

import numpy as np

from dolfinx_nonlocal.assembly.kernels.tree import (
    box_gap,
    centre_distance,
    lifted_radius2,
    middle_of,
)
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, kernel, layout

CRITERIA = layout(
    horizon=float,
    cluster_clearance=float,  # at which a skeleton stands for its cluster
    largest_cluster=float,  # the radius beyond which none does
    element_clearance=float,  # at which the skeleton's rule integrates one element
)


@inlined
def _beyond_middle(a: Record, b: Record, column: int) -> float:
    middle = middle_of(a, column)
    return max(middle - b.upper[column], b.lower[column] - middle, 0.0)


@inlined
def _compresses(a: Record, b: Record, between_centres: float, criteria: Record) -> bool:
    """Whether b is far from a, both in the plane and on the graph."""
    to_box = math.sqrt(
        _beyond_middle(a, b, 0) ** 2 + _beyond_middle(a, b, 1) ** 2 + _beyond_middle(a, b, 2) ** 2
    )
    distance, clearance = max(to_box, between_centres - b.radius), criteria.cluster_clearance
    lifted2 = distance**2 + _beyond_middle(a, b, 3) ** 2
    is_clear = distance >= clearance * a.radius and lifted2 >= clearance**2 * lifted_radius2(a)
    return is_clear and a.radius <= criteria.largest_cluster


@inlined
def _is_far(a: Record, b: Record, b_is_exact: bool, gap: float, criteria: Record) -> bool:
    between = centre_distance(a, b)
    gap = max(gap, between - a.radius - b.radius)
    needed = (criteria.element_clearance - 1) * max(a.element_radius, b.element_radius)
    return (
        gap >= needed
        and _compresses(a, b, between, criteria)
        and (b_is_exact or _compresses(b, a, between, criteria))
    )


@kernel
def find_interactions(
    clusters: np.ndarray, is_exact: np.ndarray, is_wanted: np.ndarray, roots: int, criteria: Record,
    stack: np.ndarray, near: np.ndarray, far: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """List the unordered pairs between the tree of Ω, at root 0, and the trees at all roots.

    A cluster that `is_exact` acts through its own points, so its size does not matter. A pair is
    left out unless one of its clusters `is_wanted`, which must then hold for its ancestors too.
    Returns the numbers of near and far pairs, of which only those that fit are written.
    """
    near_count = far_count = 0
    for root in range(roots):
        stack[root, 0], stack[root, 1] = 0, root
    top = roots
    while top:
        top -= 1
        i, j = stack[top, 0], stack[top, 1]
        a, b = clusters[i], clusters[j]
        gap = box_gap(a, b)
        if gap >= criteria.horizon or b.start == b.stop or not (is_wanted[i] or is_wanted[j]):
            continue
        if i != j and a.tier >= 0 and b.tier >= 0 and _is_far(a, b, is_exact[j], gap, criteria):
            if far_count < len(far):
                far[far_count, 0], far[far_count, 1] = i, j
            far_count += 1
        elif a.left < 0 and b.left < 0:
            if near_count < len(near):
                near[near_count, 0], near[near_count, 1] = i, j
            near_count += 1
        elif i == j:
            for k in range(3):
                stack[top + k, 0], stack[top + k, 1] = a.left + k // 2, a.left + (k + 1) // 2
            top += 3
        else:
            if a.left < 0 or b.left < 0:
                split_a = b.left < 0
            elif is_exact[j] or (a.tier > 0) != (b.tier > 0):  # stay at or above tier 0
                split_a = a.tier > 0 and not is_exact[j]
            else:
                split_a = lifted_radius2(a) >= lifted_radius2(b)
            for k in range(2):
                stack[top + k, 0] = a.left + k if split_a else i
                stack[top + k, 1] = j if split_a else b.left + k
            top += 2
    return near_count, far_count
