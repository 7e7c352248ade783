"""One solve on one mesh, no more accurate than that mesh deserves.

Arrays over the vertices have a row for each component of u, and are the same on every rank.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.linalg.krylov import linear_solver
from dolfinx_nonlocal.operators import MeanCurvature
from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.solvers.history import ConvergenceError
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import adaptivity as fitted
from dolfinx_nonlocal.support.parallel import concatenate_ranks, raising_together
from dolfinx_nonlocal.support.simplex import simplex_rule
from dolfinx_nonlocal.support.threads import blas_within_rank

type Factory = Callable[[Domain], Solver]

_SPRING = 1e3  # over a row's own stiffness, to hold its value
_CANCELLED = 1e-10  # a component's part in its own equation, below which it is just rounding


@dataclass(frozen=True)
class Snapshot:
    """One component of a solution, with values at all vertices.

    Attributes:
        domain: The mesh and Ω.
        traits: Those of its leading operator.
        jumps: Whether it may jump at ∂Ω.
        size: Its L¹(Ω) norm, which errors are relative to.
        inside: u as the cells of Ω see it.
        outside: u as the collar sees it.
        influence: How much ∫u grows with a unit load at each vertex; 0 where u is given. The
            integrals of other components count too, as if they had this one's size.
        stiffness: About the diagonal of the Jacobian; 0 where u is given.
        in_contact: Whether u rests on one of its bounds.
    """

    domain: Domain
    traits: Traits
    jumps: bool
    size: float
    inside: np.ndarray
    outside: np.ndarray
    influence: np.ndarray
    stiffness: np.ndarray
    in_contact: np.ndarray


def pose(make_problem: Factory, domain: Domain, expected: float, tol: float) -> Solver:
    """The user's problem, with quadrature for a mesh whose error will be about `expected`."""
    problem = make_problem(domain)
    with raising_together(domain.comm):
        if not isinstance(problem, Solver):
            raise TypeError(
                "make_problem must return a NonlocalProblem or a System, not "
                f"{type(problem).__name__}."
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


def _check_served(problem: Solver) -> None:
    for operator in (term.operator for term in problem.equations.terms):
        if not (operator.traits.linear or isinstance(operator, MeanCurvature)):
            raise ValueError(
                f"solve_adaptively serves linear operators and MeanCurvature, not {operator}. "
                "Solve on a graded mesh instead."
            )
    if problem.boundary == "neumann":
        raise ValueError('solve_adaptively serves boundary="fixed" and "jump", not "neumann".')
    for operator in filter(None, _leading_operators(problem)):
        if operator.traits.regional and operator.traits.order <= 1:
            raise ValueError(
                "solve_adaptively needs values on or beyond ∂Ω that hold as the mesh is refined, "
                f"and {operator} has none. Compare the solutions on two meshes instead."
            )


def _leading_operators(problem: Solver) -> list[Operator | None]:
    """For each component, the one of the highest order that acts on it, if any does."""
    return [
        max(
            (term.operator for term in problem.equations.terms if term.component == k),
            key=lambda operator: (operator.traits.order, not operator.traits.is_compact),
            default=None,
        )
        for k in range(problem.space.block_size)
    ]


def solve(problem: Solver, start: np.ndarray | None, expected: float) -> list[Snapshot]:
    """Solve from these vertex values, on a mesh whose relative error will be about `expected`."""
    domain, space, equations = problem.domain, problem.space, problem.equations
    if start is not None:
        problem.u.x.array[space.at_rows(equations.entries)] = at_rows(space, start)
    influence, stiffness, contact = np.zeros((3, space.block_size, len(domain.geometry.points)))
    if problem.num_unknowns:
        _iterate(problem, fitted.NEWTON_SHARE * expected)
    solutions = problem.solutions()
    sizes = [l1_norm(domain.geometry, solution.inside) for solution in solutions]
    if problem.num_unknowns:
        sizes = _above_rounding(problem, sizes)
        units = np.array([[size or 1.0] for size in sizes])
        influence = units * response(problem, hat_volumes(domain.geometry) / units, transposed=True)
        stiffness, contact = (at_vertices(space, f(problem)) for f in (_stiffness, _contact))
    traits = [x.traits if x else Traits(order=2) for x in _leading_operators(problem)]
    return [
        Snapshot(
            domain, traits[k], u.space.jumps, sizes[k], u.inside, u.outside, influence[k],
            stiffness[k], contact[k] > 0,
        )
        for k, u in enumerate(solutions)
    ]  # fmt: skip


def response(
    problem: Solver, loads: np.ndarray, *, transposed: bool = False, held: np.ndarray | None = None
) -> np.ndarray:
    """The solution of the linearised problem for these loads. A rough one would do.

    On a mask `held`, `loads` gives the solution's own values instead.
    """
    equations, space = problem.equations, problem.space
    load, jacobian = at_rows(space, loads), equations.jacobian
    if held is not None:
        springs = _SPRING * _stiffness(problem) * at_rows(space, held)
        load, jacobian = springs * load, jacobian.plus_rows(space.unknowns.diagonal_rows(springs))
    solver = linear_solver(space, equations.traits, jacobian, rtol=1e-7)
    with blas_within_rank():
        solution = solver.solve(load, transposed)
    if solution is None:
        message = "The linearised problem is singular, so its error cannot be estimated."
        raise ConvergenceError(message, problem.u, problem.history)
    return at_vertices(space, solution)


def at_rows(space: Space, values: np.ndarray) -> np.ndarray:
    """This rank's unknowns among values at the vertices."""
    return space.at_rows(values[:, space.own_nodes])


def at_vertices(space: Space, unknowns: np.ndarray, given: np.ndarray | float = 0.0) -> np.ndarray:
    """The inverse of `at_rows`, with these own values where there is no unknown."""
    order = space.domain.numbering.dof_of_vertex
    return np.array(
        [concatenate_ranks(space.comm, x)[order] for x in space.spread(unknowns, given)]
    )


def assembly_tol_for(expected: float) -> float:
    """What a mesh with this relative error can make use of."""
    return min(fitted.QUADRATURE_SHARE * expected, fitted.LOOSEST_ASSEMBLY_TOL)


def hat_volumes(geometry: Geometry) -> np.ndarray:
    """The integral of each vertex's hat function over Ω."""
    shares = np.repeat(geometry.volumes * geometry.in_omega / (geometry.dim + 1), geometry.dim + 1)
    return np.bincount(geometry.cells.ravel(), shares)


def l1_norm(geometry: Geometry, values: np.ndarray) -> float:
    """Over Ω, of the function with these vertex values."""
    points, weights = simplex_rule(geometry.dim + 1, 4)
    at_points = values[geometry.cells[geometry.in_omega]] @ points
    return float(geometry.volumes[geometry.in_omega] @ np.abs(at_points) @ weights)


def _iterate(problem: Solver, distance: float) -> None:
    """Stop this close to the discrete solution, unless the user's options say when to stop."""
    solver = problem.solver
    rtol, _, stol, _ = solver.getTolerances()
    if "snes_rtol" not in problem.options and "snes_stol" not in problem.options:
        solver.setTolerances(rtol=0.1, stol=distance)
    try:
        problem.solve()
    finally:
        solver.setTolerances(rtol=rtol, stol=stol)


def _above_rounding(problem: Solver, sizes: list[float]) -> list[float]:
    """A component in which the others cancel is no measure for its own error."""
    space, sums = problem.space, np.zeros((len(sizes), len(sizes)))
    np.add.at(sums, space.component_of_row, problem.equations.weights)
    sums = space.comm.allreduce(sums)
    return [
        max(size, _CANCELLED * (row @ sizes) / row[k]) if row[k] else size
        for k, (size, row) in enumerate(zip(sizes, sums))
    ]


def _stiffness(problem: Solver) -> np.ndarray:
    components = problem.space.component_of_row
    return problem.equations.weights[np.arange(len(components)), components]


def _contact(problem: Solver) -> np.ndarray:
    """Whether each unknown rests on a bound, up to rounding."""
    equations = problem.equations
    x = equations.rows.vector(equations.guess() - equations.baseline_of_row())
    gaps = np.minimum(x.array_r - equations.bounds.lower, equations.bounds.upper - x.array_r)
    return 1.0 * (gaps <= 1e-9 * equations.ranges(x)[problem.space.component_of_row])
