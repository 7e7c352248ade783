"""Integrate leaves against all elements of the clusters that are near them."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.apart import integrate_apart
from dolfinx_nonlocal.assembly.kernels.near.close import KNOWN_PAIRS, KnownPairs, integrate_close
from dolfinx_nonlocal.assembly.kernels.near.distant import integrate_distant
from dolfinx_nonlocal.assembly.kernels.near.leaf import LEAF, NearPairs, begin_leaf, end_leaf
from dolfinx_nonlocal.assembly.kernels.near.meetings import MEETING, list_meetings
from dolfinx_nonlocal.assembly.kernels.near.output import (
    MOST_LEAF_ROWS,
    Output,
    SparseRows,
    has_room,
    write_rows,
)
from dolfinx_nonlocal.assembly.kernels.pairs.work import PAIR_WORK, STACK_SHAPE
from dolfinx_nonlocal.assembly.rules.faces import FACE
from dolfinx_nonlocal.support.simd.compiler import Record, aligned_empty, kernel, new_record
from dolfinx_nonlocal.support.simd.lanes import LANES

_CHUNK_ENTRIES, _CHUNK_ROWS = 2**17, 2**12  # that a thread collects before it hands them on


class Scratch(NamedTuple):
    """One thread's working space.

    Attributes:
        leaf, pair_work: A LEAF and a PAIR_WORK record.
        meetings: MEETING records, as many as any leaf has.
        stack: FACE records, of STACK_SHAPE.
    """

    leaf: Record
    pair_work: Record
    meetings: np.ndarray
    stack: np.ndarray
    known: KnownPairs


def new_workspace(
    size: int, unknowns: int, cells: int, most_met: int, wants_matrix: bool
) -> tuple[Scratch, Output, SparseRows]:
    """One thread's, for cells with `size` corners, and leaves that meet `most_met` elements."""
    known = KnownPairs(
        np.zeros(KNOWN_PAIRS, np.uint64), np.empty((KNOWN_PAIRS, 2 * size, 2 * size))
    )
    scratch = Scratch(
        new_record(LEAF), new_record(PAIR_WORK), np.empty(most_met, MEETING),
        np.zeros(STACK_SHAPE, FACE), known,
    )  # fmt: skip
    slots = min(unknowns, size * most_met)
    output = Output(
        residual=np.zeros(unknowns),
        within_cells=np.zeros((cells * wants_matrix, size, size)),
        at_points=np.zeros((cells, 2, size)),
        couplings=aligned_empty((slots, size, LANES)),
        slot_of_row=np.full(unknowns, -1, np.int32),
        row_of_slot=np.empty(slots, np.int32),
    )
    entries, rows = _CHUNK_ENTRIES + MOST_LEAF_ROWS * slots, _CHUNK_ROWS + MOST_LEAF_ROWS
    chunk = SparseRows(
        np.empty(rows, np.int32), np.zeros(rows + 1, np.int64), np.empty(entries, np.int32),
        np.empty(entries),
    )  # fmt: skip
    return scratch, output, chunk


@kernel
def integrate_leaves(
    leaves: np.ndarray, near: NearPairs, settings: Record, scratch: Scratch, output: Output,
    rows: SparseRows,
) -> tuple[int, int, float]:  # fmt: skip
    """Work until `rows` is full. Returns the numbers of leaves and of rows done, and the energy."""
    leaf, pair_work, all_meetings, stack, known = scratch
    done, used, energy = 0, 0, 0.0
    while done < len(leaves) and has_room(rows, used, output):
        # 1. Put the leaf's cells into the lanes.
        begin_leaf(leaf, near.clusters[leaves[done]], near.elements, near.states, settings)

        # 2. Sort its pairs by the rule that they need.
        meetings = all_meetings[: list_meetings(leaf, leaves[done], near, settings, all_meetings)]

        # 3. Integrate each kind.
        integrate_distant(leaf, meetings, near, output, settings)
        integrate_apart(leaf, meetings, near, output, settings)
        integrate_close(leaf, meetings, near, pair_work, stack, known, output, settings)

        # 4. Turn the sums in the lanes into terms of the residual and the matrix.
        energy += end_leaf(leaf, near.elements, near.rules, output, settings.wants_matrix)
        if settings.wants_matrix:
            used = write_rows(leaf, near.elements, output, rows, used)
        done += 1
    return done, used, energy
