"""Where the kernels leave their sums.

The matrix comes out as a half H, with A = H + Hᵀ, so that each pair is computed once. Terms within
one cell go to `within_cells`. Terms between two cells gather in `couplings` while a leaf is at
work, and then become sparse rows of H.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.support.simd.compiler import Record, inlined, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, spread, store

MOST_LEAF_ROWS = 4 * LANES
_BLOCK = 32  # columns of `couplings` that stay in the first-level cache


class SparseRows(NamedTuple):
    """Rows of H in CSR form. A row of the matrix may appear many times."""

    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Output(NamedTuple):
    """One thread's sums. Here "cells" are the elements that have unknowns, each with n corners.

    Attributes:
        residual: Shape (unknowns,).
        within_cells: Lower triangles, shape (cells, n, n).
        at_points: FLUX and STIFFNESS at the points of cells' lowest rule, shape (cells, 2, n).
        couplings: Shape (slots, n, LANES): between the unknown in a slot and each lane's corners.
        slot_of_row: Shape (unknowns,); −1 for an unknown that the leaf has not met.
        row_of_slot: The inverse.
    """

    residual: np.ndarray
    within_cells: np.ndarray
    at_points: np.ndarray
    couplings: np.ndarray
    slot_of_row: np.ndarray
    row_of_slot: np.ndarray


@inlined
def slot_for(row: int, leaf: Record, output: Output) -> int:
    """Find, or make, the slot of an unknown. A corner that has none gets −1."""
    if row < 0:
        return -1
    if output.slot_of_row[row] < 0:
        output.slot_of_row[row], output.row_of_slot[leaf.slots] = leaf.slots, row
        for k in range(leaf.size):
            store(output.couplings, (leaf.slots, k), spread(0.0))
        leaf.slots += 1
    return output.slot_of_row[row]


@inlined
def has_room(rows: SparseRows, used: int, output: Output) -> bool:
    """Whether one more leaf fits after the `used` rows."""
    free_entries = len(rows.values) - rows.starts[used]
    most_entries = MOST_LEAF_ROWS * len(output.couplings)
    return len(rows.rows) - used >= MOST_LEAF_ROWS and free_entries >= most_entries


@routine
def write_rows(
    leaf: Record, elements: np.ndarray, output: Output, rows: SparseRows, used: int
) -> int:
    """Append one row for each unknown of the leaf, and return how many rows are then used."""
    # Unsigned indices spare the loops Python's wrap-around, so that they vectorise.
    first, slots = used, np.uint64(leaf.slots)
    for lane in range(leaf.count):
        for k in range(leaf.size):
            row, place = elements[leaf.start + lane].rows[k], first
            while place < used and rows.rows[place] != row:
                place += 1
            if place == used and row >= 0:
                begin = np.uint64(rows.starts[place])
                rows.rows[place], rows.starts[place + 1], used = row, begin + slots, used + 1
                for slot in range(slots):
                    rows.columns[begin + slot] = output.row_of_slot[slot]
                    rows.values[begin + slot] = 0.0
            leaf.row_starts[k, lane] = rows.starts[place] if row >= 0 else -1
    for block in range(0, leaf.slots, _BLOCK):
        for k in range(np.uint64(leaf.size)):
            for lane in range(np.uint64(leaf.count)):
                if leaf.row_starts[k, lane] >= 0:
                    begin = np.uint64(leaf.row_starts[k, lane])
                    for slot in range(np.uint64(block), np.uint64(min(block + _BLOCK, leaf.slots))):
                        rows.values[begin + slot] += output.couplings[slot, k, lane]
    for slot in range(slots):
        output.slot_of_row[output.row_of_slot[slot]] = -1
    return used
