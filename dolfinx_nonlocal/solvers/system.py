"""Equations that mix nonlocal terms and UFL forms."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import dolfinx
import numpy.typing as npt
import ufl

from dolfinx_nonlocal.assembly.storage.choice import STORAGE_NAMES
from dolfinx_nonlocal.linalg.krylov import PRECONDITIONERS
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.equations import setup
from dolfinx_nonlocal.solvers.equations.equations import Equations
from dolfinx_nonlocal.solvers.equations.residual import Residual
from dolfinx_nonlocal.solvers.solver import DEFAULT_TOL, AssemblerFor, Solver
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import one_of, warn


class System(Solver):
    """Find the u for which F vanishes, where F is a sum of nonlocal terms and UFL forms.

    Constants, known functions, each term's g and the values of `bcs` are read at each solve. The
    matrix of a linear operator is assembled once.

    Args:
        F: The residual, such as `term(operator, u, v) - f * v * dx`.
        u: The initial guess and the result, on a scalar, vector or mixed space of P1 elements.
        domain: The mesh and Ω.
        bcs: `DirichletBC`s on the space of u or its sub-spaces.
        bounds: As for `NonlocalProblem`. With several components, each bound is `None` or a
            `Function` in the space of u.
        boundary: As for `NonlocalProblem`. It gives the unknowns of each component on which an
            operator with exterior data acts. Any other component has all its dofs, less `bcs`.
        dirichlet: As for `NonlocalProblem`.
        assembly_tol: As for `NonlocalProblem`.
        storage: As for `NonlocalProblem`, for each operator.
        preconditioner: As for `NonlocalProblem`. With several components the local terms are
            factored, along with the diagonal of each nonlocal matrix ("jacobi") or its levels.
        petsc_options: `snes_*`, `ksp_*` and `pc_*` options, for this system alone.
        petsc_options_prefix: The prefix of this system's options on the command line.

    Attributes:
        history: One `Step` for each step of the last solve. Its energy is the nonlocal terms'.
    """

    _fixed_arguments: ClassVar[set[str]] = Solver._fixed_arguments | {"u", "bcs"}  # noqa: SLF001

    def __init__(
        self,
        F: Residual | ufl.Form,
        u: dolfinx.fem.Function,
        domain: Domain,
        *,
        bcs: Iterable[dolfinx.fem.DirichletBC] = (),
        bounds: tuple[Any, Any] | None = None,
        boundary: str = "fixed",
        dirichlet: npt.ArrayLike | Marker | None = None,
        assembly_tol: float = DEFAULT_TOL,
        storage: str = "auto",
        preconditioner: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(F, Residual | ufl.Form):
            raise TypeError(f"F must be a sum of terms and UFL forms, not {type(F).__name__}.")
        one_of("storage", storage, STORAGE_NAMES)
        one_of("preconditioner", preconditioner, PRECONDITIONERS)
        self._F, self._u, self._inner = F, u, Space(domain, boundary, dirichlet)
        self._bcs = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
        setup.check_unknown(u, domain, self._bcs)
        options = Options(petsc_options, petsc_options_prefix)
        # The package's multigrid stands in for "gamg" only on one operator's unknowns.
        is_gamg = options.pc_type == "gamg" and bool(u.ufl_shape or self._bcs)
        super().__init__(
            options, preconditioner, bounds, assembly_tol, domain=domain, boundary=boundary,
            dirichlet=dirichlet, storage=storage, needs_entries=options.need_entries or is_gamg,
        )  # fmt: skip

    def _pose(self, assembler_for: AssemblerFor) -> Equations:
        F, u = self._F if isinstance(self._F, Residual) else Residual((), self._F), self._u
        form = setup.local_form(F, u)
        terms = setup.make_terms(F.terms, u, self._inner.domain, assembler_for)
        return setup.make_equations(u, self._inner, terms, form, self._bcs, self.bounds)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("f", "g", "operator"):
            warn(f"A System does not read system.{name}. Change a Constant or a Function in its F.")
        super().__setattr__(name, value)

    @property
    def F(self) -> Residual | ufl.Form:
        return self._F

    @property
    def bcs(self) -> tuple[dolfinx.fem.DirichletBC, ...]:
        return self._bcs
