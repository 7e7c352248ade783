"""What PETSc can do with a shell without its entries. `entries.py` adds the other operations."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg import petsc_shell
from dolfinx_nonlocal.linalg.combination import Combination, Product
from dolfinx_nonlocal.linalg.petsc_shell import IN_PLACE, INITIAL, array, from_c, hand_over
from dolfinx_nonlocal.linalg.storage import own_rows
from dolfinx_nonlocal.support.parallel import concatenate_ranks

REMEDY = 'Use storage="dense", or call A.convert("dense") on every rank first.'
_ROUNDING = 1e-12  # the share of a product's size below which two products count as equal

operations = petsc_shell.Operations()


@dataclass
class Content:
    """What a shell holds.

    Attributes:
        waiting: The rows, columns, values and insert mode of each `setValues` since the assembly.
        has_entries: Whether the AIJ copy that `entries.py` keeps with the shell is of this value.
    """

    value: Combination
    waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray, int]] = field(default_factory=list)
    has_entries: bool = False

    def assign(self, value: Combination) -> None:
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


def new_shell(content: Content) -> ShellMat:
    """A PETSc matrix that follows this content."""
    mat, layout = ShellMat(), content.value.layout
    operations.create(mat, (layout.own_count, layout.size), layout.comm)
    mat.setAttr("nonlocal_content", content)
    mat.assemble()
    return mat


def content_of(mat: PETSc.Mat) -> Any:
    """The `Content` of one of this package's shells, and `None` for any other matrix."""
    return mat.getAttr("nonlocal_content") if mat else None


def value_of(mat: PETSc.Mat) -> Combination:
    """A shell's present value."""
    return content_of(mat).value


def deliver(value: Combination, reuse: int, place: Any) -> None:
    """Return a result to C: as a new shell, or in the one that is at this place."""
    if reuse == INITIAL:
        hand_over(new_shell(Content(value)), place)
    else:
        _replace(from_c(place[0]), value)


def _replace(mat: PETSc.Mat, value: Combination) -> None:
    """Assign a value that may differ in its symmetry, which PETSc forgets in an assembly."""
    content_of(mat).assign(value)
    mat.assemble()


@operations.define("MatMult")
def _mult(mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    y.array[:] = value_of(mat).product(x.array_r)


@operations.define("MatMultTranspose")
def _mult_transpose(mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    y.array[:] = value_of(mat).transposed_product(x.array_r)


@operations.define("MatGetDiagonal")
def _get_diagonal(mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
    diagonal.array[:] = value_of(mat).diagonal()


@operations.define("MatDuplicate")
def _duplicate(mat: PETSc.Mat, option: int, place: Any) -> None:
    value, copies = value_of(mat), option == PETSc.Mat.DuplicateOption.COPY_VALUES
    deliver(value if copies else Combination.zero(value.layout), INITIAL, place)


@operations.define("MatZeroEntries")
def _zero_entries(mat: PETSc.Mat) -> None:
    content_of(mat).assign(Combination.zero(value_of(mat).layout))


@operations.define("MatScale")
def _scale(mat: PETSc.Mat, factor: float) -> None:
    content_of(mat).assign(value_of(mat).scaled(factor))


@operations.define("MatShift")
def _shift(mat: PETSc.Mat, shift: np.ndarray | float) -> None:
    value = value_of(mat)
    content_of(mat).assign(value.plus_rows(value.layout.diagonal_rows(shift)))


@operations.define("MatDiagonalSet")
def _diagonal_set(mat: PETSc.Mat, diagonal: PETSc.Vec, mode: int) -> None:
    adds = mode == PETSc.InsertMode.ADD_VALUES
    _shift(mat, diagonal.array_r - (0 if adds else value_of(mat).diagonal()))


@operations.define("MatDiagonalScale")
def _diagonal_scale(mat: PETSc.Mat, *sides: PETSc.Vec | None) -> None:
    layout = value_of(mat).layout
    left, right = (np.ones(layout.own_count) if v is None else v.array_r.copy() for v in sides)
    _replace(mat, value_of(mat).scaled_sides(left, right))


@operations.define("MatAXPY")
def _axpy(mat: PETSc.Mat, factor: float, other: PETSc.Mat, _: int) -> None:
    if content_of(other) is not None:
        _replace(mat, value_of(mat).plus(value_of(other).scaled(factor)))
    else:
        _replace(mat, value_of(mat).plus_rows(factor * rows_of(other)))


def rows_of(mat: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a matrix of any type that has entries."""
    if "dense" in mat.getType():
        shape = mat.getLocalSize()[0], mat.getSize()[1]
        return sparse.csr_array(mat.getDenseArray(readonly=True).reshape(shape))
    if mat.getType() in ("seqaij", "mpiaij"):
        return own_rows(mat)
    converted = mat.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    rows = own_rows(converted)
    converted.destroy()
    return rows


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
    layout = value.layout
    named = concatenate_ranks(layout.comm, array(rows, count, PETSc.IntType))
    is_zeroed = np.isin(np.arange(layout.own.start, layout.own.stop), named)
    kept = 1.0 - is_zeroed
    if x is not None and b is not None:
        if columns_too:
            b.array[:] -= value.product(is_zeroed * x.array_r)
        b.array[is_zeroed] = diagonal * x.array_r[is_zeroed]
    value = value.scaled_sides(kept, kept if columns_too else np.ones(len(kept)))
    _replace(mat, value.plus_rows(layout.diagonal_rows(diagonal * is_zeroed)))


operations.define("MatZeroRows")(functools.partial(_zero_rows, columns_too=False))
operations.define("MatZeroRowsColumns")(functools.partial(_zero_rows, columns_too=True))


def _products_agree(value: Combination, first: Product, second: Product, tol: float) -> bool:
    """Whether two matrices' entries differ by at most about `tol`, judged by a random vector."""
    layout = value.layout
    x = np.random.default_rng(0).standard_normal(layout.size)
    a, b = (layout.whole(product(x[layout.own])) for product in (first, second))
    return bool(np.abs(a - b).max(initial=0) <= tol + _ROUNDING * np.abs(a).max(initial=0))


@operations.define("MatIsSymmetric")
@operations.define("MatIsHermitian")
def _is_symmetric(mat: PETSc.Mat, tol: float, answer: Any) -> None:
    value = value_of(mat)
    answer[0] = _products_agree(value, value.product, value.transposed_product, tol)


@operations.define("MatEqual")
def _equal(mat: PETSc.Mat, other: PETSc.Mat, answer: Any) -> None:
    value = value_of(mat)
    answer[0] = _products_agree(value, value.product, value_of(other).product, 0)
