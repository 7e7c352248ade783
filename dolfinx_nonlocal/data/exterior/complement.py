"""What is known about the space outside Ω before g is: computed on demand, once per domain."""

import weakref
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import scattered
from dolfinx_nonlocal.data.exterior.clement import Clement
from dolfinx_nonlocal.data.exterior.outline import Outline
from dolfinx_nonlocal.data.exterior.tiling import Tiling
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.domain.evaluation import locate
from dolfinx_nonlocal.domain.geometry import Geometry

# Numbers of probes: within the cube and outside it, by dimension; and the least in a simplex.
_NEAR, _FAR, _EACH = (2**12, 2**14, 2**15), (2**14, 2**17, 2**18), 12
_BY_FACET, _MOVED = -1, -2  # in place of a site's box
_SLACK = 1 - 1e-9  # a collar as wide as the horizon, up to rounding, is wide enough


class Sites(NamedTuple):
    """Where g is probed beyond the mesh, sorted by piece.

    Attributes:
        points: Shape (n, dim), clear of the skin of the mesh.
        pieces: The piece of each.
        boxes: The box of `Tiling.boxes` that each lies in; negative if it was put elsewhere.
        parameters: Its parameters there.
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
        self.geometry = geometry
        self.count = int(geometry.pieces.max()) + 1
        self._reached: tuple[float, np.ndarray] | None = None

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
        return Clement(self.geometry, self.omega_outline)

    @cached_property
    def facet_is_bare(self) -> np.ndarray:
        """Whether Ω touches each boundary facet, with no collar in between."""
        return self.geometry.touches_omega[self.geometry.boundary.facets].any(axis=1)

    @cached_property
    def _facet_gaps(self) -> np.ndarray:
        outline = self.outline
        points = np.concatenate(
            [outline.beyond_corners(), outline.beyond_facets()[:, None]], axis=1
        )
        return self.omega_outline.distances(points).min(axis=1) * ~self.facet_is_bare

    def facets_within(self, horizon: float) -> np.ndarray:
        """Whether each boundary facet lies within the horizon of Ω."""
        if horizon in (0, np.inf):
            return np.full(len(self.geometry.pieces), horizon > 0)
        return self._facet_gaps < _SLACK * horizon

    def sites_within(self, horizon: float) -> Sites:
        """The sites within the horizon of Ω."""
        sites = self._sites
        if horizon == np.inf:
            return sites
        if self._reached is None or self._reached[0] != horizon:
            reached = np.isfinite(self.omega_outline.distances(sites.points, _SLACK * horizon))
            by_piece = np.argsort(self.geometry.pieces, kind="stable")
            reached[sites.boxes == _BY_FACET] |= self.facet_is_bare[by_piece]
            self._reached = horizon, np.flatnonzero(reached)
        return Sites(*(array[self._reached[1]] for array in sites))

    def is_remote(self, x: np.ndarray) -> np.ndarray:
        """Whether points of shape (..., dim) lie well outside the cube around the mesh."""
        offsets = x - self.tiling.centre
        return np.vecdot(offsets, offsets) > (4 * self.tiling.size) ** 2

    @cached_property
    def _sites(self) -> Sites:
        tiling, dim = self.tiling, self.geometry.dim
        boxes, near = tiling.boxes(), len(tiling.simplices)
        start, width = boxes["lower"][near:, 0], boxes["width"][near:, 0]
        shares = 1 / (2 + start) - 1 / (2 + start + width)  # thinning out with the distance
        counts = np.r_[
            _NEAR[dim - 1] * tiling.volumes / tiling.volumes.sum(),
            _FAR[dim - 1] * shares / shares.sum(),
        ]
        owners = np.repeat(np.arange(len(boxes)), counts.astype(int) + _EACH)
        unit, inside = scattered(len(owners), dim), owners < near
        # In a simplex they crowd toward the sides, where the mesh is.
        unit[inside] = np.clip(np.sin(np.pi / 2 * unit[inside]) ** 2, 1e-6, 1 - 1e-6)
        t = boxes["lower"][owners] + unit * boxes["width"][owners]
        tiles = boxes["tile"][owners]
        points = tiling.place(tiles, t[:, None])[0][:, 0]
        cleared = self.outline.clear(points[inside])
        owners[np.flatnonzero((cleared != points[inside]).any(axis=1))] = _MOVED
        points[inside] = cleared
        kept = np.ones(len(points), bool)
        kept[inside] = locate(self.geometry, points[inside])[0] < 0

        rim = self.outline.beyond_facets()
        points = np.concatenate([rim, points[kept]])
        pieces = np.r_[self.geometry.pieces, tiling.pieces[tiles[kept]]]
        owners, t = (
            np.r_[np.full(len(rim), _BY_FACET), owners[kept]],
            np.concatenate([0 * rim, t[kept]]),
        )
        order = np.argsort(pieces, kind="stable")
        return Sites(*(a[order] for a in (points, pieces, owners, t, self.is_remote(points))))


_KNOWN: weakref.WeakKeyDictionary[Domain, Complement] = weakref.WeakKeyDictionary()


def complement_of(domain: Domain) -> Complement:
    """The domain's complement, which lives as long as the domain does."""
    if domain not in _KNOWN:
        _KNOWN[domain] = Complement(domain.geometry)
    return _KNOWN[domain]
