"""Multiply far pairs of clusters out into the entries of a dense matrix."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.far.skeleton import (
    LARGEST_SKELETON,
    ClusteredCells,
    Skeletons,
    Transfers,
)
from dolfinx_nonlocal.assembly.kernels.far.sums import FAR_WORK, evaluate_between
from dolfinx_nonlocal.assembly.kernels.matrices import DenseRows
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, kernel, layout, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, load, spread, store

_COLUMNS = 8 * LANES  # at a time, so that their potentials stay in the first-level cache

BLOCK_WORK = layout(
    far=FAR_WORK,
    kernel=(float, LARGEST_SKELETON**2),  # one row for each point of the second skeleton
    potentials=(float, LARGEST_SKELETON * _COLUMNS),  # of those columns, at the first's points
    entries=(float, _COLUMNS),
    offsets=(np.uint64, _COLUMNS),
    strides=(np.uint64, _COLUMNS),
)


class Moments(NamedTuple):
    """The charges that basis functions put on the points of each cluster's skeleton.

    Attributes:
        row_starts, rows: For each cluster, in CSR form, the unknowns of its cells.
        starts, charges: Each cluster's begin at its start, with one line for each point.
        widths: Of those lines, which have a charge for each row and are padded with zeros.
    """

    row_starts: np.ndarray
    rows: np.ndarray
    starts: np.ndarray
    charges: np.ndarray
    widths: np.ndarray


@inlined
def _combination(
    count: int, factors: np.ndarray, first: int, step: int, lines: np.ndarray, at: int, width: int
) -> Lanes:
    """The sum over k of factors[first + k·step] times the lanes at lines[at + k·width]."""
    result = spread(0.0)
    for k in range(count):
        result += factors[np.uint64(first + k * step)] * load(lines, at + k * width)
    return result


@kernel
def build_moments(
    transfers: Transfers, cells: ClusteredCells, sizes: np.ndarray, moments: Moments,
    places: np.ndarray, lanes: np.ndarray,
) -> None:  # fmt: skip
    """From these clusters' interpolation matrices, and from their cells or their children's.

    `places` has room for a number for each unknown, and `lanes` for LANES floats.
    """
    (indices, counts, starts, weights), (clusters, elements, rule) = transfers, cells
    row_starts, rows, firsts, charges, widths = moments
    for n in range(len(indices)):
        index, candidates = indices[n], (starts[n + 1] - starts[n]) // counts[n]
        if not widths[index]:
            continue
        cluster = clusters[index]
        for k in range(row_starts[index], row_starts[index + 1]):
            places[rows[k]] = k - row_starts[index]
        for point in range(counts[n]):
            line, at = firsts[index] + point * widths[index], starts[n] + point * candidates
            if cluster.tier == 0:
                for member in range(cluster.start, cluster.stop):
                    cell = elements[member]
                    for m in range(cell.size):
                        charge = 0.0
                        for i in range(rule.count):
                            charge += weights[at + i] * rule.points[m, i] * rule.weights[i]
                        if cell.rows[m] >= 0:
                            charges[line + places[cell.rows[m]]] += cell.measure * charge
                    at += rule.count
                continue
            for child in range(cluster.left, cluster.left + 2):
                for k in range(row_starts[child], row_starts[child + 1], LANES):
                    first, width = firsts[child] + k - row_starts[child], widths[child]
                    combined = _combination(sizes[child], weights, at, 1, charges, first, width)
                    store(lanes, 0, combined)
                    for lane in range(min(LANES, row_starts[child + 1] - k)):
                        charges[line + places[rows[k + lane]]] += lanes[lane]
                at += sizes[child] + -sizes[child] % LANES


@routine
def _add_columns(
    a: int, b: int, first: int, skeletons: Skeletons, moments: Moments, band: tuple[int, int],
    dense: DenseRows, work: Record,
) -> None:  # fmt: skip
    """Up to _COLUMNS of b's from `first` on."""
    row_starts, rows, starts, charges, widths = moments
    sizes, width = skeletons.sizes, LANES * skeletons.blocks[a]
    count = min(_COLUMNS, row_starts[b + 1] - row_starts[b] - first)
    for k in range(count):
        column = rows[row_starts[b] + first + k]
        work.offsets[k], work.strides[k] = dense.offsets[column], dense.strides[column]
    for i in range(sizes[a]):
        for k in range(0, count, LANES):
            at = starts[b] + first + k
            potential = _combination(sizes[b], work.kernel, i, width, charges, at, widths[b])
            store(work.potentials, i * _COLUMNS + k, -2.0 * potential)
    for n in range(row_starts[a], row_starts[a + 1]):
        if band[0] <= rows[n] < band[1]:
            at, row = starts[a] + n - row_starts[a], np.uint64(rows[n] - dense.first_row)
            for k in range(0, count, LANES):
                sums = _combination(sizes[a], charges, at, widths[a], work.potentials, k, _COLUMNS)
                store(work.entries, k, sums)
            for k in range(np.uint64(count)):
                dense.entries[work.offsets[k] + row * work.strides[k]] += work.entries[k]


@kernel
def add_blocks(
    pairs: np.ndarray, skeletons: Skeletons, settings: Record, moments: Moments,
    band: tuple[int, int], dense: DenseRows, work: Record,
) -> None:  # fmt: skip
    """Add these pairs' terms of H, in those of their first clusters' rows that lie in the band."""
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        width, size = LANES * skeletons.blocks[a], skeletons.sizes[b]
        for start in range(0, size, BATCH_SIZE // width):
            stop = min(start + BATCH_SIZE // width, size)
            evaluate_between(a, b, start, stop, skeletons, settings, work.far)
            for i in range(0, (stop - start) * width, LANES):
                store(work.kernel, start * width + i, load(work.far.batch.stiffness, i))
        for first in range(0, moments.row_starts[b + 1] - moments.row_starts[b], _COLUMNS):
            _add_columns(a, b, first, skeletons, moments, band, dense, work)
