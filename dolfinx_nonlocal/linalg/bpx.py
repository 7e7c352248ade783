"""The BPX preconditioner on the hierarchy of `Domain.coarser`.

Each distinct hat function of the hierarchy counts once. A coarse one is damped by 1 − γ^s, where γ
is the factor by which it shrinks on the next level: ½ under uniform refinement, and about √½ under
bisection. That keeps the condition number bounded as s → 0. The option `pc_bpx_gamma` fixes γ.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_nonlocal.domain.geometry import Geometry
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.space.space import Space


def _prolongation(
    coarse: Geometry, fine: Geometry, is_unknown: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """From the unknown vertices of the fine mesh.

    Returns:
        The matrix between the unknowns, which coarse vertices are unknown, and where each of those
        is among the fine unknowns.
    """
    same_vertex = KDTree(fine.points).query(coarse.points)[1]
    stays_unknown = is_unknown[same_vertex]
    vertices = np.arange(len(coarse.points))
    parents = np.concatenate([np.c_[vertices, vertices], coarse.edges])
    found = KDTree(coarse.points[parents].mean(axis=1)).query(fine.points[is_unknown])[1]
    places = np.repeat(np.arange(len(found)), 2), parents[found].ravel()
    matrix = sparse.csr_array((np.full(2 * len(found), 0.5), places), (len(found), len(vertices)))
    kept = (np.cumsum(is_unknown) - 1)[same_vertex[stays_unknown]]
    return matrix[:, stays_unknown], stays_unknown, kept


def _stiffness(
    geometry: Geometry, is_unknown: np.ndarray, traits: Traits
) -> tuple[np.ndarray, np.ndarray]:
    """Each hat's volume and Rayleigh quotient, up to constants. Above the horizon it is local."""
    volumes = geometry.patch_volumes[is_unknown]
    sizes = volumes ** (1 / geometry.dim)
    in_horizons = np.minimum(1, traits.horizon / sizes)
    return volumes, sizes**-traits.order * in_horizons ** (2 - traits.order)


class BPX:
    """Every rank holds all levels, which together have O(N) entries."""

    def __init__(
        self, space: Space, matrix: PETSc.Mat, traits: Traits, gamma: float | None
    ) -> None:
        self._unknowns, fine = space.unknowns, space.domain
        is_unknown = space.unknowns.row_of_vertex >= 0
        self._rows = space.unknowns.row_of_vertex[is_unknown]
        diagonal = np.abs(space.unknowns.gather(matrix.getDiagonal()))[self._rows]
        self._weights, self._prolongations = [1 / diagonal], []
        volumes, quotients = _stiffness(fine.geometry, is_unknown, traits)
        constants = diagonal / (volumes * quotients)
        while (coarse := fine.coarser) is not None:
            prolongation, is_unknown, kept = _prolongation(
                coarse.geometry, fine.geometry, is_unknown
            )
            if not is_unknown.any():
                break
            fine, constants, finer_quotients = coarse, constants[kept], quotients[kept]
            volumes, quotients = _stiffness(fine.geometry, is_unknown, traits)
            damping = np.maximum(1 - np.sqrt(quotients / finer_quotients), 0)
            if gamma is not None:
                damping = (damping > 1e-9) * (1 - gamma ** (traits.order / 2))
            self._weights.append(damping / (constants * volumes * quotients))
            self._prolongations.append(prolongation)

    def _from_level(self, level: int, residual: np.ndarray) -> np.ndarray:
        correction = self._weights[level] * residual
        if level < len(self._prolongations):
            prolongation = self._prolongations[level]
            correction += prolongation @ self._from_level(level + 1, residual @ prolongation)
        return correction

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        result = np.empty(len(self._rows))
        residual = self._unknowns.gather(x)[self._rows]
        result[self._rows] = self._from_level(0, residual)
        y.array[:] = result[self._unknowns.own]
