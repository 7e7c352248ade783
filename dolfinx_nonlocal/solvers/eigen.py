"""Dirichlet eigenpairs of a linear operator, through SLEPc."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.linalg.krylov import Krylov, check_preconditioner
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.solvers.history import ConvergenceError
from dolfinx_nonlocal.solvers.local_term import restricted_matrix
from dolfinx_nonlocal.space.space import Space
from dolfinx_nonlocal.support.threads import blas_within_rank


def eigenpairs(
    operator: Operator,
    domain: Domain,
    count: int = 1,
    *,
    assembly_tol: float = 1e-5,
    storage: str = "auto",
    preconditioner: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
) -> tuple[np.ndarray, list[dolfinx.fem.Function]]:
    """The `count` smallest eigenvalues with u = 0 outside Ω, and their eigenfunctions.

    The eigenfunctions are orthonormal in L², and the largest value of each is positive. The keyword
    arguments are those of `NonlocalProblem`, with `eps_*` and `st_*` among the options.
    """
    from slepc4py import SLEPc  # some installations of DOLFINx lack it

    space = Space(domain)
    assembler = Assembler(operator, space, assembly_tol, storage)
    if not assembler.traits.linear:
        raise ValueError(f"Eigenpairs need a linear operator, which {operator} is not.")
    if not isinstance(count, Integral) or not 1 <= count <= domain.num_unknowns:
        raise ValueError(f"count must be an integer from 1 to {domain.num_unknowns}, not {count}.")
    check_preconditioner(preconditioner, space)
    matrix = assembler.linear_matrix()
    mass = dolfinx.fem.form(ufl.TrialFunction(domain.V) * ufl.TestFunction(domain.V) * ufl.dx)

    options, solver = Options(petsc_options, None), SLEPc.EPS().create(domain.comm)
    solver.setOptionsPrefix(options.prefix)
    solver.setOperators(matrix.mat, restricted_matrix(space.unknowns, mass))
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    ksp = solver.getST().getKSP()
    krylov = Krylov(ksp, space, matrix, assembler.traits, preconditioner, options, 1e-10)
    krylov.configure(solver)
    with options.applied(), blas_within_rank():
        solver.solve()
    options.warn_of_unused()
    if (found := solver.getConverged()) < count:
        raise ConvergenceError(
            f"Only {found} eigenpairs converged.", dolfinx.fem.Function(domain.V), []
        )

    values, functions, vector = np.empty(count), [], space.unknowns.vector()
    for k in range(count):
        values[k] = solver.getEigenpair(k, vector).real
        mode = space.values(vector)
        mode *= np.sign(mode[np.abs(mode).argmax()])
        functions.append(domain.numbering.function(mode, f"mode_{k + 1}"))
    solver.destroy()
    return values, functions
