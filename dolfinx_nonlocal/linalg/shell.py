"""PETSc matrices that are known only by their product and their diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import dolfinx_nonlocal.linalg.entries  # noqa: F401  (it completes the operations of a shell)
from dolfinx_nonlocal.linalg.algebra import Content, new_shell, rows_of
from dolfinx_nonlocal.linalg.combination import Combination, Compressed, Layout, Product, Term
from dolfinx_nonlocal.linalg.storage import Level
from dolfinx_nonlocal.support.garbage import Context


class Shell:
    """Defines a matrix as the sum of a compressed one and of a sparse `term`.

    Assigning an attribute changes the matrix, but not the copies that were made of it. So the
    functions must go on returning the same results, also after a new assembly.

    Attributes:
        product: The compressed matrix's, from and in the own rows. Collective.
        transposed_product: The same for its transpose, or `None` if it is symmetric.
        diagonal: Its diagonal in the own rows.
        expand: If not `None`, returns its own rows as a new dense array, faster than one product
            for each column would.
        term: Read when it is assigned.
    """

    product: Product
    transposed_product: Product | None
    diagonal: np.ndarray
    expand: Callable[[], np.ndarray] | None
    term: PETSc.Mat | None

    def __init__(self, comm: MPI.Comm, row_starts: np.ndarray) -> None:
        self.comm, self.layout = comm, Layout(comm, np.asarray(row_starts))
        self._content = Content(Combination.zero(self.layout))
        vars(self).update(product=np.zeros_like, transposed_product=None, expand=None, term=None)
        self.diagonal = np.zeros(self.layout.own_count)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("product", "transposed_product", "diagonal", "expand"):
            parts = Compressed(self.product, self.transposed_product, self.diagonal, self.expand)
            self._parts = Term(parts)
        elif name != "term":
            return
        rows = Combination.zero(self.layout).sparse_rows
        rows = rows if self.term is None else rows_of(self.term)
        self._content.assign(Combination(self.layout, (self._parts,), rows))

    def create_matrix(self) -> PETSc.Mat:
        return new_shell(self._content)


class _Sum(Context):
    def __init__(self, terms: list[tuple[float, PETSc.Mat]]) -> None:
        self._terms, self._part = terms, terms[0][1].createVecLeft()

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        for factor, matrix in self._terms:
            matrix.mult(x, self._part)
            y.axpy(factor, self._part)

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        diagonal.set(0)
        for factor, matrix in self._terms:
            diagonal.axpy(factor, matrix.getDiagonal(self._part))


class SumLevel(Level):
    """A linear combination of matrices in any storage, which follows their changes."""

    def __init__(self, terms: list[tuple[float, Level]]) -> None:
        self.terms, first = terms, terms[0][1].mat
        context = _Sum([(factor, level.mat) for factor, level in terms])
        self.mat = PETSc.Mat().createPython(first.getSizes(), context, comm=first.comm)
        self.mat.setUp()

    def coarsened(self, prolongation: PETSc.Mat) -> "SumLevel":
        return SumLevel([(factor, level.coarsened(prolongation)) for factor, level in self.terms])

    def for_smoothing(self) -> "SumLevel":
        return SumLevel([(factor, level.for_smoothing()) for factor, level in self.terms])
