"""One solve on one mesh, no more accurate than that mesh deserves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.linalg.krylov import linear_solver
from dolfinx_nonlocal.operators import MeanCurvature
from dolfinx_nonlocal.solvers.history import ConvergenceError
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration import adaptivity as fitted
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.threads import blas_within_rank

type Factory = Callable[[Domain], NonlocalProblem]


@dataclass(frozen=True)
class Snapshot:
    """A solved problem as arrays over the vertices, the same on every rank.

    Attributes:
        domain: The mesh and Ω.
        inside: u as the cells of Ω see it.
        outside: u as the collar sees it.
        influence: How much ∫u grows with a unit load at each vertex; 0 where u is given.
        stiffness: The diagonal of the Jacobian; 0 where u is given.
        in_contact: Whether u rests on one of its bounds.
    """

    domain: Domain
    inside: np.ndarray
    outside: np.ndarray
    influence: np.ndarray
    stiffness: np.ndarray
    in_contact: np.ndarray


def pose(make_problem: Factory, domain: Domain, expected: float, tol: float) -> NonlocalProblem:
    """The user's problem, with quadrature for a mesh whose error will be about `expected`."""
    problem = make_problem(domain)
    with raising_together(domain.comm):
        if not isinstance(problem, NonlocalProblem):
            raise TypeError(
                f"make_problem must return a NonlocalProblem, not {type(problem).__name__}."
            )
        if problem.domain is not domain:
            raise ValueError(
                "make_problem must pose its problem on the domain that it is given. A collar "
                "belongs in the first domain, and is kept."
            )
    _check_served(problem)
    problem.suggest_assembly_tol(suggested := assembly_tol_for(expected))
    if problem.assembly_tol != suggested and problem.assembly_tol > tol:
        raise ValueError(
            f"assembly_tol={problem.assembly_tol:g} is too coarse to reach tol={tol:g}. Leave it "
            "out, and each level chooses its own."
        )
    return problem


def _check_served(problem: NonlocalProblem) -> None:
    operator, traits = problem.operator, problem.operator.traits
    if not (traits.linear or isinstance(operator, MeanCurvature)):
        raise ValueError(
            f"solve_adaptively serves linear operators and MeanCurvature, not {operator}. "
            "Solve on a graded mesh instead."
        )
    if problem.boundary == "neumann":
        raise ValueError('solve_adaptively serves boundary="fixed" and "jump", not "neumann".')
    if traits.regional and traits.order <= 1:
        raise ValueError(
            f"solve_adaptively needs values on or beyond ∂Ω that hold as the mesh is refined, and "
            f"{operator} has none. Compare the solutions on two meshes instead."
        )


def solve(problem: NonlocalProblem, start: np.ndarray | None, expected: float) -> Snapshot:
    """Solve from these vertex values, on a mesh whose relative error will be about `expected`."""
    domain, space, equations = problem.domain, problem.space, problem.equations
    if start is not None:
        problem.u.x.array[space.at_rows(equations.entries)] = space.take(start).array_r
    at_rows = np.zeros((3, space.unknowns.own_count))
    if problem.num_unknowns:
        _iterate(problem, fitted.NEWTON_SHARE * expected)
        at_rows[:] = _influence(problem), np.abs(equations.jacobian.diagonal()), _contact(problem)
    (solution,), count = problem.solutions(), len(domain.geometry.points)
    influence, stiffness, contact = (
        space.values(space.unknowns.vector(x))[:count] for x in at_rows
    )
    return Snapshot(domain, solution.inside, solution.outside, influence, stiffness, contact > 0)


def assembly_tol_for(expected: float) -> float:
    """What a mesh with this relative error can make use of."""
    return min(fitted.QUADRATURE_SHARE * expected, fitted.LOOSEST_ASSEMBLY_TOL)


def hat_volumes(geometry: Geometry) -> np.ndarray:
    """The integral of each vertex's hat function over Ω."""
    shares = np.repeat(geometry.volumes * geometry.in_omega / (geometry.dim + 1), geometry.dim + 1)
    return np.bincount(geometry.cells.ravel(), shares)


def _iterate(problem: NonlocalProblem, distance: float) -> None:
    """Stop this close to the discrete solution, unless the user's options say when to stop."""
    solver = problem.solver
    rtol, _, stol, _ = solver.getTolerances()
    if "snes_rtol" not in problem.options and "snes_stol" not in problem.options:
        solver.setTolerances(rtol=0.1, stol=distance)
    try:
        problem.solve()
    finally:
        solver.setTolerances(rtol=rtol, stol=stol)


def _contact(problem: NonlocalProblem) -> np.ndarray:
    """Whether each unknown rests on a bound, up to rounding."""
    equations = problem.equations
    x = equations.rows.vector(equations.guess() - equations.baseline_of_row())
    gaps = np.minimum(x.array_r - equations.bounds.lower, equations.bounds.upper - x.array_r)
    return gaps <= 1e-9 * equations.ranges(x)[problem.space.component_of_row]


def _influence(problem: NonlocalProblem) -> np.ndarray:
    """The solution of the transposed linearised problem for a load of 1. A rough one would do."""
    equations, space = problem.equations, problem.space
    load = space.take(hat_volumes(problem.domain.geometry)).array_r
    solver = linear_solver(space, equations.traits, equations.jacobian, rtol=1e-7)
    with blas_within_rank():
        influence = solver.solve(load, transposed=True)
    if influence is None:
        message = "The linearised problem is singular, so its error cannot be estimated."
        raise ConvergenceError(message, problem.u, problem.history)
    return influence
