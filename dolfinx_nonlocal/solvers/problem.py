"""A nonlocal problem with one operator and one unknown function."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from dolfinx_nonlocal.assembly.local import check_integrals
from dolfinx_nonlocal.assembly.storage.choice import require_room
from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.linalg.krylov import check_preconditioner
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.solvers.equations.constants import IDLE_G
from dolfinx_nonlocal.solvers.equations.data import warn_that_it_contains_u
from dolfinx_nonlocal.solvers.equations.equations import Equations
from dolfinx_nonlocal.solvers.equations.residual import TermSpec
from dolfinx_nonlocal.solvers.equations.term import make_term
from dolfinx_nonlocal.solvers.solver import DEFAULT_TOL, AssemblerFor, Solver
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.space import Space


class NonlocalProblem(Solver):
    """Find the u that minimises E[u] − c∫fu and equals g on the whole complement of Ω.

    Args:
        operator: What is integrated, such as `MeanCurvature(s)`.
        domain: The mesh and Ω.
        f: The load: a number, a function of x with shape (3, n), a `Constant`, a `Function` or a
            UFL expression. It is read at each solve.
        g: The exterior data, of the same kinds, and also read at each solve.
        u: The initial guess and the result. If it is zero in Ω, the solver finds its own start.
        F: A local UFL residual in `u`, which is added to the equation.
        bounds: A lower and an upper bound on u, each `None` or of the same kinds as `f`.
        boundary: Which values are unknown. With "fixed", those inside Ω, and u is continuous. With
            "jump", those on ∂Ω too, so that u may jump there, as graphs do. With "neumann", all in
            the mesh, which is then the whole body.
        dirichlet: With "neumann", the collar cells on which u = g, given like a domain's `omega`.
        assembly_tol: The relative error that quadrature and compression aim to stay below.
        storage: "dense", "hierarchical", "sparse" or "auto", as for `NonlocalForm`.
        preconditioner: "jacobi", "bpx", "multigrid" or "auto".
        petsc_options: `snes_*`, `ksp_*` and `pc_*` options, for this problem alone.
        petsc_options_prefix: The prefix of this problem's options on the command line.

    Attributes:
        history: One `Step` for each step of the last solve.
    """

    def __init__(
        self,
        operator: Operator,
        domain: Domain,
        *,
        f: Any = 0,
        g: Any = 0,
        u: dolfinx.fem.Function | None = None,
        F: ufl.Form | None = None,
        bounds: tuple[Any, Any] | None = None,
        boundary: str = "fixed",
        dirichlet: npt.ArrayLike | Marker | None = None,
        assembly_tol: float = DEFAULT_TOL,
        storage: str = "auto",
        preconditioner: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if F is not None and u is None:
            raise ValueError("F needs u: pass the function that F is written in.")
        self._operator, self._u, self._F, self.f, self.g = operator, u, F, f, g
        options = Options(petsc_options, petsc_options_prefix)
        super().__init__(
            options, preconditioner, bounds, assembly_tol, domain=domain, boundary=boundary,
            dirichlet=dirichlet, storage=storage, needs_entries=options.need_entries,
        )  # fmt: skip

    def _pose(self, assembler_for: AssemblerFor) -> Equations:
        """It is the system c·term(operator, u, v, g) + F, with the load c∫fv."""
        assembler = assembler_for(self._operator)
        space, domain = assembler.space, assembler.space.domain
        if assembler.storage == "dense" or not assembler.traits.is_compact:
            require_room(assembler.storage, assembler.traits, space)  # before any solve
        check_preconditioner(self.requested_preconditioner, space)
        u = self._u = dolfinx.fem.Function(domain.V, name="u") if self._u is None else self._u
        domain.numbering.check_function(u)
        c = self._operator.load_factor(domain.dim)
        spec = TermSpec(self._operator, u, 0, ufl.TestFunction(domain.V), 0, self.g, (c,))
        term = make_term(spec, assembler, 0, {})
        form = None if self._F is None else _checked_form(self._F, u, space)
        equations = Equations(space, u, [term], {0: [term]}, form, limits=self.bounds)
        equations.load_factor = c
        return equations

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("f", "g", "u"):
            self.converged = False
        if name == "g" and hasattr(self, "equations"):
            (term,) = self.equations.terms
            term.spec = replace(term.spec, g=value)

    @property
    def operator(self) -> Operator:
        """Assigning another sets the problem up anew, with a new `solver` and the same `u`."""
        return self.equations.terms[0].operator

    @operator.setter
    def operator(self, operator: Operator) -> None:
        self._operator = operator
        try:
            self._set_up()
        finally:
            self._operator = self.operator

    @property
    def u(self) -> dolfinx.fem.Function:
        """The current iterate, and after a solve the solution."""
        return self.equations.u

    @u.setter
    def u(self, u: dolfinx.fem.Function) -> None:
        self.domain.numbering.check_function(u)
        if self._F is not None and u is not self._u:
            raise AttributeError(
                "F is written in this problem's u, so u cannot be replaced. Copy the values into "
                "problem.u.x.array, or make a new NonlocalProblem."
            )
        self._u = u
        self.equations.bind(u)

    @property
    def F(self) -> ufl.Form | None:
        return self._F

    @property
    def c(self) -> float:
        """The factor c in E[u] − c∫fu. It is 1, except for a graph."""
        return self.operator.load_factor(self.domain.dim)

    def load(self) -> np.ndarray:
        if depends_on(self.f, self.u):
            warn_that_it_contains_u("f")
        return self.c * self.space.take(load_vector(self.domain, self.f, self.assembly_tol)).array_r

    def read_data(self, *, in_time: bool = False) -> None:
        super().read_data(in_time=in_time)
        is_all_unknown = self.num_unknowns == self.space.node_count
        if self.space.is_enclosed and is_all_unknown and self.equations.terms[0].g.any():
            raise ValueError(IDLE_G)


def _checked_form(F: ufl.Form, u: dolfinx.fem.Function, space: Space) -> ufl.Form:
    """F, with the test function of `domain.V`."""
    if not isinstance(F, ufl.Form):
        raise TypeError(
            f"F must be a UFL form, not {type(F).__name__}. Nonlocal terms need a System."
        )
    if [argument.ufl_element() for argument in F.arguments()] != [space.V.ufl_element()]:
        raise ValueError("F must be a residual, with one test function from domain.V.")
    check_integrals(F, space, space.is_unknown)
    # A component has several names, and UFL would differentiate by one of them only.
    if len(u.function_space.component()):
        rest = ufl.replace(F, {u: ufl.Coefficient(u.ufl_function_space())})
        if any(depends_on(integral.integrand(), u) for integral in rest.integrals()):
            raise ValueError(
                "F reads the values of u under another name, such as w[i] or a second w.sub(i). "
                "Write F in the very object that is passed as u, or solve for all of w with System."
            )
    # Another P1 space may number its dofs differently, but has the same basis on each cell.
    (test,) = F.arguments()
    return (
        F
        if test.ufl_function_space() is space.V
        else ufl.replace(F, {test: ufl.TestFunction(space.V)})
    )
