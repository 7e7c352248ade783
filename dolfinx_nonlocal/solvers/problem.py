"""A nonlocal problem with one operator and one unknown function."""

import functools
import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler
from dolfinx_nonlocal.assembly.form import OnSpace
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.linalg.krylov import check_preconditioner
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.solvers.bounds import Bounds, check_bounds
from dolfinx_nonlocal.solvers.equation import Equation, LinearEquation
from dolfinx_nonlocal.solvers.existence import WitnessSearch
from dolfinx_nonlocal.solvers.history import ConvergenceError, Step
from dolfinx_nonlocal.solvers.local_term import LocalTerm
from dolfinx_nonlocal.solvers.newton import Newton
from dolfinx_nonlocal.solvers.start import starting_point
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.jump import Jump, jump_at_rim, note_solution
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")

_FIXED_ARGUMENTS = {
    "domain", "F", "bounds", "boundary", "dirichlet", "assembly_tol", "storage", "preconditioner",
    "petsc_options", "petsc_options_prefix",
}  # fmt: skip
_DEFAULT_TOL = float("1e-5")  # an object of its own, which tells it from a 1e-5 that a user passes


class NonlocalProblem(OnSpace):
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
        equation, options, requested_preconditioner: Internal: what other solvers build on.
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
        assembly_tol: float = _DEFAULT_TOL,
        storage: str = "auto",
        preconditioner: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self.options = Options(petsc_options, petsc_options_prefix)
        self._assembler_for = functools.partial(
            make_assembler, domain=domain, boundary=boundary, dirichlet=dirichlet, tol=assembly_tol,
            storage=storage, needs_entries=self.options.need_entries,
        )  # fmt: skip
        assembler = self._assembler_for(operator)
        self.requested_preconditioner = check_preconditioner(preconditioner, assembler.space)
        if F is not None and u is None:
            raise ValueError("F needs u: pass the function that F is written in.")
        if u is not None:
            domain.numbering.check_function(u)
        self.f, self.g, self._tol_is_given = f, g, assembly_tol is not _DEFAULT_TOL
        self._u = dolfinx.fem.Function(domain.V, name="u") if u is None else u
        self.history: list[Step] = []
        self._bounds, self._F = check_bounds(bounds, preconditioner), F
        self._set_up(assembler)

    def _set_up(self, assembler: Assembler) -> None:
        local = None if self._F is None else LocalTerm(self._F, self._u, assembler.space)
        equation = (LinearEquation if assembler.traits.linear else Equation)(assembler, local)
        preconditioner, bounded = self.requested_preconditioner, bool(self._bounds)
        self._newton = Newton(equation, preconditioner, self.options, bounded=bounded)
        self._assembler, self.equation = assembler, equation

    def suggest_assembly_tol(self, tol: float) -> None:
        """Internal: set the problem up anew with this tolerance, unless the user has given one."""
        if not self._tol_is_given and tol != self.assembly_tol:
            self._assembler_for = functools.partial(self._assembler_for, tol=tol)
            self._set_up(self._assembler_for(self.operator))

    @property
    def operator(self) -> Operator:
        """Assigning another sets the problem up anew, with a new `solver` and the same `u`."""
        return self._assembler.operator

    @operator.setter
    def operator(self, operator: Operator) -> None:
        self._set_up(self._assembler_for(operator))

    @property
    def u(self) -> dolfinx.fem.Function:
        """The current iterate, and after a solve the solution."""
        return self._u

    @u.setter
    def u(self, u: dolfinx.fem.Function) -> None:
        self.domain.numbering.check_function(u)
        if self._F is not None and u is not self._u:
            raise AttributeError(
                "F is written in this problem's u, so u cannot be replaced. Copy the values into "
                "problem.u.x.array, or make a new NonlocalProblem."
            )
        self._u = u

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED_ARGUMENTS:
            raise AttributeError(
                f"{name} cannot be changed after construction. Make a new NonlocalProblem with "
                f"{name}=..., and pass u=problem.u to start from this one's solution."
            )
        super().__setattr__(name, value)

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._newton.snes

    @property
    def F(self) -> ufl.Form | None:
        return self._F

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        return self._bounds

    @property
    def preconditioner(self) -> str:
        """The preconditioner in use; never "auto"."""
        return self._newton.krylov.preconditioner

    def solve(
        self, *, callback: Callable[["NonlocalProblem"], object] | None = None
    ) -> dolfinx.fem.Function:
        """Solve, and return `u`.

        Args:
            callback: Called with this problem on every rank after each step.

        Raises:
            IncompatibleDataError: If f is too large for a graph to exist.
            ConvergenceError: If the iteration fails for any other reason.
        """
        equation, comm, newton = self.equation, self.domain.comm, self._newton
        self.history = []
        self.read_data()
        bounds = Bounds(self._bounds, equation)
        search = WitnessSearch(equation, bounds)

        def report(step: Step, revision: float) -> None:
            equation.store(newton.state.x, self.u)
            # Earlier energies had the same error, and the history should not show that as a rise.
            self.history[:] = [replace(old, energy=old.energy + revision) for old in self.history]
            self.history.append(step)
            if comm.rank == 0:
                logger.info("Newton step %d: %s", len(self.history), step)
            advance()
            search.check(newton.state.x, self.u, self.history)
            if callback is not None:
                with raising_together(comm):
                    callback(self)

        with blas_within_rank(self.storage), progress(comm, "Newton steps", None) as advance:
            start = starting_point(equation, self.u, bounded=bounds.are_given)
            failure = newton.solve(start, bounds, report)
        equation.store(newton.state.x, self.u)
        if self.history:
            self.options.warn_of_unused()
        if failure:
            raise ConvergenceError(
                f"Newton's method stopped with {failure} after {len(self.history)} steps, at a "
                f"residual of {newton.state.residual.norm():.3g}. {self._remedy(failure)}",
                self.u,
                self.history,
            )
        return self.u

    def read_data(self, *, in_time: bool = False) -> None:
        """Internal: hand f and g to the equation, as each solve does first."""
        if not self.num_unknowns:
            warnings.warn(
                "This problem has no unknowns, so u is just g: no vertex lies inside Ω. Refine the "
                'mesh, or use boundary="jump".',
                stacklevel=3,
            )
        note_solution(self.u, self.equation.space)
        data = {"f": [self.f], "g": [self.g], "bounds": self._bounds or []}
        for name, parts in data.items():
            # Outside Ω a solve leaves u as it is, so u may well hold its own g.
            if any(depends_on(x, self.u) and (name != "g" or x is not self.u) for x in parts):
                warnings.warn(
                    f"{name} contains u, but is read once, with the values that u has before the "
                    "solve. A term that depends on the solution belongs in F. If the earlier "
                    "values are meant, copy them into another Function.",
                    stacklevel=3,
                )
        self.equation.read_data(self.f, self.g, in_time=in_time)
        if self._bounds and self.equation.floats:
            raise ValueError(
                'With boundary="neumann", bounds need something else that holds u: dirichlet=, or '
                "a term such as u*v*dx in F."
            )

    def jump(self) -> Jump:
        """At each vertex of ∂Ω, g minus the value of `u` from inside. It needs boundary="jump"."""
        if self.boundary != "jump":
            raise ValueError(
                f'With boundary="{self.boundary}", u is continuous. Use boundary="jump", or '
                "analysis.boundary_jump for the rise over the cells at ∂Ω."
            )
        return jump_at_rim(self.equation.space, self.node_values())

    def node_values(self) -> np.ndarray:
        """Internal: `u` at the nodes of `equation.space`, with g as the last solve has read it."""
        equation = self.equation
        if not equation.has_data:
            equation.read_data(self.f, self.g)
        return equation.with_data(self.domain.numbering.gather(self.u))

    def _remedy(self, failure: str) -> str:
        if failure.startswith("KSP"):
            return (
                'Try preconditioner="multigrid", or storage="dense" with the option pc_type="lu".'
            )
        if failure != "SNES_DIVERGED_MAX_IT":
            return "Check that f, g and F are finite near the solution, or start closer to it."
        norms = [step.residual_norm for step in self.history]
        if len(norms) < 20 or min(norms[-10:]) < 0.5 * min(norms[:-10]):
            return "Raise snes_max_it, or start closer to the solution."
        return (
            "It has stalled. If the equation is nearly singular, quadrature errors decide the "
            f"steps: try assembly_tol={max(self.assembly_tol * 1e-4, 1e-12):g}. Otherwise start "
            "closer to the solution, or raise the data in stages."
        )
