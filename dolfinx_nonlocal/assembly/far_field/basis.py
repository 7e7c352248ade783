"""The nested skeletons of all clusters, and the passes up and down the trees."""

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.far_field.exchange import Exchange
from dolfinx_nonlocal.assembly.kernels.far.skeleton import (
    FACTORS,
    LARGEST_SKELETON,
    MOST_CANDIDATES,
    ClusteredCells,
    Skeletons,
    Transfers,
    build_skeletons,
    transfer,
)
from dolfinx_nonlocal.assembly.kernels.records import FACET
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.assembly.plan.plan import Plan, ranges, runs
from dolfinx_nonlocal.assembly.rules.table import rule_table
from dolfinx_nonlocal.support.calibration.quadrature import SKELETON_WIDTH
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.simd.compiler import aligned_empty, new_record
from dolfinx_nonlocal.support.simd.lanes import LANES
from dolfinx_nonlocal.support.simplex import simplex_rule
from dolfinx_nonlocal.support.threads import in_threads, task_size, thread_count

_TASK_CANDIDATES, _LARGEST_SLAB = 2**15, 2**26
_EXACT_POINT = np.dtype([("lifted", float, 4), ("normal", float, 3), ("weight", float)])


def _padded(count: np.ndarray) -> np.ndarray:
    return count + -count % LANES


def _in_blocks(columns: np.ndarray) -> np.ndarray:
    """From shape (points, n) to (blocks, n, LANES)."""
    return columns.reshape(-1, LANES, columns.shape[1]).swapaxes(1, 2).copy()


class _Workshop:
    """What one thread builds skeletons with.

    Their interpolation matrices are written where they stay. Their size is not known before, so
    they fill large slabs, of which the pages that stay unused cost nothing.
    """

    def __init__(self, accuracy: Accuracy, slab_size: int) -> None:
        self.factors, self._slab_size, self._free = new_record(FACTORS), slab_size, np.zeros(0)
        self.factors.lifted, self.factors.width = not accuracy.traits.linear, SKELETON_WIDTH
        self.factors.threshold = accuracy.skeleton_threshold

    def room(self, size: int) -> np.ndarray:
        if len(self._free) < size:
            self._free = aligned_empty((max(size, self._slab_size),))
        return self._free

    def keep(self, size: int) -> np.ndarray:
        """So much of the last room."""
        kept, self._free = self._free[:size], self._free[size:]
        return kept


class NestedBasis:
    """Skeletons for the heights in these STATE records.

    Each rank builds those of the clusters that it holds, and keeps their interpolation matrices. Of
    the others in its forest it gets the points. Collective throughout.

    Attributes:
        cells: The elements of this rank's clusters of tier 0.
        cell_places, cell_point_count: Where the quadrature points of each begin among those of
            all, and how many these are. Each cluster's are padded to whole lanes.
        transfers: The interpolation matrices, by tier.
        exact_heights, exact_weights: At the points of exact clusters, which come first.
    """

    def __init__(self, plan: Plan, states: np.ndarray) -> None:
        self._plan, comm = plan, plan.comm
        clusters, accuracy = plan.forest.clusters, plan.accuracy
        rule = rule_table()[accuracy.dim + 1, accuracy.skeleton_degree]
        self.clustered = ClusteredCells(clusters, plan.forest.elements, rule)
        self.shapes, self.rule_weights = simplex_rule(accuracy.dim + 1, rule["degree"])
        starts, cell_counts = clusters["start"], clusters["stop"] - clusters["start"]
        held_tiers = np.where(plan.ownership.is_held, clusters["tier"], -1)

        own = np.flatnonzero(held_tiers == 0)
        self.cells = ranges(starts[own], cell_counts[own])
        lengths = cell_counts[own] * len(self.rule_weights)
        self._cell_offsets = np.zeros(len(clusters), np.int64)
        self._cell_offsets[own] = np.cumsum(_padded(lengths)) - _padded(lengths)
        self.cell_point_count = int(_padded(lengths).sum())
        within = ranges(np.zeros(len(own), int), cell_counts[own]) * len(self.rule_weights)
        self.cell_places = np.repeat(self._cell_offsets[own], cell_counts[own]) + within

        most_blocks = int((clusters["tier"] >= 0).sum()) * LARGEST_SKELETON // LANES
        points = aligned_empty((most_blocks, 4, LANES))  # pages that stay unused cost nothing
        first, blocks, sizes = np.zeros((3, len(clusters)), np.int64)
        are_facets = clusters["role"] == FACET
        self.skeletons = Skeletons(points, points[:0], first, blocks, sizes, are_facets)
        self._blocks = 0
        self._add_exact(np.flatnonzero(plan.forest.is_exact & (clusters["tier"] == 0)), states)
        self._exchange = Exchange(plan, self.skeletons) if comm.size > 1 else None
        self.transfers: list[list[Transfers]] = []
        slab_size = min(self.cell_point_count * LARGEST_SKELETON // 2, _LARGEST_SLAB)
        workshops = [_Workshop(accuracy, slab_size) for _ in range(thread_count())]
        for tier in range(1 + comm.allreduce(held_tiers.max(initial=-1), MPI.MAX)):
            indices = np.flatnonzero(held_tiers == tier)
            self.transfers.append(self._add_tier(indices, states, workshops))
            if self._exchange is not None:
                self._register(*self._exchange.fetch(tier))
        self.unresolved = sum(int(workshop.factors.unresolved) for workshop in workshops)
        self.skeletons = self.skeletons._replace(points=points[: self._blocks].copy())
        if self._exchange is not None:
            self._exchange.connect(self.skeletons)

    @property
    def point_count(self) -> int:
        return self._blocks * LANES

    def _register(self, indices: np.ndarray, sizes: np.ndarray, points: np.ndarray) -> None:
        blocks = _padded(sizes) // LANES
        self.skeletons.sizes[indices], self.skeletons.blocks[indices] = sizes, blocks
        self.skeletons.first[indices] = self._blocks + np.cumsum(blocks) - blocks
        self.skeletons.points[self._blocks : self._blocks + len(points)] = points
        self._blocks += len(points)

    def _add_exact(self, indices: np.ndarray, states: np.ndarray) -> None:
        """Leaves of facets and of samples act through the points of a fixed rule."""
        forest, degree = self._plan.forest, self._plan.accuracy.skeleton_degree
        starts, stops = forest.clusters["start"][indices], forest.clusters["stop"][indices]
        element_sizes, parts = forest.elements["size"][starts], [np.zeros(0, _EXACT_POINT)]
        for size in np.unique(element_sizes):
            chosen = element_sizes == size
            shapes, weights = simplex_rule(int(size), degree)
            members = ranges(starts[chosen], (stops - starts)[chosen])
            elements, lengths = forest.elements[members], (stops - starts)[chosen] * len(weights)
            corners = np.dstack([elements["corners"], states["u"][members]])[:, :size]
            points = np.zeros(_padded(lengths).sum(), _EXACT_POINT)
            used = ranges(np.cumsum(_padded(lengths)) - _padded(lengths), lengths)
            points["lifted"][used] = (shapes.T @ corners).reshape(-1, 4)
            points["normal"][used] = np.repeat(elements["normal"], len(weights), axis=0)
            points["weight"][used] = np.outer(elements["measure"], weights).ravel()
            self._register(indices[chosen], lengths, _in_blocks(points["lifted"]))
            parts.append(points)
        points = np.concatenate(parts)
        self.exact_heights, self.exact_weights = points["lifted"][:, -1], points["weight"]
        self.skeletons = self.skeletons._replace(normals=_in_blocks(points["normal"]))

    def _add_tier(
        self, indices: np.ndarray, states: np.ndarray, workshops: list[_Workshop]
    ) -> list[Transfers]:
        plan, clusters = self._plan, self._plan.forest.clusters
        left, blocks = clusters["left"][indices], self.skeletons.blocks
        cell_counts = clusters["stop"][indices] - clusters["start"][indices]
        of_cells = _padded(cell_counts * len(self.rule_weights))
        of_children = LANES * (blocks[left] + blocks[left + 1])
        counts = np.where(clusters["tier"][indices] > 0, of_children, of_cells)
        built: dict[int, tuple[Transfers, np.ndarray]] = {}

        def build(places: np.ndarray, workshop: _Workshop) -> None:
            sizes, starts = np.zeros(len(places), np.int64), np.zeros(len(places) + 1, np.int64)
            most = np.minimum(counts[places], LARGEST_SKELETON)
            weights = workshop.room(int(counts[places] @ most))
            points = np.empty((most.sum() // LANES, 4, LANES))
            part = Transfers(indices[places], sizes, starts, weights)
            build_skeletons(part, points, self.clustered, states, self.skeletons, workshop.factors)
            part = part._replace(weights=workshop.keep(starts[-1]))
            built[places[0]] = part, points[: _padded(sizes).sum() // LANES].copy()

        with raising_together(plan.forest.rows.comm):
            tasks = runs(np.arange(len(indices)), counts, task_size(counts.sum(), _TASK_CANDIDATES))
            in_threads(tasks, build, workshops.copy().pop)
        parts = [built[key] for key in sorted(built)]
        sizes = np.concatenate([np.zeros(0, np.int64), *(part.sizes for part, _ in parts)])
        points = np.concatenate([np.zeros((0, 4, LANES)), *(points for _, points in parts)])
        self._register(indices, sizes, points)
        return [part for part, _ in parts]

    def _pass(self, at_skeletons: np.ndarray, at_cells: np.ndarray, *, upward: bool) -> None:
        clusters, skeletons, offsets = self.clustered.clusters, self.skeletons, self._cell_offsets

        def run(part: Transfers, buffer: np.ndarray) -> None:
            transfer(part, clusters, skeletons, at_skeletons, offsets, at_cells, upward, buffer)

        for tier in self.transfers if upward else self.transfers[::-1]:
            in_threads(tier, run, lambda: aligned_empty((MOST_CANDIDATES,)))

    def charges(self, at_cells: np.ndarray) -> np.ndarray:
        """From shape (channels, `cell_point_count`) to the skeletons of own pairs."""
        at_skeletons = np.zeros((len(at_cells), self.point_count))
        self._pass(at_skeletons, at_cells, upward=True)
        if self._exchange is not None:
            self._exchange.complete(at_skeletons, upward=True)
        return at_skeletons

    def potentials(self, at_skeletons: np.ndarray) -> np.ndarray:
        """The reverse of `charges`, from the potentials of own pairs, which it overwrites."""
        at_cells = np.zeros((len(at_skeletons), self.cell_point_count))
        if self._exchange is not None:
            self._exchange.complete(at_skeletons, upward=False)
        self._pass(at_skeletons, at_cells, upward=False)
        return at_cells
