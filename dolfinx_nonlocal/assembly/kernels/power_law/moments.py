"""The product rule for a power of r: distances, powers and sums in one loop, in single precision.

The *moments* of two simplices are ∬ λ_k·λ_m·K, for any two different basis functions of either.
The matrix takes its diagonal from them in double precision, so it is symmetric and vanishes on
constants however they were rounded.

A *row* pairs one point of the first simplex, in each lane, with all points of the second.
"""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.records import evaluate_batch
from dolfinx_nonlocal.assembly.rules.table import MOST_POINTS
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, on_stack
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, Singles, add_to, item, load, store
from dolfinx_nonlocal.support.simd.singles import narrow, power

# The blocks of moments: lower triangles within each simplex, and those between them.
FIRST, SECOND, BETWEEN = range(3)
WEIGHT = 3  # the column of `corners` after x, y and z: an affine factor on the first's weights
MOMENTS = layout(blocks=(np.float32, (3, 4, 4, LANES)))
_SUMS = layout(
    rows=(np.float32, (MOST_POINTS, 4, LANES)),  # each one's sums, by the second's basis functions
    columns=(np.float32, (MOST_POINTS, LANES)),  # the sums over all rows
)

type Four = tuple[Singles, Singles, Singles, Singles]


@inlined
def kernel_at(r2: Lanes, is_facet: bool, shared: int, batch: Record, settings: Record) -> Lanes:
    """The operator's own kernel. Moments are for some unit of length, and scale with it there."""
    store(batch.r2, 0, r2)
    evaluate_batch(settings, batch, LANES, is_facet, shared, 0.0)
    return load(batch.stiffness, 0)


@inlined
def shapes_at(points: np.ndarray, i: int) -> Four:
    """The basis functions at the barycentric point i, in all lanes."""
    return item(points, (0, i)), item(points, (1, i)), item(points, (2, i)), item(points, (3, i))


@inlined
def shapes_from(points: np.ndarray, i: int) -> Four:
    """The basis functions at the barycentric points from i on, one in each lane."""
    return load(points, (0, i)), load(points, (1, i)), load(points, (2, i)), load(points, (3, i))


@inlined
def interpolate(shapes: Four, corners: np.ndarray, column: int) -> Singles:
    """A column of the corners, at the points where the basis functions have these values."""
    value = shapes[0] * item(corners, (0, column))
    for k in range(1, 4):
        value += shapes[k] * item(corners, (k, column))
    return value


@inlined
def points_at(shapes: Four, corners: np.ndarray) -> tuple[Singles, Singles, Singles]:
    """Their x, y and z."""
    x, y = interpolate(shapes, corners, 0), interpolate(shapes, corners, 1)
    return x, y, interpolate(shapes, corners, 2)


@inlined
def _shapes_of_row(rule: Record, row: int, step: int) -> Four:
    points = rule.single_points
    return shapes_at(points, row) if step == 1 else shapes_from(points, row)


@inlined
def sum_moments(
    moments: Record, rule: Record, step: int, corners: np.ndarray, other_rule: Record,
    other_points: np.ndarray, kernel: Record,
) -> None:  # fmt: skip
    """Set the moments. All r² must be below 2.

    A row takes `step` points of `rule`: 1 if each lane has its own pair of simplices, and LANES if
    all work on one pair.
    """
    sums, tests = on_stack(_SUMS), other_rule.single_tests
    for j in range(other_rule.count):
        store(sums.columns, j, narrow(0.0))
    for i in range(0, rule.count, step):
        shapes = _shapes_of_row(rule, i, step)
        x, y, z = points_at(shapes, corners)
        weight = item(rule.single_weights, i) if step == 1 else load(rule.single_weights, i)
        weight *= interpolate(shapes, corners, WEIGHT)
        zero = one = two = three = narrow(0.0)  # in registers, unlike an array
        for j in range(other_rule.count):
            dx, dy = x - item(other_points, (0, j)), y - item(other_points, (1, j))
            dz = z - item(other_points, (2, j))
            value = power(dx * dx + dy * dy + dz * dz, kernel)
            zero, one = zero + value * item(tests, (0, j)), one + value * item(tests, (1, j))
            two, three = two + value * item(tests, (2, j)), three + value * item(tests, (3, j))
            add_to(sums.columns, j, weight * value)
        tested = zero, one, two, three
        for m in range(4):
            store(sums.rows, (i, m), weight * tested[m])
    _test_sums(moments, sums, rule, step, other_rule)


@inlined
def _test_sums(moments: Record, sums: Record, rule: Record, step: int, other_rule: Record) -> None:
    """In loops of their own, since all moments and the power would not fit into the registers."""
    for k in range(4):
        for m in range(4):
            store(moments.blocks, (BETWEEN, k, m), narrow(0.0))
        for m in range(k):
            store(moments.blocks, (FIRST, k, m), narrow(0.0))
            store(moments.blocks, (SECOND, k, m), narrow(0.0))
    for i in range(0, rule.count, step):
        shapes, row = _shapes_of_row(rule, i, step), sums.rows[i]
        whole = (load(row, 0) + load(row, 1)) + (load(row, 2) + load(row, 3))
        for k in range(4):
            for m in range(4):
                add_to(moments.blocks, (BETWEEN, k, m), shapes[k] * load(row, m))
            for m in range(k):
                add_to(moments.blocks, (FIRST, k, m), whole * shapes[k] * shapes[m])
    for j in range(other_rule.count):
        shapes = shapes_at(other_rule.single_points, j)
        for k in range(1, 4):
            tested = load(sums.columns, j) * item(other_rule.single_tests, (k, j))
            for m in range(k):
                add_to(moments.blocks, (SECOND, k, m), tested * shapes[m])
