"""The adaptive loop.

Each level has two meshes: an adapted one, and the same with all its edges halved. The solution on
the second is the level's answer, and its distance from the first gives the estimate. The next level
splits those edges of the first mesh that cause most of the error.
"""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dolfinx
import numpy as np

from dolfinx_nonlocal.meshes.refinement import Refinement, refine_along_curves
from dolfinx_nonlocal.solvers.adaptivity.estimate import Estimate, estimate
from dolfinx_nonlocal.solvers.adaptivity.extrapolation import extrapolated_jump, measured_jump
from dolfinx_nonlocal.solvers.adaptivity.marking import mark
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair, prolongation
from dolfinx_nonlocal.solvers.adaptivity.snapshot import Factory, assembly_tol_for, pose, solve
from dolfinx_nonlocal.solvers.adaptivity.unseen import unseen_errors
from dolfinx_nonlocal.solvers.history import ConvergenceError
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.solution import Jump
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration import adaptivity as fitted
from dolfinx_nonlocal.support.checks import AccuracyWarning, real_in
from dolfinx_nonlocal.support.progress import progress

logger = logging.getLogger("dolfinx_nonlocal")


@dataclass(frozen=True)
class Level:
    """The record of one level, for the finer of its two meshes.

    Attributes:
        num_unknowns: Its size.
        error: The estimated relative L¹ error.
        assembly_tol: What was asked of quadrature.
        newton_steps: How many steps the solve took.
    """

    num_unknowns: int
    error: float
    assembly_tol: float
    newton_steps: int


@dataclass(frozen=True, eq=False)
class AdaptiveResult:
    """What `solve_adaptively` returns. Pictures and files take it in place of its problem.

    Attributes:
        problem: The last level's, solved.
        error: The estimate of ∫|u − true solution| / ∫|u| over Ω, for the component where it is
            largest; infinite if a limit came before there were two meshes to compare.
        jump: The jump of component 0 at each vertex of ∂Ω, extrapolated to h = 0.
        levels: One record for each level.
    """

    problem: Solver
    error: float
    jump: Jump
    levels: list[Level]

    def __repr__(self) -> str:
        levels = f"{len(self.levels)} level" + "s" * (len(self.levels) > 1)
        return f"AdaptiveResult(error {self.error:.1e} after {levels}; {self.problem.described()})"

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    @property
    def u(self) -> dolfinx.fem.Function:
        return self.problem.u


class _TooManyUnknownsError(Exception):
    """The next mesh is beyond `max_unknowns`."""


def solve_adaptively(
    make_problem: Factory, domain: Domain, *, tol: float = 1e-3, max_unknowns: int = 100_000
) -> AdaptiveResult:
    """Refine until the estimated relative L¹(Ω) distance from the true solution is below `tol`.

    Args:
        make_problem: From a domain to a `NonlocalProblem` or a `System` on it, with linear
            operators or `MeanCurvature`. It is called for every mesh, and for far finer ones that
            only read its data. It must make any `Function`, form or `DirichletBC` anew. Leave out
            `assembly_tol`, and each level chooses its own.
        domain: The first mesh, best a coarse one. Its collar is kept, and its `curves` followed.
        tol: The error to reach.
        max_unknowns: No refined mesh with more unknowns is solved on.

    Warns:
        AccuracyWarning: If memory or `max_unknowns` comes first. The last level is returned.
    """
    if not callable(make_problem):
        raise TypeError(
            "make_problem must be a function such as lambda domain: NonlocalProblem(..., domain), "
            f"not a {type(make_problem).__name__}."
        )
    check_domain(domain)
    tol = real_in("tol", tol, 1e-9, 1, closed="[")
    loop = _Loop(make_problem, tol, real_in("max_unknowns", max_unknowns, 1, closed="[]"))
    try:
        with progress(domain.comm, "Adapting", None) as advance:
            loop.run(domain, advance)
    except (MemoryError, _TooManyUnknownsError) as limit:
        if loop.result is None:
            raise
        error = loop.result.error
        reached = f"an estimated error of {error:.2g}" if error < math.inf else "no error estimate"
        warnings.warn(
            f"tol={tol:g} was not reached: the result has {loop.result.problem.num_unknowns:,} "
            f"unknowns, and {reached}. {limit}",
            AccuracyWarning,
            stacklevel=2,
        )
    assert loop.result is not None
    return loop.result


class _Loop:
    """Goes through the levels, and keeps the best `result` so far in case a limit stops it."""

    def __init__(self, make_problem: Factory, tol: float, max_unknowns: float) -> None:
        self._make_problem, self._tol, self._max_unknowns = make_problem, tol, max_unknowns
        self.result: AdaptiveResult | None = None

    def run(self, domain: Domain, advance: Callable[..., object]) -> None:
        tol, levels, start = self._tol, [], None
        cells_across = domain.geometry.in_omega.sum() ** (1 / domain.dim)
        expected = max(tol, float(fitted.FIRST_ERROR / cells_across**2))
        halved: Refinement | None = None
        has_missed = True
        advance(0, "level 1")
        while True:
            # 1. Solve on the adapted mesh, from the last level's answer.
            pose_on = partial(pose, self._make_problem, expected=expected, tol=tol)
            problem = pose_on(domain)
            coarse, coarse_jump = solve(problem, start, expected), measured_jump(problem)
            if self.result is None:
                self.result = AdaptiveResult(problem, math.inf, coarse_jump, [_record(problem)])
                halved = self._halved(domain)
            assert halved is not None

            # 2. Solve again with all edges halved.
            problem = pose_on(halved.domain)
            start = [x.inside for x in coarse] @ prolongation(domain.geometry, halved.origins).T
            fine = solve(problem, start, expected)
            pairs = [Pair(*both, halved.origins) for both in zip(coarse, fine)]
            pair, start = pairs[0], np.array([x.inside for x in fine])

            # 3. Compare the two, and look for what both have missed.
            found = estimate(pairs, np.zeros_like(start))
            if has_missed or found.error <= tol:
                unseen = unseen_errors(pose_on, problem, fine)
                found = estimate(pairs, unseen)
                negligible = fitted.NEGLIGIBLE_UNSEEN * tol
                has_missed = any(x.sum() > negligible * u.size for x, u in zip(unseen, fine))
            if not problem.num_unknowns:
                found = Estimate(np.full(len(pair.middles), 1 / len(pair.middles)), found.rate)
            error = found.error + fitted.QUADRATURE_ERROR * problem.assembly_tol
            if math.isnan(error):  # with which this loop would never end
                message = "The error estimate is NaN. Check that f, g and F are finite in all of Ω."
                raise ConvergenceError(message, problem.u, problem.history)
            levels.append(_record(problem, error))
            jump = extrapolated_jump(problem, coarse_jump, pair)
            self.result = AdaptiveResult(problem, error, jump, levels.copy())
            advance(0, f"level {len(levels)}, error {error:.1e}")
            if domain.comm.rank == 0:
                logger.info("Level %d: %s", len(levels), levels[-1])

            # 4. Stop, or repeat the level if the mesh is far better than its quadrature.
            is_given = problem.assembly_tol != assembly_tol_for(expected)
            last_tol = problem.assembly_tol if is_given else assembly_tol_for(tol)
            target = fitted.AIM * tol - fitted.QUADRATURE_ERROR * last_tol
            least = fitted.LEAST_ERROR * tol
            is_hidden = error > 2 * found.error and expected > least and not is_given
            if error <= tol and not is_hidden:
                return
            if found.error <= target:
                expected, start = max(found.error, least), start[:, pair.kept]
                levels.pop()
                continue

            # 5. Split the worst edges.
            marked, predicted = mark(found, target)
            domain, origins = refine_along_curves(domain, marked)
            halved, expected = self._halved(domain), max(tol, predicted)
            start = start[:, np.r_[pair.kept, pair.middles][origins]]

    def _halved(self, domain: Domain) -> Refinement:
        assert self.result is not None
        halved, problem = refine_along_curves(domain), self.result.problem
        boundary, holders = problem.boundary, len(problem.equations.holders)
        count = holders * Space(halved.domain, boundary).unknowns.count
        count += (problem.space.block_size - holders) * len(halved.domain.geometry.points)
        if count > self._max_unknowns:
            raise _TooManyUnknownsError(
                f"The next mesh has {count:,}, and max_unknowns is {self._max_unknowns:,.0f}."
                + ' If u jumps at ∂Ω, boundary="jump" needs far fewer.' * (boundary == "fixed")
            )
        return halved


def _record(problem: Solver, error: float = math.inf) -> Level:
    return Level(problem.num_unknowns, error, problem.assembly_tol, len(problem.history))
