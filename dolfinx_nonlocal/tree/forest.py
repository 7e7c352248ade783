"""Everything that Ω interacts with, as one array of elements in four cluster trees."""

import numpy as np

from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.kernels.elements import describe_elements
from dolfinx_nonlocal.kernels.records import ELEMENT, FACET, OMEGA, OUTSIDE, STATE, U
from dolfinx_nonlocal.kernels.tree import CLUSTER, grow_tree, measure_clusters
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.simd.lanes import LANES
from dolfinx_nonlocal.space.space import Space

# The trees, in the order of their roots and of their elements.
TREES = OMEGA_CELLS, COLLAR_CELLS, FACETS, SAMPLES = range(4)
_ROLES = (OMEGA, OUTSIDE, FACET, OUTSIDE)


def _heights(values: np.ndarray, exterior: ExteriorData) -> np.ndarray:
    """All values of u in one array: at the nodes, at the samples, and beyond the facets."""
    return np.concatenate([values, exterior.heights, exterior.facet_values])


def _corner_means(at_corners: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return sum(at_corners[column] for column in corners.T) / corners.shape[1]


class Forest:
    """The cells of Ω and of the collar, the boundary facets, and the samples beyond the mesh.

    Args:
        space: The mesh and its unknowns.
        exterior: Which facets have a constant beyond them, and the samples.
        planned: The values at the nodes to cluster by and to choose rules for, or `None` for zeros.
        traits: The operator's.

    Attributes:
        elements: ELEMENT records, in an order in which each cluster is a range.
        clusters: CLUSTER records. The roots come first, and children after their parents.
        bounds: The first element of each tree, and then the number of elements.
        tested_count: The elements before this one may have unknowns; the others have none.
    """

    def __init__(
        self, space: Space, exterior: ExteriorData, planned: np.ndarray | None, traits: Traits
    ) -> None:
        geometry, boundary = space.domain.geometry, space.domain.geometry.boundary
        looks_beyond = not (traits.regional or space.is_enclosed)
        omega = np.flatnonzero(geometry.in_omega)
        collar = np.flatnonzero(~geometry.in_omega & (not traits.regional))
        if looks_beyond and exterior.sampled_cells is not None:  # samples stand for these
            collar = collar[~exterior.sampled_cells[collar]]
        facets = np.flatnonzero(~np.isnan(exterior.facet_values) & looks_beyond)
        samples = np.arange(len(exterior.weights) * looks_beyond)
        self.row_count = space.unknowns.count
        self.bounds = np.cumsum([0, *map(len, (omega, collar, facets, samples))])
        self.tested_count = int(self.bounds[FACETS if space.is_enclosed else COLLAR_CELLS])

        # 1. Each corner takes its place from `points`, and its height from `_heights`.
        points = np.concatenate([geometry.points, exterior.points])
        beyond_facets = space.node_count + len(exterior.heights) + facets
        trees = (
            (geometry.cells[omega], space.cell_nodes[omega]),
            (geometry.cells[collar], space.cell_nodes[collar]),
            (boundary.facets[facets], np.repeat(beyond_facets[:, None], space.dim, axis=1)),
            (len(geometry.points) + samples[:, None], space.node_count + samples[:, None]),
        )
        heights = np.zeros(space.node_count + len(exterior.heights) + len(boundary.facets))
        if planned is not None:
            heights = _heights(planned, exterior) / traits.bend  # the rules expect a bend at 1
        vertices, sources = np.full((2, self.bounds[-1], 4), -1, np.int32)
        centres = np.empty((len(vertices), 4))
        for tree, (places, nodes) in enumerate(trees):
            span, size = self.span(tree), places.shape[1]
            vertices[span, :size], sources[span, :size] = places, nodes
            centres[span, :U] = _corner_means(points, places)
            # A power's slopes have no scale of their own, so its clusters ignore the height.
            centres[span, U] = 0 if traits.kinked else _corner_means(heights, nodes)

        # 2. Cluster the elements by their centres on the graph.
        clusters = np.zeros(2 * (len(vertices) // LANES + len(TREES)), CLUSTER)
        roots = clusters[: len(TREES)]
        roots["start"], roots["stop"], roots["role"] = self.bounds[:-1], self.bounds[1:], _ROLES
        order = np.arange(len(vertices))
        self.clusters = clusters[: grow_tree(centres, order, clusters, len(TREES))]

        # 3. Describe them in that order.
        self._sources, self._omega_cells = sources[order], omega[order[: len(omega)]]
        self.elements = elements = np.zeros(len(order), ELEMENT)
        elements["vertices"], elements["planned"] = vertices[order], heights[self._sources]
        elements["role"] = np.repeat(_ROLES, np.diff(self.bounds))
        elements["rows"], tested, size = -1, slice(self.tested_count), space.dim + 1
        elements["rows"][tested, :size] = space.row_of_node[self._sources[tested, :size]]
        elements["tested"][tested] = size
        volumes = geometry.volumes[np.r_[omega, collar]]
        elements["measure"] = np.r_[volumes, boundary.areas[facets], exterior.weights[samples]][
            order
        ]
        facet_order = order[self.span(FACETS)] - self.bounds[FACETS]
        elements["normal"][self.span(FACETS)] = boundary.normals[facets[facet_order]]
        describe_elements(elements, points)
        measure_clusters(self.clusters, elements, traits.degree is None)

    def span(self, tree: int) -> slice:
        """A tree's elements."""
        return slice(self.bounds[tree], self.bounds[tree + 1])

    @property
    def is_tested(self) -> np.ndarray:
        """Whether each cluster may have unknowns."""
        return self.clusters["start"] < self.tested_count

    def states(
        self,
        values: np.ndarray,
        exterior: ExteriorData,
        secant_share: float | np.ndarray = 0.0,
        wall_share: float | np.ndarray = 0.0,
    ) -> np.ndarray:
        """STATE records, from values at the nodes, and shares for all cells alike or for each."""
        states = np.zeros(len(self.elements), STATE)
        states["u"] = _heights(values, exterior)[self._sources]
        for name, share in (("secant_share", secant_share), ("wall_share", wall_share)):
            in_order = share[self._omega_cells] if isinstance(share, np.ndarray) else share
            states[name][self.span(OMEGA_CELLS)] = in_order
        return states
