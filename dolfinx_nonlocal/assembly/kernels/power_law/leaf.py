"""A whole leaf against one element at a time, as in `near/apart.py`, for a power of r."""

import numba
import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.leaf import LEAF
from dolfinx_nonlocal.assembly.kernels.near.meetings import MEETING, centre_distances
from dolfinx_nonlocal.assembly.kernels.near.output import Output, slot_for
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
from dolfinx_nonlocal.assembly.kernels.power_law.sorting import sort_lanes
from dolfinx_nonlocal.assembly.kernels.records import ELEMENT, FACET, SETTINGS, STATE, U
from dolfinx_nonlocal.assembly.rules.table import MOST_POINTS, RULE
from dolfinx_nonlocal.operators.integrand import BATCH
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout
from dolfinx_nonlocal.support.simd.lanes import (
    LANES,
    Lanes,
    add_to,
    from_bits,
    load,
    spread,
    store,
    total,
    where,
)
from dolfinx_nonlocal.support.simd.singles import narrow, widen
from dolfinx_nonlocal.support.simd.stack import on_stack

# Each lane has its own origin and unit of length.
_PLACES = layout(
    corners=(np.float32, (4, 4, LANES)),
    other_corners=(np.float32, (4, 3, LANES)),
    other_points=(np.float32, (3, MOST_POINTS, LANES)),
)
# The terms of the leaf's cells so far. The matrix is a lower triangle.
_OWN_TERMS = layout(residual=(float, (4, LANES)), matrix=(float, (4, 4, LANES)))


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
    moments: Record, factor: Lanes, own: Record, leaf: Record, other: Record, state: Record,
    index: int, output: Output, settings: Record,
) -> None:  # fmt: skip
    """The moment of a corner on each side holds an energy of moment·rise²/2."""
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
    own: Record, leaf: Record, elements: np.ndarray, states: np.ndarray, output: Output,
    settings: Record,
) -> None:  # fmt: skip
    for lane in range(leaf.count):
        index = leaf.start + lane
        cell, state = elements[index], states[index]
        for k in range(4):
            if cell.rows[k] >= 0:
                output.residual[cell.rows[k]] += own.residual[k, lane]
            if settings.wants_matrix:
                output.within_cells[index, k, k] += own.matrix[k, k, lane]
            for m in range(k):
                moment = own.matrix[k, m, lane]
                leaf.energy[lane] += _add_within(moment, k, m, index, cell, state, output, settings)


def integrate_leaf(
    leaf: Record, meetings: np.ndarray, elements: np.ndarray, states: np.ndarray,
    rules: np.ndarray, batch: Record, output: Output, settings: Record,
) -> None:  # fmt: skip
    """Sort the lanes of these meetings, and integrate those that are apart. For tetrahedra."""
    moments, places, own = on_stack(MOMENTS), on_stack(_PLACES), on_stack(_OWN_TERMS)
    for k in range(4):
        store(own.residual, k, spread(0.0))
        for m in range(k + 1):
            store(own.matrix, (k, m), spread(0.0))
    for meeting in meetings:
        index = meeting.element
        other, state = elements[index], states[index]
        distance = centre_distances(leaf, other)
        sort_lanes(meeting, leaf, other, distance, rules, settings.power_law)
        if not meeting.apart_lanes:
            continue
        unit = distance + load(leaf.radius, 0) + other.radius  # no r is larger
        _place_corners(places, leaf, other, 1.0 / unit)
        factor = kernel_at(unit * unit, other.role == FACET, 0, batch, settings)
        factor *= load(leaf.measure, 0) * (2 * other.measure)
        factor = factor * unit if other.role == FACET else factor
        factor = where(from_bits(meeting.apart_lanes), factor, 0.0)
        rule, other_rule = rules[4, meeting.degree], rules[other.size, meeting.other_degree]
        _integrate(moments, places, rule, other_rule, settings.power_law.kernel)

        _add_between(moments, factor, own, leaf, other, state, index, output, settings)
        for k in range(4):
            for m in range(k):
                add_to(own.matrix, (k, m), _moment(moments, FIRST, k, m, factor))
        for k in range(other.size):
            for m in range(k):
                moment = total(_moment(moments, SECOND, k, m, factor))
                leaf.energy[0] += _add_within(moment, k, m, index, other, state, output, settings)
    _add_own_terms(own, leaf, elements, states, output, settings)


_DOUBLES, _ROWS = numba.float64, numba.int32[::1]
SIGNATURE = numba.void(
    numba.from_dtype(LEAF),
    *(numba.from_dtype(dtype)[::1] for dtype in (MEETING, ELEMENT, STATE)),
    numba.from_dtype(RULE)[:, ::1],
    numba.from_dtype(BATCH),
    numba.types.NamedTuple([_DOUBLES[::1], *[_DOUBLES[:, :, ::1]] * 3, _ROWS, _ROWS], Output),
    numba.from_dtype(SETTINGS),
)
