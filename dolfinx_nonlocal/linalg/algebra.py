"""What PETSc can do with a shell without its entries. `entries.py` adds the other operations."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg import petsc_shell
from dolfinx_nonlocal.linalg.csr import own_rows
from dolfinx_nonlocal.linalg.petsc_shell import IN_PLACE, INITIAL, array, from_c, hand_over
from dolfinx_nonlocal.linalg.sums import Sum, products_agree
from dolfinx_nonlocal.support.parallel import concatenate_ranks

REMEDY = 'Use storage="dense", or call A.convert("dense") on every rank first.'

operations = petsc_shell.Operations()


@dataclass
class Content:
    """What a shell holds.

    Attributes:
        waiting: The rows, columns, values and insert mode of each `setValues` since the assembly.
        has_entries: Whether the AIJ copy that `entries.py` keeps with the shell is of this value.
    """

    value: Sum
    waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray, int]] = field(default_factory=list)
    has_entries: bool = False

    def assign(self, value: Sum) -> None:
        self.value, self.has_entries = value, False


class ShellMat(PETSc.Mat):
    """A `PETSc.Mat` whose errors are Python's own, and name the remedy."""

    def matMult(self, mat: PETSc.Mat, *arguments: Any, **keywords: Any) -> PETSc.Mat:
        """PETSc multiplies a shell with dense matrices only."""
        return PETSc.Mat.matMult(self, _dense(mat), *arguments, **keywords)

    # Python prefers these to the left operand's own, which would make the sum a full AIJ matrix.
    def __radd__(self, other: Any) -> PETSc.Mat:
        return self + other

    def __rsub__(self, other: Any) -> PETSc.Mat:
        return -self + other

    def __rmul__(self, other: Any) -> Any:
        return other.matMult(_dense(self)) if isinstance(other, PETSc.Mat) else self * other

    def __rmatmul__(self, other: Any) -> Any:
        return self.__rmul__(other) if isinstance(other, PETSc.Mat) else NotImplemented


def _dense(mat: PETSc.Mat) -> PETSc.Mat:
    return mat if "dense" in mat.getType() else mat.convert("dense", PETSc.Mat())


def _with_plain_errors(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: PETSc.Mat, *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(self, *arguments, **keywords)
        except PETSc.Error as error:
            if (failure := petsc_shell.failure_behind(error)) is not None:
                raise failure from None
            if content_of(self) is None:  # converted or destroyed since
                raise
            cause = petsc_shell.cause_of(error)
            message = f"{name} failed on a hierarchical matrix: {cause}. {REMEDY}"
            raise ValueError(message) from None

    return wrapper


for _name in [*vars(PETSc.Mat)]:
    _is_public = not _name.startswith("_") or _name in ("__getitem__", "__setitem__")
    _is_bound = not isinstance(vars(PETSc.Mat)[_name], classmethod | staticmethod)
    if _is_public and _is_bound and inspect.isroutine(_method := getattr(ShellMat, _name)):
        setattr(ShellMat, _name, _with_plain_errors(_name, _method))


def new_shell(value: Sum) -> ShellMat:
    """A PETSc matrix with this value."""
    mat, rows = ShellMat(), value.partition
    operations.create(mat, (rows.own_count, rows.count), rows.comm)
    mat.setAttr("nonlocal_content", Content(value))
    mat.assemble()
    return mat


def content_of(mat: PETSc.Mat) -> Any:
    """The `Content` of one of this package's shells, and `None` for any other matrix."""
    return mat.getAttr("nonlocal_content") if mat else None


def value_of(mat: PETSc.Mat) -> Sum:
    """A shell's present value."""
    return content_of(mat).value


def deliver(value: Sum, reuse: int, place: Any) -> None:
    """Return a result to C: as a new shell, or in the one that is at this place."""
    if reuse == INITIAL:
        hand_over(new_shell(value), place)
    else:
        _replace(from_c(place[0]), value)


def _replace(mat: PETSc.Mat, value: Sum) -> None:
    """Assign a value that may differ in its symmetry, which PETSc forgets in an assembly."""
    content_of(mat).assign(value)
    mat.assemble()


@operations.define("MatMult")
def _mult(mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    y.array[:] = value_of(mat).product(x.array_r)


@operations.define("MatMultTranspose")
def _mult_transpose(mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    y.array[:] = value_of(mat).product(x.array_r, transposed=True)


@operations.define("MatGetDiagonal")
def _get_diagonal(mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
    diagonal.array[:] = value_of(mat).diagonal()


@operations.define("MatDuplicate")
def _duplicate(mat: PETSc.Mat, option: int, place: Any) -> None:
    value, copies = value_of(mat), option == PETSc.Mat.DuplicateOption.COPY_VALUES
    deliver(value.snapshot() if copies else Sum.of(value.partition), INITIAL, place)


@operations.define("MatZeroEntries")
def _zero_entries(mat: PETSc.Mat) -> None:
    content_of(mat).assign(Sum.of(value_of(mat).partition))


@operations.define("MatScale")
def _scale(mat: PETSc.Mat, factor: float) -> None:
    content_of(mat).assign(value_of(mat).scaled(factor))


@operations.define("MatShift")
def _shift(mat: PETSc.Mat, shift: np.ndarray | float) -> None:
    value = value_of(mat)
    content_of(mat).assign(value.plus_rows(value.partition.diagonal_rows(shift)))


@operations.define("MatDiagonalSet")
def _diagonal_set(mat: PETSc.Mat, diagonal: PETSc.Vec, mode: int) -> None:
    adds = mode == PETSc.InsertMode.ADD_VALUES
    _shift(mat, diagonal.array_r - (0 if adds else value_of(mat).diagonal()))


@operations.define("MatDiagonalScale")
def _diagonal_scale(mat: PETSc.Mat, *sides: PETSc.Vec | None) -> None:
    count = value_of(mat).partition.own_count
    left, right = (np.ones(count) if v is None else v.array_r.copy() for v in sides)
    _replace(mat, value_of(mat).between(np.arange(count), left, right))


@operations.define("MatAXPY")
def _axpy(mat: PETSc.Mat, factor: float, other: PETSc.Mat, _: int) -> None:
    if content_of(other) is not None:
        _replace(mat, value_of(mat).plus(value_of(other).scaled(factor)))
    else:
        _replace(mat, value_of(mat).plus_rows(factor * own_rows(other)))


@operations.define("MatTranspose")
def _transpose(mat: PETSc.Mat, reuse: int, place: Any) -> None:
    if reuse == IN_PLACE:
        content_of(mat).assign(value_of(mat).transposed())
    else:
        deliver(value_of(mat).transposed(), reuse, place)


def _zero_rows(
    mat: PETSc.Mat, count: int, rows: Any, diagonal: float, x: PETSc.Vec | None,
    b: PETSc.Vec | None, *, columns_too: bool,
) -> None:  # fmt: skip
    """Any rank may name any row. If given, b changes so that the solution equals x in these."""
    value = value_of(mat)
    partition = value.partition
    named = concatenate_ranks(partition.comm, array(rows, count, PETSc.IntType))
    is_zeroed = np.isin(np.arange(partition.own.start, partition.own.stop), named)
    kept = 1.0 - is_zeroed
    if x is not None and b is not None:
        if columns_too:
            b.array[:] -= value.product(is_zeroed * x.array_r)
        b.array[is_zeroed] = diagonal * x.array_r[is_zeroed]
    value = value.between(np.arange(len(kept)), kept, kept if columns_too else np.ones(len(kept)))
    _replace(mat, value.plus_rows(partition.diagonal_rows(diagonal * is_zeroed)))


operations.define("MatZeroRows")(functools.partial(_zero_rows, columns_too=False))
operations.define("MatZeroRowsColumns")(functools.partial(_zero_rows, columns_too=True))


@operations.define("MatIsSymmetric")
@operations.define("MatIsHermitian")
def _is_symmetric(mat: PETSc.Mat, tol: float, answer: Any) -> None:
    value = value_of(mat)
    answer[0] = products_agree(value.partition, value.product, value.transposed().product, tol)


@operations.define("MatEqual")
def _equal(mat: PETSc.Mat, other: PETSc.Mat, answer: Any) -> None:
    value = value_of(mat)
    answer[0] = products_agree(value.partition, value.product, value_of(other).product, 0)
