"""Eigenpairs of a linear operator, through SLEPc."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.linalg.krylov import check_preconditioner
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.solvers.eigen.pencil import Pencil, eigenvalue_count
from dolfinx_nonlocal.solvers.eigen.search import Search, read_wish, require_room
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank


def eigenpairs(
    operator: Operator,
    domain: Domain,
    count: int = 1,
    *,
    F: ufl.Form | None = None,
    boundary: str = "fixed",
    dirichlet: npt.ArrayLike | Marker | None = None,
    assembly_tol: float = 1e-5,
    storage: str = "auto",
    preconditioner: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
) -> tuple[np.ndarray, list[dolfinx.fem.Function]]:
    """Solve ∫(Lu)v + F(u, v) = λ∫_Ω uv, with g = 0, for `count` values λ and their functions u.

    These are the smallest eigenvalues, rising; for an `IntegralOperator` the largest, falling. The
    eigenfunctions are orthonormal in L²(Ω), and the largest value of each is positive.

    Args:
        operator: A linear and symmetric one.
        domain: The mesh and Ω.
        count: How many eigenpairs to find.
        F: A symmetric, bilinear UFL form on `domain.V`, such as a potential. It may be negative.
        boundary: "fixed", "jump" or "neumann", as for `NonlocalProblem`.
        dirichlet: With "neumann", the collar cells on which u = 0.
        assembly_tol: As for `NonlocalProblem`.
        storage: As for `NonlocalProblem`.
        preconditioner: That of the linear solves, as for `NonlocalProblem`.
        petsc_options: `eps_*` and `st_*` options. Some choose other eigenvalues: `eps_target` the
            nearest, in order of distance, and `eps_interval` all in an interval, however many.
    """
    options = Options(petsc_options, None, linear_prefix="st_")
    assembler = make_assembler(
        operator, domain, boundary=boundary, dirichlet=dirichlet, tol=assembly_tol, storage=storage,
        needs_entries=options.need_entries,
    )  # fmt: skip
    space, is_compact = assembler.space, assembler.traits.is_compact
    if not assembler.traits.linear:
        raise ValueError(f"Eigenpairs need a linear operator, which {operator} is not.")
    if not assembler.is_symmetric:
        raise ValueError(
            "eigenpairs needs a symmetric kernel, but kernel(x, y) differs from kernel(y, x). For "
            "complex eigenvalues, hand NonlocalForm(...).jacobian() to SLEPc."
        )
    if not isinstance(count, Integral) or not 1 <= count <= eigenvalue_count(space):
        most = eigenvalue_count(space)
        raise ValueError(f"count must be an integer from 1 to {most}, not {count}.")
    check_preconditioner(preconditioner, space)
    wish = read_wish(options, "largest" if is_compact else "smallest")
    if wish.interval is None:
        require_room(space, int(count), options)
    else:
        count = 1

    pencil = Pencil(assembler, F)
    with blas_within_rank(), progress(space.comm, "Eigenpairs", None):
        if wish.kind == "nearest":
            wish = wish.aimed(pencil, crowds_at_zero=is_compact and F is None, options=options)
        values, vectors = Search(pencil, wish, preconditioner, options).find(int(count))
    options.warn_of_unused()

    functions = []
    for number, vector in enumerate(vectors, 1):
        mode = space.values(vector)
        mode *= np.sign(mode[np.abs(mode).argmax()])
        functions.append(domain.numbering.function(mode, f"mode_{number}"))
    return values, functions
