"""The jump at ∂Ω for h = 0, by Richardson's rule from two meshes."""

import numpy as np

from dolfinx_nonlocal.analysis.jump import boundary_jump
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.spaces.solution import Jump


def measured_jump(problem: NonlocalProblem) -> Jump:
    """The jump on this mesh: at ∂Ω itself if u may jump, and else over the cells at ∂Ω."""
    if problem.boundary == "jump":
        return problem.jump()
    return boundary_jump(problem.u, problem.domain)


def extrapolated_jump(problem: NonlocalProblem, coarse: Jump, pair: Pair) -> Jump:
    """From the problem on the fine mesh, at whose vertices it is, and the coarse mesh's jump."""
    fine, old, new = measured_jump(problem), pair.old, pair.new
    # Only the old vertices have seen the same cells at two sizes. The new ones lie between them.
    values = fine.values[np.searchsorted(new.rim, pair.kept[old.rim])]
    change = np.nan_to_num(values - coarse.values)  # a coarse piece of Ω may have had no unknown
    limits = np.zeros(len(old.points))
    if (exponent := _exponent(problem)) is not None:
        limits[old.rim] = values + change / (2**exponent - 1)
        # Without a wall the discrete jump fades faster than the rule assumes, so it overshoots.
        limits[old.rim[limits[old.rim] * values < 0]] = 0
    return Jump(fine.points, pair.carried(limits)[new.rim], np.zeros(len(new.rim)))


def _exponent(problem: NonlocalProblem) -> float | None:
    """The γ with which the jump converges, like h^γ; `None` if its limit is known to be 0."""
    traits = problem.operator.traits
    if not traits.linear:
        return 2 / (2 + traits.order)  # beside a wall, u − u(rim) goes like dist^(2/(3+2s))
    if traits.order <= 0:
        return 2 if problem.boundary == "jump" else 1  # an integrable kernel leaves no layer
    # A fractional Laplacian's solution meets g like dist^s, unless a bound holds it away.
    return None if problem.bounds is None else traits.order / 2
