"""Which pairs a rank integrates in which way, and what that costs."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.kernels.interactions import find_interactions
from dolfinx_nonlocal.assembly.kernels.records import OMEGA
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.assembly.plan.clustering import COLLAR_CELLS, FACETS, TREES, Clustering
from dolfinx_nonlocal.assembly.plan.forest import Forest
from dolfinx_nonlocal.assembly.plan.ownership import Ownership, equal_parts, share_out
from dolfinx_nonlocal.spaces.halo import compacted
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks
from dolfinx_nonlocal.support.simd.lanes import LANES


@dataclass(frozen=True)
class Plan:
    """Every pair of elements lies in one near pair of leaves or one far pair of clusters.

    Each such pair is in the plan of one rank of `comm`. A *whole* plan has a single rank there.

    Attributes:
        ownership: Of the forest's clusters.
        compresses: Whether far pairs were looked for.
        far: The far pairs, shape (n, 2); the first of each is in Ω, and one of each is own.
        leaves: Leaves of Ω, in the order of their cells.
        partner_starts, partners: For each cluster, in CSR form, the leaves near it that it handles.
        met: For each of `leaves`, how many elements those have.
        costs: For each of `leaves`, its estimated work.
    """

    comm: MPI.Comm
    forest: Forest
    ownership: Ownership
    accuracy: Accuracy
    compresses: bool
    far: np.ndarray
    leaves: np.ndarray
    partner_starts: np.ndarray
    partners: np.ndarray
    met: np.ndarray
    costs: np.ndarray

    def own_items(self, comm: MPI.Comm, costs: np.ndarray) -> np.ndarray:
        """Which of the plan's items this rank works on: all, unless every rank has the same."""
        if self.comm.size == comm.size:
            return np.arange(len(costs))
        return np.flatnonzero(equal_parts(costs, comm.size) == comm.rank)


def make_plan(clustering: Clustering, accuracy: Accuracy, *, compress: bool) -> Plan:
    """Plan for a new clustering, whose clusters get their tiers here. Collective."""
    comm, space, clusters = clustering.comm, clustering.space, clustering.clusters
    starts, sizes = clusters["start"], clusters["stop"] - clusters["start"]
    is_exact, is_leaf = starts >= clustering.bounds[FACETS], clusters["left"] < 0

    # 1. The far field costs about the same for each cell. So the ranks take equally many cells,
    # and find the pairs of those.
    with raising_together(space.comm):
        clusters["tier"] = _tiers(clusters, is_exact, accuracy) if compress else -1
        ownership = share_out(comm, clustering, clusters["tier"] == 0 if compress else is_leaf)
        near, far = _interactions(clustering, is_exact, ownership.is_held, accuracy)
        # Either side may take a far pair; alternating gives all a like share.
        goes_to_first = is_exact[far[:, 1]] | (far.sum(axis=1) % 2 == 1)
        far = far[ownership.is_own[np.where(goes_to_first, far[:, 0], far[:, 1])]]
        met = np.bincount(near[:, 0], sizes[near[:, 1]], len(clusters)).astype(float)
    met = sum_over_ranks(comm, met * ownership.is_own)

    # 2. The costs of near pairs vary, and are now known. The leaves are shared out by those.
    with raising_together(space.comm):
        costs = met + clustering.close_costs
        leaves = np.flatnonzero(is_leaf & (clusters["role"] == OMEGA))
        leaves = leaves[np.argsort(starts[leaves])]
        chosen, places = np.arange(len(clusters)), np.arange(clustering.bounds[-1], dtype=np.int32)
        if comm.size > 1:
            leaves = leaves[equal_parts(costs[leaves], comm.size) == comm.rank]
            near = _near_pairs_of(leaves, clustering, is_exact, accuracy)
            chosen, places = _needed(clusters, is_exact, ownership, np.r_[leaves, near[:, 1]], far)

        # 3. Keep only the clusters and the elements of these pairs.
        numbers = np.empty(len(clusters), np.int32)
        numbers[chosen] = np.arange(len(chosen))
        near = numbers[near]
        partners = near[np.argsort(near[:, 0], kind="stable"), 1]
        partner_starts = np.r_[0, np.cumsum(np.bincount(near[:, 0], minlength=len(chosen)))]
    return Plan(
        comm, Forest(clustering, chosen, places), ownership.of_clusters(chosen), accuracy, compress,
        numbers[far], numbers[leaves].astype(np.int64), partner_starts, partners, met[leaves],
        costs[leaves],
    )  # fmt: skip


def _tiers(clusters: np.ndarray, is_exact: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    sizes = clusters["stop"] - clusters["start"]
    large = np.flatnonzero(sizes > np.where(is_exact, LANES, accuracy.skeleton_cells))
    tiers, left = np.full(len(sizes), -1), clusters["left"][large]
    tiers[np.r_[TREES, left, left + 1]] = 0
    tiers[sizes == 0] = -1
    while True:
        above_children = 1 + np.maximum(tiers[left], tiers[left + 1])
        if np.array_equal(tiers[large], above_children):
            return np.where(is_exact & (tiers > 0), -1, tiers)
        tiers[large] = above_children


def _interactions(
    clustering: Clustering, is_exact: np.ndarray, is_wanted: np.ndarray, accuracy: Accuracy
) -> tuple[np.ndarray, np.ndarray]:
    """The near and the far pairs that have a wanted cluster. The first of a near one handles it."""
    clusters, criteria = clustering.clusters, accuracy.criteria()
    stack = np.empty((512, 2), np.int64)
    counts = (64 * int(is_wanted.sum()),) * 2  # a guess, and then what the first try has counted
    while True:
        near, far = (np.empty((count, 2), np.int32) for count in counts)
        counts = find_interactions(
            clusters, is_exact, is_wanted, len(TREES), criteria, stack, near, far
        )
        if counts[0] <= len(near) and counts[1] <= len(far):
            break
    near, far = near[: counts[0]], far[: counts[1]]
    # Each leaf handles the half of Ω that follows it, cyclically, so all get a like share.
    (first, second), cells = clusters["start"][near.T], clustering.bounds[COLLAR_CELLS]
    swap = (second < cells) & (second - first > cells / 2)
    near[swap] = near[swap, ::-1]
    return near, far


def _near_pairs_of(
    leaves: np.ndarray, clustering: Clustering, is_exact: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """Those that a run of leaves handles."""
    starts, stops = clustering.clusters["start"], clustering.clusters["stop"]
    low, high = (starts[leaves[0]], stops[leaves[-1]]) if len(leaves) else (0, 0)
    is_wanted = (low < stops) & (starts < high)
    near = _interactions(clustering, is_exact, is_wanted, accuracy)[0]
    return near[is_wanted[near[:, 0]]]


def _needed(
    clusters: np.ndarray, is_exact: np.ndarray, ownership: Ownership, leaves: np.ndarray,
    far: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The clusters and the elements for these leaves and far pairs, and for the held skeletons."""
    tiers, is_needed = clusters["tier"], np.zeros(len(clusters), bool)
    is_needed[far] = True
    has_elements = (is_needed & is_exact) | (ownership.is_held & (tiers == 0))
    has_elements[leaves] = True
    parents = np.flatnonzero(ownership.is_held & (tiers > 0))
    is_needed[np.r_[parents, clusters["left"][parents], clusters["left"][parents] + 1]] = True
    starts, stops = clusters["start"][has_elements], clusters["stop"][has_elements]
    return np.flatnonzero(is_needed | has_elements), compacted(ranges(starts, stops - starts))[0]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges from each start, one after the other."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def runs(items: np.ndarray, costs: np.ndarray, size: float) -> list[np.ndarray]:
    """Cut the items into runs that cost about `size`."""
    part = (np.cumsum(costs) - costs) // size
    return np.split(items, np.flatnonzero(np.diff(part)) + 1) if len(items) else []
