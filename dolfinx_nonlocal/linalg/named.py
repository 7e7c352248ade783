"""The preconditioners that users name in `pc_type`, on matrices that PETSc cannot give them."""

from petsc4py import PETSc

from dolfinx_nonlocal.linalg.dense import DenseLevel
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.linalg.shell import SumLevel
from dolfinx_nonlocal.linalg.sparse import SparseLevel
from dolfinx_nonlocal.linalg.storage import Level
from dolfinx_nonlocal.support.garbage import Context

_ON_ONE_RANK = ("ilu", "icc")  # under MPI each rank factors its diagonal block
_WITH_LAPACK = ("lu", "cholesky", "ilu", "icc", "qr", "svd")  # for a dense matrix on one rank


def is_native(pc_type: str, matrix: Level, options: Options, is_serial: bool) -> bool:
    """Whether PETSc can set this preconditioner up on the matrix as it is."""
    if isinstance(matrix, DenseLevel):
        names_package = options.linear_prefix + "pc_factor_mat_solver_type" in options
        return is_serial and pc_type in _WITH_LAPACK and pc_type != "icc" and not names_package
    return isinstance(matrix, SparseLevel) and (
        is_serial or pc_type not in (*_ON_ONE_RANK, "eisenstat")
    )


def _is_sparse(level: Level) -> bool:
    if isinstance(level, SumLevel):
        return all(_is_sparse(term) for _, term in level.terms)
    return isinstance(level, SparseLevel)


def _summed(level: Level, kind: str) -> PETSc.Mat:
    """A new PETSc matrix of this type."""
    if not isinstance(level, SumLevel):
        return level.mat.convert(kind, PETSc.Mat())
    total, *others = (_summed(term, kind) for _, term in level.terms)
    total.scale(level.terms[0][0])
    for (factor, _), other in zip(level.terms[1:], others):
        total.axpy(factor, other)
        other.destroy()
    return total


class NamedPreconditioner(Context):
    """The context of a PETSc preconditioner that runs the named one on a copy of the matrix.

    The copy is an AIJ matrix, which all of them take, or a dense one where LAPACK can factor it.
    """

    def __init__(self, pc_type: str, matrix: Level) -> None:
        # Eisenstat's is a faster way to apply SOR, which needs the Krylov method's own matrix.
        self._type, self._matrix = "sor" if pc_type == "eisenstat" else pc_type, matrix
        self._inner = PETSc.PC().create(PETSc.COMM_SELF)
        self._inner.setType(pc_type)  # which checks the name
        self._inner.destroy()

    def for_operator_of(self, pc: PETSc.PC) -> PETSc.PC:
        """The named preconditioner, set up."""
        prefix, operator, is_serial = pc.getOptionsPrefix(), pc.getOperators()[1], pc.comm.size == 1
        options = PETSc.Options(prefix)
        uses_lapack = is_serial and self._type in _WITH_LAPACK and not _is_sparse(self._matrix)
        kind = "dense" if uses_lapack and "pc_factor_mat_solver_type" not in options else "aij"
        if operator == self._matrix.mat:
            copy = _summed(self._matrix, kind)
        else:  # a part of it, for bounds, or SLEPc's shifted matrix
            copy = operator.convert(kind, PETSc.Mat())
        if self._type in ("cholesky", "icc"):
            copy.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._inner.destroy()
        inner = self._inner = PETSc.PC().create(pc.comm)
        inner.setOptionsPrefix(prefix)
        inner.setOperators(copy)
        copy.destroy()  # the preconditioner holds it
        in_blocks = self._type in _ON_ONE_RANK and not is_serial
        inner.setType(PETSc.PC.Type.BJACOBI if in_blocks else self._type)
        if self._type == "icc" and kind == "dense":  # which has no entries to drop
            inner.setType(PETSc.PC.Type.CHOLESKY)
        inner.setFromOptions()
        inner.setUp()
        if in_blocks:
            (block,) = inner.getBJacobiSubKSP()
            block.getPC().setType(self._type)
            block.getPC().setOptionsPrefix(prefix)
            block.getPC().setFromOptions()
        return inner

    def setUp(self, pc: PETSc.PC) -> None:
        self.for_operator_of(pc)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inner.apply(x, y)
