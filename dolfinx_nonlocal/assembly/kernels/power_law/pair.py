"""One pair on its own, as in `pairs/deals.py`, for a power of r."""

import math

import numpy as np

from dolfinx_nonlocal.assembly.kernels.pairs.work import apply_matrix
from dolfinx_nonlocal.assembly.kernels.power_law.moments import (
    BETWEEN,
    FIRST,
    MOMENTS,
    SECOND,
    WEIGHT,
    interpolate,
    kernel_at,
    points_at,
    shapes_at,
    shapes_from,
    sum_moments,
)
from dolfinx_nonlocal.assembly.rules.detour import STOPS, convergence_rate
from dolfinx_nonlocal.assembly.rules.faces import bisect, measure_face
from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE, MOST_POINTS
from dolfinx_nonlocal.assembly.rules.touching import deal_count, deal_faces
from dolfinx_nonlocal.support.simd.blocks import (
    column_maxima,
    first_row,
    left_half,
    product,
    right_half,
    row_sums,
    transposed,
    with_diagonal,
)
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, on_stack
from dolfinx_nonlocal.support.simd.lanes import (
    LANES,
    Lanes,
    add_to,
    lane_numbers,
    load,
    spread,
    sqrt,
    store,
    where,
)
from dolfinx_nonlocal.support.simd.singles import narrow, totals, widen
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE

_XYZ = np.tile([1.0, 1, 1, 0], 4)
_PLACES = layout(
    corners=(np.float32, (2, 4, 4)),  # of both faces
    other_points=(np.float32, (3, MOST_POINTS)),
)
_MATRIX = layout(blocks=(float, (3, 4, 4)))  # FIRST, SECOND and BETWEEN, for the two elements


@inlined
def _positions(face: Record) -> Lanes:
    """One row for each vertex. Spare rows repeat the first."""
    rows = left_half(load(face.vertices, 0), load(face.vertices, 2)) * load(_XYZ, 0)
    return where(lane_numbers() < 4 * face.size, rows, first_row(rows))


@inlined
def _place_corners(places: Record, a: Record, b: Record) -> Lanes:
    """Measure from a vertex of the faces, in a unit in which r² < 2. Returns that unit."""
    origin = first_row(_positions(a))
    first, second = _positions(a) - origin, _positions(b) - origin
    farthest2 = column_maxima(max(row_sums(first * first), row_sums(second * second)))
    unit = sqrt(2.01 * farthest2)
    store(places.corners, 0, narrow(first / unit))
    store(places.corners, 1, narrow(second / unit))
    return unit


@inlined
def _degree(
    size: int, corners: np.ndarray, other_size: int, other_corners: np.ndarray, digits: float,
    law: Record,
) -> int:  # fmt: skip
    centre = points_at(shapes_at(STOPS[size - 1], (1 << size) - 2), corners)
    stops = points_at(shapes_from(STOPS[other_size - 1], 0), other_corners)
    rate = convergence_rate(corners, centre, stops)
    # Of the degree + 1 powers that a rule gains, the basis functions take two.
    degree = math.ceil((digits - law.spare_digits[size]) / rate) + 1
    return max(degree, LOWEST_DEGREE) if size > 1 else LOWEST_DEGREE


@inlined
def _integrate(
    moments: Record, places: Record, side: int, rule: Record, other_rule: Record, kernel: Record
) -> None:
    """The points of the face on this side fill the lanes, and the other's take turns."""
    corners, other_corners = places.corners[side], places.corners[1 - side]
    for j in range(0, other_rule.count, LANES):
        for axis in range(3):
            points = interpolate(shapes_from(other_rule.single_points, j), other_corners, axis)
            store(places.other_points, (axis, j), points)
    sum_moments(moments, rule, LANES, corners, other_rule, places.other_points, kernel)


@inlined
def _within(lower: Lanes, between: Lanes, shapes: Lanes) -> Lanes:
    """The block of one element, from its face's moments. Each row of the matrix adds up to 0."""
    moments = lower + transposed(lower)
    block = with_diagonal(moments, row_sums(between - moments))
    return product(transposed(shapes), product(block, shapes))


@inlined
def _add_moments(
    moments: Record, factor: Lanes, side: int, face: Record, other: Record, matrix: Record
) -> None:
    """Pass from the basis functions of the faces to those of their elements."""
    first, second = widen(totals(moments.blocks, FIRST)), widen(totals(moments.blocks, SECOND))
    between = widen(totals(moments.blocks, BETWEEN))
    shapes = right_half(load(face.vertices, 0), load(face.vertices, 2))
    other_shapes = right_half(load(other.vertices, 0), load(other.vertices, 2))
    add_to(matrix.blocks, side, factor * _within(first, between, shapes))
    add_to(matrix.blocks, 1 - side, factor * _within(second, transposed(between), other_shapes))
    couplings = product(transposed(shapes), product(between, other_shapes))
    add_to(matrix.blocks, BETWEEN, 0.0 - factor * (transposed(couplings) if side else couplings))


@inlined
def _rounds(in_lanes: Record, in_turn: Record) -> int:
    return (in_lanes.count + LANES - 1) // LANES * in_turn.count


@inlined
def _add_faces(
    faces: np.ndarray, unit: Lanes, places: Record, moments: Record, matrix: Record, work: Record,
    rules: np.ndarray, settings: Record,
) -> None:  # fmt: skip
    """Integrate two faces whose corners have been placed, and whose degrees are set."""
    pair, a, b, corners = work.pair, faces[0], faces[1], places.corners
    factor = kernel_at(unit * unit, pair.is_facet, work.integrated_shared, work.batch, settings)
    factor *= (unit if pair.is_facet else spread(1.0)) * (a.weight * b.weight)
    for k in range(4):
        depth = 0.0 if pair.is_facet else 1.0  # (y − x)·n, the same for every y on a facet
        if pair.is_facet:
            for axis in range(3):
                depth += (corners[1, 0, axis] - corners[0, k, axis]) * pair.normal[axis]
        corners[0, k, WEIGHT] = corners[1, k, WEIGHT] = depth
    rule_a, rule_b = rules[a.size, a.degree], rules[b.size, b.degree]
    side = int(not pair.is_facet and _rounds(rule_b, rule_a) < _rounds(rule_a, rule_b))
    face, other = faces[side], faces[1 - side]
    rule, other_rule = rules[face.size, face.degree], rules[other.size, other.degree]
    _integrate(moments, places, side, rule, other_rule, settings.power_law.kernel)
    _add_moments(moments, factor, side, face, other, matrix)


@inlined
def _integrate_faces(
    moments: Record, matrix: Record, work: Record, stack: np.ndarray, rules: np.ndarray,
    settings: Record,
) -> None:  # fmt: skip
    """Add the integral over the two faces at the bottom of the stack, halving what is too large."""
    places, top, bisections = on_stack(_PLACES), 0, 0
    corners, law = places.corners, settings.power_law
    while top >= 0:
        a, b = stack[top, 0], stack[top, 1]
        unit = _place_corners(places, a, b)
        a.degree = _degree(a.size, corners[0], b.size, corners[1], work.digits, law)
        b.degree = _degree(b.size, corners[1], a.size, corners[0], work.digits, law)
        too_large = a.degree > HIGHEST_DEGREE[a.size], b.degree > HIGHEST_DEGREE[b.size]
        if too_large[0] or too_large[1]:
            if top + 2 < len(stack) and bisections < settings.most_bisections:
                side = int(too_large[1])
                if too_large[0] and too_large[1]:
                    measure_face(a)
                    measure_face(b)
                    side = int(b.radius > a.radius)
                bisect(stack, top, side, False)
                top, bisections = top + 1, bisections + 1
                continue
            work.unresolved += 1
            a.degree, b.degree = min(a.degree, HIGHEST_DEGREE[2]), min(b.degree, HIGHEST_DEGREE[2])
        _add_faces(stack[top], unit, places, moments, matrix, work, rules, settings)
        top -= 1


def integrate_pair(work: Record, stack: np.ndarray, rules: np.ndarray, settings: Record) -> None:
    """Set `work.terms` to the integrals over `work.pair`, whose first element is a tetrahedron."""
    pair, terms, moments, matrix = work.pair, work.terms, on_stack(MOMENTS), on_stack(_MATRIX)
    for block in range(3):
        store(matrix.blocks, block, spread(0.0))
    for k in range(4):  # `totals` reads whole blocks
        for m in range(k, 4):
            store(moments.blocks, (FIRST, k, m), narrow(0.0))
            store(moments.blocks, (SECOND, k, m), narrow(0.0))
    for deal in range(deal_count(pair)):
        if deal_faces(pair, deal, stack[0, 0], stack[0, 1]):
            _integrate_faces(moments, matrix, work, stack, rules, settings)

    for k in range(4):
        for m in range(4):
            terms.matrix[k, m] = matrix.blocks[FIRST, k, m]
            terms.matrix[4 + k, 4 + m] = matrix.blocks[SECOND, k, m]
            terms.matrix[k, 4 + m] = terms.matrix[4 + m, k] = matrix.blocks[BETWEEN, k, m]
    apply_matrix(terms, pair, work.wants_residual)
