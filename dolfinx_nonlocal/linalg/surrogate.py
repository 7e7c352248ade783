"""A preconditioner for any sum of local and nonlocal terms.

A nonlocal matrix A has nearly the spectrum of the inverse of its BPX sum, Σ_l Π_l W_l⁻¹ Π_lᵀ over
the levels l of a multigrid hierarchy, with diagonal W_l. That inverse is full, but it is what
remains of a sparse matrix when the coarse unknowns u_1, u_2, … are eliminated from

    Σ_l (u_l − P_l u_{l+1})ᵀ W_l (u_l − P_l u_{l+1}),    u_0 = u.

So each summand is replaced by this *surrogate*, with its coarse unknowns as extra rows, and the
result is factored. The local terms enter exactly, and it does not matter whether they are
advection, a stiff reaction or the saddle point of Cahn–Hilliard.
"""

import weakref
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.csr import all_rows, petsc_matrix, selection, with_diagonal
from dolfinx_nonlocal.linalg.matrix import Matrix, Sparse
from dolfinx_nonlocal.linalg.multigrid import edge_laplacian, prolongations_of
from dolfinx_nonlocal.linalg.sums import Sum, Summand
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import linalg as fitted


@dataclass(frozen=True)
class _Hierarchy:
    """This rank's rows of the W_l and the P_l, finest first."""

    weights: list[np.ndarray]
    prolongations: list[sparse.csr_array]


# For the matrices of linear operators, which stay while the local terms change.
_hierarchies: weakref.WeakKeyDictionary[Matrix, _Hierarchy] = weakref.WeakKeyDictionary()


def _hierarchy(space: Space, matrix: Matrix) -> _Hierarchy:
    """A level counts only for what it adds to the last one's answer to a uniform load.

    For an order near 0 all levels answer alike, and the plain sum would count each of them.
    """
    level = matrix.for_smoothing()
    weights = [np.abs(level.diagonal())]
    steps = [Sparse(each) for each in prolongations_of(edge_laplacian(space, weights[0]))]
    masses = space.domain.geometry.patch_volumes[space.own_nodes[space.dof_of_row]]
    answer = _quotient(masses, weights[0])
    for depth, step in enumerate(steps, 1):
        level = level.coarsened(step.mat)
        diagonal, before = np.abs(level.diagonal()), answer
        answer = _quotient(_restricted(masses, steps[:depth]), diagonal)
        for finer in steps[:depth][::-1]:
            answer = finer.product(answer)
        known = _quotient(*(_restricted(masses * x, steps[:depth]) for x in (before, answer)))
        share = np.clip(1 - known, fitted.LEAST_LEVEL_WEIGHT, 1)
        weights.append(np.where(diagonal > 0, diagonal / share, 1))
    return _Hierarchy(weights, [step.entries() for step in steps])


def _restricted(load: np.ndarray, steps: list[Sparse]) -> np.ndarray:
    for step in steps:
        load = step.product(load, transposed=True)
    return load


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(len(a)), where=b != 0)


def _hierarchy_of(summand: Summand, has_levels: bool, has_local: np.ndarray) -> _Hierarchy:
    matrix, space = summand.matrix, summand.space
    if space is None:  # it hardly acts on rough functions, so a local term should have the say
        is_led = summand.sides()[0].taken(has_local, matrix.partition.own_count) != 0
        return _Hierarchy([matrix.diagonal() * np.where(is_led, fitted.COMPACT_SHARE, 1)], [])
    if not has_levels:
        return _Hierarchy([matrix.diagonal()], [])
    if not summand.is_lasting:
        return _hierarchy(space, matrix)
    if matrix not in _hierarchies:
        _hierarchies[matrix] = _hierarchy(space, matrix)
    return _hierarchies[matrix]


def _extended(matrix: Sum, has_levels: bool) -> PETSc.Mat:
    """The sum of the surrogates. Each rank's coarse unknowns follow its rows of the matrix."""
    comm, own_count = matrix.partition.comm, matrix.partition.own_count
    has_local = abs(matrix.sparse_rows).sum(axis=1) > 0
    hierarchies = [_hierarchy_of(summand, has_levels, has_local) for summand in matrix.summands]
    counts = [own_count, *(len(level) for each in hierarchies for level in each.weights[1:])]
    rows = Partition(comm, sum(counts))
    firsts = iter(rows.own.start + np.cumsum([0, *counts]))

    def next_level(count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """What picks its unknowns from the extended ones: this rank's, and those of all ranks."""
        own = next(firsts) + np.arange(count)
        return selection(own, rows.count), selection(Partition(comm, count).whole(own), rows.count)

    # The result is LᵀR, where each row of L and R stands for one of the differences in the formula.
    fine, all_fine = next_level(own_count)
    lefts, rights = [fine], [with_diagonal(matrix.sparse_rows @ all_fine, rows.own.start)]
    for summand, hierarchy in zip(matrix.summands, hierarchies):
        left, right = (
            selection(side.sources, len(hierarchy.weights[0]), side.weights).T @ fine
            for side in summand.sides()
        )
        for depth, weights in enumerate(hierarchy.weights):
            coarse = None
            if depth < len(hierarchy.prolongations):
                coarse, all_coarse = next_level(len(hierarchy.weights[depth + 1]))
                prolonged = hierarchy.prolongations[depth] @ all_coarse
                left, right = left - prolonged, right - prolonged
            lefts.append(left)
            rights.append(sparse.diags_array(summand.factor * weights) @ right)
            left = right = coarse
    L, R = (petsc_matrix(comm, sparse.vstack(x, "csr"), rows.own_count) for x in (lefts, rights))
    return L.transposeMatMult(R)


class SurrogateFactors:
    """The factors of the extended matrix.

    Args:
        has_levels: Without them, the diagonal of each nonlocal matrix stands for it.
    """

    def __init__(self, matrix: Sum, has_levels: bool) -> None:
        extended, comm = _extended(matrix, has_levels), matrix.partition.comm
        self._rows = Partition(comm, extended.getLocalSize()[0])
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")  # which pivots, unlike PETSc's own
        self._is_copied = comm.size > 1 and (
            self._rows.count <= fitted.MOST_FACTORED_ALONE or not has_mumps
        )
        if self._is_copied:
            extended = petsc_matrix(MPI.COMM_SELF, all_rows(extended), self._rows.count)
        self._vectors, self._factors = extended.createVecs(), PETSc.PC().create(extended.comm)
        self._factors.setOperators(extended)
        self._factors.setType(PETSc.PC.Type.LU)
        if has_mumps:
            self._factors.setFactorSolverType("mumps")
            self._factors.setFactorSetUpSolverType()
            self._factors.getFactorMatrix().setMumpsIcntl(14, 200)  # % of room for that
        self._factors.setUp()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        (padded, solution), factors, rows = self._vectors, self._factors, self._rows
        if factors.getFailedReason():
            y.set(np.nan)
            return
        own = np.append(x.array_r, np.zeros(rows.own_count - x.local_size))
        padded.array[:] = rows.whole(own) if self._is_copied else own
        (factors.applyTranspose if transposed else factors.apply)(padded, solution)
        y.array[:] = solution.array_r[rows.own.start * self._is_copied :][: x.local_size]
