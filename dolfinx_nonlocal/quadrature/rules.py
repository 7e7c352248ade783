"""Positive rules on simplices, and the degree that a distance from the singularity calls for.

Distance is measured as *clearance*: from a simplex's centre to the singularity, over its radius.
A rule of degree n then errs like exp(−(n + 1)·arcosh(clearance)).
"""

import functools
import math

import basix
import numpy as np
from scipy.special import roots_sh_jacobi

from dolfinx_nonlocal.simd.compiler import inlined, layout, new_record
from dolfinx_nonlocal.simd.lanes import LANES

MOST_POINTS = 5 * LANES
# Indexed by the number of vertices.
HIGHEST_DEGREE = (0, 31, 31, 20, 10)
LOWEST_DEGREE = 2  # products of two basis functions
_NO_GAIN = {(3, 5), (4, 3)}  # (vertices, degree): measured to be no better than the rule below
KINK = 0  # the table's row for integrands like t^e·polynomial(t) on [0, 1]

RULE = layout(
    count=np.int64,
    degree=np.int64,
    weights=(float, MOST_POINTS),
    points=(float, (4, MOST_POINTS)),
    # The same in single precision, and their product.
    single_weights=(np.float32, MOST_POINTS),
    single_points=(np.float32, (4, MOST_POINTS)),
    single_tests=(np.float32, (4, MOST_POINTS)),
)


@functools.cache
def simplex_rule(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points, shape (size, n), and weights that add up to 1."""
    if size == 1:
        return np.ones((1, 1)), np.ones(1)
    if degree == LOWEST_DEGREE or (size, degree) == (2, 3):  # point k lies toward vertex k
        extra = (size + 1) ** -0.5
        return (1 - extra) / size + extra * np.eye(size), np.full(size, 1 / size)
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[size - 2]
    kind = basix.QuadratureType.default if size == 2 else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(cell, degree, kind)
    points, weights = np.asarray(points), np.asarray(weights)
    return np.vstack([1 - points.sum(axis=1), points.T]), weights / weights.sum()


@functools.cache
def rule_table() -> np.ndarray:
    """table[size, n]: the cheapest rule of degree n or more, or else the highest one."""
    table = new_record(layout(rules=(RULE, (5, max(HIGHEST_DEGREE) + 1))))["rules"]
    for size in range(1, 5):
        best = HIGHEST_DEGREE[size]
        for degree in reversed(range(table.shape[1])):
            count = len(simplex_rule(size, best)[1])
            if (
                (size, degree) not in _NO_GAIN
                and 0 < degree < best
                and len(simplex_rule(size, degree)[1]) < count
            ):
                best = degree
            points, weights = simplex_rule(size, best)
            rule = table[size, degree]
            rule["count"], rule["degree"] = len(weights), best
            rule["weights"][: len(weights)] = weights
            rule["points"][:size] = points[:, :1]  # spare lanes need a valid point
            rule["points"][:size, : len(weights)] = points
    table["single_weights"], table["single_points"] = table["weights"], table["points"]
    table["single_tests"] = table["weights"][:, :, None] * table["points"]
    return table


@functools.lru_cache(16)
def rules_for_power(p: float) -> np.ndarray:
    """The table, with Gauss–Jacobi rules in row KINK that suit t^p and its two derivatives."""
    table, exponent = rule_table().copy(), p - 2 if 1 < p < 2 else p % 1
    for degree, rule in enumerate(table[KINK]):
        count = degree // 2 + 1
        points, weights = roots_sh_jacobi(count, exponent + 1, exponent + 1)
        rule["count"], rule["degree"] = count, degree
        rule["points"][1, :count], rule["weights"][:count] = points, weights / points**exponent
    return table


def clearances(digits: float, lost: float = 0) -> np.ndarray:
    """For each degree, the clearance at which its error is exp(−digits), if it loses `lost`."""
    degrees = np.maximum(np.arange(max(HIGHEST_DEGREE) + 1), LOWEST_DEGREE)
    return np.cosh(max(digits, 0) / (degrees + 1 - lost))


@inlined
def degree_for(clearance: float, digits: float) -> int:
    """The inverse of `clearances`; large if the singularity is not clear of the simplex."""
    clearance = max(clearance, 1.0001)
    rate = math.log(clearance + math.sqrt(clearance * clearance - 1))  # faster than `acosh`
    return max(LOWEST_DEGREE, math.ceil(digits / rate) - 1)
