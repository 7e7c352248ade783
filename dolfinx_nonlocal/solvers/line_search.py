"""The length of a Newton step, from the energy's derivative along it.

Energy differences drown in quadrature error long before the iteration ends; derivatives do not.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.equation import State
from dolfinx_nonlocal.support.calibration.iteration import TOO_LONG, TOO_SHORT

_MOST_TRIALS = 12


def search_line(
    start: State,
    direction: PETSc.Vec,
    evaluate: Callable[[float], State],
    energy_noise: float | None,
) -> tuple[float, State]:
    """The length, and the state there, which is the last one evaluated.

    Args:
        start: The current iterate.
        direction: The full step.
        evaluate: Gives the state at a length, cut back to any bounds.
        energy_noise: The relative error of energies, or `None` if they leave out a local term.
    """
    descent, norm = -start.residual.dot(direction), start.residual.norm()
    (short, short_slope), (long, long_slope) = (0.0, -1.0), (np.inf, np.inf)
    length = 1.0
    for trial in range(_MOST_TRIALS):
        state = evaluate(length)
        reduced = state.residual.norm() <= (1 - length / 4) * norm
        if descent <= 0:  # a local term has made the matrix indefinite
            slope = 0.0 if reduced else np.inf
        else:
            moving = direction.copy()  # where no bound has stopped the step
            moving.array[state.x.array_r != start.x.array_r + length * direction.array_r] = 0
            slope = state.residual.dot(moving) / descent
        if energy_noise is None:
            overshot = slope > TOO_LONG and not reduced
        else:
            rose = state.energy > start.energy + energy_noise * abs(start.energy)
            overshot = slope > (0 if rose else TOO_LONG)
        if overshot or not np.isfinite(state.residual.norm()):
            long, long_slope = length, slope
        elif slope < TOO_SHORT and trial < (4 if long == np.inf else 2):
            short, short_slope = length, slope
        else:
            break
        if trial == _MOST_TRIALS - 1:
            break
        if long == np.inf:
            length *= 4
        else:
            # Past a kink the derivative saturates, so the secant overestimates the root.
            root = -short_slope / (long_slope - short_slope) if 0 < long_slope < np.inf else 0.25
            length = short + (long - short) * min(max(0.7 * root, 0.1), 0.5)
    return length, state
