"""A whole leaf against one element at a time, for a power of r.

The lanes are sorted as in `near/meetings.py`, and integrated as in `near/apart.py`.
"""

import math

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs
from dolfinx_nonlocal.assembly.kernels.near.meetings import centre_distances, wanted_lanes
from dolfinx_nonlocal.assembly.kernels.near.output import Output, slot_for
from dolfinx_nonlocal.assembly.kernels.near.signature import LEAF_RULE
from dolfinx_nonlocal.assembly.kernels.power_law.moments import (
    BETWEEN,
    FIRST,
    MOMENTS,
    SECOND,
    WEIGHT,
    interpolate,
    kernel_at,
    shapes_at,
    sum_moments,
)
from dolfinx_nonlocal.assembly.kernels.records import FACET, U
from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE, MOST_POINTS
from dolfinx_nonlocal.support.calibration.loops import POWER_PAIR_COST
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, on_stack
from dolfinx_nonlocal.support.simd.lanes import (
    LANES,
    Lanes,
    Mask,
    add_to,
    bits,
    count_lanes,
    from_bits,
    load,
    spread,
    sqrt,
    store,
    total,
    where,
    without,
)
from dolfinx_nonlocal.support.simd.singles import narrow, widen
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE

SIGNATURE = LEAF_RULE  # of `integrate_leaf`
# Each lane has its own origin and unit of length.
_PLACES = layout(
    corners=(np.float32, (4, 4, LANES)),
    other_corners=(np.float32, (4, 3, LANES)),
    other_points=(np.float32, (3, MOST_POINTS, LANES)),
)
# The terms of the leaf's cells so far. The matrix is a lower triangle.
_OWN_TERMS = layout(residual=(float, (4, LANES)), matrix=(float, (4, 4, LANES)))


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
def _sort_lanes(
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


@inlined
def _place_corners(places: Record, leaf: Record, other: Record, scale: Lanes) -> None:
    for k in range(4):
        depth = spread(0.0)  # (y − x)·n, which is the same for every y on a facet
        for axis in range(3):
            centre = load(leaf.centre, axis) - leaf.origin[axis]
            own = load(leaf.corners, (k, axis)) - centre
            others = other.corners[min(k, other.size - 1), axis] - load(leaf.centre, axis)
            store(places.corners, (k, axis), narrow(scale * own))
            store(places.other_corners, (k, axis), narrow(scale * others))
            depth += (others - own) * other.normal[axis]
        depth = scale * depth if other.role == FACET else spread(1.0)
        store(places.corners, (k, WEIGHT), narrow(depth))


@inlined
def _integrate(
    moments: Record, places: Record, rule: Record, other_rule: Record, kernel: Record
) -> None:
    for j in range(other_rule.count):
        for axis in range(3):
            point = interpolate(shapes_at(other_rule.single_points, j), places.other_corners, axis)
            store(places.other_points, (axis, j), point)
    sum_moments(moments, rule, 1, places.corners, other_rule, places.other_points, kernel)


@inlined
def _moment(moments: Record, block: int, k: int, m: int, factor: Lanes) -> Lanes:
    return factor * widen(load(moments.blocks, (block, k, m)))


@inlined
def _add_between(
    moments: Record, factor: Lanes, own: Record, leaf: Record, near: NearPairs, index: int,
    output: Output, settings: Record,
) -> None:  # fmt: skip
    """The moment of a corner on each side holds an energy of moment·rise²/2."""
    other, state = near.elements[index], near.states[index]
    for m in range(other.size):
        row, height = other.rows[m], state.u[m] - leaf.origin[U]
        slot = slot_for(row, leaf, output) if settings.wants_matrix else -1
        diagonal = fluxes = spread(0.0)
        for k in range(4):
            moment = _moment(moments, BETWEEN, k, m, factor)
            diagonal += moment
            add_to(own.matrix, (k, k), moment)
            if slot >= 0:
                add_to(output.couplings, (slot, k), 0.0 - moment)
            if settings.wants_residual:
                rise = load(leaf.corners, (k, U)) - height
                fluxes += moment * rise
                add_to(own.residual, k, moment * rise)
                add_to(leaf.energy, 0, 0.5 * moment * rise * rise)
        if slot >= 0:
            output.within_cells[index, m, m] += total(diagonal)
        if row >= 0 and settings.wants_residual:
            output.residual[row] -= total(fluxes)


@inlined
def _add_within(
    moment: float, k: int, m: int, index: int, element: Record, state: Record, output: Output,
    settings: Record,
) -> float:  # fmt: skip
    """The moment of two corners of one element holds an energy, too: −moment·rise²/2."""
    rise = state.u[k] - state.u[m]
    if element.rows[k] >= 0:
        output.residual[element.rows[k]] -= moment * rise
    if element.rows[m] >= 0:
        output.residual[element.rows[m]] += moment * rise
    if element.tested and settings.wants_matrix:
        output.within_cells[index, k, m] += moment
        output.within_cells[index, k, k] -= moment
        output.within_cells[index, m, m] -= moment
    return -0.5 * moment * rise * rise


@inlined
def _add_own_terms(
    own: Record, leaf: Record, near: NearPairs, output: Output, settings: Record
) -> None:
    for lane in range(leaf.count):
        index = leaf.start + lane
        cell, state = near.elements[index], near.states[index]
        for k in range(4):
            if cell.rows[k] >= 0:
                output.residual[cell.rows[k]] += own.residual[k, lane]
            if settings.wants_matrix:
                output.within_cells[index, k, k] += own.matrix[k, k, lane]
            for m in range(k):
                moment = own.matrix[k, m, lane]
                leaf.energy[lane] += _add_within(moment, k, m, index, cell, state, output, settings)


def integrate_leaf(
    leaf: Record, meetings: np.ndarray, near: NearPairs, output: Output, settings: Record
) -> None:
    """Sort the lanes of these meetings, and integrate those that are apart. For tetrahedra."""
    moments, places, own = on_stack(MOMENTS), on_stack(_PLACES), on_stack(_OWN_TERMS)
    for k in range(4):
        store(own.residual, k, spread(0.0))
        for m in range(k + 1):
            store(own.matrix, (k, m), spread(0.0))
    for meeting in meetings:
        index = meeting.element
        other, state, rules = near.elements[index], near.states[index], near.rules
        distance = centre_distances(leaf, other)
        _sort_lanes(meeting, leaf, other, distance, rules, settings.power_law)
        if not meeting.apart_lanes:
            continue
        unit = distance + load(leaf.radius, 0) + other.radius  # no r is larger
        _place_corners(places, leaf, other, 1.0 / unit)
        factor = kernel_at(unit * unit, other.role == FACET, 0, leaf.batch, settings)
        factor *= load(leaf.measure, 0) * (2 * other.measure)
        factor = factor * unit if other.role == FACET else factor
        factor = where(from_bits(meeting.apart_lanes), factor, 0.0)
        rule, other_rule = rules[4, meeting.degree], rules[other.size, meeting.other_degree]
        _integrate(moments, places, rule, other_rule, settings.power_law.kernel)

        _add_between(moments, factor, own, leaf, near, index, output, settings)
        for k in range(4):
            for m in range(k):
                add_to(own.matrix, (k, m), _moment(moments, FIRST, k, m, factor))
        for k in range(other.size):
            for m in range(k):
                moment = total(_moment(moments, SECOND, k, m, factor))
                leaf.energy[0] += _add_within(moment, k, m, index, other, state, output, settings)
    _add_own_terms(own, leaf, near, output, settings)
