"""The operations of a shell that need its entries. They multiply it out, if there is room."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.linalg.algebra import REMEDY, content_of, deliver, operations, value_of
from dolfinx_nonlocal.linalg.petsc_shell import (
    IN_PLACE,
    INITIAL,
    Operations,
    array,
    call,
    ffi,
    from_c,
    hand_over,
    place_of,
)
from dolfinx_nonlocal.support.parallel import concatenate_ranks, sum_over_ranks


def _entries(mat: PETSc.Mat) -> PETSc.Mat:
    """An AIJ copy, which stays with the shell until that changes. Collective."""
    content = content_of(mat)
    if not content.has_entries:
        mat.compose("nonlocal_entries", None)
        mat.compose("nonlocal_entries", content.value.explicit("aij").mat)
        content.has_entries = True
    return mat.query("nonlocal_entries")


def _entries_for_one_rank(mat: PETSc.Mat) -> PETSc.Mat:
    """The same, for operations that a rank may call alone."""
    if mat.comm.size > 1 and not content_of(mat).has_entries:
        raise ValueError(
            "All ranks together hold each row of a hierarchical matrix, so one alone cannot read "
            f"its entries. {REMEDY}"
        )
    return _entries(mat)


for _name in ("MatGetRow", "MatRestoreRow", "MatGetValues"):
    operations.forward(_name, _entries_for_one_rank)
for _name in ("MatSOR", "MatGetDiagonalBlock", "MatCreateSubMatrices", "MatIncreaseOverlap"):
    operations.forward(_name, _entries)
# PETSc calls this on all ranks before it reads the rows, as when it adds a shell to another type.
operations.forward("MatGetRowUpperTriangular", _entries)


@operations.define("MatHasOperation")
def _has_operation(mat: PETSc.Mat, place: int, answer: Any) -> None:
    """Deny the diagonal block, or PETSc's default preconditioner would multiply the shell out."""
    call("MatGetOperation", mat, place, function := ffi.new("void**"))
    answer[0] = bool(function[0]) and place != place_of("MatGetDiagonalBlock")


@operations.define("MatNorm")
def _norm(mat: PETSc.Mat, kind: int, answer: Any) -> None:
    comm, sizes = value_of(mat).partition.comm, value_of(mat).explicit("dense").entries()
    np.abs(sizes, out=sizes)
    if kind == PETSc.NormType.FROBENIUS:
        answer[0] = np.sqrt(comm.allreduce(np.vdot(sizes, sizes)))
    elif kind == PETSc.NormType.NORM_1:
        answer[0] = sum_over_ranks(comm, sizes.sum(axis=0)).max(initial=0)
    elif kind == PETSc.NormType.INFINITY:
        answer[0] = comm.allreduce(sizes.sum(axis=1).max(initial=0), MPI.MAX)
    else:
        raise ValueError("A PETSc matrix has the norms NORM_1, FROBENIUS and INFINITY only.")


@operations.define("MatConvert")
def _convert(mat: PETSc.Mat, type_name: Any, reuse: int, place: Any) -> None:
    name = ffi.string(type_name).decode()
    converted = value_of(mat).explicit("dense" if "dense" in name else "aij").mat.convert(name)
    if reuse == INITIAL:
        hand_over(converted, place)
    elif reuse == IN_PLACE:
        hand_over(converted, replacement := ffi.new("Mat*"))
        call("MatHeaderReplace", mat, replacement)
    else:
        converted.copy(from_c(place[0]))
        converted.destroy()


@operations.define("MatCopy")
def _copy(mat: PETSc.Mat, target: PETSc.Mat, _: int) -> None:
    if content_of(target) is not None:
        content_of(target).assign(value_of(mat).snapshot())
        target.assemble()
    else:
        target.zeroEntries()
        target.assemble()
        target.axpy(1, _entries(mat))


@operations.define("MatCreateSubMatrix")
def _submatrix(mat: PETSc.Mat, rows: PETSc.IS, columns: Any, reuse: int, place: Any) -> None:
    """It stays compressed if each rank keeps some of its own rows, and the same columns."""
    value, kept = value_of(mat), rows.getIndices() - mat.getOwnershipRange()[0]
    is_own = ((kept >= 0) & (kept < value.partition.own_count)).all()
    is_square = columns is not None and np.array_equal(rows.getIndices(), columns.getIndices())
    if value.partition.comm.allreduce(is_own and is_square, MPI.LAND):
        deliver(value.restricted(kept), reuse, place)
    else:
        call("MatCreateSubMatrix", _entries(mat), rows, columns or ffi.NULL, reuse, place)


@operations.define("MatSetValues")
def _set_values(
    mat: PETSc.Mat, height: int, rows: Any, width: int, columns: Any, values: Any, mode: int
) -> None:
    i, j = array(rows, height, PETSc.IntType), array(columns, width, PETSc.IntType)
    i, j, numbers = np.repeat(i, width), np.tile(j, height), array(values, height * width, float)
    if max(i.max(), j.max()) >= (size := mat.getSize()[0]):
        raise IndexError(f"An entry lies outside the matrix, which has {size} rows and columns.")
    is_meant = (i >= 0) & (j >= 0)  # PETSc skips negative indices
    content_of(mat).waiting.append((i[is_meant], j[is_meant], numbers[is_meant], mode))


@operations.define("MatAssemblyEnd")
def _assembly_end(mat: PETSc.Mat, _: int) -> None:
    """Send the values that have been set to the owners of their rows, as a sparse correction."""
    content, value = content_of(mat), value_of(mat)
    partition, waiting, content.waiting = value.partition, content.waiting, []
    if not content.has_entries:
        mat.compose("nonlocal_entries", None)
    modes = [
        mode for modes in partition.comm.allgather({call[3] for call in waiting}) for mode in modes
    ]
    if not modes:
        return
    i, j, numbers = (
        concatenate_ranks(
            partition.comm, np.concatenate([np.zeros(0, kind), *(x[k] for x in waiting)])
        )
        for k, kind in enumerate((int, int, float))
    )
    is_own = (i >= partition.own.start) & (i < partition.own.stop)
    i, j, numbers = i[is_own] - partition.own.start, j[is_own], numbers[is_own]
    if modes[0] == PETSc.InsertMode.INSERT_VALUES:
        last = len(i) - 1 - np.unique(np.c_[i, j][::-1], axis=0, return_index=True)[1]
        before = value.explicit("dense").entries() if value.summands else value.sparse_rows
        i, j, numbers = i[last], j[last], numbers[last]
        numbers = numbers - before[i, j] if len(i) else numbers
    content.assign(value.plus_rows(sparse.csr_array((numbers, (i, j)), value.sparse_rows.shape)))


@operations.define("MatCreateGraph")
def _refuse_aggregation(*_: Any) -> None:
    raise ValueError(
        'GAMG cannot coarsen a full matrix. Use pc_type="jacobi", or NonlocalProblem with '
        'preconditioner="multigrid".'
    )


# A factor is a second kind of shell. It leaves its solves to the factor of a copy with entries.
_factor_operations = Operations()
for _name in ("LU", "ILU", "Cholesky", "ICC"):
    _factor_operations.define(f"Mat{_name}FactorSymbolic")(lambda *_: None)
for _name in ("MatSolve", "MatSolveTranspose", "MatMatSolve", "MatGetInertia"):
    _factor_operations.forward(_name, lambda factor: factor.query("nonlocal_factor"))


@operations.define("MatGetFactor")
def _get_factor(mat: PETSc.Mat, package: Any, kind: int, place: Any) -> None:
    factor = PETSc.Mat()
    _factor_operations.create(factor, mat.getSizes()[0], mat.comm)
    call("MatSetFactorType", factor, kind)
    factor.setAttr("package", ffi.string(package).decode() if package else "petsc")
    hand_over(factor, place)


def _factorise(factor: PETSc.Mat, mat: PETSc.Mat, method: str) -> None:
    """No entry of a full matrix is left to drop, so incomplete factors are the complete ones."""
    factor.compose("nonlocal_factor", None)
    package, pc = factor.getAttr("package"), PETSc.PC().create(mat.comm)
    uses_lapack = package == "petsc" and mat.comm.size == 1
    copy = value_of(mat).explicit("dense" if uses_lapack else "aij").mat
    if method == "cholesky":
        copy.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc.setOperators(copy)
    pc.setType(method)
    if package != "petsc":
        pc.setFactorSolverType(package)
    pc.setUp()
    factor.compose("nonlocal_factor", pc.getFactorMatrix())
    pc.destroy()
    copy.destroy()


_factor_operations.define("MatLUFactorNumeric")(lambda F, A, _: _factorise(F, A, "lu"))
_factor_operations.define("MatCholeskyFactorNumeric")(lambda F, A, _: _factorise(F, A, "cholesky"))


@operations.define("MatGetInfo")
@_factor_operations.define("MatGetInfo")
def _get_info(mat: PETSc.Mat, kind: int, info: Any) -> None:
    """Fill the ten numbers of a MatInfo. The first are the block size and two counts of entries."""
    own, size = mat.getSizes()[0]
    entries = size * (size if kind == PETSc.Mat.InfoType.GLOBAL_SUM else own)
    info[0:10] = [1, entries, entries, *[0] * 7]
