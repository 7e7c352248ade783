"""Everything that Ω interacts with, as one sequence of elements in four cluster trees.

The ranks build the trees together, and all hold their outline until a plan is made from it. They
come out the same on any number of ranks.
"""

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.kernels.records import ELEMENT, FACET, OMEGA, OUTSIDE, U
from dolfinx_nonlocal.assembly.kernels.tree import (
    CLUSTER,
    MEASURED_BY_ELEMENTS,
    describe_elements,
    grow_tree,
    measure_clusters,
)
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.costs import CLOSE_COST, STEEP_FACTOR
from dolfinx_nonlocal.support.parallel import (
    concatenate_ranks,
    own_run,
    raising_together,
    sum_over_ranks,
)
from dolfinx_nonlocal.support.simd.lanes import LANES

# The trees, in the order of their roots and of their elements.
TREES = OMEGA_CELLS, COLLAR_CELLS, FACETS, SAMPLES = range(4)
_ROLES = (OMEGA, OUTSIDE, FACET, OUTSIDE)


def all_heights(values: np.ndarray, exterior: ExteriorData) -> np.ndarray:
    """Values of u in one array: at some nodes, at the samples, and beyond the facets."""
    return np.concatenate([values, exterior.heights, exterior.facet_values])


def _corner_means(at_corners: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return sum(at_corners.take(column, axis=0) for column in corners.T) / corners.shape[1]


class Clustering:
    """The cells of Ω and of the collar, the boundary facets, and the samples beyond the mesh.

    Args:
        comm: The ranks that share the work.
        space: The mesh and its unknowns.
        exterior: Which facets have a constant beyond them, and the samples.
        planned: The values at all nodes to cluster by and to choose rules for; `None` for zeros.
        traits: The operator's.

    Attributes:
        clusters: CLUSTER records. The roots come first, and children after their parents.
        close_costs: For each leaf of Ω, the estimated work of its cells' close pairs.
        bounds: The place of each tree's first element, and then the number of elements.
        tested_count: The elements before this place may have unknowns; the others have none.
    """

    def __init__(
        self, comm: MPI.Comm, space: Space, exterior: ExteriorData, planned: np.ndarray | None,
        traits: Traits,
    ) -> None:  # fmt: skip
        self.comm, self.space, self._exterior, self._traits = comm, space, exterior, traits
        with raising_together(space.comm):
            members = self._members()
            self.bounds = np.cumsum([0, *map(len, members)])
            self.tested_count = int(self.bounds[FACETS if space.is_enclosed else COLLAR_CELLS])
            self._points = space.domain.geometry.points
            if len(exterior.points):
                self._points = np.concatenate([self._points, exterior.points])
            self._heights = None
            if planned is not None:  # the rules expect a bend at the slope 1
                self._heights = all_heights(planned, exterior) / traits.bend
            own = own_run(comm, int(self.bounds[-1]))
            centres = self._centres(members, own)
        centres = concatenate_ranks(comm, centres)
        with raising_together(space.comm):
            settled = self._grow(np.concatenate(members), centres, own)
        del centres
        # At each place, the element's number among its kind: cells, facets or samples.
        self._member_at = concatenate_ranks(comm, settled)
        self._all_described: tuple[np.ndarray, np.ndarray] | None = None
        self._measure(own)

    def _members(self) -> list[np.ndarray]:
        space, exterior, regional = self.space, self._exterior, self._traits.regional
        in_omega, looks_beyond = space.domain.geometry.in_omega, not (regional or space.is_enclosed)
        in_collar = ~in_omega & (not regional)
        if looks_beyond and exterior.sampled_cells is not None:  # samples stand for these
            in_collar &= ~exterior.sampled_cells
        is_facet = ~np.isnan(exterior.facet_values) & looks_beyond
        masks = in_omega, in_collar, is_facet, np.full(len(exterior.weights), looks_beyond)
        return [np.flatnonzero(mask).astype(np.int32) for mask in masks]

    def _corners(self, tree: int, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each corner finds its point, and where its height in `all_heights`."""
        space, geometry = self.space, self.space.domain.geometry
        if tree == SAMPLES:
            return len(geometry.points) + members[:, None], space.node_count + members[:, None]
        if tree == FACETS:
            beyond = space.node_count + len(self._exterior.heights) + members
            return geometry.boundary.facets[members], np.repeat(beyond[:, None], space.dim, axis=1)
        return geometry.cells.take(members, axis=0), space.cell_nodes.take(members, axis=0)

    def _centres(self, members: list[np.ndarray], own: slice) -> np.ndarray:
        """On the graph, for a run of the elements in their first order."""
        parts = []
        for tree, first in zip(TREES, self.bounds):
            run = slice(max(own.start - first, 0), max(own.stop - first, 0))
            vertices, sources = self._corners(tree, members[tree][run])
            parts.append(centres := np.zeros((len(vertices), 4)))
            centres[:, :U] = _corner_means(self._points, vertices)
            # A power's slopes have no scale of their own, so its clusters ignore the height.
            if self._heights is not None and not self._traits.kinked:
                centres[:, U] = _corner_means(self._heights, sources)
        return np.concatenate(parts)

    def _grow(self, order: np.ndarray, centres: np.ndarray, own: slice) -> np.ndarray:
        """Cluster the elements by their centres, and return those that end at the own places."""
        clusters = np.zeros(2 * (len(centres) // LANES + len(TREES)), CLUSTER)
        roots = clusters[: len(TREES)]
        roots["start"], roots["stop"], roots["role"] = self.bounds[:-1], self.bounds[1:], _ROLES
        count = grow_tree(centres, order, clusters, len(TREES), own.start, own.stop)
        self.clusters = clusters[:count]
        return order[own].copy()

    def _measure(self, own: slice) -> None:
        """Each rank takes the small clusters that start at its places, and all take the others."""
        comm, clusters, on_graph = self.comm, self.clusters, self._traits.degree is None
        starts, stops = clusters["start"] - own.start, clusters["stop"] - own.start
        is_small = (starts < stops) & (stops - starts <= MEASURED_BY_ELEMENTS)
        with raising_together(self.space.comm):
            taken = np.flatnonzero(is_small & (starts >= 0) & (starts < own.stop - own.start))
            count = stops[taken].max(initial=0)
            elements, sources = self.describe(own.start + np.arange(count))
            within = np.flatnonzero(is_small & (starts >= 0) & (stops <= count))
            measure_clusters(within, clusters, elements, own.start, on_graph)

            leaves = taken[(clusters["left"][taken] < 0) & (clusters["role"][taken] == OMEGA)]
            cells = elements[: max(self.bounds[COLLAR_CELLS] - own.start, 0)]
            sums = np.r_[0, np.cumsum(_close_costs(cells, self.space.dim))]
            self.close_costs = np.zeros(len(clusters))
            self.close_costs[leaves] = sums[stops[leaves]] - sums[starts[leaves]]
        if comm.size == 1:
            self._all_described = elements, sources
        else:
            records = clusters.view(np.uint8).reshape(len(clusters), -1)
            records[concatenate_ranks(comm, taken)] = concatenate_ranks(comm, records[taken])
            sum_over_ranks(comm, self.close_costs)
        measure_clusters(np.flatnonzero(~is_small), clusters, elements, own.start, on_graph)

    def describe(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ascending places: ELEMENT records, and their corners' indices into `all_heights`."""
        if self._all_described is not None and len(places) == self.bounds[-1]:
            return self._all_described
        space, geometry = self.space, self.space.domain.geometry
        elements, sources = np.zeros(len(places), ELEMENT), np.full((len(places), 4), -1, np.int32)
        elements["vertices"] = elements["rows"] = -1
        ends = np.searchsorted(places, self.bounds)
        for tree in TREES:
            span = slice(ends[tree], ends[tree + 1])
            members, part = self._member_at[places[span]], elements[span]
            vertices, nodes = self._corners(tree, members)
            size = vertices.shape[1]
            part["vertices"][:, :size], sources[span, :size] = vertices, nodes
            part["role"] = _ROLES[tree]
            if self._heights is not None:
                part["planned"][:, :size] = self._heights[nodes]
            if tree == SAMPLES:
                part["measure"] = self._exterior.weights[members]
            elif tree == FACETS:
                part["measure"] = geometry.boundary.areas[members]
                part["normal"] = geometry.boundary.normals[members]
            else:
                part["measure"] = geometry.of_cells(members).volumes
                if self.bounds[tree] < self.tested_count:
                    part["rows"][:, :size], part["tested"] = space.row_of_node[nodes], size
        describe_elements(elements, self._points)
        return elements, sources


def _close_costs(cells: np.ndarray, dim: int) -> np.ndarray:
    steep = cells["high"] - cells["low"] > 4 * cells["radius"]
    costs = CLOSE_COST[dim - 1] * np.where(steep, STEEP_FACTOR, 1)
    # Thin cells are bisected until the parts are as short as they are wide.
    return np.rint(costs * np.maximum(cells["radius"] ** dim / cells["measure"] / 4, 1))
