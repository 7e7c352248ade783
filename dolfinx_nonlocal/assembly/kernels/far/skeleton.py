"""Skeletons: a few points of a cluster, from which smooth kernels interpolate to all its points.

The points lie on the graph, (x, u(x)), so a skeleton grows only where the graph is rough. They are
the pivots of a Cholesky factorisation of a Gaussian kernel as wide as the cluster. A cluster of
tier 0 chooses among the quadrature points of its cells, and a larger one among its children's.

All skeletons share one numbering in blocks of LANES points; unused points have zero weights.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.records import U
from dolfinx_nonlocal.assembly.kernels.tree import lifted_radius2, middle_of
from dolfinx_nonlocal.support.simd.compiler import Record, kernel, layout, routine
from dolfinx_nonlocal.support.simd.elementary import exp2
from dolfinx_nonlocal.support.simd.lanes import LANES, add_to, load, spread, store, total

LARGEST_SKELETON = 20 * LANES
MOST_CANDIDATES = 4096

FACTORS = layout(
    # What the caller sets:
    lifted=np.bool_,  # whether heights count
    width=float,  # of the Gaussian, in radii of the cluster
    threshold=float,  # for the error of interpolation
    # What it gets, and scratch space:
    candidates=(float, (4, MOST_CANDIDATES)),  # x, y, z and u
    scaled=(float, (4, MOST_CANDIDATES)),  # the same, in widths of the Gaussian
    errors=(float, MOST_CANDIDATES),  # squared, of interpolation at each candidate
    triangle=(float, (LARGEST_SKELETON, LARGEST_SKELETON)),  # the factor at the pivots
    pivots=(np.int64, LARGEST_SKELETON),
    unresolved=np.int64,
)


class Skeletons(NamedTuple):
    """Cluster k has `sizes[k]` points, in `blocks[k]` blocks of `points` from `first[k]` on."""

    points: np.ndarray  # shape (blocks, 4, LANES)
    normals: np.ndarray  # shape (blocks, 3, LANES), for the exact clusters, which come first
    first: np.ndarray
    blocks: np.ndarray
    sizes: np.ndarray
    are_facets: np.ndarray


class Transfers(NamedTuple):
    """The interpolation matrices of some clusters of one tier, each from its place in `starts`."""

    indices: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    weights: np.ndarray


class ClusteredCells(NamedTuple):
    """CLUSTER and ELEMENT records, and the RULE whose points on each cell are the candidates."""

    clusters: np.ndarray
    elements: np.ndarray
    rule: Record


@routine
def _list_candidates(
    cluster: Record, cells: ClusteredCells, states: np.ndarray, skeletons: Skeletons,
    candidates: np.ndarray,
) -> int:  # fmt: skip
    """Returns their number, which fills whole lanes."""
    count, rule = 0, cells.rule
    if cluster.tier > 0:
        for child in range(cluster.left, cluster.left + 2):
            first = skeletons.first[child]
            for block in range(first, first + skeletons.blocks[child]):
                for column in range(4):
                    store(candidates, (column, count), load(skeletons.points, (block, column)))
                count += LANES
        return count
    for index in range(cluster.start, cluster.stop):
        cell, u = cells.elements[index], states[index].u
        for i in range(rule.count):
            for column in range(4):
                value = 0.0
                for k in range(cell.size):
                    value += rule.points[k, i] * (cell.corners[k, column] if column < U else u[k])
                candidates[column, count] = value
            count += 1
    for padding in range(count, count + -count % LANES):
        for column in range(4):
            candidates[column, padding] = candidates[column, 0]
    return count + -count % LANES


@routine
def _factorise(factors: Record, count: int, rows: np.ndarray, start: int) -> int:
    """Write the rows of the pivoted Cholesky factor from rows[start] on, and return the size."""
    for i in range(0, count, LANES):
        store(factors.errors, i, spread(1.0))
    for size in range(LARGEST_SKELETON):
        pivot, error = 0, 0.0
        for i in range(count):
            if factors.errors[i] > error:
                pivot, error = i, factors.errors[i]
        # Points that fill a block cost nothing, until only rounding is left.
        if error < 1e-14 or (error < factors.threshold**2 and size % LANES == 0):
            return size
        factors.pivots[size], scale = pivot, error**-0.5
        for i in range(0, count, LANES):
            distance2 = spread(0.0)
            for column in range(4):
                difference = load(factors.scaled, (column, i)) - factors.scaled[column, pivot]
                distance2 += difference * difference
            row = exp2(0.0 - min(distance2, 900.0))
            for earlier in range(start, start + size * count, count):
                row -= rows[earlier + pivot] * load(rows, earlier + i)
            row *= scale
            store(rows, start + size * count + i, row)
            store(factors.errors, i, load(factors.errors, i) - row * row)
        factors.errors[pivot] = 0.0
    factors.unresolved += 1
    return LARGEST_SKELETON


@routine
def _solve_for_weights(
    factors: Record, size: int, count: int, rows: np.ndarray, start: int
) -> None:
    """Turn the Cholesky factor into the interpolation matrix, by back substitution."""
    for r in range(size):
        for later in range(r, size):
            factors.triangle[r, later] = rows[start + r * count + factors.pivots[later]]
    for r in range(size - 1, -1, -1):
        for i in range(start, start + count, LANES):
            row = load(rows, i + r * count)
            for later in range(r + 1, size):
                row -= factors.triangle[r, later] * load(rows, i + later * count)
            store(rows, i + r * count, row * (1 / factors.triangle[r, r]))


@kernel
def build_skeletons(
    transfers: Transfers, points: np.ndarray, cells: ClusteredCells, states: np.ndarray,
    skeletons: Skeletons, factors: Record,
) -> None:  # fmt: skip
    """For the clusters at `transfers.indices`, fill in the rest of that, and their `points`."""
    indices, sizes, starts, weights = transfers
    block, lifted, width = 0, factors.lifted, factors.width
    for n in range(len(indices)):
        cluster = cells.clusters[indices[n]]
        count = _list_candidates(cluster, cells, states, skeletons, factors.candidates)
        lifted_radius = lifted_radius2(cluster) ** 0.5
        for column in range(4):
            scale = 1 / (width * cluster.radius) if column < U else lifted / (width * lifted_radius)
            for i in range(0, count, LANES):
                offset = load(factors.candidates, (column, i)) - middle_of(cluster, column)
                store(factors.scaled, (column, i), scale * offset)
        size = _factorise(factors, count, weights, starts[n])
        _solve_for_weights(factors, size, count, weights, starts[n])
        sizes[n], starts[n + 1] = size, starts[n] + size * count
        for r in range(size + -size % LANES):
            for column in range(4):
                source = factors.pivots[r if r < size else 0]
                points[block + r // LANES, column, r % LANES] = factors.candidates[column, source]
        block += (size + LANES - 1) // LANES


@kernel
def transfer(
    transfers: Transfers, clusters: np.ndarray, skeletons: Skeletons, at_skeletons: np.ndarray,
    cell_offsets: np.ndarray, at_cells: np.ndarray, upward: bool, buffer: np.ndarray,
) -> None:  # fmt: skip
    """Carry charges from these clusters' candidates to their skeletons, or potentials back.

    Values at the quadrature points of a cluster of tier 0 start at its `cell_offsets`.
    """
    indices, sizes, starts, weights = transfers
    for n in range(len(indices)):
        cluster, own = clusters[indices[n]], LANES * skeletons.first[indices[n]]
        count = (starts[n + 1] - starts[n]) // sizes[n]
        values, first, split, second = at_cells, cell_offsets[indices[n]], count, 0
        if cluster.tier > 0:
            left, values = cluster.left, at_skeletons
            first, split = LANES * skeletons.first[left], LANES * skeletons.blocks[left]
            second = LANES * skeletons.first[left + 1] - split
        for channel in range(len(at_skeletons)):
            for i in range(0, count, LANES):
                place = (channel, i + (first if i < split else second))
                if upward:
                    store(buffer, i, load(values, place))
                else:
                    potential = spread(0.0)
                    for r in range(sizes[n]):
                        shares = load(weights, starts[n] + r * count + i)
                        potential += at_skeletons[channel, own + r] * shares
                    add_to(values, place, potential)
            if upward:
                for r in range(sizes[n]):
                    charge = spread(0.0)
                    for i in range(0, count, LANES):
                        charge += load(buffer, i) * load(weights, starts[n] + r * count + i)
                    at_skeletons[channel, own + r] = total(charge)
