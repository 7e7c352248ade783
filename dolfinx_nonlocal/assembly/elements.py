"""Everything that Ω interacts with, as one array of elements in cluster trees."""

import numpy as np

from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.kernels.elements import describe_elements
from dolfinx_nonlocal.kernels.records import DATA, ELEMENT, FACET, OMEGA, U
from dolfinx_nonlocal.kernels.tree import CLUSTER, grow_tree, measure_clusters
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.simd.lanes import LANES

# The trees, in the order of their roots and of their elements.
OMEGA_CELLS, COLLAR_CELLS, FACETS, SAMPLES = range(4)
_ROLES = (OMEGA, DATA, FACET, DATA)


class Forest:
    """The cells of Ω and of the collar, the boundary facets, and the samples beyond the mesh.

    Args:
        domain: The mesh and Ω.
        exterior: Which facets have a constant beyond them, and the samples.
        planned: The vertex values to cluster by and to choose rules for, or `None` for zeros.
        traits: The operator's.
    """

    def __init__(
        self, domain: Domain, exterior: ExteriorData, planned: np.ndarray | None, traits: Traits
    ) -> None:
        geometry, boundary = domain.geometry, domain.geometry.boundary
        outside = not traits.regional
        self._facets = np.flatnonzero(~np.isnan(exterior.facet_values) & outside)
        self._sample_count = len(exterior.weights) * outside
        collar = ~geometry.in_omega & outside
        samples = len(geometry.points) + np.arange(self._sample_count)
        groups = (
            geometry.cells[geometry.in_omega],
            geometry.cells[collar],
            boundary.facets[self._facets],
            samples[:, None],
        )
        self.bounds = np.cumsum([0, *map(len, groups)])

        # Each corner takes its place from a vertex or sample, and its height from `_heights`.
        points = np.concatenate([geometry.points, exterior.points])
        vertices = np.full((self.bounds[-1], 4), -1, np.int32)
        for tree, group in enumerate(groups):
            vertices[self.span(tree), : group.shape[1]] = group
        sources = vertices.copy()
        sources[self.span(FACETS)] = (len(points) + self._facets)[:, None]
        heights = np.zeros(len(points) + len(boundary.facets))
        if planned is not None:
            heights = self._heights(planned, exterior)

        centres = np.empty((len(vertices), 4))
        for tree, group in enumerate(groups):
            centres[self.span(tree), :U] = (
                sum(points[corner] for corner in group.T) / group.shape[1]
            )
            centres[self.span(tree), U] = (
                sum(heights[corner] for corner in sources[self.span(tree)].T[: group.shape[1]])
                / group.shape[1]
            )
        if traits.kinked:  # slopes have no scale of their own
            centres[:, U] = 0
        clusters = np.zeros(2 * (len(vertices) // LANES + len(groups)), CLUSTER)
        clusters["start"][:4], clusters["stop"][:4] = self.bounds[:-1], self.bounds[1:]
        clusters["role"][:4] = _ROLES
        order = np.arange(len(vertices))
        self.clusters = clusters[: grow_tree(centres, order, clusters, len(groups))]

        self._sources = sources[order]
        self.elements = elements = np.zeros(len(order), ELEMENT)
        elements["vertices"] = vertices[order]
        elements["role"] = np.repeat(_ROLES, np.diff(self.bounds))
        measures = (
            geometry.volumes[geometry.in_omega],
            geometry.volumes[collar],
            boundary.areas[self._facets],
            exterior.weights[: self._sample_count],
        )
        elements["measure"] = np.concatenate(measures)[order]
        facet_order = order[self.span(FACETS)] - self.bounds[FACETS]
        elements["normal"][self.span(FACETS)] = boundary.normals[self._facets[facet_order]]
        describe_elements(elements, points, domain.interior.row_of_vertex, self._sources, heights)
        measure_clusters(self.clusters, elements, traits.degree is None)

    def span(self, tree: int) -> slice:
        return slice(self.bounds[tree], self.bounds[tree + 1])

    @staticmethod
    def _heights(values: np.ndarray, exterior: ExteriorData) -> np.ndarray:
        return np.concatenate([values, exterior.heights, exterior.facet_values])

    def set_heights(self, values: np.ndarray, exterior: ExteriorData) -> None:
        """Set u, leaving the planned heights as they are."""
        self.elements["corners"][:, :, U] = self._heights(values, exterior)[self._sources]
