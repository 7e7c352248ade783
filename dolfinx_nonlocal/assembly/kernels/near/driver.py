"""Integrate leaves against all elements of the clusters that are near them."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.apart import integrate_apart
from dolfinx_nonlocal.assembly.kernels.near.close import KnownPairs, integrate_close
from dolfinx_nonlocal.assembly.kernels.near.distant import QUEUE, integrate_distant
from dolfinx_nonlocal.assembly.kernels.near.leaf import LEAF, begin_leaf, end_leaf
from dolfinx_nonlocal.assembly.kernels.near.meetings import list_meetings
from dolfinx_nonlocal.assembly.kernels.near.output import Output, SparseRows, has_room, write_rows
from dolfinx_nonlocal.operators.integrand import BATCH
from dolfinx_nonlocal.support.simd.compiler import Record, kernel, layout

LEAF_WORK = layout(batch=BATCH, leaf=LEAF, queue=QUEUE)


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


NearField = NearPairs  # until `compiled/near_field.py` imports the new name


class Scratch(NamedTuple):
    """One thread's working space.

    Attributes:
        leaf_work, pair_work: A LEAF_WORK and a PAIR_WORK record.
        meetings: MEETING records, as many as any leaf has.
        stack: FACE records, of STACK_SHAPE.
    """

    leaf_work: Record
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
    elements, states, clusters, starts, partners, rules = near
    leaf_work, pair_work, all_meetings, stack, known = scratch
    leaf, queue, batch = leaf_work.leaf, leaf_work.queue, leaf_work.batch
    done, used, energy = 0, 0, 0.0
    while done < len(leaves) and has_room(rows, used, output):
        # 1. Put the leaf's cells into the lanes.
        own = leaves[done]
        begin_leaf(leaf, clusters[own], elements, states, settings)
        batch.rounding2 = leaf.rounding2

        # 2. Sort its pairs by the rule that they need.
        met = partners[starts[own] : starts[own + 1]]
        count = list_meetings(
            leaf, clusters[own], met, clusters, elements, rules, settings, all_meetings
        )
        meetings = all_meetings[:count]

        # 3. Integrate each kind.
        integrate_distant(leaf, meetings, elements, states, rules, queue, batch, output, settings)
        integrate_apart(leaf, meetings, elements, states, rules, batch, output, settings)
        integrate_close(
            leaf, meetings, elements, states, rules, pair_work, stack, known, output, settings
        )

        # 4. Turn the sums in the lanes into terms of the residual and the matrix.
        energy += end_leaf(leaf, elements, rules, output, settings.wants_matrix)
        if settings.wants_matrix:
            used = write_rows(leaf, elements, output, rows, used)
        done += 1
    return done, used, energy
