"""A loaded result."""

from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from dolfinx_nonlocal.operators import Operator
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.jump import Jump, jump_at_rim
from dolfinx_nonlocal.spaces.space import Space


@dataclass(frozen=True, eq=False)
class Result:
    """What `load` returns.

    Attributes:
        domain: The mesh and Ω.
        u: The saved function, which for a checkpoint is an iterate and not yet the solution.
        operator: The operator; `None` if none was saved, or if it holds Python code.
        parameters: The operator's name and numbers, the problem's options, and `f` and `g` if
            they were numbers or P1 functions.
        missing: The problem's arguments that the file could not hold.
        history: The steps that led to `u`.
        metadata: What was passed to `save` under that name.
        u_outside: If u may jump, its value from outside at each vertex of ∂Ω, in the order of
            `jump.points`. There `u` holds the value from inside.
    """

    domain: Domain
    u: dolfinx.fem.Function
    operator: Operator | None
    parameters: dict[str, Any]
    missing: tuple[str, ...]
    history: list[Step] = field(repr=False)
    metadata: dict[str, Any]
    u_outside: np.ndarray | None = field(default=None, repr=False)

    @property
    def boundary(self) -> str:
        """The saved problem's `boundary`; "fixed" if a function was saved alone."""
        return self.parameters.get("boundary", "fixed")

    def jump(self) -> Jump:
        """As `NonlocalProblem.jump`, also if the file does not hold g."""
        if self.boundary != "jump":
            raise ValueError(
                f'This result was saved with boundary="{self.boundary}", so u is continuous. '
                "analysis.boundary_jump gives the rise over the cells at ∂Ω."
            )
        return jump_at_rim(Space(self.domain, "jump"), self.node_values())

    def node_values(self) -> np.ndarray:
        """Internal: as `NonlocalProblem.node_values`."""
        inside = self.domain.numbering.gather(self.u)
        return inside if self.u_outside is None else np.r_[inside, self.u_outside]

    def problem(self, **arguments: Any) -> NonlocalProblem:
        """The saved problem, whose `solve` starts from `u` and overwrites it.

        Storage and preconditioner are chosen anew, since this may be another machine.

        Args:
            **arguments: Those of `NonlocalProblem`, by keyword. All in `missing` must be given;
                others replace what was saved.
        """
        if absent := [name for name in self.missing if name not in arguments]:
            raise ValueError(
                f"The file does not hold this problem's {', '.join(absent)}; it never stores code. "
                f"Call problem({', '.join(f'{name}=...' for name in absent)})."
            )
        kept = self.parameters.keys() & {"f", "g", "assembly_tol", "boundary", "dirichlet"}
        if arguments.get("boundary", "neumann") != "neumann":
            kept.discard("dirichlet")
        saved = {"operator": self.operator, "u": self.u} | {x: self.parameters[x] for x in kept}
        return NonlocalProblem(domain=self.domain, **(saved | arguments))
