"""Multiply a far field out into dense blocks, which is much cheaper than integrating them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.far_field.basis import Basis
from dolfinx_nonlocal.kernels.near.output import SparseRows
from dolfinx_nonlocal.kernels.records import U
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.simd.lanes import LANES
from dolfinx_nonlocal.tree.plan import Plan, ranges

_BLOCK_ENTRIES = 2**16


class _Moments(NamedTuple):
    """The charges that the basis functions of `rows` put on the points of a skeleton."""

    rows: np.ndarray
    charges: np.ndarray  # shape (points, rows)


def _merged(rows: np.ndarray, charges: np.ndarray) -> _Moments:
    """Add up the columns of each row, and drop those of no unknown."""
    order = np.argsort(rows, kind="stable")[np.count_nonzero(rows < 0) :]
    firsts = np.flatnonzero(np.diff(rows[order], prepend=-1))
    return _Moments(rows[order[firsts]], np.add.reduceat(charges[:, order], firsts, axis=1))


def _moments(plan: Plan, basis: Basis) -> dict[int, _Moments]:
    clusters, elements = plan.forest.clusters, plan.forest.elements
    starts, stops, lefts = (clusters[name].tolist() for name in ("start", "stop", "left"))
    rows, measures = elements["rows"][:, : plan.accuracy.dim + 1], elements["measure"]
    tested, blocks = (basis.shapes * basis.rule_weights).T, basis.skeletons.blocks
    is_tested, is_base = plan.forest.is_tested, clusters["tier"] == 0
    moments: dict[int, _Moments] = {}
    for index, matrix in basis.interpolations():
        if not is_tested[index]:
            continue
        if is_base[index]:
            cells = slice(starts[index], stops[index])
            on_cells = matrix[:, : len(rows[cells]) * len(tested)].reshape(-1, len(tested)) @ tested
            charges = on_cells.reshape(len(matrix), len(rows[cells]), -1) * measures[cells, None]
            moments[index] = _merged(rows[cells].ravel(), charges.reshape(len(matrix), -1))
        else:
            left, right = moments[lefts[index]], moments[lefts[index] + 1]
            of_left = matrix[:, : len(left.charges)]
            of_right = matrix[:, LANES * blocks[lefts[index]] :][:, : len(right.charges)]
            charges = np.c_[of_left @ left.charges, of_right @ right.charges]
            moments[index] = _merged(np.r_[left.rows, right.rows], charges)
    return moments


def far_rows(
    plan: Plan, basis: Basis, integrand: Integrand, secant_share: float, own: slice
) -> Iterator[SparseRows]:
    """The far couplings' terms of H, in the rows `own`. The basis must hold every cluster."""
    moments, skeletons = _moments(plan, basis), basis.skeletons
    points = skeletons.points.swapaxes(0, 1).reshape(4, -1)
    pairs = plan.far[plan.forest.is_tested[plan.far[:, 1]]]
    # Either side may take a pair's rows; alternating gives all rows a like share.
    pairs = np.where(pairs.sum(axis=1, keepdims=True) % 2, pairs, pairs[:, ::-1])
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    clusters, firsts = np.unique(pairs[:, 0], return_index=True)
    for cluster, partners in zip(clusters, np.split(pairs[:, 1], firsts[1:])):
        rows, charges = moments[cluster]
        first, last = np.searchsorted(rows, (own.start, own.stop))
        if first == last:
            continue
        here = points[:, LANES * skeletons.first[cluster] :][:, : len(charges), None]
        sizes = basis.sizes[partners]
        there = points[:, None, ranges(LANES * skeletons.first[partners], sizes)]
        kernel = -2 * integrand.stiffness(here[:U], there[:U], here[U] - there[U], secant_share)
        others = [moments[partner] for partner in partners]
        blocks = np.split(kernel, np.cumsum(sizes[:-1]), axis=1)
        potentials = np.hstack([block @ other.charges for block, other in zip(blocks, others)])
        columns = np.concatenate([other.rows for other in others])
        step = max(LANES, _BLOCK_ENTRIES // max(len(columns), 1))
        for start in range(first, last, step):
            part = slice(start, min(start + step, last))
            count, values = len(rows[part]), charges[:, part].T @ potentials
            starts = len(columns) * np.arange(count + 1)
            yield SparseRows(rows[part], starts, np.tile(columns, count), values.ravel())
