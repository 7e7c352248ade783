"""A function as pictures and files need it: from inside Ω, and from outside."""

from typing import Any, NamedTuple

import dolfinx
import numpy as np

from dolfinx_nonlocal.io.result import Result
from dolfinx_nonlocal.operators import IntegralOperator
from dolfinx_nonlocal.solvers.adaptivity.solve import AdaptiveResult
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.jump import warn_if_it_jumps

type Source = dolfinx.fem.Function | NonlocalProblem | Result | AdaptiveResult


class Sides(NamedTuple):
    """Two values at each vertex, which differ only on ∂Ω, and only where u may jump.

    Attributes:
        domain: The mesh and Ω.
        inside: What the cells of Ω see, shape (vertices,).
        outside: What the collar and all beyond it see, shape (vertices,).
        boundary: As for `NonlocalProblem`, but "neumann" for all that has nothing beyond its mesh.
    """

    domain: Domain
    inside: np.ndarray
    outside: np.ndarray
    boundary: str = "fixed"

    def at_corners(self, cells: np.ndarray) -> np.ndarray:
        """Shape (cells, dim + 1), each cell from its own side."""
        geometry = self.domain.geometry
        vertices, in_omega = geometry.cells[cells], geometry.in_omega[cells, None]
        return np.where(in_omega, self.inside[vertices], self.outside[vertices])


def sides_of(source: Any, domain: Domain | None) -> Sides:
    """Gather a problem, a result, or a function with its domain, on every rank."""
    if isinstance(source, AdaptiveResult):
        source = source.problem
    if isinstance(source, NonlocalProblem | Result):
        if domain is not None and domain is not source.domain:
            raise ValueError(f"domain is not the {type(source).__name__}'s own. Leave it out.")
        domain, boundary, nodes = source.domain, source.boundary, source.node_values()
        inside, on_rim = np.split(nodes, [len(domain.geometry.points)])
        outside = inside.copy()
        if boundary == "jump":
            outside[domain.geometry.rim] = on_rim
        return Sides(domain, inside, outside, "neumann" if _is_integral(source) else boundary)
    if domain is None:
        raise TypeError(
            "Pass a NonlocalProblem, a result, or a Function and its Domain, "
            f"not a {type(source).__name__} alone."
        )
    check_domain(domain)
    values = domain.numbering.gather(source)
    warn_if_it_jumps(source, "Pass the problem instead, which has both sides of the wall.")
    return Sides(domain, values, values)


def _is_integral(source: NonlocalProblem | Result) -> bool:
    if isinstance(source, Result):  # which holds the name, but never the kernel
        return source.parameters.get("operator") == IntegralOperator.__name__
    return isinstance(source.operator, IntegralOperator)
