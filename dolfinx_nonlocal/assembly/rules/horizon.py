"""A rule for a face that the sphere |x − y| = δ cuts.

The face is a cone over its last vertex, then over that cone, and so on, with the vertex nearest to
x as the final apex. Each ray of each cone is broken where it meets the sphere, so the integrand is
smooth on every piece.
"""

import math

import numpy as np

from dolfinx_nonlocal.assembly.rules.faces import (
    BARYCENTRIC,
    COLUMNS,
    FACE,
    Vector,
    copy_face,
    dot,
    minus,
    position,
    split_edge,
    squared_distance,
)
from dolfinx_nonlocal.assembly.rules.samples import at_point, rows_of
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine

_MOST_POINTS = (3 * 8) ** 3  # three pieces of eight points in each of three directions
CONES = layout(
    # What the caller sets:
    radius=float,  # of the sphere
    degree=np.int64,  # on the inner face
    inside_only=np.bool_,  # whether the integrand vanishes beyond the sphere
    outer_is_first=np.bool_,
    # Scratch space:
    points=(float, (2, _MOST_POINTS, COLUMNS)),  # the current cone and the one before
    weights=(float, (2, _MOST_POINTS)),
    order=(np.int64, 4),  # in which the face's vertices become apexes
    half=FACE,  # the two parts of a face that had to be split first
    rest=FACE,
)


@inlined
def _crossings(start: Vector, direction: Vector, radius: float) -> tuple[float, float]:
    """The part of [0, 1] where start + t·direction is inside the sphere around the origin."""
    a, b = dot(direction, direction), dot(start, direction)
    discriminant = b * b - a * (dot(start, start) - radius * radius)
    if discriminant <= 0:
        return 0.0, 0.0
    root = math.sqrt(discriminant)
    return min(max((-b - root) / a, 0.0), 1.0), min(max((root - b) / a, 0.0), 1.0)


@inlined
def _sort_farthest_first(cones: Record, face: Record, x: Vector) -> None:
    for k in range(face.size):
        place, distance = 0, squared_distance(position(face, k), x)
        for other in range(face.size):
            rival = squared_distance(position(face, other), x)
            place += rival > distance or (rival == distance and other < k)
        cones.order[place] = k


@inlined
def is_outer(a: Record, b: Record) -> bool:
    """Whether a should take a plain rule, with the centres of the spheres that cut b."""
    return a.size < b.size or (a.size == b.size and a.radius <= b.radius)


@routine
def changes_form(outer: Record, inner: Record, gap: float, radius: float) -> bool:
    """Whether, as x crosses the outer face, its sphere may pass a vertex or side of the inner."""
    reach = outer.radius if outer.size > 1 else -1.0
    for k in range(inner.size):
        if abs(math.sqrt(squared_distance(position(inner, k), outer.centre)) - radius) < reach:
            return True
    return inner.size > 1 and gap + 2 * reach > radius


@inlined
def _raise_cone(
    cones: Record, bases: int, step: int, face: Record, x: Vector, gauss: Record
) -> int:
    """Join the points of the last cone to the next apex, and return the new number of points."""
    old, new, apex, count = 1 - step % 2, step % 2, cones.order[step], 0
    start, inside_only = position(face, apex), cones.inside_only and step == face.size - 1
    for base in range(bases):
        end = cones.points[old, base, 0], cones.points[old, base, 1], cones.points[old, base, 2]
        enter, leave = _crossings(minus(start, x), minus(end, start), cones.radius)
        breaks = (0.0, enter, leave, 1.0)
        for piece in range(3):
            length = breaks[piece + 1] - breaks[piece]
            if length <= 0 or (inside_only and piece != 1):
                continue
            for g in range(gauss.count):
                t = breaks[piece] + length * gauss.points[1, g]
                for column in range(COLUMNS):
                    tip, foot = face.vertices[apex, column], cones.points[old, base, column]
                    cones.points[new, count, column] = tip + t * (foot - tip)
                jacobian = length * step * (1.0, t, t * t)[step - 1]
                cones.weights[new, count] = cones.weights[old, base] * gauss.weights[g] * jacobian
                count += 1
    return count


@routine
def _add_cones(
    samples: Record, cones: Record, outer: Record, outer_rule: Record, i: int, inner: Record,
    x: Vector, rules: np.ndarray,
) -> None:  # fmt: skip
    _sort_farthest_first(cones, inner, x)
    for column in range(COLUMNS):
        cones.points[0, 0, column] = inner.vertices[cones.order[0], column]
    cones.weights[0, 0], count = outer.weight * inner.weight * outer_rule.weights[i], 1
    for step in range(1, inner.size):
        gauss = rules[2, min(cones.degree + step - 1, 15)]
        count = _raise_cone(cones, count, step, inner, x, gauss)

    last = (inner.size - 1) % 2
    row, size, sign = rows_of(samples, cones.outer_is_first)
    for k in range(size):
        value = sign * at_point(outer, outer_rule, i, BARYCENTRIC + k)
        for n in range(count):
            samples.coefficients[row + k, samples.count + n] = value
    row, size, sign = rows_of(samples, not cones.outer_is_first)
    for n in range(count):
        samples.weights[samples.count + n] = cones.weights[last, n]
        for k in range(size):
            value = sign * cones.points[last, n, BARYCENTRIC + k]
            samples.coefficients[row + k, samples.count + n] = value
    samples.count += count


@inlined
def _deepest_edge_point(face: Record, x: Vector, radius: float) -> tuple[int, int, float]:
    """The point nearest to x on the edges, if it lies much deeper in the ball than any vertex."""
    if face.size <= 2:
        return 0, 0, 0.0
    nearest = math.inf
    for k in range(face.size):
        nearest = min(nearest, squared_distance(position(face, k), x))
    nearest, found = min(radius**2, 2 * nearest - radius**2), (0, 0, 0.0)
    for i in range(face.size):
        for j in range(i):
            edge, to_x = minus(position(face, j), position(face, i)), minus(x, position(face, i))
            t = dot(to_x, edge) / dot(edge, edge)
            distance2 = dot(to_x, to_x) - t * dot(to_x, edge)
            if 0 < t < 1 and distance2 < nearest:
                nearest, found = distance2, (i, j, t)
    return found


@routine
def add_cut(
    samples: Record, cones: Record, outer: Record, rule: Record, i: int, inner: Record,
    rules: np.ndarray,
) -> None:  # fmt: skip
    """Pair point i of the outer face with a rule on the inner face that respects its sphere."""
    x = at_point(outer, rule, i, 0), at_point(outer, rule, i, 1), at_point(outer, rule, i, 2)
    # Rays from an apex outside the ball would graze it, so the face is cut to get one inside.
    start, end, t = _deepest_edge_point(inner, x, cones.radius)
    copy_face(inner, cones.half)
    if t > 0:
        split_edge(cones.half, cones.rest, start, end, t)
    _add_cones(samples, cones, outer, rule, i, cones.half, x, rules)
    if t > 0:
        _add_cones(samples, cones, outer, rule, i, cones.rest, x, rules)
