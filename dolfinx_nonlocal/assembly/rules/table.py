"""Positive rules on simplices, and the degree that a distance from the singularity calls for.

Distance is measured as *clearance*: from a simplex's centre to the singularity, over its radius.
A rule of degree n then errs like exp(−(n + 1)·arcosh(clearance)).
"""

import functools
import math

import numpy as np
from scipy.special import roots_sh_jacobi

from dolfinx_nonlocal.support.simd.compiler import inlined, layout, new_record
from dolfinx_nonlocal.support.simd.lanes import LANES
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE, simplex_rule

MOST_POINTS = 5 * LANES
# Indexed by the number of vertices.
HIGHEST_DEGREE = (0, 31, 31, 20, 10)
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
def rule_table() -> np.ndarray:
    """table[size, n]: the cheapest rule of degree n or more, or else the highest one."""
    table = new_record(layout(rules=(RULE, (5, max(HIGHEST_DEGREE) + 1))))["rules"]
    for size in range(1, 5):
        best = HIGHEST_DEGREE[size]
        for degree in reversed(range(table.shape[1])):
            if 0 < degree < best and (size, degree) not in _NO_GAIN:
                best = min(best, degree, key=lambda n: len(simplex_rule(size, n)[1]))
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
