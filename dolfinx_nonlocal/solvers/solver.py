"""What `NonlocalProblem` and `System` have in common, which is all but how they are posed."""

import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.equations.bounds import check_bounds
from dolfinx_nonlocal.solvers.equations.data import warn_that_it_contains_u
from dolfinx_nonlocal.solvers.equations.equations import Equations
from dolfinx_nonlocal.solvers.history import ConvergenceError, NoSolutionError, Step, state_of
from dolfinx_nonlocal.solvers.newton.existence import WitnessSearch
from dolfinx_nonlocal.solvers.newton.iteration import LOST_DATA, Newton
from dolfinx_nonlocal.solvers.newton.start import starting_point
from dolfinx_nonlocal.spaces.components import scalar_parts
from dolfinx_nonlocal.spaces.solution import Jump, Solution, component_of
from dolfinx_nonlocal.spaces.space import OnSpace
from dolfinx_nonlocal.support.checks import real_in, warn
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")

_RUNAWAY = 1e6  # a graph's height over the diameter of Ω


class Default(float):
    """A default value, which its type tells from the same number passed by a user."""


DEFAULT_TOL = Default(1e-5)

type AssemblerFor = Callable[..., Assembler]  # `make_assembler`, with the user's arguments


class Solver(OnSpace, ABC):
    """Base of both solvers. The arguments are theirs, and `placing` those of `make_assembler`.

    Attributes:
        history: One `Step` for each step of the last solve.
        converged: Internal: as for `Solution`.
        equations, options, requested_preconditioner: Internal: what other solvers build on.
    """

    _fixed_arguments: ClassVar[set[str]] = {
        "domain", "F", "bounds", "boundary", "dirichlet", "assembly_tol", "storage",
        "preconditioner", "petsc_options", "petsc_options_prefix",
    }  # fmt: skip

    def __init__(
        self, options: Options, preconditioner: str, bounds: tuple[Any, Any] | None,
        assembly_tol: float, **placing: Any,
    ) -> None:  # fmt: skip
        self.options, self.requested_preconditioner = options, preconditioner
        self._bounds = check_bounds(bounds, preconditioner)
        self._tol_is_given = not isinstance(assembly_tol, Default)
        self._tol = real_in("assembly_tol", assembly_tol, 1e-12, 0.1, closed="[]")
        self._assembler_for = functools.partial(make_assembler, **placing)
        self.history: list[Step] = []
        self._set_up()

    @abstractmethod
    def _pose(self, assembler_for: AssemblerFor) -> Equations: ...

    def _set_up(self) -> None:
        equations = self._pose(functools.partial(self._assembler_for, tol=self._tol))
        self._newton = Newton(equations, self.requested_preconditioner, self.options, self._tol)
        self.equations, self.space = equations, equations.space
        self.converged: bool | None = False

    def suggest_assembly_tol(self, tol: float) -> None:
        """Internal: set up anew with this tolerance, unless the user has given one."""
        if not self._tol_is_given and tol != self._tol:
            self._tol = tol
            self._set_up()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed_arguments:
            raise AttributeError(
                f"{name} cannot be changed after construction. Change the values of the Constants "
                f"and Functions in it, or make a new {type(self).__name__} with {name}=..., and "
                "pass it this one's u to start from."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        operators = ", ".join(dict.fromkeys(str(term.operator) for term in self.equations.terms))
        state = state_of(self.history, self.converged)
        name = type(self).__name__
        return f"{name}({operators or 'local'}; {self.described()}, {self.storage}; {state})"

    @property
    def u(self) -> dolfinx.fem.Function:
        """The current iterate, and after a solve the solution."""
        return self.equations.u

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._newton.snes

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        return self._bounds

    @property
    def assembly_tol(self) -> float:
        return self._tol

    @property
    def storage(self) -> str:
        """The storage in use, for the first term's operator; never "auto"."""
        return next((term.assembler.storage for term in self.equations.terms), "sparse")

    @property
    def preconditioner(self) -> str:
        """The preconditioner in use; never "auto"."""
        return self._newton.krylov.preconditioner

    def read_data(self, *, in_time: bool = False) -> None:
        """Internal: hand all that may have changed to the equations, as each solve does first."""
        if not self.num_unknowns:
            warn(
                "There are no unknowns, so u is just its data: no vertex lies inside Ω. Refine the "
                'mesh, or use boundary="jump".'
            )
        if any(depends_on(x, part) for x in self._bounds or () for part in scalar_parts(self.u)):
            warn_that_it_contains_u("bounds")
        self.equations.read_data(self.load(), in_time=in_time)

    def load(self) -> np.ndarray | float:
        """Internal: what a problem has besides its terms and F, in this rank's rows."""
        return 0.0

    def solve(self, *, callback: Callable[[Self], object] | None = None) -> dolfinx.fem.Function:
        """Solve, and return `u`.

        Args:
            callback: Called with this solver on every rank after each step.

        Raises:
            ValueError: If nothing fixes a constant and the load does not balance. u then stays.
            IncompatibleDataError: If the load is too large for a graph to exist.
            ConvergenceError: If the iteration fails for any other reason.
        """
        equations, comm, newton = self.equations, self.domain.comm, self._newton
        self.history, self.converged, values = [], False, self.u.x.array
        guess = last = values[equations.entries]

        def report(step: Step, revision: float) -> None:
            nonlocal last
            equations.store(newton.iterate.x)
            last, self.converged = values[equations.entries], None
            # Earlier energies had the same error, and the history should not show that as a rise.
            self.history[:] = [replace(old, energy=old.energy + revision) for old in self.history]
            self.history.append(step)
            if comm.rank == 0:
                logger.info("Newton step %d: %s", len(self.history), step)
            advance()
            search.check(newton.iterate.x, self.history)
            if callback is not None:
                with raising_together(comm):
                    callback(self)

        try:
            self.read_data()
            search = WitnessSearch(equations)
            with blas_within_rank(self.storage), progress(comm, "Newton steps", None) as advance:
                x, failure = newton.solve(starting_point(equations), report)
        except BaseException as error:  # u may hold a trial
            values[equations.entries] = guess if isinstance(error, NoSolutionError) else last
            self.converged = False
            raise
        is_tested = (
            equations.is_linear or self.solver.reason != PETSc.SNES.ConvergedReason.CONVERGED_ITS
        )
        self.finish(x, converged=False if failure else is_tested or None)
        if self.history:
            self.options.warn_of_unused()
        if failure:
            raise ConvergenceError(
                f"Newton's method stopped with {failure} after {len(self.history)} steps, at a "
                f"residual of {newton.residual_norm:.3g}. {self._remedy(failure, x)}",
                self.u,
                self.history,
            )
        return self.u

    def finish(self, x: PETSc.Vec, *, converged: bool | None) -> None:
        """Internal: leave these unknowns in u."""
        self.equations.store(x, is_final=True)
        self.converged = converged
        for solution in self.solutions() if self.space.jumps else ():
            solution.note_wall()

    def solutions(self) -> list[Solution]:
        """Internal: the components of `u`, with g as the last solve has read it."""
        equations, solutions = self.equations, []
        if not hasattr(equations, "given"):
            equations.read_given()
        for k, u in enumerate(scalar_parts(self.u)):
            if k in equations.holders:
                term = max(equations.holders[k], key=lambda term: term.assembler.reach)
                has_exterior = not term.traits.is_compact
                solutions.append(Solution(u, term.space, term.g, self.converged, has_exterior))
            else:
                solutions.append(Solution.of_function(u, self.domain, self.converged, False))
        return solutions

    def jump(self, component: int = 0) -> Jump:
        """At each vertex of ∂Ω, g minus the value of `u` from inside. It needs boundary="jump"."""
        return component_of(self.solutions(), component).jump()

    def _remedy(self, failure: str, x: PETSc.Vec) -> str:
        heights = self.equations.largest(x.array_r)
        for term in self.equations.nonlinear:
            size = self.domain.geometry.diameter + term.data_height
            if term.traits.degree is None and heights[term.component] > _RUNAWAY * size:
                return f"u runs away, so the load is probably more than {term.operator} can bear."
        if failure == LOST_DATA:
            return (
                f"u has grown to {heights.max():.3g}, and the residual is still as large as the "
                "data. There is probably no solution: the equation is singular, as at an "
                "eigenvalue, or the load is too large."
            )
        if (
            self.solver.ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            and self.solver.ksp.max_it < 1000
        ):
            return "Raise ksp_max_it."
        if failure.startswith("KSP"):
            return (
                "The Jacobian may be singular: check that each component has an equation and "
                'enough conditions. Otherwise try preconditioner="multigrid", or pc_type="lu".'
            )
        if failure != "SNES_DIVERGED_MAX_IT":
            return "Check that f, g and F are finite near the solution, or start closer to it."
        norms = [step.residual_norm for step in self.history]
        if len(norms) < 20 or min(norms[-10:]) < 0.5 * min(norms[:-10]):
            return "Raise snes_max_it, or start closer to the solution."
        return (
            "It has stalled. If the equation is nearly singular, quadrature errors decide the "
            f"steps: try assembly_tol={max(self.assembly_tol * 1e-4, 1e-12):g}. Otherwise start "
            "closer to the solution, shorten the time step, or raise the data in stages."
        )
