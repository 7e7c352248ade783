"""For each cluster, a few of its points that stand for all of them toward its far partners.

The skeletons of far_field/ are fitted to one Gaussian, which suits powers of r. A user's kernel
may oscillate or decay at any rate, so these are fitted to the kernel itself: to its values at
*proxies*, which are points drawn from the far partners of the cluster and of its ancestors.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import linalg, sparse

from dolfinx_nonlocal.assembly.general.ladders import allowance, cell_rule
from dolfinx_nonlocal.assembly.general.survey import Survey
from dolfinx_nonlocal.assembly.plan.plan import Plan
from dolfinx_nonlocal.support.calibration import integral as fitted
from dolfinx_nonlocal.support.parallel import raising_together


@dataclass(frozen=True)
class FittedSkeleton:
    """For y far away, k(x, y) is a combination of k at the skeleton's points, whatever x.

    Attributes:
        points: Shape (dim, size).
        transfer: From sources to charges on the points, shape (size, sources). In tier 0 the
            sources are basis functions, and above it the points of the children's skeletons.
        rows: The unknowns of those basis functions.
        check_points: Other points of the cluster, shape (dim, n).
        check_weights: The combination for each of them, shape (size, n).
        scanned: How many of the first of them stand for the survey's scanned cells.
    """

    points: np.ndarray
    transfer: np.ndarray
    rows: np.ndarray
    check_points: np.ndarray
    check_weights: np.ndarray
    scanned: int


class SkeletonFitter:
    """Fits the skeletons of a plan's clusters."""

    def __init__(self, plan: Plan, survey: Survey) -> None:
        self._kernel, self._survey, self._tol = survey.kernel, survey, survey.tol
        cells = self._cells = survey.cells
        clusters = self._clusters = plan.forest.clusters
        self._starts, self._counts = clusters["start"], clusters["stop"] - clusters["start"]
        self._parents, inner = np.full(len(clusters), -1), np.flatnonzero(clusters["left"] >= 0)
        self._parents[clusters["left"][inner]] = self._parents[clusters["left"][inner] + 1] = inner
        self._partners = _by_first(np.r_[plan.far, plan.far[:, ::-1]], len(clusters))
        self._points = cells.random_points(np.arange(len(cells.volumes)), np.random.default_rng(1))

    def fit(self, comm: MPI.Comm) -> dict[int, FittedSkeleton]:
        """Those of the clusters in far pairs and of their descendants, on every rank."""
        tiers, skeletons = self._clusters["tier"], dict[int, FittedSkeleton]()
        for tier in range(tiers.max() + 1):
            with raising_together(comm):
                own = {
                    index: self._fit(index, skeletons)
                    for index in np.flatnonzero(tiers == tier)[comm.rank :: comm.size].tolist()
                    if any(map(len, self._partners_upward(index)))
                }
            for part in comm.allgather(own) if comm.size > 1 else [own]:
                skeletons |= part
        return dict(sorted(skeletons.items()))

    def _partners_upward(self, index: int) -> list[np.ndarray]:
        above = self._parents[index]
        return [self._partners[index], *(self._partners_upward(above) if above >= 0 else [])]

    def _fit(self, index: int, skeletons: dict[int, FittedSkeleton]) -> FittedSkeleton:
        dim, cluster = self._kernel.dim, self._clusters[index]
        random = np.random.default_rng(index)  # so that the number of ranks does not matter
        cells, tier = slice(cluster["start"], cluster["stop"]), cluster["tier"]
        children = []
        if tier:
            children = [skeletons[cluster["left"]], skeletons[cluster["left"] + 1]]
        for multiple in fitted.MORE_PROXIES:
            proxies = self._proxies(index, multiple, random)
            if children:
                points = np.hstack([child.points for child in children])
                table = self._table(proxies, points)
            else:
                rung, table = self._cell_table(cells, proxies)
                points = self._nodes(cells, rung)
            scales = np.sqrt((table**2).sum(axis=1, keepdims=True) / max(table.shape[1], 1))
            table /= np.maximum(scales, max(self._survey.mean, np.finfo(float).tiny))
            threshold = max(self._tol * fitted.SKELETON_ALLOWANCE[dim - 1], fitted.LEAST_ALLOWANCE)
            chosen, weights = _interpolation(table, threshold)
            if 2 * len(chosen) <= proxies.shape[1]:
                break

        if children:
            transfer, rows = weights, np.zeros(0, np.int32)
            parts = np.split(weights, [children[0].points.shape[1]], axis=1)
            weights = np.hstack([w @ child.check_weights for w, child in zip(parts, children)])
            others = np.hstack([child.check_points for child in children])
            is_scanned = np.concatenate(
                [np.arange(child.check_points.shape[1]) < child.scanned for child in children]
            )
        else:
            shapes, rule_weights = cell_rule(dim, rung)
            rows, places = np.unique(self._cells.rows[:, cells], return_inverse=True)
            on_cells = weights.reshape(len(chosen), len(rule_weights), self._counts[index])
            moments = (shapes * rule_weights) @ on_cells * self._cells.volumes[cells]
            transfer = moments.reshape(len(chosen), places.size) @ np.eye(len(rows))[places.ravel()]
            innermost = np.arange(len(rule_weights)) == shapes.min(axis=0).argmax()
            others, is_scanned = points, np.outer(innermost, self._survey.is_scanned[cells]).ravel()
        kept = _for_checks(others, is_scanned, int(fitted.CHECK_POINTS * 2 ** (tier / 2)), random)
        return FittedSkeleton(
            points[:, chosen], transfer, rows, others[:, kept], weights[:, kept], is_scanned.sum()
        )

    def _proxies(self, index: int, multiple: int, random: np.random.Generator) -> np.ndarray:
        wanted, drawn = fitted.PROXIES[self._kernel.dim - 1], []
        for age, partners in enumerate(filter(len, self._partners_upward(index))):
            count = multiple * wanted[min(age, len(wanted) - 1)]
            evenly = (np.arange(count) + random.random()) * (len(partners) / count)
            drawn.append(partners[evenly.astype(int) % len(partners)])
        clusters = np.concatenate(drawn)
        return self._points[:, self._starts[clusters] + random.integers(self._counts[clusters])]

    def _table(self, proxies: np.ndarray, points: np.ndarray) -> np.ndarray:
        """One row for each proxy, or two if the kernel is not symmetric."""
        table = self._kernel.table(proxies, points)
        if self._survey.is_symmetric:
            return table
        return np.vstack([table, self._kernel.table(points, proxies).T])

    def _nodes(self, cells: slice, rung: int) -> np.ndarray:
        """Shape (dim, nodes of the rule × cells)."""
        shapes, _ = cell_rule(self._kernel.dim, rung)
        return (shapes.T @ self._cells.corners[..., cells]).reshape(self._kernel.dim, -1)

    def _cell_table(self, cells: slice, proxies: np.ndarray) -> tuple[int, np.ndarray]:
        """The first rung that integrates these cells against the proxies, and the table on it.

        A proxy that no rung serves is left out. The pairs of clusters that it stands for will then
        fail their check, and be integrated cell by cell.
        """
        dim, count = self._kernel.dim, cells.stop - cells.start
        is_open, before, errors, best = np.ones(proxies.shape[1], bool), None, 0.0, 1
        for rung in range(len(fitted.DEGREES[dim - 1])):
            shapes, weights = cell_rule(dim, rung)
            table = self._table(proxies[:, is_open], self._nodes(cells, rung))
            values = table.reshape(-1, is_open.sum(), len(weights), count)
            moments = (shapes * weights) @ values  # shape (directions, proxies, corners, cells)
            if before is not None:
                sizes = np.maximum(weights @ np.abs(values), self._survey.mean)
                errors = np.maximum(np.abs(moments - before).sum(axis=2), errors)
                fails = (errors > allowance(self._tol, dim) * sizes).any(axis=(0, 2))
                if rung == 1 and not fails.any():
                    return rung, table
                best = best if fails.all() else rung
                is_open[is_open] = fails
                moments, errors = moments[:, fails], fitted.FASTEST_GAIN * errors[:, fails]
            if not is_open.any():
                break
            before = moments
        return best, self._table(proxies[:, ~is_open], self._nodes(cells, best))


def _for_checks(
    points: np.ndarray, is_scanned: np.ndarray, fewest: int, random: np.random.Generator
) -> np.ndarray:
    """The scanned points, those in the cluster's corners, and random ones if these are too few.

    A ridge of the kernel that only clips a pair of clusters shows in their corners first.
    """
    diagonals = np.array(list(itertools.product((-1, 1), repeat=len(points))))
    turns = random.random(len(is_scanned))
    turns[(diagonals @ points).argmax(axis=1)] = -1
    turns[is_scanned] = -2
    return np.argsort(turns, kind="stable")[: max(fewest, np.count_nonzero(turns < 0))]


def _interpolation(table: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Some columns, and weights such that table ≈ table[:, columns] @ weights."""
    if not table.size:
        return np.zeros(0, int), np.zeros((0, table.shape[1]))
    triangle, order = linalg.qr(table, mode="r", pivoting=True, check_finite=False)
    size = np.count_nonzero(np.abs(triangle.diagonal()) > threshold)
    weights = np.empty((size, table.shape[1]))
    if size:
        top = triangle[:size]
        weights[:, order] = linalg.solve_triangular(top[:, :size], top, check_finite=False)
    return order[:size], weights


def _by_first(pairs: np.ndarray, count: int) -> list[np.ndarray]:
    """For each of `count` clusters, the second members of the pairs in which it is the first."""
    ends = np.cumsum(np.bincount(pairs[:, 0], minlength=count))
    return np.split(pairs[np.argsort(pairs[:, 0], kind="stable"), 1], ends[:-1])


class Basis:
    """The passes up and down the tree, between the unknowns and the points of all skeletons.

    Attributes:
        sizes, starts: For each cluster, the number of its points, and the place of the first.
    """

    def __init__(
        self, clusters: np.ndarray, skeletons: dict[int, FittedSkeleton], rows: int
    ) -> None:
        self.sizes = np.zeros(len(clusters), np.int64)
        self.sizes[list(skeletons)] = [len(each.transfer) for each in skeletons.values()]
        self.starts = np.cumsum(self.sizes) - self.sizes
        tiers: list[dict[int, tuple[np.ndarray, np.ndarray]]]
        tiers = [{} for _ in range(max(clusters["tier"].max(), 0) + 1)]
        for index, skeleton in skeletons.items():
            tier, left = clusters["tier"][index], clusters["left"][index]
            of_children = self.starts[left] + np.arange(skeleton.transfer.shape[1])
            tiers[tier][index] = skeleton.transfer, of_children if tier else skeleton.rows
        self._moments = self.stacked(tiers[0], rows)
        self._transfers = [self.stacked(tier, int(self.sizes.sum())) for tier in tiers[1:] if tier]

    def stacked(
        self, blocks: dict[int, tuple[np.ndarray, np.ndarray]], width: int
    ) -> sparse.csr_array:
        """One row for each point, from some clusters' blocks and columns, in ascending order."""
        widths = np.zeros(len(self.sizes), np.int64)
        widths[list(blocks)] = [len(columns) for _, columns in blocks.values()]
        starts = np.r_[0, np.cumsum(np.repeat(widths, self.sizes))]
        kind = sparse.get_index_dtype(maxval=max(starts[-1], width))
        values, indices = np.empty(starts[-1]), np.empty(starts[-1], kind)
        for index, (block, columns) in blocks.items():
            first = starts[self.starts[index]]
            part = slice(first, first + block.size)
            values[part], indices[part].reshape(block.shape)[:] = block.ravel(), columns
        return sparse.csr_array((values, indices, starts.astype(kind)), (len(starts) - 1, width))

    def charges(self, x: Any) -> Any:
        """From a vector over the unknowns, or a sparse matrix of such columns."""
        charges = self._moments @ x
        for transfer in self._transfers:
            charges = charges + transfer @ charges
        return charges

    def tested(self, potentials: np.ndarray) -> np.ndarray:
        """The transpose of `charges`."""
        for transfer in reversed(self._transfers):
            potentials = potentials + transfer.T @ potentials
        return self._moments.T @ potentials
