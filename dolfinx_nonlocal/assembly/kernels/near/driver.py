"""Integrate leaves against all elements of the clusters that are near them."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.apart import integrate_apart
from dolfinx_nonlocal.assembly.kernels.near.close import KnownPairs, integrate_close
from dolfinx_nonlocal.assembly.kernels.near.distant import integrate_distant
from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs, begin_leaf, end_leaf
from dolfinx_nonlocal.assembly.kernels.near.meetings import list_meetings
from dolfinx_nonlocal.assembly.kernels.near.output import Output, SparseRows, has_room, write_rows
from dolfinx_nonlocal.support.simd.compiler import Record, kernel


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
