"""Algebraic multigrid for nonlocal matrices, on any mesh and in any storage.

GAMG cannot aggregate a full matrix, so it coarsens a Laplacian on the mesh's edges that has the
same diagonal and row sums. Its prolongations then form Galerkin products of the true matrix.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.csr import petsc_matrix, selection
from dolfinx_nonlocal.linalg.matrix import Matrix
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.spaces.halo import with_copies
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.linalg import (
    COARSEST_RATIO,
    COARSEST_SIZE,
    LARGEST_INVERTED,
    LEAST_ROW_SUM,
    SMOOTHING_STEPS,
)
from dolfinx_nonlocal.support.parallel import concatenate_ranks


def _neighbours(space: Space) -> sparse.csr_array:
    """For this rank's rows and all nodes, 1 where an edge joins the two."""
    own, cells = space.unknowns.own, space.cell_nodes
    is_own = (own.start <= space.row_of_node) & (space.row_of_node < own.stop)
    cells = cells[np.any([is_own[k] for k in cells.T], axis=0)]
    i, j = (cells[:, ends].ravel() for ends in np.nonzero(1 - np.eye(space.dim + 1)))
    places = space.row_of_node[i[is_own[i]]] - own.start, j[is_own[i]]
    shape = space.unknowns.own_count, space.node_count
    return sparse.csr_array((np.ones(len(places[0]), bool), places), shape).astype(float)


def edge_laplacian(space: Space, diagonal: np.ndarray, sums: np.ndarray | None = None) -> PETSc.Mat:
    """A sparse stand-in for a matrix, with about its diagonal and with its row sums.

    Without `sums`, the rows sum to 0 away from the data. That makes the hats of every level smooth,
    which a sum over the levels needs, unlike a V-cycle.
    """
    rows, neighbours = space.unknowns, _neighbours(space)
    weights = neighbours @ selection(space.row_of_node, rows.count)
    degrees = np.diff(weights.indptr)
    # Each vertex shares its diagonal among its edges, and an edge takes the smaller of its two
    # shares. So no edge ties a soft row to a stiff one more strongly than the soft row allows.
    share = diagonal / np.maximum(np.diff(neighbours.indptr) if sums is None else degrees, 1)
    if sums is None:
        sums = share * (np.diff(neighbours.indptr) - degrees)
    sums = np.clip(sums, LEAST_ROW_SUM * diagonal, diagonal) + (diagonal == 0)
    other_ends, compact = with_copies(space.comm, rows.starts, weights)
    weights.data = np.minimum(np.repeat(share, degrees), other_ends.read(share)[compact.indices])
    laplacian = rows.diagonal_rows(weights.sum(axis=1) + sums) - weights
    return petsc_matrix(space.comm, laplacian, rows.own_count)


def prolongations_of(
    laplacian: PETSc.Mat, prefix: str | None = None, coarsest: int = COARSEST_SIZE
) -> list[PETSc.Mat]:
    """Finest first. GAMG reads the `pc_gamg_` options that have this prefix."""
    if laplacian.getSize()[0] <= coarsest:
        return []
    settings: dict[str, Any] = {
        "pc_gamg_coarse_eq_limit": coarsest,
        "pc_gamg_process_eq_limit": 1,
    }
    if prefix is not None:
        users = PETSc.Options(prefix)
        names = [name for name in users.getAll() if name.startswith("pc_gamg_")]
        settings |= {name: users.getString(name, "") or None for name in names}
    options = Options(settings | {"mg_coarse_pc_type": "none"}, "nonlocal_aggregation_")
    gamg = PETSc.PC().create(laplacian.comm)
    gamg.setOptionsPrefix(options.prefix)
    gamg.setType(PETSc.PC.Type.GAMG)
    gamg.setOperators(laplacian)
    with options.applied():
        gamg.setFromOptions()
        gamg.setUp()
    prolongations = [gamg.getMGInterpolation(k) for k in range(gamg.getMGLevels() - 1, 0, -1)]
    gamg.destroy()
    return prolongations


class _Inverse:
    """The context of a PETSc preconditioner that inverts a tiny matrix of any type."""

    def __init__(self, matrix: Matrix) -> None:
        self._rows, entries = matrix.partition, matrix.entries()
        entries = entries if isinstance(entries, np.ndarray) else entries.toarray()
        self._own_rows = np.linalg.inv(concatenate_ranks(self._rows.comm, entries))[self._rows.own]

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._own_rows @ self._rows.whole(x.array_r)


def multigrid(space: Space, matrix: Matrix, prefix: str) -> PETSc.PC:
    """A V-cycle with Chebyshev–Jacobi steps. It reads `pc_mg_`, `mg_` and `pc_gamg_` options."""
    levels = [matrix.for_smoothing()]
    coarsest = min(max(space.unknowns.count // COARSEST_RATIO, COARSEST_SIZE), LARGEST_INVERTED)
    sums = levels[0].product(np.ones(space.unknowns.own_count))
    laplacian = edge_laplacian(space, np.abs(levels[0].diagonal()), sums)
    prolongations = prolongations_of(laplacian, prefix, coarsest)
    for prolongation in prolongations:
        levels.append(levels[-1].coarsened(prolongation))

    mats, cycle = [level.petsc() for level in levels], PETSc.PC().create(space.comm)
    cycle.setOptionsPrefix(prefix)
    cycle.setOperators(mats[0])
    cycle.setType(PETSc.PC.Type.MG)
    cycle.setMGLevels(len(levels))
    for k, level in enumerate(reversed(levels)):
        smoother = cycle.getMGSmoother(k)
        smoother.setOperators(mats[-1 - k])
        if k == 0 and level.partition.count <= LARGEST_INVERTED:
            smoother.setType(PETSc.KSP.Type.PREONLY)
            smoother.getPC().setType(PETSc.PC.Type.PYTHON)
            smoother.getPC().setPythonContext(_Inverse(level))
        else:  # also a coarsest level that has too few edges to shrink
            smoother.setType(PETSc.KSP.Type.CHEBYSHEV)
            smoother.setNormType(PETSc.KSP.NormType.NONE)
            smoother.setTolerances(max_it=SMOOTHING_STEPS)
            smoother.getPC().setType(PETSc.PC.Type.JACOBI)
        if k > 0:
            cycle.setMGInterpolation(k, prolongations[-k])
    cycle.setFromOptions()
    cycle.setUp()
    return cycle
