"""Two faces that lie apart: the degree of a product rule, in the plane and on the graph."""

import math

from dolfinx_nonlocal.assembly.rules.faces import measure_face, separation
from dolfinx_nonlocal.assembly.rules.table import degree_for
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, routine


@inlined
def _planar_clearance(face: Record, gap: float, smooth_length: float) -> float:
    distance = max(face.distance, math.sqrt(face.radius**2 + gap**2))
    return min(distance, face.radius + smooth_length) / face.radius if face.size > 1 else 1e100


@inlined
def _lifted_clearance(face: Record, other: Record, gap: float, kinked: bool) -> float:
    """The clearance between the points (x, u(x)); for a kink, between the heights alone."""
    half = (face.high - face.low) / 2
    middle = face.low + half
    above = max(middle - other.high, other.low - middle, 0.0)
    if kinked:
        return above / half
    # On the graph a steep face is nearly a vertical segment. A Gauss rule on a segment converges
    # by the largest ellipse that has the segment's ends for foci and avoids the singularity.
    to_ends = math.sqrt(gap**2 + (above - half) ** 2) + math.sqrt(gap**2 + (above + half) ** 2)
    radius2 = face.radius**2 + half**2
    return math.sqrt(max(face.distance**2 + above**2, radius2 + gap**2, to_ends**2 / 4) / radius2)


@inlined
def _degree(face: Record, clearance: float, digits: float, settings: Record) -> int:
    """The bonus fades where the other face nearly touches this one."""
    bonus = min(settings.clearance_bonus[face.size] * clearance, 3 * (clearance - 1))
    return degree_for(clearance + bonus, digits)


@routine
def choose_degrees(a: Record, b: Record, digits: float, settings: Record) -> float:
    """Set both faces' degrees for an error of exp(−digits), and return the gap between them."""
    measure_face(a)
    measure_face(b)
    gap, a.distance, b.distance = separation(a, b)
    smooth_length = settings.smooth_length if gap < settings.horizon else math.inf
    for face, other in ((a, b), (b, a)):
        face.degree = _degree(face, _planar_clearance(face, gap, smooth_length), digits, settings)
        face.lifted_degree = 0
        if face.high > face.low:
            clearance = _lifted_clearance(face, other, gap, settings.kinked)
            face.lifted_degree = _degree(face, clearance, digits, settings)
    return gap
