"""The clusters and the elements that one rank needs, in a numbering of its own."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.records import STATE
from dolfinx_nonlocal.assembly.plan.clustering import COLLAR_CELLS, FACETS, Clustering, all_heights
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.spaces.halo import Halo, compacted
from dolfinx_nonlocal.support.parallel import raising_together


class Forest:
    """A part of a clustering, or all of it. Collective throughout.

    Args:
        clustering: Its `comm` has a single rank if every rank is to keep all.
        chosen: The clusters to keep, ascending. With one child, both must be among them.
        places: The elements to keep, ascending.

    Attributes:
        elements: ELEMENT records. Their rows count among `rows`.
        clusters: CLUSTER records, whose ranges hold those of their elements that are kept.
        is_tested: Whether each cluster may have unknowns.
        is_exact: Whether it acts on far ones through all its points, not through a skeleton.
        omega_count: The elements before this one are cells of Ω.
        tested_count: Those before this one may have unknowns.
        rows: Copies of the unknowns that the elements have.
    """

    def __init__(self, clustering: Clustering, chosen: np.ndarray, places: np.ndarray) -> None:
        space, whole = clustering.space, clustering.clusters
        with raising_together(space.comm):
            self.clusters = clusters = whole[chosen]
            self.is_tested = clusters["start"] < clustering.tested_count
            self.is_exact = clusters["start"] >= clustering.bounds[FACETS]
            for end in ("start", "stop"):
                clusters[end] = np.searchsorted(places, clusters[end])
            numbers = np.full(len(whole) + 1, -1)
            numbers[chosen] = np.arange(len(chosen))
            clusters["left"] = numbers[clusters["left"]]
            ends = clustering.bounds[COLLAR_CELLS], clustering.tested_count
            self.omega_count, self.tested_count = np.searchsorted(places, ends).tolist()

            self.elements, sources = clustering.describe(places)
            rows, nodes = np.arange(space.unknowns.count), np.arange(space.node_count)
            if clustering.comm.size > 1:
                rows, self.elements["rows"] = compacted(self.elements["rows"])
                is_node = sources < space.node_count
                nodes, sources[is_node] = compacted(sources[is_node])
                sources[~is_node] -= space.node_count - len(nodes)
        self._sources, self._subdomain, self._size = sources, space.subdomain, space.dim + 1
        self.rows = Halo(space.comm, space.unknowns.starts, rows)
        self._read_nodes = space.subdomain.reader(nodes)

    @property
    def row_count(self) -> int:
        return len(self.rows.numbers)

    def states(
        self,
        values: np.ndarray,
        exterior: ExteriorData,
        secant_share: float | np.ndarray = 0.0,
        wall_share: float | np.ndarray = 0.0,
    ) -> np.ndarray:
        """STATE records, from local values, and shares that are those of `Relaxation`."""
        states, omega = np.zeros(len(self.elements), STATE), slice(self.omega_count)
        states["u"] = all_heights(self._read_nodes(values), exterior)[self._sources]
        for name, share in (("secant_share", secant_share), ("wall_share", wall_share)):
            if isinstance(share, np.ndarray):
                at_nodes = self._read_nodes(self._subdomain.at_nodes(share))
                share = at_nodes[self._sources[omega, : self._size].T].max(axis=0)
            states[name][omega] = share
        return states
