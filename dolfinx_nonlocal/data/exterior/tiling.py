"""Tiles that cover all space beyond the mesh.

1. Put a cube around the mesh, and fill the space between the two with simplices (`filler`).
2. Outside the cube, put an endless pyramid on each of its faces. Its first parameter is the
   logarithm of the distance from the centre, in half-widths of the cube, which turns a power of
   the distance into a smooth exponential. The others run from −1 to 1 across the face.
"""

import itertools

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import Simplices, new_boxes, volumes_of
from dolfinx_nonlocal.data.exterior.filler import fill
from dolfinx_nonlocal.spaces.evaluation import locate
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted


class Tiling:
    """The simplices come first, then the pyramids.

    Attributes:
        centre: Of the cube, shape (dim,).
        half_width: Of the cube.
        simplices: Those between the mesh and the cube.
        volumes: Of the simplices.
        pieces: The piece of the mesh's complement that each tile lies in.
        misfit: The share of the cube that the mesh and the simplices leave open or cover twice.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.dim = dim = geometry.dim
        vertices, facets = np.unique(geometry.boundary.facets, return_inverse=True)
        facets, points = facets.reshape(-1, dim), geometry.points[vertices, :dim]
        self.centre = centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self.half_width = scale = fitted.CUBE_OVER_MESH * float(np.ptp(points, axis=0).max()) / 2
        pieces = np.zeros(len(vertices), int)
        pieces[facets] = geometry.pieces[:, None]
        cube = np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))
        # The outside is piece 0, except that in 1D the right ray is a piece of its own.
        right = geometry.pieces.max() if dim == 1 else 0
        points = np.concatenate([(points - centre) / scale, cube])
        pieces = np.r_[pieces, right * (cube[:, 0] > 0)]
        corners, pieces = fill(
            points, pieces, facets, lambda x: locate(geometry, centre + scale * x)[0] < 0
        )
        self.volumes, corners = volumes_of(corners) * scale**dim, centre + scale * corners
        boundary = geometry.boundary
        on_facets = geometry.points[boundary.facets[:, 0], :dim]
        heights = np.vecdot(on_facets - centre, boundary.normals[:, :dim])
        mesh_volume = heights @ boundary.areas / dim  # by the divergence theorem
        filled = (self.volumes.sum() + mesh_volume) / (2 * scale) ** dim
        self.misfit = abs(float(filled) - 1)
        # The outlying corner first, so that the last parameter crosses a slender simplex.
        spread = np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2)
        order = np.argsort(-spread, kind="stable")
        self.simplices = Simplices(np.take_along_axis(corners, order[..., None], axis=1))
        self.pieces = np.r_[pieces, np.repeat([0, right], dim)]
        # Shape (pyramids, dim, dim): the direction of each one's axis, then those across it.
        frames = np.array([np.roll(np.eye(dim), k, axis=1) for k in range(dim)])
        self._frames = np.concatenate([-frames, frames])

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points (m, n, dim) and Jacobians (m, n), from tiles (m,) and parameters like them."""
        x, jacobians = np.empty(t.shape), np.empty(t.shape[:2])
        near = tiles < len(self.simplices)
        x[near], jacobians[near] = self.simplices.place(tiles[near], t[near])
        on_face = t[~near]
        distances = self.half_width * np.exp(on_face[..., 0])
        on_face[..., 0] = 1
        directions = on_face @ self._frames[tiles[~near] - len(self.simplices)]
        x[~near] = self.centre + distances[..., None] * directions
        jacobians[~near] = distances**self.dim
        return x, jacobians

    def is_remote(self, x: np.ndarray) -> np.ndarray:
        """Whether points (..., dim) are so far away that a growing g may overflow."""
        offsets = x - self.centre
        return np.vecdot(offsets, offsets) > (fitted.REMOTE * self.half_width) ** 2

    def boxes(self) -> np.ndarray:
        """One box for each simplex, then one for each pyramid, quadrant of its face, and panel."""
        quadrants = itertools.product((-1, 0), repeat=self.dim - 1)
        panels = itertools.pairwise(fitted.RADIAL_PANELS)
        rows = list(itertools.product(range(2 * self.dim), quadrants, panels))
        far = new_boxes(
            len(self.simplices) + np.array([face for face, _, _ in rows]),
            np.array([(start, *quadrant) for _, quadrant, (start, _) in rows]),
            np.array([(stop - start, *[1] * (self.dim - 1)) for _, _, (start, stop) in rows]),
        )
        return np.concatenate([self.simplices.boxes(), far])
