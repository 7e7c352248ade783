"""What pictures and files take: a solver, a result, or a function with its domain."""

from typing import Any

import dolfinx

from dolfinx_nonlocal.io.result import Result
from dolfinx_nonlocal.solvers.adaptivity.solve import AdaptiveResult
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.solution import Solution, component_of, warn_if_it_jumps

type Source = dolfinx.fem.Function | Solver | Result | AdaptiveResult


def solutions_of(source: Any, domain: Domain | None) -> list[Solution]:
    """One for each component. It warns if they are not what a user may take them for."""
    if isinstance(source, AdaptiveResult):
        source = source.problem
    if isinstance(source, Solver | Result):
        if domain is not None and domain is not source.domain:
            raise ValueError(f"domain is not the {type(source).__name__}'s own. Leave it out.")
        (solutions := source.solutions())[0].warn_if_unsolved()
        return solutions
    if domain is None:
        raise TypeError(
            "Pass a NonlocalProblem, a System, a result, or a Function and its Domain, "
            f"not a {type(source).__name__} alone."
        )
    check_domain(domain)
    domain.numbering.check_function(source)
    warn_if_it_jumps(source, domain, "Pass the problem instead, which has both sides of the wall.")
    return [Solution.of_function(source, domain)]


def solution_of(source: Any, domain: Domain | None, component: int = 0) -> Solution:
    """One component, gathered on every rank."""
    solution = component_of(solutions_of(source, domain), component)
    _ = solution.outside  # which is collective, while a picture is drawn on one rank
    return solution
