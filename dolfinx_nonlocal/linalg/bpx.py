"""The BPX preconditioner on the hierarchy of `Domain.coarser`.

Each distinct hat function of the hierarchy counts once. A coarse one is damped by 1 − γ^s, where γ
is the factor by which it shrinks on the next level: ½ under uniform refinement, and about √½ under
bisection. That keeps the condition number bounded as s → 0. The option `pc_bpx_gamma` fixes γ.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_nonlocal.linalg.csr import petsc_matrix
from dolfinx_nonlocal.linalg.matrix import Matrix
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.space import Space


def _prolongation(
    coarse: Geometry, fine: Geometry, is_unknown: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Interpolation from a mesh to its refinement, in which the vertices `is_unknown` count.

    Returns:
        The matrix between the unknowns, which coarse vertices are unknown, and where each of those
        is among the fine unknowns.
    """
    same_vertex = KDTree(fine.points).query(coarse.points)[1]
    stays_unknown = is_unknown[same_vertex]
    vertices = np.arange(len(coarse.points))
    # Each fine vertex is the midpoint of a coarse edge, or of a coarse vertex taken twice.
    parents = np.concatenate([np.c_[vertices, vertices], coarse.edges])
    found = KDTree(coarse.points[parents].mean(axis=1)).query(fine.points[is_unknown])[1]
    places = np.repeat(np.arange(len(found)), 2), parents[found].ravel()
    matrix = sparse.csr_array((np.full(2 * len(found), 0.5), places), (len(found), len(vertices)))
    kept = (np.cumsum(is_unknown) - 1)[same_vertex[stays_unknown]]
    return matrix[:, stays_unknown], stays_unknown, kept


def _modelled(
    geometry: Geometry, is_unknown: np.ndarray, traits: Traits
) -> tuple[np.ndarray, np.ndarray]:
    """Each hat's volume and Rayleigh quotient, up to constants. Above the horizon it is local."""
    volumes = geometry.patch_volumes[is_unknown]
    sizes = volumes ** (1 / geometry.dim)
    in_horizons = np.minimum(1, traits.horizon / sizes)
    return volumes, sizes**-traits.order * in_horizons ** (2 - traits.order)


def _coarsened(level: Matrix, prolongation: sparse.csr_array) -> Matrix:
    """For a prolongation that every rank has in whole."""
    comm, own = level.partition.comm, level.partition.own
    own_columns = len(range(comm.rank, prolongation.shape[1], comm.size))
    return level.coarsened(petsc_matrix(comm, prolongation[own], own_columns))


def _diagonal(level: Matrix) -> np.ndarray:
    return np.abs(level.partition.whole(level.diagonal()))


class BPX:
    """Every rank holds all levels, which together have O(N) entries.

    A hat's weight is its damping over its energy. With `boundary="fixed"`, the energy of a coarse
    hat follows from its size and from the finest hat at its vertex. Otherwise it does not, since
    rows on ∂Ω or on the collar scale in their own ways, and it is taken from the Galerkin product.
    """

    def __init__(self, space: Space, matrix: Matrix, traits: Traits, gamma: float | None) -> None:
        self._unknowns, fine = space.unknowns, space.domain
        # The arrays of each level are in the order of its vertices, and so not of the rows.
        is_unknown = space.row_of_node[: len(fine.geometry.points)] >= 0
        self._rows = np.argsort(space.node_of_row)
        energies = _diagonal(matrix)[self._rows]
        self._weights, self._prolongations = [1 / energies], []
        volumes, quotients = _modelled(fine.geometry, is_unknown, traits)
        constants = energies / (volumes * quotients)
        galerkin, row_order = None, np.argsort(self._rows)
        if space.boundary != "fixed":
            galerkin, quotients = matrix.for_smoothing(), energies / volumes
        while (coarse := fine.coarser) is not None:
            prolongation, is_unknown, kept = _prolongation(
                coarse.geometry, fine.geometry, is_unknown
            )
            if not is_unknown.any():
                break
            fine, constants, finer_quotients = coarse, constants[kept], quotients[kept]
            volumes, quotients = _modelled(fine.geometry, is_unknown, traits)
            energies = constants * volumes * quotients
            if galerkin is not None:
                galerkin = _coarsened(galerkin, prolongation[row_order])
                energies, row_order = _diagonal(galerkin), np.arange(len(kept))
                quotients = energies / volumes
            damping = np.maximum(1 - np.sqrt(quotients / finer_quotients), 0)
            if gamma is not None:  # it still leaves out a hat that the finer level has too
                damping = (damping > 1e-9) * (1 - gamma ** (traits.order / 2))
            self._weights.append(damping / energies)
            self._prolongations.append(prolongation)

    def _from_level(self, level: int, residual: np.ndarray) -> np.ndarray:
        correction = self._weights[level] * residual
        if level < len(self._prolongations):
            prolongation = self._prolongations[level]
            correction += prolongation @ self._from_level(level + 1, residual @ prolongation)
        return correction

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        result = np.empty(len(self._rows))
        residual = self._unknowns.whole(x.array_r)[self._rows]
        result[self._rows] = self._from_level(0, residual)
        y.array[:] = result[self._unknowns.own]
