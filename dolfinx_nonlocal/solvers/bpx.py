"""The BPX preconditioner on the hierarchy of `Domain.coarser`.

Each distinct hat function of the hierarchy counts once. A coarse one is damped by 1 − γ^s, where γ
is the factor by which it shrinks on the next level: ½ under uniform refinement, and about √½ under
bisection. That keeps the condition number bounded as s → 0. The option `pc_bpx_gamma` fixes γ.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.domain.geometry import Geometry
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.support.parallel import concatenate_ranks


def _prolongation(coarse: Geometry, fine: Geometry) -> tuple[sparse.csr_array, np.ndarray]:
    """Between the free vertices, and where each coarse one is among the fine ones."""
    vertices = np.arange(len(coarse.points))
    parents = np.concatenate([np.c_[vertices, vertices], coarse.edges])
    children = fine.points[fine.is_interior]
    found = KDTree(coarse.points[parents].mean(axis=1)).query(children)[1]
    places = np.repeat(np.arange(len(found)), 2), parents[found].ravel()
    matrix = sparse.csr_array((np.full(2 * len(found), 0.5), places), (len(found), len(vertices)))
    return matrix[:, coarse.is_interior], KDTree(children).query(coarse.points[coarse.is_interior])[
        1
    ]


def _stiffness(geometry: Geometry, traits: Traits) -> tuple[np.ndarray, np.ndarray]:
    """Each hat's volume and Rayleigh quotient, up to constants. Above the horizon it is local."""
    volumes = geometry.patch_volumes[geometry.is_interior]
    sizes = volumes ** (1 / geometry.dim)
    return volumes, sizes**-traits.order * np.minimum(1, traits.horizon / sizes) ** (
        2 - traits.order
    )


class BPX:
    """Every rank holds all levels, which together have O(N) entries."""

    def __init__(
        self, domain: Domain, matrix: PETSc.Mat, traits: Traits, gamma: float | None
    ) -> None:
        self._domain = domain
        self._rows = domain.interior.row_of_vertex[domain.geometry.is_interior]
        diagonal = np.abs(concatenate_ranks(domain.comm, matrix.getDiagonal().array_r))[self._rows]
        self._weights, self._prolongations = [1 / diagonal], []
        volumes, quotients = _stiffness(domain.geometry, traits)
        constants = diagonal / (volumes * quotients)
        fine = domain
        while fine.coarser is not None and fine.coarser.num_unknowns:
            prolongation, kept = _prolongation(fine.coarser.geometry, fine.geometry)
            fine, constants, finer_quotients = fine.coarser, constants[kept], quotients[kept]
            volumes, quotients = _stiffness(fine.geometry, traits)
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
        residual = concatenate_ranks(self._domain.comm, x.array_r)[self._rows]
        result[self._rows] = self._from_level(0, residual)
        y.array[:] = result[self._domain.interior.own]
