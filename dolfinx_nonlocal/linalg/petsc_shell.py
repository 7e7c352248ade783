"""PETSc's matrix type "shell", which petsc4py does not wrap.

petsc4py offers the type "python" instead. But PETSc cannot add to such a matrix, transpose, convert
or factor it, and TS, SLEPc and users' scripts ask for all of these. A shell takes a C function for
any operation. This file turns Python functions into those.
"""

import ctypes
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cffi
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

# Each operation's place in a matrix's table of functions, from MatOperation in petscmat.h, and its
# arguments after the matrix. An argument of the type Mat, Vec or IS arrives as a petsc4py object.
# PETSc renumbers the places from 60 on, even between releases, so `_probe_places` finds those.
_OPERATIONS: dict[str, tuple[int | None, str]] = {
    "MatSetValues": (0, "PetscInt, PetscInt*, PetscInt, PetscInt*, double*, int"),
    "MatGetRow": (1, "PetscInt, void*, void*, void*"),
    "MatRestoreRow": (2, "PetscInt, void*, void*, void*"),
    "MatMult": (3, "Vec, Vec"),
    "MatMultTranspose": (5, "Vec, Vec"),
    "MatSolve": (7, "void*, void*"),
    "MatSolveTranspose": (9, "void*, void*"),
    "MatSOR": (13, "void*, double, int, double, PetscInt, PetscInt, void*"),
    "MatTranspose": (14, "int, Mat*"),
    "MatGetInfo": (15, "int, double*"),
    "MatEqual": (16, "Mat, bool*"),
    "MatGetDiagonal": (17, "Vec"),
    "MatDiagonalScale": (18, "Vec, Vec"),
    "MatNorm": (19, "int, double*"),
    "MatAssemblyEnd": (21, "int"),
    "MatZeroEntries": (23, ""),
    "MatZeroRows": (24, "PetscInt, PetscInt*, double, Vec, Vec"),
    "MatLUFactorSymbolic": (25, "void*, void*, void*, void*"),
    "MatLUFactorNumeric": (26, "Mat, void*"),
    "MatCholeskyFactorSymbolic": (27, "void*, void*, void*"),
    "MatCholeskyFactorNumeric": (28, "Mat, void*"),
    "MatILUFactorSymbolic": (30, "void*, void*, void*, void*"),
    "MatICCFactorSymbolic": (31, "void*, void*, void*"),
    "MatGetDiagonalBlock": (32, "void*"),
    "MatDuplicate": (34, "int, Mat*"),
    "MatAXPY": (39, "double, Mat, int"),
    "MatCreateSubMatrices": (40, "PetscInt, void*, void*, int, void*"),
    "MatIncreaseOverlap": (41, "PetscInt, void*, PetscInt"),
    "MatGetValues": (42, "PetscInt, void*, PetscInt, void*, void*"),
    "MatCopy": (43, "Mat, int"),
    "MatScale": (45, "double"),
    "MatShift": (46, "double"),
    "MatDiagonalSet": (47, "Vec, int"),
    "MatZeroRowsColumns": (48, "PetscInt, PetscInt*, double, Vec, Vec"),
    "MatCreateSubMatrix": (59, "IS, IS, int, Mat*"),
    "MatConvert": (None, "char*, int, Mat*"),
    "MatHasOperation": (None, "int, bool*"),
    "MatGetInertia": (None, "void*, void*, void*"),
    "MatIsSymmetric": (None, "double, bool*"),
    "MatIsHermitian": (None, "double, bool*"),
    "MatGetRowUpperTriangular": (None, ""),
    "MatMatSolve": (None, "void*, void*"),
    "MatCreateGraph": (None, "bool, bool, double, PetscInt, void*, void*"),
    "MatGetFactor": (None, "char*, int, Mat*"),
}
_SAMPLE = "MatMult", "MatGetDiagonal", "MatCreateSubMatrix"  # probed as well
_LONGEST_TABLE = 180  # PETSc 3.24 to 3.26 have fewer than 160 places

INITIAL, _REUSE, IN_PLACE = 0, 1, 3  # MatReuse: where an operation puts the matrix that it makes
_LU = 1  # MAT_FACTOR_LU
_UNSUPPORTED = 56  # PETSC_ERR_SUP

ffi = cffi.FFI()
ffi.cdef(f"""
    typedef int{np.iinfo(PETSc.IntType).bits}_t PetscInt;
    typedef struct _p_Mat *Mat;
    typedef struct _p_Vec *Vec;
    typedef struct _p_IS *IS;
    int MatShellSetManageScalingShifts(Mat);
    int MatSetOperation(Mat, int, void*);
    int MatGetOperation(Mat, int, void**);
    int MatGetLayouts(Mat, void**, void**);
    int MatSetFactorType(Mat, int);
    int MatHeaderReplace(Mat, Mat*);
    int PetscObjectReference(void*);
    int PetscError(intptr_t, int, const char*, const char*, int, int, const char*, ...);
""")
for _name, (_, _arguments) in _OPERATIONS.items():
    ffi.cdef(f"int {_name}({f'Mat, {_arguments}'.rstrip(', ')});")
_petsc: Any = ffi.dlopen(PETSc.__file__)  # which finds the PETSc that petsc4py is linked to


def _constructor(kind: str) -> Callable[[int], Any]:
    """The function of petsc4py's C interface that makes a Python object for a PETSc one."""
    capsule = PETSc.__pyx_capi__[f"PyPetsc{kind}_New"]  # type: ignore[attr-defined]
    text, address, anything = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(text, anything)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(address, anything, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.PYFUNCTYPE(anything, address)(opened(capsule, name_of(capsule)))


_CONSTRUCTORS = {ffi.typeof(kind): _constructor(kind) for kind in ("Mat", "Vec", "IS")}
_failures: list[BaseException] = []  # the last one that an operation raised


def from_c(argument: Any) -> Any:
    """A Mat, Vec or IS as its petsc4py object, or `None` for NULL. Anything else stays."""
    if isinstance(argument, ffi.CData) and (construct := _CONSTRUCTORS.get(ffi.typeof(argument))):
        return construct(int(ffi.cast("uintptr_t", argument))) if argument else None
    return argument


def call(name: str, *arguments: Any) -> None:
    """Call a C function of PETSc."""
    handles = (ffi.cast("void*", a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if code := getattr(_petsc, name)(*handles):
        raise PETSc.Error(code)


def array(pointer: Any, length: int, dtype: Any) -> np.ndarray:
    """A copy of a C array."""
    size = length * np.dtype(dtype).itemsize
    return np.frombuffer(ffi.buffer(pointer, size) if size else b"", dtype).copy()


def hand_over(matrix: PETSc.Mat, place: Any) -> None:
    """Put a matrix where the C caller expects it, who then owns it."""
    call("PetscObjectReference", matrix)
    place[0] = ffi.cast("Mat", matrix.handle)
    matrix.destroy()


def _report(_: type, error: BaseException, __: Any) -> None:
    """An exception cannot pass through C, so it becomes the message of a PETSc error."""
    _failures[:] = [error]
    message = ffi.new("char[]", f"{type(error).__name__}: {error}".encode())
    _petsc.PetscError(MPI.COMM_SELF.handle, 0, b"shell", b"", _UNSUPPORTED, 0, b"%s", message)


def failure_behind(error: PETSc.Error) -> BaseException | None:
    """The Python exception that PETSc has turned into this error, if any."""
    if _failures and f"{type(_failures[0]).__name__}: " in str(error):
        return _failures.pop()
    cause = error.__cause__  # from a context of petsc4py
    return failure_behind(cause) if isinstance(cause, PETSc.Error) else cause


def cause_of(error: PETSc.Error) -> str:
    """PETSc's message without its stack."""
    while isinstance(error.__cause__, PETSc.Error):
        error = error.__cause__
    return str(error).splitlines()[-1].split("] ", 1)[-1].rstrip(". ")


class Operations:
    """The operations of one kind of shell."""

    def __init__(self) -> None:
        self._functions: dict[str, Any] = {}

    def define[F: Callable[..., None]](self, name: str) -> Callable[[F], F]:
        """A decorator for the Python function that stands for PETSc's function of this name."""

        def register(function: F) -> F:
            def in_c(*arguments: Any) -> int:
                function(*map(from_c, arguments))
                return 0

            signature = ffi.typeof(getattr(_petsc, name))
            self._functions[name] = ffi.callback(signature, in_c, _UNSUPPORTED, _report)
            return function

        return register

    def forward(self, name: str, target: Callable[[PETSc.Mat], PETSc.Mat]) -> None:
        """Leave an operation to another matrix, which `target` finds for a shell."""
        self.define(name)(lambda shell, *arguments: call(name, target(shell), *arguments))

    def create(self, matrix: PETSc.Mat, sizes: tuple[int, int], comm: Any) -> None:
        """Make an empty object a square shell, with this rank's and all ranks' number of rows."""
        matrix.create(comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType(PETSc.Mat.Type.SHELL)
        # PETSc's own bookkeeping of sums and scalings would be lost at each assembly.
        call("MatShellSetManageScalingShifts", matrix)
        for name, function in self._functions.items():
            if (place := place_of(name)) is not None:
                call("MatSetOperation", matrix, place, function)
        if missing := [name for name in self._functions if place_of(name) is None]:
            warnings.warn(
                "This PETSc arranges a matrix's operations in an unknown way, so a hierarchical "
                f'matrix lacks {", ".join(missing)}. If you need these, use storage="dense" or '
                "PETSc 3.24 to 3.26.",
                RuntimeWarning,
                stacklevel=1,  # one place, so that it shows once
            )
        matrix.setUp()


_products: dict[int, Callable[[np.ndarray], np.ndarray]] = {}  # by the handles of their matrices


@functools.cache
def _product_or(usual: Any) -> Any:
    """It lasts, and serves any matrix, since PETSc may hand it down to a copy."""
    signature = ffi.typeof(_petsc.MatMult)

    def multiply(matrix: Any, x: Any, y: Any) -> int:
        if (product := _products.get(int(ffi.cast("uintptr_t", matrix)))) is None:
            return ffi.cast(signature, usual)(matrix, x, y)
        from_c(y).array[:] = product(from_c(x).array_r)
        return 0

    return ffi.callback(signature, multiply, _UNSUPPORTED, _report)


@contextmanager
def multiplying_by(
    matrix: PETSc.Mat, product: Callable[[np.ndarray], np.ndarray]
) -> Iterator[None]:
    """For a while, replace the product of a matrix of any type by one from and to the own rows."""
    place = place_of("MatMult")
    usual = _function_at(matrix, place)
    call("MatSetOperation", matrix, place, _product_or(usual))
    _products[matrix.handle] = product
    try:
        yield
    finally:
        _products.pop(matrix.handle, None)
        call("MatSetOperation", matrix, place, usual)


def place_of(name: str) -> int | None:
    """An operation's place in a matrix's table of functions, or `None` if that is not certain."""
    return _places().get(name)


@functools.cache
def _places() -> dict[str, int]:
    """The places that were found, and the listed ones too if a sample of them is right."""
    listed = {name: place for name, (place, _) in _OPERATIONS.items() if place is not None}
    places = {"MatMult": listed["MatMult"]} | _probe_places()  # no release has moved the product
    # Adding or removing a place would move all later ones, and the sample ends with the last.
    if all(places.get(name) == listed[name] for name in _SAMPLE):
        places = listed | places
    # Unless a shell can deny this, PETSc's default preconditioner multiplies it out.
    if "MatHasOperation" not in places:
        places.pop("MatGetDiagonalBlock", None)
    return places


def _probe_places() -> dict[str, int]:
    """Call PETSc's functions on a shell whose every place only notes that it was reached."""
    comm, reached = PETSc.COMM_SELF, []
    shell = PETSc.Mat().create(comm)
    shell.setOptionsPrefix("dolfinx_nonlocal_probe_")  # out of the reach of a user's -mat_view
    shell.setSizes(2)
    shell.setType(PETSc.Mat.Type.SHELL)
    shell.setUp()
    shell.assemble()
    (x, y), rows = shell.createVecs(), PETSc.IS().createStride(1, comm=comm)
    X, Y = (PETSc.Mat().createDense(2, comm=comm).setUp() for _ in range(2))
    result, flag, null = ffi.new("Mat*", ffi.cast("Mat", X.handle)), ffi.new("bool*"), ffi.NULL
    calls = {
        "MatMult": (x, y),
        "MatGetDiagonal": (x,),
        "MatCreateSubMatrix": (rows, rows, _REUSE, result),
        "MatConvert": (b"seqdense", _REUSE, result),
        "MatHasOperation": (0, flag),
        "MatIsSymmetric": (1.0, flag),
        "MatIsHermitian": (1.0, flag),
        "MatGetRowUpperTriangular": (),
        "MatCreateGraph": (False, False, 0.0, 0, null, result),
        "MatGetFactor": (b"petsc", _LU, result),
        "MatGetInertia": (null, null, null),
        "MatMatSolve": (X, Y),
    }

    def note(place: int) -> int:
        reached.append(place)
        return 0

    usual = _table_of(shell)
    # C lets a function ignore its arguments, so one signature serves all places.
    spies = [ffi.callback("int()", functools.partial(note, place)) for place in range(len(usual))]
    places = {}
    for name, arguments in calls.items() if usual else ():
        call("MatSetFactorType", shell, _LU if name in ("MatGetInertia", "MatMatSolve") else 0)
        reached.clear()
        if name == "MatGetFactor":  # only for a shell, which PETSc knows by its usual functions
            _set_table(shell, [own or spy for own, spy in zip(usual, spies)])
        else:
            _set_table(shell, spies)
        with suppress(PETSc.Error):
            call(name, shell, *arguments)
        _set_table(shell, usual)
        if len(reached) == 1:
            places[name] = reached[0]
            spies[reached[0]] = usual[reached[0]]  # later calls may rely on this one
    for made in (shell, x, y, rows, X, Y):
        made.destroy()
    return places


def _function_at(matrix: PETSc.Mat, place: int | None) -> Any:
    call("MatGetOperation", matrix, place, function := ffi.new("void**"))
    return function[0]


def _table_of(matrix: PETSc.Mat) -> list[Any]:
    """All its functions, or none if their end is not found. In memory the rows' layout follows."""
    call("MatGetLayouts", matrix, layout := ffi.new("void**"), ffi.NULL)
    table: list[Any] = []
    for place in range(_LONGEST_TABLE):
        if (function := _function_at(matrix, place)) == layout[0]:
            return table
        table.append(function)
    return []


def _set_table(matrix: PETSc.Mat, functions: list[Any]) -> None:
    for place, function in enumerate(functions):
        call("MatSetOperation", matrix, place, function)
