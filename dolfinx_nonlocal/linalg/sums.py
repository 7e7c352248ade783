"""Sums of matrices: a system's Jacobian, a shifted pencil, or what a user has made of a shell.

A sum never changes, so algebra makes a new one, which shares the summands' matrices.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.csr import selection, with_diagonal
from dolfinx_nonlocal.linalg.matrix import Dense, Entries, Explicit, Matrix, Product, Sparse
from dolfinx_nonlocal.spaces.rows import Partition
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.linalg import BYTES_PER_EXPANDED_ENTRY
from dolfinx_nonlocal.support.memory import require_memory
from dolfinx_nonlocal.support.parallel import largest_over_ranks, on_any_rank

MOST_ENTRIES = np.iinfo(PETSc.IntType).max  # PETSc indexes a rank's block with its own integers
_ROUNDING = 1e-12  # the share of a product's size below which two products count as equal


@dataclass(frozen=True, eq=False)
class Placement:
    """Puts a rank's rows of a matrix into its rows of a sum.

    Attributes:
        sources: For each row of the sum, the row of the matrix, or −1 for none.
        weights: The factor on that row.
    """

    sources: np.ndarray
    weights: np.ndarray

    def placed(self, y: np.ndarray) -> np.ndarray:
        return self.weights * np.append(y, 0)[self.sources]

    def taken(self, x: np.ndarray, count: int) -> np.ndarray:
        """The transpose of `placed`, for a matrix with this many rows."""
        return np.bincount(self.sources + 1, self.weights * x, count + 1)[1:].astype(float)


@dataclass(frozen=True, eq=False)
class Summand:
    """factor · L·A·Rᵀ, with the matrix A or its transpose. A placement `None` is the identity.

    Attributes:
        space: That of a differential operator's matrix, which multilevel methods need.
        is_lasting: Whether no later assembly changes the matrix.
    """

    matrix: Matrix
    factor: float = 1.0
    left: Placement | None = None
    right: Placement | None = None
    is_transposed: bool = False
    space: Space | None = None
    is_lasting: bool = False

    @property
    def is_bare(self) -> bool:
        """Whether it is just its matrix."""
        return self.factor == 1 and not (self.left or self.right or self.is_transposed)

    def sides(self) -> tuple[Placement, Placement]:
        count = self.matrix.partition.own_count
        identity = Placement(np.arange(count), np.ones(count))
        return self.left or identity, self.right or identity

    def transposed(self) -> "Summand":
        flipped = not (self.is_transposed or self.matrix.is_symmetric)
        return replace(self, left=self.right, right=self.left, is_transposed=flipped)

    def product(self, x: np.ndarray) -> np.ndarray:
        x = x if self.right is None else self.right.taken(x, self.matrix.partition.own_count)
        y = self.factor * self.matrix.product(x, self.is_transposed)
        return y if self.left is None else self.left.placed(y)

    def diagonal(self) -> np.ndarray:
        left, right = self.sides()
        weights = self.factor * right.weights * (left.sources == right.sources)
        return weights * left.placed(self.matrix.diagonal())

    def entries(self, partition: Partition, is_sparse: bool) -> Entries:
        rows, (left, right) = self.matrix.partition, self.sides()
        entries = self.matrix.entries(self.is_transposed)
        entries = sparse.csr_array(entries) if is_sparse else entries
        if self.left is None and self.right is None:
            return self.factor * entries
        columns = partition.whole(np.where(right.sources < 0, -1, right.sources + rows.own.start))
        entries = selection(left.sources, rows.own_count, self.factor * left.weights) @ entries
        return entries @ selection(columns, rows.count, partition.whole(right.weights)).T


@dataclass(frozen=True, eq=False)
class Sum(Matrix):
    """The summands, plus a sparse matrix of which this rank has `sparse_rows`."""

    partition: Partition
    summands: tuple[Summand, ...]
    sparse_rows: sparse.csr_array

    @staticmethod
    def of(partition: Partition, *summands: Summand) -> "Sum":
        return Sum(partition, summands, sparse.csr_array((partition.own_count, partition.count)))

    @cached_property
    def sparse_part(self) -> Sparse | None:
        has_entries = on_any_rank(self.partition.comm, self.sparse_rows.nnz)
        return Sparse.of(self.partition, self.sparse_rows) if has_entries else None

    @property
    def lone(self) -> Matrix | None:
        """The matrix that this sum is nothing more than, if any."""
        if len(self.summands) != 1 or self.sparse_part is not None:
            return None
        return self.summands[0].matrix if self.summands[0].is_bare else None

    @property
    def is_sparse(self) -> bool:
        return all(isinstance(summand.matrix, Sparse) for summand in self.summands)

    @cached_property
    def is_symmetric(self) -> bool:  # type: ignore[override]
        """Whether each part is. The parts of a symmetric sum need not be."""
        if not all(each.matrix.is_symmetric and each.left is each.right for each in self.summands):
            return False
        part = self.sparse_part
        return part is None or products_agree(self.partition, part.product, _transposed(part), 0)

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        part = self.sparse_part
        result = np.zeros(len(x)) if part is None else part.product(x, transposed)
        for summand in self.summands:
            result += (summand.transposed() if transposed else summand).product(x)
        return result

    def diagonal(self) -> np.ndarray:
        part = self.sparse_part
        first = np.zeros(self.partition.own_count) if part is None else part.diagonal()
        return sum((summand.diagonal() for summand in self.summands), first)

    def explicit(self, kind: str) -> Explicit:
        """A new "dense" or "aij" matrix, if there is room for it."""
        rows, is_sparse, total = self.partition, kind == "aij", self.sparse_rows
        self._require_room(kind)
        total = total.copy() if is_sparse else total.toarray()
        for summand in self.summands:
            total += summand.entries(rows, is_sparse)
        if is_sparse:
            return Sparse.of(rows, with_diagonal(total, rows.own.start), self.is_symmetric)
        return Dense.of(rows, total, self.is_symmetric)

    def _require_room(self, kind: str) -> None:
        full = [each.matrix.partition for each in self.summands if type(each.matrix) is not Sparse]
        count = sum(rows.own_count * rows.count for rows in full)
        if kind == "dense":
            count = self.partition.own_count * self.partition.count
        what = f"This reads all entries of a nonlocal matrix of {self.partition.count:,} rows, and"
        remedy = (
            "Use a coarser mesh, or what needs only products: a Krylov method rather than a "
            "factorisation (leave pc_type out), and A.axpy(a, M) rather than M.axpy(a, A)."
        )
        require_memory(self.partition.comm, BYTES_PER_EXPANDED_ENTRY[kind] * count, what, remedy)
        if on_any_rank(self.partition.comm, count > MOST_ENTRIES):
            raise MemoryError(f"{what} they are more than PETSc's 32-bit indices reach. {remedy}")

    def petsc(self) -> PETSc.Mat:
        return super().petsc() if (lone := self.lone) is None else lone.petsc()

    def left_alone(self) -> AbstractContextManager[None]:
        return nullcontext() if (lone := self.lone) is None else lone.left_alone()

    def snapshot(self) -> "Sum":
        summands = (
            each
            if each.is_lasting
            else replace(each, matrix=each.matrix.snapshot(), is_lasting=True)
            for each in self.summands
        )
        return replace(self, summands=tuple(summands))

    def for_smoothing(self) -> Matrix:
        rows = self.sparse_rows
        if self.sparse_part is not None:
            rows = (rows + self.sparse_part.entries(transposed=True)) / 2
        summands = (replace(each, matrix=each.matrix.for_smoothing()) for each in self.summands)
        return Sum(self.partition, tuple(summands), rows).merged(Sparse)

    def coarsened(self, prolongation: PETSc.Mat) -> Matrix:
        """For a sum without placements."""
        summands = (Summand(x.matrix.coarsened(prolongation), x.factor) for x in self.summands)
        coarse = Sum.of(Partition(self.partition.comm, prolongation.getLocalSize()[1]), *summands)
        if self.sparse_part is not None:
            coarse = coarse.plus_rows(self.sparse_part.coarsened(prolongation).entries())
        return coarse.merged(Explicit)

    def merged(self, storage: type[Matrix]) -> Matrix:
        """As a single matrix, whose products are faster, if all summands are stored like this."""
        if self.lone is None and all(isinstance(each.matrix, storage) for each in self.summands):
            return self.explicit("aij" if self.is_sparse else "dense")
        return self.lone or self

    def scaled(self, factor: float) -> "Sum":
        summands = tuple(replace(each, factor=factor * each.factor) for each in self.summands)
        return Sum(self.partition, summands if factor else (), factor * self.sparse_rows)

    def plus_rows(self, rows: sparse.csr_array) -> "Sum":
        return replace(self, sparse_rows=self.sparse_rows + rows)

    def plus(self, other: "Sum") -> "Sum":
        """Multiples of one matrix merge, so that a loop of sums does not slow the product down."""
        merged: dict[tuple[object, ...], Summand] = {}
        for each in (*self.summands, *other.summands):
            known = merged.get(key := (each.matrix, each.left, each.right, each.is_transposed))
            merged[key] = replace(each, factor=each.factor + known.factor) if known else each
        summands = tuple(each for each in merged.values() if each.factor)
        return Sum(self.partition, summands, self.sparse_rows + other.sparse_rows)

    def transposed(self) -> "Sum":
        part = self.sparse_part
        rows = self.sparse_rows if part is None else part.entries(transposed=True)
        return Sum(self.partition, tuple(each.transposed() for each in self.summands), rows)

    def between(self, kept: np.ndarray, left: np.ndarray, right: np.ndarray) -> "Sum":
        """The rows `kept`, counted from this rank's first, and the same columns, with weights."""
        old, new = self.partition, Partition(self.partition.comm, len(kept))
        summands = []
        for each in self.summands:
            rows, columns = (
                Placement(side.sources[kept], side.weights[kept] * weights)
                for side, weights in zip(each.sides(), (left, right))
            )
            summands.append(replace(each, left=rows, right=columns))
        picked = selection(new.whole(kept + old.own.start), old.count, new.whole(right))
        sparse_rows = selection(kept, old.own_count, left) @ self.sparse_rows @ picked.T
        return Sum(new, tuple(summands), sparse.csr_array(sparse_rows))

    def restricted(self, kept: np.ndarray) -> "Sum":
        return self.between(kept, ones := np.ones(len(kept)), ones)


def _transposed(matrix: Matrix) -> Product:
    return lambda x: matrix.product(x, transposed=True)


def products_agree(rows: Partition, first: Product, second: Product, tol: float) -> bool:
    """Whether two matrices' entries differ by at most about `tol`, judged by a random vector."""
    x = np.random.default_rng(rows.own.start).standard_normal(rows.own_count)
    image = first(x)
    difference, size = largest_over_ranks(rows.comm, np.abs(image - second(x)), np.abs(image))
    return bool(difference <= tol + _ROUNDING * size)
