"""Choose the two degrees at which a leaf meets an element, as in `near/meetings.py`."""

import math

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.meetings import wanted_lanes
from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE
from dolfinx_nonlocal.support.calibration.loops import POWER_PAIR_COST
from dolfinx_nonlocal.support.simd.compiler import Record, inlined
from dolfinx_nonlocal.support.simd.lanes import (
    Lanes,
    Mask,
    bits,
    count_lanes,
    load,
    spread,
    sqrt,
    where,
    without,
)
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE


@inlined
def _gap(leaf: Record, other: Record, distance: Lanes, law: Record) -> Lanes:
    """How far the cells are from the element, in effect; at most 0 for those that touch it."""
    nearest2 = slab = spread(math.inf)  # between two vertices, and along the line of the centres
    for k in range(4):
        for m in range(other.size):
            length2 = along = spread(0.0)
            for axis in range(3):
                step = other.corners[m, axis] - leaf.origin[axis] - load(leaf.corners, (k, axis))
                length2 += step * step
                along += step * (other.centre[axis] - load(leaf.centre, axis))
            nearest2, slab = min(nearest2, length2), min(slab, along)
    return min(law.vertex_gap * sqrt(nearest2), law.slab_gap * slab / distance)


@inlined
def _rule_for(
    distance: Lanes, radius: Lanes, active: Mask, size: int, rules: np.ndarray, law: Record
) -> tuple[int, Mask]:
    """The cheapest degree, and the active lanes that it serves. The others go one by one."""
    best, served, least_cost = LOWEST_DEGREE, active, math.inf
    for degree in range(LOWEST_DEGREE, HIGHEST_DEGREE[4] + 1):
        unserved = active & (distance < radius * law.clearances[size, degree])
        cost = rules[size, degree].count ** 2 + count_lanes(unserved) * POWER_PAIR_COST
        if cost < least_cost:
            best, served, least_cost = degree, without(active, unserved), cost
        if not bits(unserved):
            break
    return best, served


@inlined
def sort_lanes(
    meeting: Record, leaf: Record, other: Record, distance: Lanes, rules: np.ndarray, law: Record
) -> None:
    """Fill in a meeting, given the distances between the centres."""
    wanted = wanted_lanes(meeting, leaf)
    radius, other_radius = load(leaf.radius, 0), spread(other.radius)
    # Most of a simplex lies within half its radius, so clearances are measured to there.
    to_other, to_own, active = distance - 0.5 * other_radius, distance - 0.5 * radius, wanted
    may_touch = distance < 1.001 * (radius + other_radius)
    if bits(may_touch):
        gap = _gap(leaf, other, distance, law)
        to_other = where(may_touch, radius + gap, to_other)
        to_own = where(may_touch, other_radius + gap, to_own)
        active = without(wanted, without(may_touch, gap > 0.01 * radius))
    meeting.degree, active = _rule_for(to_other, radius, active, 4, rules, law)
    meeting.other_degree, active = _rule_for(to_own, other_radius, active, other.size, rules, law)
    points = rules[4, meeting.degree].count * rules[other.size, meeting.other_degree].count
    meeting.apart_lanes = bits(active) if points < count_lanes(active) * POWER_PAIR_COST else 0
    meeting.close_lanes = bits(wanted) - meeting.apart_lanes
