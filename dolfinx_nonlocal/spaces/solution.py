"""A solver's answer, from both sides of ∂Ω."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from numbers import Integral
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from dolfinx_nonlocal.spaces.components import scalar_spaces
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import warn

_MOST_WALLS = 1000  # that a domain remembers, each with one number for each vertex of ∂Ω


class Jump(NamedTuple):
    """The jump at each vertex of ∂Ω, in the lexicographic order of their coordinates.

    Attributes:
        points: The vertices, shape (n, dim).
        values: The value outside Ω minus the value inside; NaN where there is none inside.
        depths: How far from the vertex the value inside was read; 0 where u may jump.
    """

    points: np.ndarray
    values: np.ndarray
    depths: np.ndarray


@dataclass(frozen=True, eq=False)
class Solution:
    """One component of u, for analysis, pictures, files and adaptivity. Collective throughout.

    Attributes:
        u: A P1 function. Where it may jump, it holds the values from inside.
        space: Says which of its values are unknowns.
        g: The data at all vertices, or `None` if u holds its own.
        converged: Whether u solves its equation; `None` if nothing is known, or claimed yet.
        has_exterior: Whether u goes on beyond the mesh.
    """

    u: dolfinx.fem.Function
    space: Space
    g: np.ndarray | None = None
    converged: bool | None = None
    has_exterior: bool = True

    @staticmethod
    def of_function(
        u: dolfinx.fem.Function, domain: Domain, converged: bool | None = None,
        has_exterior: bool = True,
    ) -> "Solution":  # fmt: skip
        """One that is continuous, and holds its own data."""
        return Solution(u, Space(domain), None, converged, has_exterior)

    @property
    def domain(self) -> Domain:
        return self.space.domain

    @property
    def boundary(self) -> str:
        """As for `NonlocalProblem`, but "neumann" for all that has nothing beyond its mesh."""
        return self.space.boundary if self.has_exterior else "neumann"

    @cached_property
    def inside(self) -> np.ndarray:
        """At all vertices, what the cells of Ω see."""
        values = self.domain.numbering.gather(self.u)
        is_unknown = self.space.row_of_node[: len(values)] >= 0
        return values if self.g is None else np.where(is_unknown, values, self.g)

    @cached_property
    def outside(self) -> np.ndarray:
        """At all vertices, what the collar and all beyond it see."""
        values, rim = self.inside.copy(), self.domain.geometry.rim
        if self.space.jumps and self.g is not None:
            values[rim] = self.g[rim]
        return values

    def at_corners(self, cells: np.ndarray) -> np.ndarray:
        """Shape (cells, dim + 1), each cell from its own side."""
        geometry = self.domain.geometry
        vertices, in_omega = geometry.cells[cells], geometry.in_omega[cells, None]
        return np.where(in_omega, self.inside[vertices], self.outside[vertices])

    def jump(self) -> Jump:
        """Refuses if u cannot jump."""
        if not self.space.jumps:
            raise ValueError(
                f'With boundary="{self.boundary}", u is continuous. Use boundary="jump", or '
                "analysis.boundary_jump for the rise over the cells at ∂Ω."
            )
        self.warn_if_unsolved()
        rim = self.domain.geometry.rim
        points = self.domain.geometry.points[rim, : self.domain.dim]
        return Jump(points, (self.outside - self.inside)[rim], np.zeros(len(rim)))

    def warn_if_unsolved(self) -> None:
        """For whatever is about to show or store it as an answer."""
        if self.converged is False:
            warn(
                "u is not a solution: its solve has not been run, has failed or was interrupted. "
                "Call solve() first. If this is meant, pass u and its domain instead."
            )

    def note_wall(self) -> None:
        """Let the domain know u's wall, since a Function cannot tell that it has one."""
        if self.space.jumps and self.g is not None and (key := _key(self.u, self.domain)):
            self.domain.walls[key] = self.g[self.domain.geometry.rim]
            if len(self.domain.walls) > _MOST_WALLS:
                del self.domain.walls[next(iter(self.domain.walls))]


def component_of(solutions: list[Solution], component: int) -> Solution:
    """The one that a user has asked for."""
    if not isinstance(component, Integral) or not 0 <= component < len(solutions):
        last = len(solutions) - 1
        raise ValueError(f"component must be an integer from 0 to {last}, not {component!r}.")
    return solutions[component]


def _key(u: dolfinx.fem.Function, domain: Domain) -> bytes | None:
    """A digest of the values, so that it holds for copies and components too. Collective."""
    values = domain.numbering.values(u)
    return blake2b(values).digest() if np.ptp(values) else None  # a constant could be anybody's


def outer_side(u: dolfinx.fem.Function, domain: Domain) -> np.ndarray | None:
    """At the vertices of ∂Ω, if u has the values of a solution that may jump."""
    is_p1 = u.ufl_element() == domain.V.ufl_element() and u.function_space.mesh is domain.mesh
    key = _key(u, domain) if domain.walls and is_p1 and u.dtype == float else None
    return domain.walls.get(key) if key else None


def warn_if_it_jumps(u: dolfinx.fem.Function, domain: Domain, remedy: str) -> None:
    """For a caller that takes `u` to be continuous."""
    if outer_side(u, domain) is not None:
        warn(
            'This function was solved for with boundary="jump", but is read as continuous. '
            f"{remedy}"
        )


def seen_from_outside(g: Any, domain: Domain) -> Any:
    """Exterior data, in which each function with a wall has given way to its outer side."""
    if not (domain.walls and isinstance(g, ufl.core.expr.Expr)):
        return g
    outer: dict[Any, dolfinx.fem.Function] = {}
    for u in ufl.algorithms.extract_coefficients(g):
        if not isinstance(u, dolfinx.fem.Function):
            continue
        for V in scalar_spaces(u.function_space):
            if (side := outer_side(part := dolfinx.fem.Function(V, u.x), domain)) is not None:
                values, copy = domain.numbering.values(part), outer.setdefault(u, u.copy())
                values[domain.geometry.rim] = side
                domain.numbering.scatter(values, dolfinx.fem.Function(V, copy.x))
    return ufl.replace(g, outer) if outer else g
