"""Which ranks each cluster belongs to."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.plan.clustering import COLLAR_CELLS, OMEGA_CELLS, Clustering


class Ownership(NamedTuple):
    """Each rank has a run of the cells of Ω and one of the collar's, in the order of the trees.

    A rank *holds* the clusters that have some of its cells. The first that does *owns* the cluster.
    Facets and samples belong to no rank.

    Attributes:
        is_held, is_own: For each cluster, whether this rank does so.
        numbers: For each cluster its place among the own ones of all ranks, or −1.
        starts: Each rank's first number, and then their count.
    """

    is_held: np.ndarray
    is_own: np.ndarray
    numbers: np.ndarray
    starts: np.ndarray

    def of_clusters(self, chosen: np.ndarray) -> "Ownership":
        """These must include all own ones that have a number."""
        is_held, is_own, numbers, starts = self
        return Ownership(is_held[chosen], is_own[chosen], numbers[chosen], starts)


def share_out(comm: MPI.Comm, clustering: Clustering, is_smallest: np.ndarray) -> Ownership:
    """Runs of equally many cells, which never divide a cluster that `is_smallest`."""
    starts, stops = clustering.clusters["start"], clustering.clusters["stop"]
    first, last = np.full((2, len(starts)), -1)
    for tree in (OMEGA_CELLS, COLLAR_CELLS):
        low, high = clustering.bounds[tree : tree + 2]
        in_tree = (low <= starts) & (stops <= high) & (starts < stops)
        cuts = np.r_[np.sort(starts[in_tree & is_smallest]), high]
        parts = equal_parts(np.diff(cuts), comm.size)
        ends = cuts[np.searchsorted(parts, 1 + np.arange(comm.size))]
        first[in_tree] = np.searchsorted(ends, starts[in_tree], side="right")
        last[in_tree] = np.searchsorted(ends, stops[in_tree] - 1, side="right")
    is_held = (first <= comm.rank) & (comm.rank <= last)

    numbered = np.flatnonzero((first >= 0) & (clustering.clusters["tier"] >= 0))
    numbers = np.full(len(starts), -1)
    numbers[numbered[np.argsort(first[numbered], kind="stable")]] = np.arange(len(numbered))
    counts = np.bincount(first[numbered], minlength=comm.size)
    return Ownership(is_held, first == comm.rank, numbers, np.r_[0, np.cumsum(counts)])


def equal_parts(costs: np.ndarray, parts: int) -> np.ndarray:
    """For each item its part, such that the parts are runs of about equal cost."""
    midpoints = np.cumsum(costs) - costs / 2
    return np.minimum((midpoints * parts / max(costs.sum(), 1)).astype(int), parts - 1)
