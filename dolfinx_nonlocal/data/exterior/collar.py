"""Probes that look between the nodes of the Clément operator, for what the collar may miss."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature.probing import batches
from dolfinx_nonlocal.data.exterior.outline import Outline
from dolfinx_nonlocal.data.fields import Formula
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted


def distance_of_pull(geometry: Geometry, gaps: np.ndarray, horizon: float) -> np.ndarray:
    """From points at these gaps from Ω to a typical point of Ω among those that they reach."""
    return gaps + np.clip((horizon - gaps) / 2, 0, fitted.DEPTH * geometry.diameter)


class ProbeBatch(NamedTuple):
    """The same n probes in each of m cells.

    Attributes:
        cells: Shape (m,).
        barycentric: Shape (n, dim + 1).
        is_used: Shape (m, n); false in the skin of Ω and beyond the horizon.
        is_inner: Shape (m, n); false next to the mesh's boundary.
    """

    cells: np.ndarray
    barycentric: np.ndarray
    is_used: np.ndarray
    is_inner: np.ndarray


class CollarProbes:
    """Points scattered over the collar within the horizon, the more densely the nearer to Ω.

    Attributes:
        gaps: The distance of each vertex from Ω.
        is_probed: Whether each cell of the mesh has probes.
        is_at_omega: Whether it touches Ω or reaches into its skin, so that it cannot be sampled.
        batches: The probes. There may be millions, so their coordinates are not kept.
    """

    def __init__(self, geometry: Geometry, omega_outline: Outline, horizon: float) -> None:
        dim, self._cells = geometry.dim, geometry.cells
        self._vertices, outside = geometry.points[:, :dim], ~geometry.touches_omega
        self.gaps = np.zeros(len(outside))
        self.gaps[outside] = omega_outline.distances(self._vertices[outside])
        cell_gaps = self.gaps[geometry.cells].min(axis=1)
        self.is_probed = ~geometry.in_omega & (cell_gaps < horizon)
        self.is_at_omega = geometry.touches_omega[geometry.cells].any(axis=1)

        probed = np.flatnonzero(self.is_probed)
        distances = cell_gaps[probed] + min(fitted.DEPTH * geometry.diameter, horizon)
        wanted = fitted.COLLAR_PROBES[dim - 1] * geometry.volumes[probed] / distances**dim
        at_omega = self.is_at_omega[probed]
        wanted[at_omega] = np.minimum(wanted[at_omega], fitted.MOST_PROBES_AT_OMEGA[dim - 1])
        wanted *= min(1, fitted.MOST_COLLAR_PROBES[dim - 1] / max(wanted.sum(), 1))

        # Like the nodes of the Clément operator, probes keep a margin from a curved boundary.
        limit = 1 - fitted.CLEMENT_MARGIN if dim > 1 else np.inf
        on_boundary = np.isin(np.arange(len(outside)), geometry.boundary.facets)
        self.batches = []
        for indices, barycentric in batches(wanted, dim):
            cells = probed[indices]
            corners = geometry.cells[cells]
            is_used = self.gaps[corners] @ barycentric.T < horizon
            is_used &= geometry.touches_omega[corners] @ barycentric.T < limit
            near = cell_gaps[cells] <= omega_outline.thickest_skin
            x = (barycentric @ self._vertices[corners[near]]).reshape(-1, dim)
            is_clear = (omega_outline.clear(x) == x).all(axis=1).reshape(-1, len(barycentric))
            is_used[near] &= is_clear
            self.is_at_omega[cells[near]] |= ~is_clear.all(axis=1)
            is_inner = on_boundary[corners] @ barycentric.T < limit
            self.batches.append(ProbeBatch(cells, barycentric, is_used, is_inner))

    def interpolate(self, batch: ProbeBatch, at_vertices: np.ndarray) -> np.ndarray:
        """A P1 function at the batch's probes, shape (m, n)."""
        return at_vertices[self._cells[batch.cells]] @ batch.barycentric.T

    def errors(self, batch: ProbeBatch, g: Formula, projection: np.ndarray) -> np.ndarray:
        """Shape (m, n): g less a P1 function, and zero at the probes that are not used."""
        x = batch.barycentric @ self._vertices[self._cells[batch.cells]]
        used = ... if batch.is_used.all() else batch.is_used
        errors = np.zeros(batch.is_used.shape)
        errors[used] = g(x[used]) - self.interpolate(batch, projection)[used]
        return errors
