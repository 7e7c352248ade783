"""The exterior Clément operator: at each vertex, the L² projection of g on the collar around it."""

import numpy as np

from dolfinx_nonlocal.data.exterior.outline import Outline
from dolfinx_nonlocal.domain.geometry import Geometry
from dolfinx_nonlocal.quadrature.rules import simplex_rule

_DEGREE = 4
_MARGIN = 0.09  # the least barycentric coordinate of a node, which keeps it off a curved jump
_JUMP = 0.15  # the misfit, over the range of g in a patch, from which g counts as jumping


class Clement:
    """Projects onto affine functions, so that planes are reproduced.

    Attributes:
        points: Where g is needed, shape (collar cells, nodes, dim).
    """

    def __init__(self, geometry: Geometry, omega_outline: Outline) -> None:
        dim, collar = geometry.dim, ~geometry.in_omega
        self._cells, self._count = geometry.cells[collar], len(geometry.points)
        nodes, weights = simplex_rule(dim + 1, _DEGREE)
        middle = 1 / (dim + 1)
        nodes = middle + (nodes - middle) * min(1, (middle - _MARGIN) / (middle - nodes.min()))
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
        norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
        scaling = norms[:, :, None] * norms[:, None, :]
        self._inverses = np.linalg.pinv(gram / scaling, rcond=1e-14, hermitian=True) / scaling

    def _basis(self, corner: int) -> np.ndarray:
        """At `points`: 1, and the offset from that corner of each cell."""
        offsets = self.points - self._corners[:, corner, None]
        return np.concatenate([np.ones((*offsets.shape[:2], 1)), offsets], axis=2)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From g at `points` to values at all vertices; zero at those off the collar."""
        low, high = np.full(self._count, np.inf), np.full(self._count, -np.inf)
        np.minimum.at(low, self._cells, values.min(axis=1, keepdims=True))
        np.maximum.at(high, self._cells, values.max(axis=1, keepdims=True))
        # Measured from the patch's least value, a constant comes back without rounding.
        patches = [
            (vertices, self._basis(corner), values - low[vertices, None])
            for corner, vertices in enumerate(self._cells.T)
        ]
        fits, misfit = np.zeros((self._count, len(patches))), np.zeros(self._count)
        for vertices, basis, rises in patches:
            np.add.at(fits, vertices, np.einsum("cn,cnk->ck", rises * self._weights, basis))
        own = self._vertices
        fits[own] = np.einsum("vij,vj->vi", self._inverses, fits[own])
        for vertices, basis, rises in patches:
            errors = rises - np.einsum("cnk,ck->cn", basis, fits[vertices])
            np.maximum.at(misfit, vertices, np.abs(errors).max(axis=1))

        # Across a jump the projection overshoots, by a third and more.
        rise, span = fits[own, 0], (high - low)[own]
        result = np.zeros(self._count)
        result[own] = low[own] + np.where(misfit[own] > _JUMP * span, np.clip(rise, 0, span), rise)
        return result
