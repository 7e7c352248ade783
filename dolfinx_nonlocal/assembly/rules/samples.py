"""A growing list of weighted point pairs in two elements, for rules that are no product."""

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout

# One call that adds samples adds fewer than this, less the few that wait from earlier calls.
CAPACITY = 2**17 + 8
SAMPLES = layout(
    # For a P1 function v, v(x) − v(y) is the sum of these times its values at both elements'
    # vertices: the barycentric coordinates of x, then minus those of y.
    coefficients=(float, (8, CAPACITY)),
    weights=(float, CAPACITY),
    count=np.int64,
    first_size=np.int64,
    second_size=np.int64,
)


@inlined
def at_point(face: Record, rule: Record, i: int, column: int) -> float:
    """One of the face's vertex columns at point i of a rule."""
    value = 0.0
    for k in range(face.size):
        value += rule.points[k, i] * face.vertices[k, column]
    return value


@inlined
def rows_of(samples: Record, is_first: bool) -> tuple[int, int, float]:
    """The first row, the number of rows and the sign of one element's coefficients."""
    if is_first:
        return 0, samples.first_size, 1.0
    return samples.first_size, samples.second_size, -1.0
