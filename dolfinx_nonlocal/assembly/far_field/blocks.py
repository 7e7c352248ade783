"""Multiply a far field out into dense blocks, which is much cheaper than integrating them."""

import itertools

import numpy as np

from dolfinx_nonlocal.assembly.far_field.basis import NestedBasis
from dolfinx_nonlocal.assembly.kernels.far.blocks import (
    BLOCK_WORK,
    Moments,
    add_blocks,
    build_moments,
)
from dolfinx_nonlocal.assembly.kernels.far.skeleton import Transfers
from dolfinx_nonlocal.assembly.kernels.matrices import DenseRows
from dolfinx_nonlocal.assembly.plan.plan import Plan, ranges, runs
from dolfinx_nonlocal.support.simd.compiler import Record, aligned_empty, new_record
from dolfinx_nonlocal.support.simd.lanes import LANES
from dolfinx_nonlocal.support.threads import in_threads, thread_count

_TASK_ENTRIES = 2**24  # some ten milliseconds


def _moments(plan: Plan, basis: NestedBasis, highest_tier: int) -> Moments:
    forest, clusters = plan.forest, plan.forest.clusters
    tiers = clusters["tier"]
    used = np.flatnonzero(forest.is_tested & (tiers >= 0) & (tiers <= highest_tier))
    starts, counts = clusters["start"][used], (clusters["stop"] - clusters["start"])[used]
    rows = forest.elements["rows"][:, : plan.accuracy.dim + 1].copy()[ranges(starts, counts)]
    keys = np.sort((np.repeat(used, counts)[:, None] * forest.row_count + rows)[rows >= 0])
    holders, rows = np.divmod(keys[np.diff(keys, prepend=-1) > 0], forest.row_count)

    counts = np.bincount(holders, minlength=len(clusters))
    widths = counts + -counts % LANES
    row_starts, starts = (
        np.r_[0, np.cumsum(sizes)] for sizes in (counts, widths * basis.skeletons.sizes)
    )
    moments = Moments(row_starts, rows, starts, aligned_empty((starts[-1],)), widths)
    moments.charges[:] = 0

    def build(part: Transfers, scratch: tuple[np.ndarray, np.ndarray]) -> None:
        build_moments(part, basis.clustered, basis.skeletons.sizes, moments, *scratch)

    for tier in basis.transfers[: highest_tier + 1]:
        in_threads(tier, build, lambda: (np.empty(forest.row_count, np.int32), np.empty(LANES)))
    return moments


def add_far_blocks(plan: Plan, basis: NestedBasis, settings: Record, dense: DenseRows) -> None:
    """Add the far couplings' terms of H in these rows. The plan must be whole."""
    pairs = plan.far[plan.forest.is_tested[plan.far[:, 1]]]
    if not (len(pairs) and dense.row_count):
        return
    moments = _moments(plan, basis, int(plan.forest.clusters["tier"][pairs].max()))
    counts = np.diff(moments.row_starts)
    # Either side may take a pair's rows; alternating gives all rows a like share.
    pairs = np.where(pairs.sum(axis=1, keepdims=True) % 2, pairs, pairs[:, ::-1])
    pairs = pairs[np.argsort(plan.forest.clusters["start"][pairs[:, 0]], kind="stable")]

    def fill(band: tuple[int, int], work: Record) -> None:
        (low, high), rows = band, moments.rows
        in_band = np.diff(np.r_[0, np.cumsum((low <= rows) & (rows < high))][moments.row_starts])
        entries = in_band[pairs[:, 0]] * counts[pairs[:, 1]]
        for task in runs(pairs[entries > 0], entries[entries > 0], _TASK_ENTRIES):
            add_blocks(task, basis.skeletons, settings, moments, band, dense, work)

    # Each thread writes a band of rows, so that none needs a lock.
    ends = dense.first_row + np.linspace(0, dense.row_count, thread_count() + 1).astype(int)
    in_threads(itertools.pairwise(ends.tolist()), fill, lambda: new_record(BLOCK_WORK))
