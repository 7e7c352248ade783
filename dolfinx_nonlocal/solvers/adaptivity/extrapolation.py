"""The jump at ∂Ω for h = 0, by Richardson's rule from two meshes."""

import numpy as np

from dolfinx_nonlocal.analysis.jump import boundary_jump
from dolfinx_nonlocal.solvers.adaptivity.causes import widths
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair
from dolfinx_nonlocal.solvers.adaptivity.snapshot import Snapshot
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.solution import Jump
from dolfinx_nonlocal.support.calibration.adaptivity import HALF_SEEN_WALL


def measured_jump(problem: Solver) -> Jump:
    """That of component 0 on this mesh: at ∂Ω itself if u may jump, else over the cells at ∂Ω."""
    solution = problem.solutions()[0]
    return solution.jump() if solution.space.jumps else boundary_jump(solution.u, problem.domain)


def extrapolated_jump(problem: Solver, coarse: Jump, pair: Pair) -> Jump:
    """From the problem on the fine mesh, at whose vertices it is, and the coarse mesh's jump."""
    fine, old, new, traits = measured_jump(problem), pair.old, pair.new, pair.fine.traits
    if (exponent := _exponent(pair.fine, problem.bounds is not None)) is None:
        return Jump(fine.points, np.zeros(len(new.rim)), np.zeros(len(new.rim)))
    # Only the old vertices have seen the same cells at two sizes. The new ones lie between them.
    values = fine.values[np.searchsorted(new.rim, pair.kept[old.rim])]
    change = np.nan_to_num(values - coarse.values)  # a coarse piece of Ω may have had no unknown
    limits = np.zeros(len(old.points))
    limits[old.rim] = values + change / (2**exponent - 1)
    if traits.order > 0:
        # Without a wall the discrete jump fades faster than the rule assumes, so it overshoots.
        limits[old.rim[limits[old.rim] * values < 0]] = 0
    limits = pair.carried(limits)[new.rim]
    if pair.fine.jumps and not traits.linear:
        # So it does where the wall changes faster along ∂Ω than the coarse mesh can follow. The
        # fine mesh alone then tells more: the higher a wall is in cells, the more of it is real.
        heights = (np.abs(fine.values) / widths(new)[new.rim]) ** exponent
        alone = (
            fine.values * heights / (heights + (HALF_SEEN_WALL / traits.jump_exponent) ** exponent)
        )
        limits = np.where(limits * np.sign(alone) < np.abs(alone) / 2, alone, limits)
    return Jump(fine.points, limits, np.zeros(len(new.rim)))


def _exponent(u: Snapshot, has_bounds: bool) -> float | None:
    """The γ with which the jump converges, like h^γ; `None` if its limit is known to be 0."""
    if not u.traits.linear:
        return 2 / (2 + u.traits.order)  # beside a wall, u − u(rim) goes like dist^(2/(3+2s))
    if u.traits.order <= 0:
        return 2 if u.jumps else 1  # an integrable kernel leaves no layer
    # A fractional Laplacian's solution meets g like dist^s, unless a bound holds it away.
    return u.traits.order / 2 if has_bounds else None
