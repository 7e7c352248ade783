"""Algebraic multigrid for nonlocal matrices, on any mesh and in any storage.

GAMG cannot aggregate a full matrix, so it coarsens a Laplacian on the mesh's edges that has the
same diagonal and row sums. Its prolongations then form Galerkin products of the true matrix.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.linalg.storage import Level, all_rows, petsc_matrix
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
    """This rank's rows, with an entry for each edge to another unknown."""
    unknowns, cells, own = space.unknowns, space.domain.geometry.cells, space.unknowns.own
    is_own = (own.start <= unknowns.row_of_vertex) & (unknowns.row_of_vertex < own.stop)
    rows = unknowns.row_of_vertex[cells[np.any([is_own[k] for k in cells.T], axis=0)]]
    i, j = (rows[:, ends].ravel() for ends in np.nonzero(1 - np.eye(space.dim + 1)))
    kept = (own.start <= i) & (i < own.stop) & (j >= 0)
    shape = len(unknowns.dofs), unknowns.count
    return sparse.csr_array((np.ones(kept.sum()), (i[kept] - own.start, j[kept])), shape)


def _edge_laplacian(space: Space, matrix: PETSc.Mat) -> PETSc.Mat:
    """A sparse stand-in for the matrix, with about its diagonal and with its row sums."""
    unknowns = space.unknowns
    diagonal, sums = np.abs(matrix.getDiagonal().array_r), (matrix * unknowns.vector(1.0)).array_r
    sums = np.clip(sums, LEAST_ROW_SUM * diagonal, diagonal)
    weights, own = _neighbours(space), np.arange(len(diagonal) + 1)
    # Each vertex shares its diagonal among its edges, and an edge takes the smaller of its two
    # shares. So no edge ties a soft row to a stiff one more strongly than the soft row allows.
    share = diagonal / np.maximum(degrees := np.diff(weights.indptr), 1)
    other_ends, compact = with_copies(space.comm, unknowns.starts, weights)
    weights.data = np.minimum(np.repeat(share, degrees), other_ends.read(share)[compact.indices])
    entries = weights.sum(axis=1) + sums, own[:-1] + unknowns.own.start, own
    return petsc_matrix(space.comm, sparse.csr_array(entries, weights.shape) - weights, len(sums))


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

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm = matrix.comm.tompi4py()
        own = slice(*matrix.getOwnershipRange())
        entries = all_rows(matrix).toarray() if "aij" in matrix.getType() else self._probed(matrix)
        self._own_rows = np.linalg.inv(entries)[own]

    def _probed(self, matrix: PETSc.Mat) -> np.ndarray:
        (unit, image), columns = matrix.createVecs(), []
        for column in np.eye(unit.size):
            unit.array[:] = column[slice(*unit.owner_range)]
            matrix.mult(unit, image)
            columns.append(image.array_r.copy())
        return concatenate_ranks(self._comm, np.transpose(columns))

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._own_rows @ concatenate_ranks(self._comm, x.array_r)


def multigrid(space: Space, matrix: Level, prefix: str) -> PETSc.PC:
    """A V-cycle with Chebyshev–Jacobi steps. It reads `pc_mg_`, `mg_` and `pc_gamg_` options."""
    levels = [matrix.for_smoothing()]
    coarsest = min(max(space.unknowns.count // COARSEST_RATIO, COARSEST_SIZE), LARGEST_INVERTED)
    prolongations = prolongations_of(_edge_laplacian(space, levels[0].mat), prefix, coarsest)
    for prolongation in prolongations:
        levels.append(levels[-1].coarsened(prolongation))

    cycle = PETSc.PC().create(space.comm)
    cycle.setOptionsPrefix(prefix)
    cycle.setOperators(levels[0].mat)
    cycle.setType(PETSc.PC.Type.MG)
    cycle.setMGLevels(len(levels))
    for k, level in enumerate(reversed(levels)):
        smoother = cycle.getMGSmoother(k)
        smoother.setOperators(level.mat)
        if k == 0 and level.mat.getSize()[0] <= LARGEST_INVERTED:
            smoother.setType(PETSc.KSP.Type.PREONLY)
            smoother.getPC().setType(PETSc.PC.Type.PYTHON)
            smoother.getPC().setPythonContext(_Inverse(level.mat))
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
