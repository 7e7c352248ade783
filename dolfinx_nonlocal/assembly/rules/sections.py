"""A face whose vertices lie at two heights, swept by its sections of constant height.

Each point of a rule on a section moves along a straight path, from the lower vertices at t = 0 to
the upper ones at t = 1.
"""

import numpy as np

from dolfinx_nonlocal.assembly.rules.faces import BARYCENTRIC, HEIGHT
from dolfinx_nonlocal.assembly.rules.table import MOST_POINTS
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine

_MOST_PATHS = 2 * MOST_POINTS
_HIGHEST_DEGREE = 23  # at which the product of two segments' rules still fits

SECTION = layout(
    # The ends of each path, in the element's barycentric coordinates.
    bottom=(float, (_MOST_PATHS, 4)),
    top=(float, (_MOST_PATHS, 4)),
    weights=(float, _MOST_PATHS),
    count=np.int64,
    members=(np.int64, (2, 4)),  # the lower vertices and the upper ones
    sizes=(np.int64, 2),  # how many those are
    low=float,
    high=float,
)


@inlined
def _end(section: Record, face: Record, side: int, rule: Record, i: int, k: int) -> float:
    """Barycentric coordinate k of point i of a rule on the lower or the upper vertices."""
    value = 0.0
    for m in range(section.sizes[side]):
        value += rule.points[m, i] * face.vertices[section.members[side, m], BARYCENTRIC + k]
    return value


@routine
def set_section(section: Record, face: Record, rules: np.ndarray, degree: int) -> None:
    """A flat face is a single section, whose paths stand still."""
    section.sizes[0] = section.sizes[1] = section.count = 0
    section.low, section.high = face.low, face.high
    for k in range(face.size):
        side = 1 if 2 * face.vertices[k, HEIGHT] > face.low + face.high else 0
        section.members[side, section.sizes[side]] = k
        section.sizes[side] += 1
    is_flat, degree = section.sizes[1] == 0, min(degree, _HIGHEST_DEGREE)
    lower, upper = rules[section.sizes[0], degree], rules[max(section.sizes[1], 1), degree]
    for i in range(lower.count):
        for j in range(upper.count):
            for k in range(4):
                bottom = _end(section, face, 0, lower, i, k)
                section.bottom[section.count, k] = bottom
                top = bottom if is_flat else _end(section, face, 1, upper, j, k)
                section.top[section.count, k] = top
            section.weights[section.count] = face.weight * lower.weights[i] * upper.weights[j]
            section.count += 1


@inlined
def section_density(section: Record, t: float) -> float:
    """The measure of the section at t, for a face of measure 1."""
    below, above = section.sizes[0] - 1, section.sizes[1] - 1
    if above < 0:
        return 1.0
    density = below + above + 1.0
    for _ in range(below):
        density *= 1 - t
    for k in range(above):
        density *= t * (below + k + 1) / (k + 1)
    return density
