"""The value of a shell: compressed matrices, scaled and added to a sparse one.

Values never change, so a copy of a shell shares its value, and algebra makes a new one. Arrays have
an entry for each of this rank's own rows, unless they are called *whole*.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dolfinx_nonlocal.spaces.halo import Halo, with_copies
from dolfinx_nonlocal.support.parallel import on_any_rank

type Product = Callable[[np.ndarray], np.ndarray]  # collective


class Layout:
    """Which rows of a square matrix each rank owns. It owns the same columns.

    Attributes:
        starts: Each rank's first row, and then the number of rows.
    """

    def __init__(self, comm: MPI.Comm, starts: np.ndarray) -> None:
        self.comm, self.starts, self.size = comm, starts, int(starts[-1])
        self.own = slice(int(starts[comm.rank]), int(starts[comm.rank + 1]))
        self.own_count = self.own.stop - self.own.start

    def whole(self, own_values: np.ndarray) -> np.ndarray:
        """A new whole array."""
        whole = np.empty(self.size, own_values.dtype)
        self.comm.Allgatherv(
            np.ascontiguousarray(own_values), (whole, np.diff(self.starts).tolist())
        )
        return whole

    def own_sum(self, part: np.ndarray) -> np.ndarray:
        """This rank's rows of the sum of all ranks' whole arrays."""
        own = np.empty(self.own_count)
        counts = np.diff(self.starts).tolist()
        self.comm.Reduce_scatter(np.ascontiguousarray(part, float), own, counts)
        return own

    def diagonal_rows(self, own_values: np.ndarray | float) -> sparse.csr_array:
        """This rank's rows of a diagonal matrix."""
        rows = np.arange(self.own_count)
        entries = np.full(self.own_count, own_values, float), (rows, rows + self.own.start)
        return sparse.csr_array(entries, (self.own_count, self.size))


@dataclass(frozen=True, eq=False)
class Compressed:
    """A matrix that is known by its products.

    Attributes:
        transposed_product: `None` if the matrix is symmetric.
        diagonal: In this rank's rows.
        expand: Returns this rank's rows as a new dense array, faster than products would.
    """

    product: Product
    transposed_product: Product | None
    diagonal: np.ndarray
    expand: Callable[[], np.ndarray] | None = None

    def transposed(self) -> "Compressed":
        if self.transposed_product is None:
            return self
        return Compressed(self.transposed_product, self.product, self.diagonal)

    def dense_rows(self, layout: Layout) -> np.ndarray:
        """This rank's rows. Collective."""
        if self.expand is not None:
            return self.expand()
        columns = np.empty((layout.size, layout.own_count))
        for k in range(layout.size):
            columns[k] = self.product(np.eye(1, layout.own_count, k - layout.own.start)[0])
        return columns.T


@dataclass(frozen=True, eq=False)
class Term:
    """factor · diag(left) · matrix · diag(right), with arrays, or 1, on both sides."""

    matrix: Compressed
    factor: float = 1.0
    left: np.ndarray | float = 1.0
    right: np.ndarray | float = 1.0

    def is_multiple_of(self, other: "Term", comm: MPI.Comm) -> bool:
        """Collective."""
        sides = (self.left, other.left), (self.right, other.right)
        differs = not all(np.array_equal(*side) for side in sides)
        return self.matrix is other.matrix and not on_any_rank(comm, differs)

    def transposed(self) -> "Term":
        return Term(self.matrix.transposed(), self.factor, self.right, self.left)


@dataclass(frozen=True, eq=False)
class Combination:
    """The sum of some terms and of a sparse matrix.

    Attributes:
        sparse_rows: This rank's rows of the sparse matrix, shape (own rows, all columns).
    """

    layout: Layout
    terms: tuple[Term, ...]
    sparse_rows: sparse.csr_array

    @staticmethod
    def zero(layout: Layout) -> "Combination":
        return Combination(layout, (), sparse.csr_array((layout.own_count, layout.size)))

    @cached_property
    def _sparse_part(self) -> tuple[Halo, sparse.csr_array] | None:
        """Copies of the columns that `sparse_rows` uses, and the rows over those. Collective."""
        layout, rows = self.layout, self.sparse_rows
        has_entries = on_any_rank(layout.comm, rows.nnz)
        return with_copies(layout.comm, layout.starts, rows) if has_entries else None

    def product(self, x: np.ndarray) -> np.ndarray:
        """Collective."""
        result = _product_of_terms(self.terms, x)
        if self._sparse_part is not None:
            halo, rows = self._sparse_part
            result += rows @ halo.read(x)
        return result

    def transposed_product(self, x: np.ndarray) -> np.ndarray:
        """Collective."""
        result = _product_of_terms(tuple(term.transposed() for term in self.terms), x)
        if self._sparse_part is not None:
            halo, rows = self._sparse_part
            result += halo.collect(x @ rows)
        return result

    def diagonal(self) -> np.ndarray:
        diagonal = self.sparse_rows[:, self.layout.own].diagonal()
        for term in self.terms:
            diagonal = diagonal + term.factor * term.left * term.right * term.matrix.diagonal
        return diagonal

    def dense_rows(self) -> np.ndarray:
        """This rank's rows, with all their entries. Collective."""
        layout, total = self.layout, self.sparse_rows.toarray()
        for term in self.terms:
            rows, ones = term.matrix.dense_rows(layout), np.ones(layout.own_count)
            rows *= (term.factor * term.left * ones)[:, None]
            rows *= layout.whole(term.right * ones)
            total += rows
        return total

    def scaled(self, factor: float) -> "Combination":
        terms = tuple(replace(term, factor=factor * term.factor) for term in self.terms)
        return Combination(self.layout, terms if factor else (), factor * self.sparse_rows)

    def scaled_sides(self, left: np.ndarray, right: np.ndarray) -> "Combination":
        """diag(left) · self · diag(right). Collective."""
        terms = tuple(replace(t, left=left * t.left, right=t.right * right) for t in self.terms)
        rows = self.sparse_rows.multiply(left[:, None]).multiply(self.layout.whole(right)[None])
        return Combination(self.layout, terms, sparse.csr_array(rows))

    def plus_rows(self, rows: sparse.csr_array) -> "Combination":
        return replace(self, sparse_rows=self.sparse_rows + rows)

    def plus(self, other: "Combination") -> "Combination":
        """Multiples of one matrix merge, so that a loop of sums does not slow the product down."""
        terms = list(self.terms)
        for term in other.terms:
            for k, known in enumerate(terms):
                if known.is_multiple_of(term, self.layout.comm):
                    terms[k] = replace(known, factor=known.factor + term.factor)
                    break
            else:
                terms.append(term)
        kept = tuple(term for term in terms if term.factor)
        return Combination(self.layout, kept, self.sparse_rows + other.sparse_rows)

    def transposed(self) -> "Combination":
        """Collective."""
        layout = self.layout
        blocks = [self.sparse_rows[:, start:stop].T for start, stop in pairwise(layout.starts)]
        rows = sparse.hstack(layout.comm.alltoall(blocks), format="csr")
        return Combination(layout, tuple(term.transposed() for term in self.terms), rows)

    def restricted(self, kept: np.ndarray) -> "Combination":
        """The rows `kept`, counted from this rank's first, and the same columns. Collective."""
        comm, count = self.layout.comm, self.layout.own_count
        layout = Layout(comm, np.cumsum([0, *comm.allgather(len(kept))]))
        all_kept = layout.whole(kept + self.layout.own.start)

        def on_kept(product: Product) -> Product:
            return lambda x: product(np.bincount(kept, x, count).astype(float))[kept]

        matrix = Compressed(
            on_kept(self.product),
            on_kept(self.transposed_product),
            self.diagonal()[kept],
            lambda: self.dense_rows()[np.ix_(kept, all_kept)],
        )
        return replace(Combination.zero(layout), terms=(Term(matrix),))


def _product_of_terms(terms: tuple[Term, ...], x: np.ndarray) -> np.ndarray:
    result = np.zeros(len(x))
    for term in terms:
        result += term.factor * term.left * term.matrix.product(term.right * x)
    return result
