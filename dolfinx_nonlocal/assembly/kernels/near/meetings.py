"""Sort the pairs between a leaf and each element that it meets: distant, apart, or close."""

import math

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs
from dolfinx_nonlocal.assembly.kernels.records import U
from dolfinx_nonlocal.assembly.kernels.tree import box_gap, centre_distance
from dolfinx_nonlocal.support.calibration.loops import CHEAP_RULE, LEAF_DEGREE, STRAGGLERS
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine
from dolfinx_nonlocal.support.simd.lanes import (
    Lanes,
    Mask,
    bits,
    count_lanes,
    lane_numbers,
    load,
    spread,
    sqrt,
    where,
    without,
)
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE

MEETING = layout(
    element=np.int32,
    is_distant=np.bool_,  # whether the lowest rule serves all lanes. If not, as binary digits:
    apart_lanes=np.uint16,  # the lanes that a product rule of the two degrees below serves,
    close_lanes=np.uint16,  # and those that are integrated one by one
    degree=np.int8,  # on the leaf's cells
    other_degree=np.int8,  # on the element
)


@inlined
def _squared_clearance(
    radius: Lanes, low: Lanes, high: Lanes, other_low: Lanes, other_high: Lanes, gap: Lanes,
    settings: Record,
) -> Lanes:  # fmt: skip
    """The lesser of the clearances in the plane and on the graph, given the spheres' gap."""
    distance = max(radius + min(gap, settings.smooth_length), 0.0)
    planar = distance * distance / (radius * radius)
    if settings.linear:
        return planar
    if settings.kinked:
        margin = 0.25 * (high - low + other_high - other_low)
        near_kink = (low - margin < other_high) & (other_low < high + margin)
        # Close pairs follow the kink. Out to its reach, others cross it with a rule of its degree.
        raised = min(planar, 1.001 * settings.clearances[settings.kink_degree] ** 2)
        crossing = where(planar < settings.kink_reach**2, raised, planar)
        crossing = where(planar < settings.kink_clearance**2, 0.0, crossing)
        return where(near_kink, crossing, planar)
    half = 0.5 * (high - low)
    above = max(max(low + half - other_high, other_low - low - half), 0.0)
    radius2, gap2 = radius * radius + half * half, max(gap, 0.0) * gap
    lifted = max(distance * distance + above * above, radius2 + gap2)
    if bits(half > radius):  # a steep cell, as in rules/apart.py
        below, beyond = above - half, above + half
        to_ends = sqrt(gap2 + below * below) + sqrt(gap2 + beyond * beyond)
        lifted = max(lifted, 0.25 * to_ends * to_ends)
    return min(planar, lifted / radius2)


@inlined
def _rule_for(
    clearance2: Lanes, active: Mask, size: int, rules: np.ndarray, settings: Record
) -> tuple[int, Mask]:
    """A degree, and those of the active lanes that it serves."""
    rule = rules[size, LOWEST_DEGREE]
    while True:
        unserved = active & (clearance2 < settings.clearances[rule.degree] ** 2)
        tolerated = STRAGGLERS if rule.count >= CHEAP_RULE else 0
        if rule.degree >= LEAF_DEGREE[size] or count_lanes(unserved) <= tolerated:
            return rule.degree, without(active, unserved)
        rule = rules[size, rule.degree + 1]


@inlined
def centre_distances(leaf: Record, other: Record) -> Lanes:
    """From each of the leaf's cells to an element."""
    distance2 = spread(0.0)
    for axis in range(3):
        difference = load(leaf.centre, axis) - other.centre[axis]
        distance2 += difference * difference
    return sqrt(distance2)


@inlined
def wanted_lanes(meeting: Record, leaf: Record) -> Mask:
    """All of the leaf's cells, except that within it each meets only itself and those before it."""
    place = meeting.element - leaf.start
    return lane_numbers() < (place + 1 if 0 <= place < leaf.count else leaf.count)


@inlined
def _sort_lanes(
    meeting: Record, leaf: Record, other: Record, rules: np.ndarray, settings: Record
) -> None:
    radius, low, high = load(leaf.radius, 0), load(leaf.low, 0), load(leaf.high, 0)
    gap = centre_distances(leaf, other) - radius - other.radius
    other_low, other_high = spread(other.low), spread(other.high)
    own = _squared_clearance(radius, low, high, other_low, other_high, gap, settings)
    others = spread(math.inf)
    if other.size > 1:
        other_radius = spread(other.radius)
        others = _squared_clearance(other_radius, other_low, other_high, low, high, gap, settings)

    wanted = wanted_lanes(meeting, leaf) & (gap < settings.horizon)
    active = wanted & (gap + 2.0 * (radius + other.radius) <= settings.horizon)
    active &= own >= settings.clearances[LEAF_DEGREE[leaf.size]] ** 2
    active &= others >= settings.clearances[LEAF_DEGREE[other.size]] ** 2
    degree, active = _rule_for(own, active, leaf.size, rules, settings)
    other_degree, active = _rule_for(others, active, other.size, rules, settings)
    if count_lanes(active) <= STRAGGLERS and rules[leaf.size, degree].count > CHEAP_RULE:
        active = without(active, active)
    is_lowest = max(degree, other_degree) == rules[leaf.size, LOWEST_DEGREE].degree
    meeting.is_distant = is_lowest and other.size == leaf.size and count_lanes(active) == leaf.count
    meeting.apart_lanes = 0 if meeting.is_distant else bits(active)
    meeting.close_lanes = bits(without(wanted, active))
    meeting.degree, meeting.other_degree = degree, other_degree


@inlined
def _all_distant(a: Record, b: Record, clearance: float, settings: Record) -> bool:
    """Whether the lowest rule serves all pairs of two clusters, which spares a choice for each."""
    gap = max(box_gap(a, b), centre_distance(a, b) - a.radius - b.radius)
    if settings.kinked and a.lower[U] < b.upper[U] and b.lower[U] < a.upper[U]:
        clearance = max(clearance, settings.kink_clearance, settings.kink_reach)
    radius = max(a.element_radius, b.element_radius)
    distance = min(gap, radius + settings.smooth_length)
    return settings.horizon == np.inf and distance >= clearance * radius


@routine
def list_meetings(
    leaf: Record, cluster: int, near: NearPairs, settings: Record, meetings: np.ndarray
) -> int:
    """Write one meeting for each element of the cluster's partners, and return their number."""
    elements, _, clusters, starts, partners, rules = near
    own, count = clusters[cluster], 0
    clearance = settings.clearances[rules[leaf.size, LOWEST_DEGREE].degree]
    for n in range(starts[cluster], starts[cluster + 1]):
        partner = clusters[partners[n]]
        are_cells = elements[partner.start].size == leaf.size
        all_distant = are_cells and _all_distant(own, partner, clearance, settings)
        for index in range(partner.start, partner.stop):
            meeting, count = meetings[count], count + 1
            meeting.element, meeting.is_distant = index, not settings.power_leaf_rule
            meeting.apart_lanes = meeting.close_lanes = 0
            if not (all_distant or settings.power_leaf_rule):  # which sorts the lanes itself
                _sort_lanes(meeting, leaf, elements[index], rules, settings)
    return count
