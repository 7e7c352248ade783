"""What becomes of free constants when an iteration has ended."""

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.equations.equations import Equations, Iterate
from dolfinx_nonlocal.solvers.history import NoSolutionError
from dolfinx_nonlocal.solvers.newton.stopping import ROUNDING
from dolfinx_nonlocal.support.parallel import on_any_rank, sum_over_ranks


def rebalanced(equations: Equations, at: Iterate, tol: float) -> PETSc.Vec | None:
    """A shift of x to go on from, if the load is off balance by more than quadrature explains.

    Raises:
        NoSolutionError: If no shift restores the balance.
    """
    if (constants := equations.constants) is None:
        return None
    if equations.limits and equations.local.is_linear:
        raise NoSolutionError(
            'With boundary="neumann", bounds need something else that holds u: dirichlet=, or a '
            "term such as u*v*dx in F."
        )
    heights, comm = equations.sizes(at.x), equations.space.comm
    loads = equations.load_sizes
    if not equations.local.is_linear:  # its load shows where u is flat
        level = -constants.centring(at.x.array_r)
        loads = loads + np.nan_to_num(abs(equations.local_residual(equations.rows.vector(level))))
    has_kernel = any(term.traits.is_compact for term in equations.active)
    residual, weights = at.residual, equations.weights
    if not (has_kernel or equations.limits) and equations.jacobian.is_symmetric:
        # The pairs cancel in each test, so their rounding need not blur it.
        residual, weights = -equations.drive_at(at), equations.local_weights
    sizes = 10 * tol * (loads + np.abs(at.local) + np.abs(at.residual) * (residual is at.residual))
    sizes += ROUNDING * weights @ heights
    stiffness = equations.local_weights.sum(axis=1)
    allowed, blur = sum_over_ranks(comm, np.abs(constants.tests) @ np.c_[sizes, stiffness]).T
    imbalances = constants.imbalances(equations.bounds.unblocked(at.x, residual))
    k = int(np.argmax(np.abs(imbalances) - allowed))
    if not abs(imbalances[k]) > allowed[k]:
        return None

    def residual_after(shift: np.ndarray) -> np.ndarray:
        moved = equations.rows.vector(at.x.array_r + shift)
        if has_kernel:  # which notices a constant
            return equations.bounds.unblocked(moved, equations.evaluate(moved).residual)
        before, after = map(equations.oriented, (at.local, equations.local_residual(moved)))
        return equations.bounds.unblocked(moved, (residual - before) + after)

    if equations.local.sees_u:
        # Beyond this, the rounding of F would hide the imbalance.
        most = abs(imbalances[k]) / blur[k] / (1e3 * ROUNDING) if blur[k] else np.inf
        if (shift := constants.balancing(k, residual_after, heights.max() or 1, most)) is not None:
            return equations.rows.vector(at.x.array_r + shift)
    where, space = "Ω", equations.space
    if len(imbalances) > space.block_size:
        dofs = space.dof_of_row[constants.shifts[k] * constants.masses > 0][:1]
        points = [x for own in comm.allgather(list(map(space.point_of, dofs))) for x in own]
        where = f"the part of Ω that holds x = {points[0]}"
    raise NoSolutionError(
        "Nothing fixes the constant in u, so the loads and fluxes must balance, but they leave a "
        f"mean of {-imbalances[k] / equations.load_factor:.3g} over {where}. Subtract that from "
        "the load, hold u with dirichlet= or bcs=, or add a term such as u*v*dx to F."
    )


def centred(equations: Equations, at: Iterate) -> PETSc.Vec:
    """The unknowns with the mean zero over Ω, unless F would notice, being only locally flat."""
    if equations.constants is None or equations.limits:
        return at.x
    shift = equations.constants.centring(at.x.array_r + equations.baseline_of_row())
    x = equations.rows.vector(at.x.array_r + shift)
    sizes = equations.largest(np.abs(at.x.array_r) + np.abs(shift))
    noise = 1e3 * ROUNDING * (equations.local_weights @ sizes + np.abs(at.local))
    is_noticed = not (np.abs(equations.local_residual(x) - at.local) <= noise).all()
    return at.x if on_any_rank(equations.space.comm, is_noticed) else x
