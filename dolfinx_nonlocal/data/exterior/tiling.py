"""Tiles that cover all space beyond the mesh: simplices up to a cube, and pyramids outside it."""

import itertools

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import Simplices, new_boxes
from dolfinx_nonlocal.data.exterior.filler import fill, volumes_of
from dolfinx_nonlocal.domain.evaluation import locate
from dolfinx_nonlocal.domain.geometry import Geometry

# A pyramid's first parameter is the logarithm of the distance, in half-widths of the cube.
# The last panel, at 1e30, also stands for all that lies beyond it.
PANELS = np.array([0, 1, 2, 4, 8, 16, 32, 48, 68, 69], float)
_CUBE = 1.25  # over the mesh's extent


class Tiling:
    """The simplices come first, then a pyramid on each face of the cube.

    Attributes:
        centre: Of the cube.
        size: Half its width.
        simplices: Those between the mesh and the cube.
        volumes: Of the simplices.
        pieces: The piece of the mesh's complement that each tile lies in.
        misfit: The share of the cube by which the simplices miss the mesh's boundary.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.dim = dim = geometry.dim
        wall, facets = np.unique(geometry.boundary.facets, return_inverse=True)
        facets, points = facets.reshape(-1, dim), geometry.points[wall, :dim]
        self.centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self.size = _CUBE * float(np.ptp(points, axis=0).max()) / 2
        pieces = np.zeros(len(wall), int)
        pieces[facets] = geometry.pieces[:, None]
        cube = np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))
        last = geometry.pieces.max() if dim == 1 else 0  # the piece on the right
        points = np.concatenate([(points - self.centre) / self.size, cube])
        pieces = np.r_[pieces, last * (cube[:, 0] > 0)]
        corners, pieces = fill(
            points, pieces, facets, lambda x: locate(geometry, self.centre + self.size * x)[0] < 0
        )
        self.volumes = volumes_of(corners) * self.size**dim
        corners = self.centre + self.size * corners
        filled = (self.volumes.sum() + geometry.volumes.sum()) / (2 * self.size) ** dim
        self.misfit = abs(float(filled) - 1)
        # The outlying corner first, so that the last parameter crosses a slender simplex.
        spread = np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2)
        order = np.argsort(-spread, kind="stable")
        self.simplices = Simplices(np.take_along_axis(corners, order[..., None], axis=1))
        self.pieces = np.r_[pieces, np.repeat([0, last], dim)]
        turns = np.array([np.roll(np.eye(dim), k, axis=1) for k in range(dim)])
        self._frames = np.concatenate([-turns, turns])

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and Jacobians at parameters of shape (tiles, n, dim)."""
        x, jacobians = np.empty(t.shape), np.empty(t.shape[:2])
        near = tiles < len(self.simplices)
        x[near], jacobians[near] = self.simplices.place(tiles[near], t[near])
        on_face = t[~near]
        distances = self.size * np.exp(on_face[..., 0])
        on_face[..., 0] = 1
        directions = on_face @ self._frames[tiles[~near] - len(self.simplices)]
        x[~near] = self.centre + distances[..., None] * directions
        jacobians[~near] = distances**self.dim
        return x, jacobians

    def boxes(self) -> np.ndarray:
        """One box for each simplex, then one for each pyramid, quadrant of its face, and panel."""
        count, dim = len(self.simplices), self.dim
        quadrants = itertools.product((-1, 0), repeat=dim - 1)
        rows = list(itertools.product(range(2 * dim), quadrants, itertools.pairwise(PANELS)))
        far = new_boxes(
            count + np.array([face for face, _, _ in rows]),
            np.array([(start, *quadrant) for _, quadrant, (start, _) in rows]),
            np.array([(stop - start, *[1] * (dim - 1)) for _, _, (start, stop) in rows]),
        )
        return np.concatenate([new_boxes(np.arange(count), np.zeros(dim), np.ones(dim)), far])
