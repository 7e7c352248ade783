"""When the iteration for a system has converged.

Equations and components each have their own units, so every test is relative: a step to the range
of its component, and a residual to what a change of that size would cause in its row.
"""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.systems.equations import Equations, Iterate
from dolfinx_nonlocal.spaces import slopes

_ROUNDING = 64 * np.finfo(float).eps
_TINY = np.finfo(float).tiny
_LEAST_RANGE = 1e-6  # of a component that tends to a constant, relative to its size now or at first


class Progress:
    """Follows an iteration.

    Attributes:
        defect: The largest relative change that one row's residual calls for.
        step: The last full step, relative to the ranges of the components.
        error: An estimate of the distance to the solution, in the same measure.
    """

    def __init__(self, equations: Equations, start: Iterate) -> None:
        self._equations, self._layout = equations, equations.layout
        self._first_sizes = np.abs(start.values).max(axis=1)
        self.restart()

    def restart(self) -> None:
        """Forget the past, because the equations have changed."""
        self.defect = self.step = self.error = math.inf
        self._setbacks = 0  # steps that did not lower the residual, as when rules alternate

    def is_settled(self, assembly_tol: float) -> bool:
        """Whether so little is left that a change of quadrature rules would only disturb."""
        is_small = self.step <= max(10 * assembly_tol, 1e-7)
        return is_small and (self.defect <= 0.1 or self._setbacks >= 2)

    def least_ranges(self, at: Iterate) -> np.ndarray:
        """For each component, the range below which it counts as constant."""
        return _LEAST_RANGE * np.maximum(np.abs(at.values).max(axis=1), self._first_sizes)

    def _ranges(self, at: Iterate) -> np.ndarray:
        in_omega = at.values[:, self._layout.domain.geometry.touches_omega]
        return np.ptp(in_omega, axis=1) + self.least_ranges(at) + _TINY

    def _largest(self, own: np.ndarray) -> float:
        return self._layout.comm.allreduce(float(np.abs(own).max(initial=0)), op=MPI.MAX)

    def _excess(self, at: Iterate) -> np.ndarray:
        """This rank's residuals, less what rounding explains."""
        noise = _ROUNDING * self._equations.jacobian.row_sizes(np.abs(at.values).max(axis=1))
        return np.maximum(np.abs(at.residual.array_r) - noise, 0)

    def is_rounding(self, at: Iterate) -> bool:
        """Whether nothing but rounding is left in the residual."""
        return not self._largest(self._excess(at))

    def update(self, before: Iterate, at: Iterate, step: PETSc.Vec, pc: PETSc.PC) -> None:
        """Take in a new iterate and the full step to it. `pc` turns residuals into changes."""
        ranges = self._ranges(at)
        scale, sizes = ranges[self._layout.component_of_row], []
        with np.errstate(over="ignore"):
            for iterate in (before, at):
                pc.apply(iterate.residual, change := self._layout.vector())
                sizes.append(self._largest(change.array_r / scale))
            self.step = self._largest(step.array_r / scale)
            self.defect = self._largest(self._excess(at) / (self._yardsticks(at, ranges) + _TINY))
        rate = min(sizes[1] / max(sizes[0], _TINY), 0.99)
        self._setbacks += rate == 0.99
        self.error = self.step * rate / (1 - rate) if self.defect else 0.0
        # A form such as exp(u) − 1 rounds more than its Jacobian shows, once u is tiny.
        if self._setbacks >= 2 and self._largest(step.array_r) <= _ROUNDING:
            self.defect = self.error = 0.0

    def _yardsticks(self, at: Iterate, ranges: np.ndarray) -> np.ndarray:
        """For this rank's rows, the residual of a change that is large.

        For a graph that is a change of slope, since the flat cells beside a wall are stiff.
        """
        layout, equations = self._layout, self._equations
        yardsticks = equations.jacobian.row_sizes(ranges)
        for part, component in equations.nonlinear_parts.items():
            rows, space = layout.overlap(equations.equation_of(part), part.unknowns), part.space
            rises = slopes.rises(space, part.heights(part.take(at.values[component])))
            share = rises / ranges[component] + slopes.relative_sizes(space)
            yardsticks[rows.in_system] *= np.minimum(share[rows.in_operator] / 2, 1)
        return yardsticks
