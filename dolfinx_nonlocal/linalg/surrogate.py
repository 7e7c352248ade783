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

from dolfinx_nonlocal.linalg.csr import all_rows, own_rows, petsc_matrix, selection, with_diagonal
from dolfinx_nonlocal.linalg.matrix import Matrix, Sparse
from dolfinx_nonlocal.linalg.multigrid import edge_laplacian, prolongations_of
from dolfinx_nonlocal.linalg.sums import Sum, Summand
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import linalg as fitted
from dolfinx_nonlocal.support.parallel import on_any_rank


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


def _has_entries(rows: sparse.csr_array) -> np.ndarray:
    return abs(rows) @ np.ones(rows.shape[1]) > 0


class Surrogates:
    """Those of one sum's summands. Each rank's coarse unknowns follow its rows of the sum.

    Args:
        has_levels: Without them, the diagonal of each nonlocal matrix stands for it.

    Attributes:
        rows: Of the extended matrix.
    """

    def __init__(self, matrix: Sum, has_levels: bool) -> None:
        comm, own_count = matrix.partition.comm, matrix.partition.own_count
        self._has_local = _has_entries(matrix.sparse_rows)
        self._made_for = [x.is_lasting and (x.matrix, x.left, x.right) for x in matrix.summands]
        hierarchies = [_hierarchy_of(x, has_levels, self._has_local) for x in matrix.summands]
        counts = [own_count, *(len(level) for each in hierarchies for level in each.weights[1:])]
        self.rows = Partition(comm, sum(counts))
        self._firsts = iter(self.rows.own.start + np.cumsum([0, *counts]))
        self._fine, self._all_fine = self._next_level(own_count)
        self._parts = list(map(self._surrogate, matrix.summands, hierarchies))

    def _next_level(self, count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """What picks its unknowns from the extended ones: this rank's, and those of all ranks."""
        own, size = next(self._firsts) + np.arange(count), self.rows.count
        return selection(own, size), selection(Partition(self.rows.comm, count).whole(own), size)

    def _surrogate(self, summand: Summand, hierarchy: _Hierarchy) -> sparse.csr_array:
        """LᵀWR, where each row of L and R stands for one of the differences in the formula."""
        count = len(hierarchy.weights[0])
        levels = [self._next_level(len(level)) for level in hierarchy.weights[1:]]
        prolonged = [P @ coarse for P, (_, coarse) in zip(hierarchy.prolongations, levels)]
        coarsest = sparse.csr_array((len(hierarchy.weights[-1]), self.rows.count))
        subtracted = sparse.vstack([*prolonged, coarsest], "csr")
        finest = (
            selection(x.sources, count, x.weights).T.tocsr() @ self._fine for x in summand.sides()
        )
        L, R = (sparse.vstack([x, *(own for own, _ in levels)], "csr") - subtracted for x in finest)
        R.data *= np.repeat(np.concatenate(hierarchy.weights), np.diff(R.indptr))
        L, R = (petsc_matrix(self.rows.comm, x, self.rows.own_count) for x in (L, R))
        return own_rows(L.transposeMatMult(R))

    def serve(self, matrix: Sum) -> bool:
        """Whether that differs from their own sum in its factors and its local entries only."""
        if [(x.matrix, x.left, x.right) for x in matrix.summands] != self._made_for:
            return False
        has_local = _has_entries(matrix.sparse_rows)
        return not on_any_rank(self.rows.comm, not np.array_equal(has_local, self._has_local))

    def extended(self, matrix: Sum) -> PETSc.Mat:
        """A sum that they serve, with them in the place of its summands."""
        total = matrix.sparse_rows @ self._all_fine
        total.resize(self.rows.own_count, self.rows.count)
        total = sum((x.factor * part for x, part in zip(matrix.summands, self._parts)), total)
        return Sparse.of(self.rows, with_diagonal(total, self.rows.own.start)).mat


class SurrogateFactors:
    """The factors of the extended matrix."""

    def __init__(self, matrix: Sum, surrogates: Surrogates) -> None:
        extended, comm = surrogates.extended(matrix), matrix.partition.comm
        self._rows = surrogates.rows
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
