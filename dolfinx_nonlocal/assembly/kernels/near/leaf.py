"""A leaf: up to LANES cells of Ω, one in each lane."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.output import Output
from dolfinx_nonlocal.assembly.kernels.records import FLUX, STIFFNESS, U
from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE
from dolfinx_nonlocal.operators.integrand import BATCH
from dolfinx_nonlocal.support.simd.compiler import Record, layout, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, load, spread, store, total

_RULE_POINTS = 48  # of the largest rule that a leaf uses
_DEGREES = max(HIGHEST_DEGREE) + 1

LEAF = layout(
    batch=BATCH,
    corners=(float, (4, 4, LANES)),  # by corner: x, y, z and u, relative to `origin`
    measure=(float, LANES),
    centre=(float, (3, LANES)),
    radius=(float, LANES),
    low=(float, LANES),
    high=(float, LANES),
    # For each degree in use: the rule's points, and the sums of FLUX and STIFFNESS at them.
    points=(float, (_DEGREES, _RULE_POINTS, 4, LANES)),
    at_points=(float, (_DEGREES, _RULE_POINTS, 2, LANES)),
    in_use=(np.int8, _DEGREES),
    energy=(float, LANES),
    # Scratch space:
    weights=(float, (_RULE_POINTS, LANES)),
    moments=(float, (4, _RULE_POINTS, LANES)),
    other_points=(float, (4, _RULE_POINTS)),  # on the element that the leaf meets
    other_stiffness=(float, _RULE_POINTS),
    row_starts=(np.int64, (4, LANES)),
    origin=(float, 4),
    start=np.int64,  # the element in lane 0
    count=np.int64,  # of cells
    size=np.int64,  # corners of each
    slots=np.int64,  # in use in `Output.couplings`
    secant_share=float,  # the largest of its cells'
)


class NearPairs(NamedTuple):
    """What all threads read.

    Attributes:
        elements, states: ELEMENT and STATE records, in the order of the trees.
        clusters: CLUSTER records.
        partner_starts, partners: For each cluster, in CSR form, the clusters that it meets.
        rules: `rule_table`.
    """

    elements: np.ndarray
    states: np.ndarray
    clusters: np.ndarray
    partner_starts: np.ndarray
    partners: np.ndarray
    rules: np.ndarray


@routine
def begin_leaf(
    leaf: Record, cluster: Record, elements: np.ndarray, states: np.ndarray, settings: Record
) -> None:
    """Put the cells into the lanes. Spare lanes repeat the last cell, with no measure."""
    start = leaf.start = cluster.start
    leaf.size, leaf.count = elements[start].size, cluster.stop - start
    leaf.slots, leaf.secant_share, leaf.origin[U] = 0, 0.0, states[start].u[0]
    for axis in range(3):
        leaf.origin[axis] = elements[start].corners[0, axis]
    least_rise, most_rise = np.inf, 0.0
    for lane in range(LANES):
        index = start + min(lane, leaf.count - 1)
        cell, state = elements[index], states[index]
        for k in range(cell.size):
            leaf.corners[k, U, lane] = state.u[k] - leaf.origin[U]
            for axis in range(3):
                leaf.corners[k, axis, lane] = cell.corners[k, axis] - leaf.origin[axis]
        for axis in range(3):
            leaf.centre[axis, lane] = cell.centre[axis]
        leaf.measure[lane], leaf.radius[lane] = cell.measure * (lane < leaf.count), cell.radius
        leaf.low[lane], leaf.high[lane], leaf.energy[lane] = cell.low, cell.high, 0.0
        leaf.secant_share = max(leaf.secant_share, state.secant_share)
        least_rise = min(least_rise, cell.high - cell.low)
        most_rise = max(most_rise, cell.high - cell.low)
    # On a symmetric mesh the points of product rules meet the kink, where Φ″ may be infinite.
    leaf.batch.rounding2 = (settings.kink_rounding * max(least_rise, most_rise / 10)) ** 2
    for degree in range(_DEGREES):
        leaf.in_use[degree] = False


@routine
def use_rule(leaf: Record, rule: Record) -> None:
    """Place the rule's points in the leaf's cells, unless they are there."""
    if leaf.in_use[rule.degree]:
        return
    leaf.in_use[rule.degree] = True
    for i in range(rule.count):
        store(leaf.at_points, (rule.degree, i, FLUX), spread(0.0))
        store(leaf.at_points, (rule.degree, i, STIFFNESS), spread(0.0))
        for column in range(4):
            value = spread(0.0)
            for k in range(leaf.size):
                value += rule.points[k, i] * load(leaf.corners, (k, column))
            store(leaf.points, (rule.degree, i, column), value)


@routine
def end_leaf(
    leaf: Record, elements: np.ndarray, rules: np.ndarray, output: Output, wants_matrix: bool
) -> float:
    """Test the sums at the leaf's points with its basis functions, and return its energy."""
    for degree in range(_DEGREES):
        if not leaf.in_use[degree]:
            continue
        rule = rules[leaf.size, degree]
        for m in range(leaf.size):
            flux = spread(0.0)
            for i in range(rule.count):
                flux += rule.points[m, i] * load(leaf.at_points, (degree, i, FLUX))
            store(leaf.weights, 0, flux)
            for lane in range(leaf.count):
                row = elements[leaf.start + lane].rows[m]
                if row >= 0:
                    output.residual[row] += leaf.weights[0, lane]
            if not wants_matrix:
                continue
            for k in range(m + 1):
                stiffness = spread(0.0)
                for i in range(rule.count):
                    shapes = rule.points[m, i] * rule.points[k, i]
                    stiffness += shapes * load(leaf.at_points, (degree, i, STIFFNESS))
                store(leaf.weights, 0, stiffness)
                for lane in range(leaf.count):
                    output.within_cells[leaf.start + lane, m, k] += leaf.weights[0, lane]
    return total(load(leaf.energy, 0))
