"""A solver's answer, from both sides of ∂Ω."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.parallel import on_any_rank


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
        rim = self.domain.geometry.rim
        points = self.domain.geometry.points[rim, : self.domain.dim]
        return Jump(points, (self.outside - self.inside)[rim], np.zeros(len(rim)))

    def warn_if_unsolved(self) -> None:
        """For whatever is about to show or store it as an answer."""
        if self.converged is False:
            warnings.warn(
                "u is not a solution: its solve has not been run, has failed or was interrupted. "
                "Call solve() first. If this is meant, pass u and its domain instead.",
                stacklevel=4,
            )

    def mark_function(self) -> None:
        """Leave the wall with u, which could not otherwise tell that it has one."""
        wall, numbering = None, self.domain.numbering
        if self.space.jumps and self.g is not None:
            dofs = np.flatnonzero(np.isin(numbering.vertex_of_dof, self.domain.geometry.rim))
            entries = numbering.entries(self.u.function_space)[dofs]
            wall = _Wall(entries, self.u.x.array[entries], self.g[numbering.vertex_of_dof[dofs]])
        vars(self.u)["nonlocal_wall"] = wall


def component_of(solutions: list[Solution], component: int) -> Solution:
    """The one that a user has asked for."""
    if not isinstance(component, Integral) or not 0 <= component < len(solutions):
        last = len(solutions) - 1
        raise ValueError(f"component must be an integer from 0 to {last}, not {component!r}.")
    return solutions[component]


class _Wall(NamedTuple):
    """This rank's entries of `x.array` on ∂Ω, and the values on both sides there."""

    entries: np.ndarray
    inside: np.ndarray
    outside: np.ndarray


def _wall_of(u: Any) -> _Wall | None:
    """The one that `mark_function` has left, unless u has been given other values on ∂Ω since."""
    if (wall := getattr(u, "nonlocal_wall", None)) is None:
        return None
    has_changed = (u.x.array[wall.entries] != wall.inside).any()
    return None if on_any_rank(u.function_space.mesh.comm, has_changed) else wall


def warn_if_it_jumps(u: dolfinx.fem.Function, remedy: str) -> None:
    """For a caller that takes `u` to be continuous."""
    if _wall_of(u) is not None:
        message = 'This function was solved for with boundary="jump", but is read as continuous.'
        warnings.warn(f"{message} {remedy}", stacklevel=3)


def seen_from_outside(g: Any) -> Any:
    """Exterior data, in which each function with a wall has given way to its outer side."""
    outer = {}
    for u in ufl.algorithms.extract_coefficients(g) if isinstance(g, ufl.core.expr.Expr) else ():
        if (wall := _wall_of(u)) is not None:
            outer[u] = u.copy()
            outer[u].x.array[wall.entries] = wall.outside
    return ufl.replace(g, outer) if outer else g
