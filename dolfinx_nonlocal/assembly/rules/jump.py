"""Rules in σ and t for two elements that touch where u jumps. `touching.py` names the two.

The distance is then t·|p − p′|, and the rise is (1 − t)·J(σ) + t·(u(p) − u(p′)) with the jump J. So
the slope grows like J/t as t → 0, and the integral over t has a kink where J = 0.
"""

import math

import numpy as np

from dolfinx_nonlocal.assembly.rules.faces import (
    BARYCENTRIC,
    FACE,
    HEIGHT,
    measure_face,
    split_at_middle_height,
    squared_distance,
)
from dolfinx_nonlocal.assembly.rules.sections import SECTION, section_density, set_section
from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE, degree_for
from dolfinx_nonlocal.support.calibration.loops import JUMP_PANEL
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine

_MOST_FEET = 2 * 2 * 16 * 12  # parts of a triangle, signs of J, and points across and along
_MOST_SCALES = 4096
_LEAST_CLEARANCE = 1.3  # of a panel from a ridge
_UNSURE_JUMP = 2e-3  # over the pair's diameter: a lower planned jump may have become 0 since

JUMP_RULE = layout(
    # The points σ, by their barycentric coordinates in the first element.
    feet=(float, (_MOST_FEET, 4)),
    foot_weights=(float, _MOST_FEET),
    foot_count=np.int64,
    # The values of t for one σ, and the accuracy that the integral over p and p′ needs at each.
    scales=(float, _MOST_SCALES),
    scale_weights=(float, _MOST_SCALES),
    scale_digits=(float, _MOST_SCALES),
    scale_count=np.int64,
    face=FACE,  # the shared face, with the planned jump for its height
    rest=FACE,
    section=SECTION,
)


@inlined
def _corner_distance(pair: Record, i: int, j: int) -> float:
    return math.sqrt(squared_distance(pair.corners[i], pair.corners[j]))


@routine
def _lifted_diameter(pair: Record, jump: float) -> float:
    """The largest distance on the graph between corners of the two elements, less this jump."""
    largest = 0.0
    for i in range(pair.first_size):
        for j in range(pair.first_size, pair.size):
            rise = pair.planned[i] - pair.planned[j] - jump
            largest = max(largest, math.hypot(_corner_distance(pair, i, j), rise))
    return largest


@inlined
def _decay(pair: Record, settings: Record) -> float:
    """The scales below t hold a part of the integral that is about t to this power."""
    return settings.jump_exponent + pair.first_size - 1 - pair.shared


@routine
def _add_graded_feet(rule: Record, face: Record, rules: np.ndarray, degree: int) -> None:
    """Sweep a face on each side of J = 0, with Gauss points in the cube root of |J|."""
    section, gauss, span = rule.section, rules[2, degree], face.high - face.low
    set_section(section, face, rules, degree // 2)
    for sign in (-1.0, 1.0):
        ends = sign * face.low, sign * face.high
        near, far = max(min(ends), 0.0) ** (1 / 3), max(max(ends), 0.0) ** (1 / 3)
        if far <= near:
            continue
        for g in range(gauss.count):
            root = near + (far - near) * gauss.points[1, g]
            t = (sign * root**3 - face.low) / span
            weight = gauss.weights[g] * (far - near) * 3 * root**2 / span
            for i in range(section.count):
                for k in range(4):
                    foot = (1 - t) * section.bottom[i, k] + t * section.top[i, k]
                    rule.feet[rule.foot_count, k] = foot
                on_section = section.weights[i] * section_density(section, t)
                rule.foot_weights[rule.foot_count] = weight * on_section
                rule.foot_count += 1


@routine
def set_feet(rule: Record, pair: Record, rules: np.ndarray, settings: Record) -> None:
    """The rule in σ, whose weights add up to 1."""
    face = rule.face
    face.size, face.weight, rule.foot_count = pair.shared, 1.0, 0
    for j in range(pair.shared):
        face.vertices[j, HEIGHT] = 0.0
    for k in range(pair.size):
        j = pair.shared_as[k]
        if j >= 0:
            face.vertices[j, HEIGHT] += pair.planned[k] * (1 if k < pair.first_size else -1)
            if k < pair.first_size:
                for m in range(4):
                    face.vertices[j, BARYCENTRIC + m] = m == k
    measure_face(face)

    degree, middle = settings.least_foot_degree, (face.low + face.high) / 2
    height = min(max(-face.low, face.high) / _lifted_diameter(pair, middle), 1.0)
    if face.high - face.low > 1e-12 * abs(middle) and height > 0.1 * settings.least_scale:
        # The kink is in the wall's part of the flux, which is small for a low wall.
        digits = settings.jump_digits + _decay(pair, settings) * math.log(height)
        graded = min(max(int(digits) + 2, 5), 31)
        plain = degree_for(2 * abs(middle) / (face.high - face.low), digits)
        if plain > min(graded, HIGHEST_DEGREE[face.size]):
            if split_at_middle_height(face, rule.rest):
                measure_face(face)
                measure_face(rule.rest)
                _add_graded_feet(rule, rule.rest, rules, graded)
            _add_graded_feet(rule, face, rules, graded)
            return
        degree = max(degree, plain)
    plain_rule = rules[face.size, degree]
    rule.foot_count = plain_rule.count
    for i in range(plain_rule.count):
        rule.foot_weights[i] = plain_rule.weights[i]
        for k in range(4):
            rule.feet[i, k] = 0.0
            for j in range(face.size):
                rule.feet[i, k] += plain_rule.points[j, i] * face.vertices[j, BARYCENTRIC + k]


@routine
def _panel_clearance(pair: Record, jump: float, low: float, high: float, kinked: bool) -> float:
    """Of the panel [low, high] from t = 0, and from the complex t at which two corners meet.

    They meet on the graph where rise = ±i·distance. A kink needs only rise = 0.
    """
    to_ends = low + high
    if not jump:
        return to_ends / (high - low)
    # Between faces, the integral over p and p′ spreads a ridge out.
    least_angle = 1e-6 if pair.first_size == 2 else 0.1
    for i in range(pair.first_size):
        for j in range(pair.first_size, pair.size):
            fall = jump - (pair.planned[i] - pair.planned[j])
            distance = _corner_distance(pair, i, j)
            if fall * jump > 0 and distance > 0:
                t = jump / complex(fall, max(0.0 if kinked else distance, least_angle * abs(fall)))
                to_ends = min(to_ends, abs(t - low) + abs(t - high))
    return to_ends / (high - low)


@inlined
def _add_scale(rule: Record, t: float, weight: float, digits: float) -> None:
    n = rule.scale_count
    rule.scales[n], rule.scale_weights[n], rule.scale_digits[n] = t, weight, digits
    rule.scale_count += 1


@routine
def set_scales(
    rule: Record, pair: Record, jump: float, rules: np.ndarray, settings: Record
) -> None:
    """The rule in t for this planned jump: panels that shrink toward 0, and one point below them.

    Once t is far below J over the diameter, the integrand is a power of t, for which that point is
    exact. For a jump near 0 the panels end at `least_scale`. A still lower jump is thereby spread
    over a thin layer, which keeps the Jacobian finite at J = 0.
    """
    decay, digits = _decay(pair, settings), settings.jump_digits
    pair_digits = settings.pair_digits[pair.shared] + settings.wall_digits
    diameter = _lifted_diameter(pair, jump)
    reach = min(settings.horizon / diameter, 1.0)  # larger scales hold next to nothing
    bend = min(abs(jump) / diameter, reach) if abs(jump) > _UNSURE_JUMP * diameter else 0.0
    last = max(bend * math.exp(-digits / (1 + decay)), reach * math.exp(-digits / decay))
    least = settings.least_scale if bend == 0 else 0.0
    last = max(last, least)
    rule.scale_count, high = 0, 1.0
    while high > last and rule.scale_count < _MOST_SCALES - 17:
        low = max(high / JUMP_PANEL, least)
        if settings.horizon < math.inf:  # a kink, where two corners come in reach
            for i in range(pair.first_size):
                for j in range(pair.first_size, pair.size):
                    distance = _corner_distance(pair, i, j)
                    if low * distance < settings.horizon < high * distance * (1 - 1e-9):
                        low = settings.horizon / distance
        clearance = _panel_clearance(pair, jump, low, high, settings.kinked)
        while clearance < _LEAST_CLEARANCE:
            low = (low + high) / 2
            clearance = _panel_clearance(pair, jump, low, high, settings.kinked)
        lost = decay * min(math.log(high / reach), 0.0)
        gauss = rules[2, min(degree_for(clearance, digits + lost), 31)]
        for g in range(gauss.count):
            t = low + (high - low) * gauss.points[1, g]
            _add_scale(rule, t, (high - low) * gauss.weights[g], pair_digits + lost)
        high = low
    # A facet's profile has a second power, whose exponent is larger by this. The point suits both.
    gap = max(1 - settings.jump_exponent, 1e-3)
    t = high * (decay / (decay + gap)) ** (1 / gap)
    weight = high / decay * (t / high) ** (1 - decay)
    _add_scale(rule, t, weight, pair_digits + decay * math.log(high))
