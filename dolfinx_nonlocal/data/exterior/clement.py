"""The exterior Clément operator, which turns g on the collar into values at the vertices.

1. Evaluate g at the nodes of a fixed rule on each cell.
2. On each vertex's *patch*, the cells around it, fit an affine function to those values by weighted
   least squares. This is the L² projection, and it reproduces planes.
3. Take the fit's value at the vertex. Across a jump it overshoots by a third and more, so there it
   is clipped to the range of g on the patch.
"""

import numpy as np

from dolfinx_nonlocal.data.exterior.outline import Outline
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import data as fitted
from dolfinx_nonlocal.support.simplex import simplex_rule


class Clement:
    """The operator on the cells in the mask `collar`.

    Attributes:
        points: Where g is needed, shape (cells, nodes, dim).
    """

    def __init__(self, geometry: Geometry, omega_outline: Outline, collar: np.ndarray) -> None:
        dim, self._cells, self._count = geometry.dim, geometry.cells[collar], len(geometry.points)
        nodes, weights = simplex_rule(dim + 1, fitted.CLEMENT_DEGREE)
        middle = 1 / (dim + 1)
        shrinkage = min(1, (middle - fitted.CLEMENT_MARGIN) / (middle - nodes.min()))
        nodes = middle + (nodes - middle) * shrinkage
        corners = geometry.points[:, :dim][self._cells]
        points = omega_outline.clear((nodes.T @ corners).reshape(-1, dim))
        self.points, self._corners = points.reshape(len(corners), -1, dim), corners
        self._weights = geometry.volumes[collar, None] * weights

        gram = np.zeros((self._count, dim + 1, dim + 1))
        for corner in range(dim + 1):
            basis = self._basis(corner)
            np.add.at(gram, self._cells[:, corner], (basis * self._weights[..., None]).mT @ basis)
        self._vertices = np.unique(self._cells)
        gram = gram[self._vertices]
        # Scaled to a unit diagonal, so that the cut-off does not depend on the size of the cells.
        norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
        scaling = norms[:, :, None] * norms[:, None, :]
        self._inverses = np.linalg.pinv(gram / scaling, rcond=1e-14, hermitian=True) / scaling

    def _basis(self, corner: int) -> np.ndarray:
        """Shape (cells, nodes, dim + 1): 1, and the offset from that corner of the cell."""
        offsets = self.points - self._corners[:, corner, None]
        return np.concatenate([np.ones((*offsets.shape[:2], 1)), offsets], axis=2)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From g at `points` (cells, nodes) to values at all vertices; zero off these cells."""
        low, high = np.full(self._count, np.inf), np.full(self._count, -np.inf)
        np.minimum.at(low, self._cells, values.min(axis=1, keepdims=True))
        np.maximum.at(high, self._cells, values.max(axis=1, keepdims=True))
        # Measured from the patch's least value, a constant comes back without rounding.
        corners = [
            (vertices, self._basis(corner), values - low[vertices, None])
            for corner, vertices in enumerate(self._cells.T)
        ]
        # Each vertex's fit is its value there, followed by its gradient.
        fits, misfit = np.zeros((self._count, len(corners))), np.zeros(self._count)
        for vertices, basis, rises in corners:
            np.add.at(fits, vertices, np.einsum("cn,cnk->ck", rises * self._weights, basis))
        own = self._vertices
        fits[own] = np.einsum("vij,vj->vi", self._inverses, fits[own])
        for vertices, basis, rises in corners:
            errors = rises - np.einsum("cnk,ck->cn", basis, fits[vertices])
            np.maximum.at(misfit, vertices, np.abs(errors).max(axis=1))

        rise, span, result = fits[own, 0], (high - low)[own], np.zeros(self._count)
        jumps = misfit[own] > fitted.CLEMENT_JUMP * span
        result[own] = low[own] + np.where(jumps, np.clip(rise, 0, span), rise)
        return result
