"""What is known about the space outside Ω before g is: computed on demand, once per domain."""

import weakref
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import INSET, scattered
from dolfinx_nonlocal.data.exterior.clement import Clement
from dolfinx_nonlocal.data.exterior.collar import CollarProbes, distance_of_pull
from dolfinx_nonlocal.data.exterior.outline import Outline
from dolfinx_nonlocal.data.exterior.tiling import Tiling
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.evaluation import locate
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted

_BY_FACET, _LIFTED = -1, -2  # in place of the box of a site next to a facet, or out of the skin
_ALMOST = 1 - 1e-9  # a collar as wide as the horizon, up to rounding, is wide enough


class Sites(NamedTuple):
    """Where g is probed beyond the mesh, sorted by piece.

    Attributes:
        points: Shape (n, dim), clear of the skin of the mesh.
        pieces: The piece of each, shape (n,).
        boxes: The box of `Tiling.boxes` that each lies in; negative if it was put elsewhere.
        parameters: Its parameters there, shape (n, dim).
        is_remote: Whether it is so far away that a growing g may overflow.
    """

    points: np.ndarray
    pieces: np.ndarray
    boxes: np.ndarray
    parameters: np.ndarray
    is_remote: np.ndarray


class Complement:
    """The collar and the pieces of space beyond the mesh."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.piece_count = geometry, int(geometry.pieces.max()) + 1
        self._reached: tuple[float, np.ndarray] | None = None  # the last horizon, and its sites
        self._collar_probes: tuple[float, CollarProbes] | None = None

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.geometry.points, self.geometry.boundary)

    @cached_property
    def omega_outline(self) -> Outline:
        return Outline(self.geometry.points, self.geometry.omega_boundary)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.geometry)

    @cached_property
    def clement(self) -> Clement:
        return Clement(self.geometry, self.omega_outline, ~self.geometry.in_omega)

    @cached_property
    def facet_is_bare(self) -> np.ndarray:
        """Whether Ω touches each boundary facet, with no collar in between."""
        return self.geometry.touches_omega[self.geometry.boundary.facets].any(axis=1)

    @cached_property
    def facet_gaps(self) -> np.ndarray:
        """The distance from Ω of the space beyond each boundary facet."""
        points = [self.outline.beyond_corners(), self.outline.beyond_facets()[:, None]]
        return self.omega_outline.distances(np.hstack(points)).min(axis=1) * ~self.facet_is_bare

    def facets_within(self, horizon: float) -> np.ndarray:
        """Whether each boundary facet lies within the horizon of Ω."""
        if horizon in (0, np.inf):
            return np.full(len(self.geometry.pieces), horizon > 0)
        return self.facet_gaps < _ALMOST * horizon

    def layer_thickness(self, horizon: float) -> np.ndarray:
        """Beyond each facet, of the layer that exerts most of the pull: as thick as it is far."""
        gaps = self.facet_gaps
        return np.clip(horizon - gaps, 0, distance_of_pull(self.geometry, gaps, horizon))

    def collar_probes(self, horizon: float) -> CollarProbes:
        """The probes of the collar within the horizon of Ω."""
        if self._collar_probes is None or self._collar_probes[0] != horizon:
            self._collar_probes = horizon, CollarProbes(self.geometry, self.omega_outline, horizon)
        return self._collar_probes[1]

    def sites_within(self, horizon: float) -> Sites:
        """The sites within the horizon of Ω."""
        sites = self._sites
        if horizon == np.inf:
            return sites
        if self._reached is None or self._reached[0] != horizon:
            reached = np.isfinite(self.omega_outline.distances(sites.points, _ALMOST * horizon))
            by_piece = np.argsort(self.geometry.pieces, kind="stable")
            reached[sites.boxes == _BY_FACET] |= self.facet_is_bare[by_piece]
            self._reached = horizon, np.flatnonzero(reached)
        return Sites(*(array[self._reached[1]] for array in sites))

    @cached_property
    def _sites(self) -> Sites:
        tiling, dim = self.tiling, self.geometry.dim
        boxes, simplex_count = tiling.boxes(), len(tiling.simplices)
        # 1. Share the sites out: among simplices by volume, and in the pyramids with a density of
        # 1/(2 + t)² in the logarithm t of the distance.
        start, width = boxes["lower"][simplex_count:, 0], boxes["width"][simplex_count:, 0]
        shares = 1 / (2 + start) - 1 / (2 + start + width)
        near = fitted.NEAR_PROBES[dim - 1] * tiling.volumes / tiling.volumes.sum()
        counts = np.r_[near, fitted.FAR_PROBES[dim - 1] * shares / shares.sum()].astype(int)
        homes = np.repeat(np.arange(len(boxes)), counts + fitted.LEAST_PROBES)
        # 2. Scatter them. In a simplex they crowd toward the sides, where the mesh is.
        unit, in_cube = scattered(len(homes), dim), homes < simplex_count
        unit[in_cube] = np.clip(np.sin(np.pi / 2 * unit[in_cube]) ** 2, INSET, 1 - INSET)
        t, tiles = boxes["lower"][homes] + unit * boxes["width"][homes], boxes["tile"][homes]
        points = tiling.place(tiles, t[:, None])[0][:, 0]
        # 3. Lift them out of the skin, and drop any that end up in the mesh.
        cleared, kept = self.outline.clear(points[in_cube]), np.ones(len(points), bool)
        homes[np.flatnonzero((cleared != points[in_cube]).any(axis=1))] = _LIFTED
        points[in_cube], kept[in_cube] = cleared, locate(self.geometry, cleared)[0] < 0
        # 4. Add one beyond each facet, so that even the smallest hole has some.
        by_facets = self.outline.beyond_facets()
        points, t = np.vstack([by_facets, points[kept]]), np.vstack([0 * by_facets, t[kept]])
        pieces = np.r_[self.geometry.pieces, tiling.pieces[tiles[kept]]]
        homes = np.r_[np.full(len(by_facets), _BY_FACET), homes[kept]]
        order = np.argsort(pieces, kind="stable")
        return Sites(*(a[order] for a in (points, pieces, homes, t, tiling.is_remote(points))))


_KNOWN: weakref.WeakKeyDictionary[Domain, Complement] = weakref.WeakKeyDictionary()


def complement_of(domain: Domain) -> Complement:
    """The domain's complement, which lives as long as the domain does."""
    if domain not in _KNOWN:
        _KNOWN[domain] = Complement(domain.geometry)
    return _KNOWN[domain]
