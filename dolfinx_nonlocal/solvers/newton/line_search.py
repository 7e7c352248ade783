"""The length of a Newton step.

Where the residual is much like the gradient of an energy, the derivative along the step decides.
Energy differences drown in quadrature error long before the iteration ends; derivatives do not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.equations.equations import Equations, Iterate
from dolfinx_nonlocal.support.calibration.iteration import TOO_LONG, TOO_SHORT
from dolfinx_nonlocal.support.interrupts import interrupts_deferred
from dolfinx_nonlocal.support.parallel import sum_over_ranks

_MOST_TRIALS, _MOST_HALVINGS = 12, 30

type Trial = Callable[[float], Iterate]  # at a length, cut back to any bounds


class _Point(NamedTuple):
    x: np.ndarray
    energy: float
    gradient: PETSc.Vec
    norm: float  # of its part that no bound takes up


def gradient_weights(equations: Equations) -> np.ndarray | None:
    """For each component, the factor that makes its residual much like an energy's gradient.

    A graph needs that view, since its residual may rise on the way to the minimum, and so do
    bounds. There is none if the equations couple their components crosswise, as in Cahn–Hilliard.
    """
    factors, space = equations.own_factors(), equations.space
    if equations.limits:  # whose residual is oriented already
        return 1 / np.where(factors, np.abs(factors), 1)
    is_crosswise = any(
        x.equation != x.component and not x.traits.is_compact for x in equations.active
    )
    if is_crosswise or not factors.any() or (len(factors) > 1 and not equations.nonlinear):
        return None
    if not factors.all():
        diagonals = sum_over_ranks(space.comm, space.spread(equations.jacobian.diagonal()).sum(1))
        factors = np.where(factors, factors, np.where(diagonals < 0, -1, 1))
    return 1 / factors


def follow_energy(
    equations: Equations, weights: np.ndarray, start: Iterate, direction: PETSc.Vec, trial: Trial,
    tol: float,
) -> float:  # fmt: skip
    """The length of the last trial. `tol` is the relative error of the evaluations."""
    rows, factors, heading = equations.rows, equations.own_factors(), direction.array_r
    components = equations.space.component_of_row
    if len(factors) > 1:  # each in its own units, so that none drowns the others
        sizes = np.maximum(equations.sizes(start.x), equations.largest(heading))
        forces = equations.largest(equations.weights @ sizes)
        weights = np.sign(weights) / np.where(forces > 0, forces, np.inf)
        heading = heading / np.where(sizes > 0, sizes, np.inf)[components]
    weights = weights[components]
    # Only then is the energy known, and not just its gradient.
    is_known = (
        len(factors) == 1 and factors[0] and not (equations.local.sees_u or equations.constants)
    )

    def point(at: Iterate) -> _Point:
        energy = (
            (at.energy - at.x.dot(rows.vector(equations.drive))) / factors[0] if is_known else 0
        )
        gradient = weights * equations.balanced(at.residual)
        norm = rows.vector(equations.bounds.unblocked(at.x, gradient)).norm()
        return _Point(at.x.array_r, energy, rows.vector(gradient), norm)

    first = point(start)
    descent = -first.gradient.dot(rows.vector(heading))
    (short, short_slope), (long, long_slope) = (0.0, -1.0), (np.inf, np.inf)
    length = 1.0
    for count in range(_MOST_TRIALS):
        reached = point(trial(length))
        reduced = reached.norm <= (1 - length / 4) * first.norm
        if descent <= 0:  # a local term has made the matrix indefinite
            slope = 0.0 if reduced else np.inf
        else:
            is_moving = reached.x == first.x + length * direction.array_r  # no bound has stopped it
            slope = reached.gradient.dot(rows.vector(heading * is_moving)) / descent
        if is_known:
            rose = reached.energy > first.energy + 10 * tol * abs(first.energy)
            overshot = slope > (0 if rose else TOO_LONG)
        else:
            overshot = slope > TOO_LONG and not reduced
        if overshot or not np.isfinite(reached.norm):
            long, long_slope = length, slope
        elif slope < TOO_SHORT and count < (4 if long == np.inf else 2):
            short, short_slope = length, slope
        else:
            break
        if count == _MOST_TRIALS - 1:
            break
        if long == np.inf:
            length *= 4
        else:
            # Past a kink the derivative saturates, so the secant overestimates the root.
            root = -short_slope / (long_slope - short_slope) if 0 < long_slope < np.inf else 0.25
            length = short + (long - short) * min(max(0.7 * root, 0.1), 0.5)
    return length


def backtrack(
    equations: Equations, ksp: PETSc.KSP, start: Iterate, trial: Trial,
    is_rounding: Callable[[np.ndarray], bool],
) -> float:  # fmt: skip
    """Halve the step until the residual falls, measured by the change that it calls for."""

    def size(at: Iterate) -> float:
        residual = equations.rows.vector(equations.balanced(at.residual))
        if not np.isfinite(residual.norm()):
            return np.inf
        with interrupts_deferred(ksp):
            ksp.getPC().apply(residual, change := equations.rows.vector())
        return 0.0 if is_rounding(residual.array_r) else change.norm()

    before = size(start)
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        if size(trial(length)) <= (1 - length / 4) * before:
            return float(length)
    trial(1.0)  # no step helps, so try a new place
    return 1.0
