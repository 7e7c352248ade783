"""Which pairs are integrated in which way, and what that costs."""

from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.calibration.costs import CLOSE_COST, STEEP_FACTOR
from dolfinx_nonlocal.kernels.interactions import find_interactions
from dolfinx_nonlocal.kernels.records import OMEGA
from dolfinx_nonlocal.simd.lanes import LANES
from dolfinx_nonlocal.tree.accuracy import Accuracy
from dolfinx_nonlocal.tree.forest import FACETS, OMEGA_CELLS, TREES, Forest


@dataclass(frozen=True)
class Plan:
    """Every pair of elements lies in one near pair of leaves or one far pair of clusters.

    Attributes:
        compresses: Whether far pairs were looked for.
        is_exact: Which clusters act on far ones through all their points, not through a skeleton.
        far: The far pairs, shape (n, 2); the first of each is in Ω.
        leaves: The leaves of Ω, in the order of their cells.
        partner_starts, partners: For each cluster, in CSR form, the leaves near it that it handles.
        met: For each of `leaves`, how many elements those have.
        costs: For each of `leaves`, its estimated work.
    """

    forest: Forest
    accuracy: Accuracy
    compresses: bool
    is_exact: np.ndarray
    far: np.ndarray
    leaves: np.ndarray
    partner_starts: np.ndarray
    partners: np.ndarray
    met: np.ndarray
    costs: np.ndarray


def make_plan(forest: Forest, accuracy: Accuracy, *, compress: bool) -> Plan:
    """Plan for a new forest, whose clusters get their tiers here."""
    clusters = forest.clusters
    starts, sizes = clusters["start"], clusters["stop"] - clusters["start"]
    is_exact = starts >= forest.bounds[FACETS]
    clusters["tier"] = _tiers(clusters, is_exact, accuracy) if compress else -1
    near, far = _interactions(clusters, is_exact, accuracy)

    is_leaf = (clusters["left"] < 0) & (clusters["role"] == OMEGA)
    leaves = np.flatnonzero(is_leaf)[np.argsort(starts[is_leaf])]
    # Each leaf handles the half of Ω that follows it, cyclically, so all get a like share.
    cells = forest.elements[forest.span(OMEGA_CELLS)]
    ahead = starts[near[:, 1]] - starts[near[:, 0]]
    swap = (starts[near[:, 1]] < len(cells)) & (2 * ahead > len(cells))
    near[swap] = near[swap, ::-1]
    partners = near[np.argsort(near[:, 0], kind="stable"), 1]
    partner_starts = np.r_[0, np.cumsum(np.bincount(near[:, 0], minlength=len(clusters)))]

    met = np.bincount(near[:, 0], sizes[near[:, 1]], len(clusters))[leaves]
    steep = cells["high"] - cells["low"] > 4 * cells["radius"]
    close = CLOSE_COST[accuracy.dim - 1] * np.where(steep, STEEP_FACTOR, 1)
    # Thin cells are bisected until the parts are as short as they are wide.
    close = close * np.maximum(cells["radius"] ** accuracy.dim / cells["measure"] / 4, 1)
    costs = met + np.add.reduceat(close, starts[leaves])
    return Plan(
        forest, accuracy, compress, is_exact, far, leaves, partner_starts, partners, met, costs
    )


def _tiers(clusters: np.ndarray, is_exact: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    left, sizes = clusters["left"], clusters["stop"] - clusters["start"]
    large = np.flatnonzero(sizes > np.where(is_exact, LANES, accuracy.skeleton_cells))
    tiers = np.full(len(sizes), -1)
    tiers[np.r_[TREES, left[large], left[large] + 1]] = 0
    tiers[sizes == 0] = -1
    while True:
        above_children = 1 + np.maximum(tiers[left[large]], tiers[left[large] + 1])
        if np.array_equal(tiers[large], above_children):
            return np.where(is_exact & (tiers > 0), -1, tiers)
        tiers[large] = above_children


def _interactions(
    clusters: np.ndarray, is_exact: np.ndarray, accuracy: Accuracy
) -> tuple[np.ndarray, np.ndarray]:
    criteria, stack = accuracy.criteria(), np.empty((512, 2), np.int64)
    counts = (64 * len(clusters),) * 2  # a guess, and then what the first try has counted
    while True:
        near, far = (np.empty((count, 2), np.int32) for count in counts)
        counts = find_interactions(clusters, is_exact, len(TREES), criteria, stack, near, far)
        if counts[0] <= len(near) and counts[1] <= len(far):
            return near[: counts[0]], far[: counts[1]].copy()


def equal_parts(costs: np.ndarray, parts: int) -> np.ndarray:
    """For each item its part, such that the parts are runs of about equal cost."""
    midpoints = np.cumsum(costs) - costs / 2
    return np.minimum((midpoints * parts / max(costs.sum(), 1)).astype(int), parts - 1)


def runs(items: np.ndarray, costs: np.ndarray, size: float) -> list[np.ndarray]:
    """Cut the items into runs that cost about `size`."""
    part = (np.cumsum(costs) - costs) // size
    return np.split(items, np.flatnonzero(np.diff(part)) + 1) if len(items) else []
