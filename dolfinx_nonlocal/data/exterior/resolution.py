"""Replace the collar cells on which the P1 projection of g misstates its pull on Ω.

The projection's error is a discretisation error like any other, and is accepted while it is small.
But a feature narrower than the cells is lost, or magnified if a node of the projection meets it.

1. Compare g with its projection at the probes of the collar, weighted by the kernel.
2. Measure errors against the pull of g's *departure* from a plane, since planes project exactly.
3. Suspect the cells that are coarser than Ω's, or on which g is steep. On the others g is smooth,
   and the error falls as the mesh is refined.
4. Add up the errors over each connected group of suspects: with their signs for the *net* error,
   which a jump that is only spread out keeps small, and without for the *gross* error. If either
   is large, choose the group's cells. A group that reaches Ω is allowed more, since a jump there
   is resolved about as well as u is.
5. Also choose each cell with a feature that the projection has all but lost, however weak its
   pull beside the rest of g. Add the neighbours of all, into which their features may reach.
6. Sample the chosen cells (`sampling`). Those at Ω cannot be sampled: warn if they are still off.
"""

import numpy as np

from dolfinx_nonlocal.data.cubature.estimates import TINY
from dolfinx_nonlocal.data.exterior.clement import Clement
from dolfinx_nonlocal.data.exterior.collar import distance_of_pull
from dolfinx_nonlocal.data.exterior.sampling import NO_SAMPLES, Plane, Pull, Samples, sample_cells
from dolfinx_nonlocal.spaces.boundary import connected_groups
from dolfinx_nonlocal.support.calibration import data as fitted
from dolfinx_nonlocal.support.checks import warn_inaccurate

_ROUNDING = 1e-10  # of the projection, relative to g
_PLANE_POINTS, _PLANE_STEPS = 1024, 8  # the plane only sets a scale, so a rough fit will do


def correct_collar(pull: Pull, horizon: float, tol: float) -> tuple[np.ndarray, Samples]:
    """The collar cells that do not resolve g, and their samples. Updates `pull.vertex_values`."""
    complement, geometry = pull.complement, pull.complement.geometry
    resolution, samples = Resolution(pull, horizon), NO_SAMPLES
    unresolved = resolution.unresolved_cells(tol)
    # A sample cannot stand for points that come arbitrarily close to Ω.
    at_omega = unresolved & complement.collar_probes(horizon).is_at_omega
    if (sampled := unresolved & ~at_omega).any():
        samples = sample_cells(pull, sampled, resolution.plane, horizon, tol)
        # Project anew without the sampled cells, lest their features count twice.
        on_sampled = np.isin(geometry.cells, geometry.cells[sampled])
        if (neighbours := on_sampled.any(axis=1) & ~sampled).any():
            clement = Clement(geometry, complement.omega_outline, neighbours)
            shared = geometry.cells[neighbours][on_sampled[neighbours]]
            pull.vertex_values[shared] = clement(pull.g(clement.points))[shared]
    if at_omega.any() and Resolution(pull, horizon).exceeds(at_omega, fitted.ERROR_LIMITS):
        where = geometry.points[geometry.cells[at_omega][0], : geometry.dim].mean(axis=0)
        warn_inaccurate(
            f"g has a feature next to Ω, near x = {where}, that is narrower than the cells there, "
            "so its pull on Ω is wrong. Refine the mesh toward ∂Ω, or fit it to the jumps of g."
        )
    return sampled, samples


class Resolution:
    """How well a projection of g stands for it. Masks and errors are arrays over all cells.

    Args:
        pull: Holds g, its projection as `vertex_values`, and the operator's density.
        horizon: How far outside Ω data matter.

    Attributes:
        plane: The plane that g is closest to, as a function of points (..., dim).
    """

    def __init__(self, pull: Pull, horizon: float) -> None:
        self._pull, self._horizon = pull, horizon
        self._geometry = geometry = pull.complement.geometry
        self._probes = probes = pull.complement.collar_probes(horizon)
        kernel = self._kernel(probes.gaps)
        self.plane, scale = self._fit_background(kernel)
        above_plane = pull.vertex_values - self.plane(geometry.points[:, : geometry.dim])

        # For each cell: the largest error, the largest away from the mesh's boundary, and the mean;
        # the least and the greatest departure; and the net and the gross error of the pull.
        self._peaks, self._inner_peaks, self._means = np.zeros((3, len(geometry.cells)))
        self._lowest, self._highest, self._net, self._gross = np.zeros((4, len(geometry.cells)))
        for batch in probes.batches:
            cells, errors = batch.cells, probes.errors(batch, pull.g, pull.vertex_values)
            sizes, departures = np.abs(errors), errors + probes.interpolate(batch, above_plane)
            weights = probes.interpolate(batch, kernel)
            weights *= geometry.volumes[cells, None] / len(batch.barycentric)
            self._peaks[cells], self._means[cells] = sizes.max(axis=1), sizes.mean(axis=1)
            self._inner_peaks[cells] = (sizes * batch.is_inner).max(axis=1)
            self._lowest[cells], self._highest[cells] = departures.min(1), departures.max(1)
            self._net[cells] = np.vecdot(weights, errors)
            self._gross[cells] = np.vecdot(weights, sizes)
            scale += float(np.vdot(weights, np.abs(departures)))
        self._net, self._gross = self._net / (scale + TINY), self._gross / (scale + TINY)

    def unresolved_cells(self, tol: float) -> np.ndarray:
        """The cells that the projection should not stand for."""
        geometry, probes, gross = self._geometry, self._probes, self._gross
        at_corners = self._pull.vertex_values[geometry.cells]
        noise = _ROUNDING * np.abs(at_corners[probes.is_probed]).max()
        if not (is_wrong := self._peaks > noise).any():
            return is_wrong
        is_steep = self._peaks > fitted.STEEP * self._range_nearby(self._lowest, self._highest)
        largest = geometry.volumes[geometry.in_omega].max()
        is_coarse = geometry.volumes > fitted.COARSE**geometry.dim * largest
        suspects = is_wrong & (self._largest_nearby(is_wrong & is_steep) | is_coarse)

        groups = self._groups(suspects)
        at_omega = suspects & np.isin(groups, groups[suspects & probes.is_at_omega])
        chosen = at_omega & self.exceeds(at_omega, fitted.ERROR_LIMITS_AT_OMEGA)
        chosen |= (apart := suspects & ~at_omega) & self.exceeds(apart, fitted.ERROR_LIMITS)
        mildest_first = np.flatnonzero(chosen)[np.argsort(gross[chosen], kind="stable")]
        chosen[mildest_first[np.cumsum(gross[mildest_first]) < fitted.ERROR_LEFT]] = False

        # Inner peaks, since a sliver between the mesh's boundary and its curve is no feature.
        projected_range = self._range_nearby(at_corners.min(axis=1), at_corners.max(axis=1))
        expected = np.minimum(
            fitted.LOST * self._largest_nearby(self._means), fitted.FLATTENED * projected_range
        )
        chosen |= (self._inner_peaks > expected + noise) & (gross > tol) & ~probes.is_at_omega
        return self._largest_nearby(chosen) & ~geometry.in_omega

    def exceeds(self, cells: np.ndarray, limits: tuple[float, float]) -> bool:
        """Whether the net or the gross error on these cells is above its limit."""
        of_groups = np.bincount(self._groups(cells)[cells], self._net[cells])
        return np.abs(of_groups).sum() > limits[0] or self._gross[cells].sum() > limits[1]

    def _kernel(self, gaps: np.ndarray) -> np.ndarray:
        """The pull of a fixed rise at these gaps from Ω. Toward the horizon, less of Ω feels it."""
        r = distance_of_pull(self._geometry, gaps, self._horizon)
        flux = self._pull.density(r, np.asarray(fitted.KERNEL_RISE * self._geometry.diameter))[1]
        return flux * np.maximum(1 - gaps / self._horizon, 0)

    def _fit_background(self, kernel: np.ndarray) -> tuple[Plane, float]:
        """The plane, and a rough value for the pull of g's departure from it beyond the mesh."""
        complement, geometry = self._pull.complement, self._geometry
        # One point beyond each facet stands for a layer of the piece there.
        reached = complement.facets_within(self._horizon)
        beyond = complement.outline.beyond_facets()[reached]
        volumes = (geometry.boundary.areas * complement.layer_thickness(self._horizon))[reached]
        weights = volumes * self._kernel(complement.facet_gaps[reached])
        values = self._pull.g(beyond)
        corners = geometry.cells[self._probes.is_probed]
        shares = geometry.volumes[self._probes.is_probed, None] / (geometry.dim + 1)
        plane = _fit_plane(
            np.vstack([beyond, geometry.points[corners.ravel(), : geometry.dim]]),
            np.r_[values, self._pull.vertex_values[corners.ravel()]],
            np.r_[weights, (shares * kernel[corners]).ravel()],
        )
        return plane, float(weights @ np.abs(values - plane(beyond)))

    def _largest_nearby(self, on_cells: np.ndarray) -> np.ndarray:
        """Over each cell and the probed cells that share a vertex with it."""
        cells, probed = self._geometry.cells, self._probes.is_probed
        at_vertices = np.full(len(self._geometry.points), on_cells[probed].min())
        for corner in cells[probed].T:
            np.maximum.at(at_vertices, corner, on_cells[probed])
        return at_vertices[cells].max(axis=1)

    def _range_nearby(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return self._largest_nearby(highest) + self._largest_nearby(-lowest)

    def _groups(self, chosen: np.ndarray) -> np.ndarray:
        """A label for each cell, which chosen cells share if a chain of them joins them."""
        cells, count = self._geometry.cells, len(self._geometry.points)
        return connected_groups(cells[chosen], count)[cells[:, 0]]


def _fit_plane(x: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Plane:
    """The plane of least absolute deviation at points (n, dim), which ignores small features.

    It is approached by least squares on points picked by weight, each time with less weight on
    those that fit badly.
    """
    quantiles = (np.arange(_PLANE_POINTS) + 0.5) / _PLANE_POINTS
    picked = np.searchsorted(np.cumsum(weights), quantiles * weights.sum())
    origin, extent = x[picked].mean(axis=0), np.ptp(x, axis=0).max()
    factors = np.ones(_PLANE_POINTS)
    basis = np.column_stack([factors, (x[picked] - origin) / extent])
    for _ in range(_PLANE_STEPS):
        fit = np.linalg.lstsq(basis * factors[:, None], values[picked] * factors)[0]
        misfits = np.abs(values[picked] - basis @ fit)
        factors = np.maximum(misfits / (misfits.mean() + TINY), 1 / _PLANE_POINTS) ** -0.5
    return lambda y: fit[0] + (y - origin) @ fit[1:] / extent
