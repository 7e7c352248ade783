"""A preconditioner for any sum of local and nonlocal terms.

A nonlocal matrix A has nearly the spectrum of the inverse of its BPX sum, Σ_l Π_l D_l⁻¹ Π_lᵀ over
the levels l of a multigrid hierarchy, with diagonal D_l. That inverse is full, but it is what
remains of a sparse matrix when the coarse unknowns u_1, u_2, … are eliminated from

    Σ_l (u_l − P_l u_{l+1})ᵀ D_l (u_l − P_l u_{l+1}),    u_0 = u.

So each block of the Jacobian is replaced by this *surrogate*, with its coarse unknowns as extra
rows, and the result is factored. The local terms enter exactly, and it does not matter whether
they are advection, a stiff reaction or the saddle point of Cahn–Hilliard.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.multigrid import prolongations_of
from dolfinx_nonlocal.linalg.storage import Level, all_rows, petsc_matrix
from dolfinx_nonlocal.solvers.systems.jacobian import Block, Jacobian, selection, with_diagonal
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.garbage import Context
from dolfinx_nonlocal.support.parallel import concatenate_ranks

_LEAST_WEIGHT = 0.1  # of a level in the sum
_MOST_ON_EACH_RANK = 10_000  # rows; each rank factors a smaller matrix whole, to save messages


def surrogate(space: Space, matrix: Level) -> sparse.csr_array:
    """Over the unknowns of the space and then those of all coarser levels; on every rank."""
    level = matrix.for_smoothing()
    diagonals = [_diagonal(space, level)]
    prolongations = prolongations_of(_graph_laplacian(space, diagonals[0]))
    for prolongation in prolongations:
        diagonals.append(_diagonal(space, level := level.coarsened(prolongation)))
    steps = [all_rows(prolongation) for prolongation in prolongations]
    masses = space.domain.geometry.patch_volumes[space.unknowns.vertices]
    stiffness = np.concatenate(_weighted(diagonals, steps, masses))
    size = len(stiffness)
    differences = sparse.eye_array(size, format="csr")
    if steps:
        coarse = sparse.block_diag(steps, format="coo")
        places = coarse.row, coarse.col + len(masses)
        differences = differences - sparse.csr_array((coarse.data, places), (size, size))
    return (differences.T @ sparse.diags_array(stiffness) @ differences).tocsr()


def _graph_laplacian(space: Space, diagonal: np.ndarray) -> PETSc.Mat:
    """On the mesh's edges, with about this diagonal, and with u = 0 at the data.

    Unlike a V-cycle, a sum needs smooth hats on every level. So the rows sum to 0 away from the
    data, although those of the nonlocal matrix do not.
    """
    rows, count = space.unknowns.row_of_vertex[space.domain.geometry.edges], len(diagonal)
    share = diagonal / np.maximum(np.bincount(rows[rows >= 0], minlength=count), 1)
    i, j = rows[(rows >= 0).all(axis=1)].T
    upper = sparse.coo_array((np.minimum(share[i], share[j]), (i, j)), (count, count))
    weights = (upper + upper.T).tocsr()
    beside_data = rows[(rows >= 0).sum(axis=1) == 1].max(axis=1)
    sums = share * (np.bincount(beside_data, minlength=count) + 1e-12) + (diagonal == 0)
    laplacian = sparse.diags_array(weights.sum(axis=1) + sums, format="csr") - weights
    return petsc_matrix(space.comm, laplacian[space.unknowns.own], len(space.unknowns.dofs))


def _diagonal(space: Space, level: Level) -> np.ndarray:
    return np.abs(concatenate_ranks(space.comm, level.mat.getDiagonal().array_r))


def _weighted(
    diagonals: list[np.ndarray], steps: list[sparse.csr_array], masses: np.ndarray
) -> list[np.ndarray]:
    """The D_l. A level counts only for what it adds to the last one's answer to a uniform load.

    For an order near 0 all levels answer alike, and the plain sum would count each of them.
    """
    result, load = [diagonals[0]], masses
    hats = sparse.eye_array(len(masses), format="csr")
    answer = _quotient(load, diagonals[0])
    for diagonal, step in zip(diagonals[1:], steps):
        hats, load, before = hats @ step, load @ step, answer
        answer = hats @ _quotient(load, diagonal)
        known = _quotient((masses * before) @ hats, (masses * answer) @ hats)
        weights = np.clip(1 - known, _LEAST_WEIGHT, 1)
        result.append(np.where(diagonal > 0, diagonal / weights, 1))
    return result


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(len(a)), where=b != 0)


class Preconditioner(Context):
    """The context of a PETSc preconditioner. The last rank holds all extra rows.

    Args:
        jacobian: It is read whenever PETSc sets the preconditioner up.
        has_levels: Without them, the diagonal of each nonlocal matrix stands for it.
    """

    def __init__(self, jacobian: Jacobian, has_levels: bool) -> None:
        self._jacobian, self._has_levels = jacobian, has_levels
        self._surrogates: dict[Level, sparse.csr_array] = {}

    def _surrogate(self, block: Block) -> sparse.csr_array:
        if block.is_compact or not self._has_levels:
            diagonal = concatenate_ranks(block.space.comm, block.diagonal)
            return sparse.diags_array(diagonal, format="csr")
        if not block.is_constant or block.matrix not in self._surrogates:
            self._surrogates[block.matrix] = surrogate(block.space, block.matrix)
        return self._surrogates[block.matrix]

    def _extended_rows(self) -> sparse.csr_array:
        jacobian, layout = self._jacobian, self._jacobian.layout
        surrogates = [self._surrogate(block) for block in jacobian.blocks]
        extras = [S.shape[0] - b.space.unknowns.count for S, b in zip(surrogates, jacobian.blocks)]
        *firsts, first_mean = layout.count + np.cumsum([0, *extras])
        size, is_last = first_mean + len(jacobian.left), layout.comm.rank == layout.comm.size - 1
        stop = size if is_last else layout.start + len(layout.dofs)

        def own(rows: np.ndarray) -> sparse.csr_array:
            return selection(np.where(rows < stop, rows - layout.start, -1), stop - layout.start).T

        unknowns = selection(np.arange(layout.count), size)
        placed = own(layout.start + np.arange(len(layout.dofs)))
        total = placed @ jacobian.local @ unknowns
        for block, S, first, extra in zip(jacobian.blocks, surrogates, firsts, extras):
            rows, columns = (
                np.r_[overlap.system_row, first + np.arange(extra)]
                for overlap in (block.rows, block.columns)
            )
            total += block.factor * (own(rows) @ S @ selection(columns, size))
        if len(jacobian.left):  # each term of rank one gets the extra unknown m = right·x
            means = selection(np.arange(first_mean, size), size)
            right = sparse.csr_array(concatenate_ranks(layout.comm, jacobian.right.T).T)
            total += placed @ sparse.csr_array(jacobian.left.T) @ means
            total += own(np.arange(first_mean, size)) @ (right @ unknowns - means)
        return with_diagonal(total, layout.start)

    def setUp(self, pc: PETSc.PC) -> None:
        rows, comm = self._extended_rows(), self._jacobian.layout.comm
        self._is_shared = comm.size > 1 and rows.shape[1] > _MOST_ON_EACH_RANK
        if not self._is_shared:
            rows, comm = sparse.vstack(comm.allgather(rows), format="csr"), MPI.COMM_SELF
        matrix = petsc_matrix(comm, rows, rows.shape[0])
        self._vectors, self._factors = matrix.createVecs(), PETSc.PC().create(comm)
        self._factors.setOperators(matrix)
        self._factors.setType(PETSc.PC.Type.LU)
        if PETSc.Sys.hasExternalPackage("mumps"):  # which pivots, unlike PETSc's own
            self._factors.setFactorSolverType("mumps")
            self._factors.setFactorSetUpSolverType()
            self._factors.getFactorMatrix().setMumpsIcntl(14, 200)  # % of room for that
        self._factors.setUp()

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (padded, solution), layout = self._vectors, self._jacobian.layout
        if self._factors.getFailedReason():
            y.set(np.nan)
            return
        entries = x.array_r if self._is_shared else concatenate_ranks(layout.comm, x.array_r)
        padded.array[: len(entries)] = entries
        self._factors.apply(padded, solution)
        y.array[:] = solution.array_r[0 if self._is_shared else layout.start :][: len(layout.dofs)]
