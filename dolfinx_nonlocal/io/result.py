"""A loaded result."""

from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from dolfinx_nonlocal.operators import IntegralOperator, Operator
from dolfinx_nonlocal.solvers.history import Step, state_of
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.components import scalar_parts
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.solution import Jump, Solution, component_of
from dolfinx_nonlocal.spaces.space import Space


@dataclass(frozen=True, eq=False)
class Result:
    """What `load` returns.

    Attributes:
        domain: The mesh and Ω.
        u: The saved function, with all its components. For a checkpoint it is an iterate.
        operator: The operator; `None` if none was saved, or if it holds Python code.
        parameters: The operator's name and numbers, the problem's options, and `f` and `g` if
            they were numbers or P1 functions.
        missing: The problem's arguments that the file could not hold.
        history: The steps that led to `u`.
        metadata: What was passed to `save` under that name.
        u_outside: If u may jump, its value from outside at each vertex of ∂Ω, in the order of
            `jump.points`. There `u` holds the value from inside. A system has one row for each
            component.
        converged: Whether `u` was a solution. `None` if the file does not tell, as for a
            checkpoint or a function that was saved alone.
        boundaries: Internal: for a system, the `boundary` of each component.
    """

    domain: Domain
    u: dolfinx.fem.Function
    operator: Operator | None
    parameters: dict[str, Any]
    missing: tuple[str, ...]
    history: list[Step] = field(repr=False)
    metadata: dict[str, Any]
    u_outside: np.ndarray | None = field(default=None, repr=False)
    converged: bool | None = None
    boundaries: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        what = (
            "System" if self.boundaries else self.operator or self.parameters.get("operator", "u")
        )
        state = "" if self.converged is None else f"; {state_of(self.history, self.converged)}"
        missing = f"; lacks {', '.join(self.missing)}" if self.missing else ""
        return f"Result({what} on {self.domain}, {self.boundary}{state}{missing})"

    @property
    def boundary(self) -> str:
        """The saved problem's `boundary`; "fixed" if a function was saved alone."""
        return self.parameters.get("boundary", "fixed")

    def jump(self, component: int = 0) -> Jump:
        """As `NonlocalProblem.jump`, also if the file does not hold g."""
        return component_of(self.solutions(), component).jump()

    def solutions(self) -> list[Solution]:
        """Internal: the components of `u`."""
        # The file holds the name of an integral operator, but never its kernel.
        is_integral = self.parameters.get("operator") == IntegralOperator.__name__
        boundaries, solutions = self.boundaries or ["neumann" if is_integral else self.boundary], []
        for k, (u, boundary) in enumerate(zip(scalar_parts(self.u), boundaries)):
            g = None
            if boundary == "jump" and self.u_outside is not None:
                g = self.domain.numbering.gather(u)
                g[self.domain.geometry.rim] = np.atleast_2d(self.u_outside)[k]
            solutions.append(Solution(u, Space(self.domain, boundary), g, self.converged))
        return solutions

    def problem(self, **arguments: Any) -> NonlocalProblem:
        """The saved problem, whose `solve` starts from `u` and overwrites it.

        Storage and preconditioner are chosen anew, since this may be another machine.

        Args:
            **arguments: Those of `NonlocalProblem`, by keyword. All in `missing` must be given;
                others replace what was saved.
        """
        if self.boundaries:
            raise ValueError(
                "This file holds a System, whose form F it cannot store. Write F in result.u, and "
                "make System(F, result.u, result.domain)."
            )
        if absent := [name for name in self.missing if name not in arguments]:
            raise ValueError(
                f"The file does not hold this problem's {', '.join(absent)}; it never stores code. "
                f"Call problem({', '.join(f'{name}=...' for name in absent)})."
            )
        kept = self.parameters.keys() & {"f", "g", "assembly_tol", "boundary", "dirichlet"}
        if arguments.get("boundary", "neumann") != "neumann":
            kept.discard("dirichlet")
        saved = {"operator": self.operator, "u": self.u} | {x: self.parameters[x] for x in kept}
        problem = NonlocalProblem(domain=self.domain, **(saved | arguments))
        problem.converged = None if self.converged else self.converged
        return problem
