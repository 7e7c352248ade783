"""When an iteration has converged.

The Euclidean residual hides small cells, and a small step may only mean that flat cells are stiff.
So the residual is turned into a change of slope at each vertex, and the step is tested too.
"""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.equation import Equation, State, largest
from dolfinx_nonlocal.spaces import slopes

_ROUNDING = 64 * np.finfo(float).eps
_TINY = np.finfo(float).tiny


class Progress:
    """Follows an iteration that starts at x.

    Attributes:
        defect: The largest relative change of slope that one vertex's residual calls for.
        step: The last full step, relative to the range of u.
        error: An estimate of the distance to the solution, relative to the range of u.
        fading: If a constant solves the equation, the distance from it, relative to the start's.
            An iteration that tends to it has no other scale.
    """

    def __init__(self, equation: Equation, x: PETSc.Vec) -> None:
        self._equation, self._sizes = equation, slopes.relative_sizes(equation.space)
        self._first_height = largest(x) if equation.rests_at_baseline() else 0.0
        self.restart()

    def restart(self) -> None:
        """Forget the past, because the equation has changed."""
        self._norms: np.ndarray | None = None
        self.defect = self.step = self.error = self.fading = math.inf
        self._setbacks = 0  # steps that did not lower the residual, as when rules alternate

    @property
    def is_settled(self) -> bool:
        """Whether so little is left that a change of quadrature rules would only disturb."""
        is_small = self.step <= max(10 * self._equation.assembler.tol, 1e-7)
        return is_small and (self.defect <= 0.1 or self._setbacks >= 2)

    def error_for_renewal(self, step_length: float) -> float:
        """`error`, once small cells have caught up too; 0 if rough quadrature may be in the way."""
        is_stuck = self._setbacks >= 2 or step_length < 0.3
        if is_stuck and self.step <= 3 * self._equation.corrector.tol:
            return 0.0
        return self.error if self.defect <= 0.1 else math.inf

    def update(self, state: State, residual: PETSc.Vec, step: PETSc.Vec | None) -> None:
        """Take in a new iterate, its residual where no bound is active, and the step to it."""
        equation, height = self._equation, largest(state.x)
        heights = equation.heights(state.x)
        scale = equation.space.subdomain.height_range(heights)
        # A local term sees u itself, and not only its height above the baseline.
        noise = _ROUNDING * (max(scale, height) + (abs(equation.baseline) if equation.local else 0))
        rises = slopes.rises(equation.space, heights) + self._sizes * scale
        with np.errstate(over="ignore"):
            sizes = np.abs(residual.array_r)
            corrections = sizes / np.maximum(np.abs(state.diagonal.array_r), _TINY)
            defects = np.maximum(corrections - noise, 0) / (rises + _TINY)
            peaks = np.array([part.max(initial=0) for part in (defects, corrections, sizes)])
            equation.space.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
            self.defect, norms = peaks[0], peaks[1:]
            if step is not None and self._norms is not None:
                self.step = max(largest(step) - noise, 0) / (scale + _TINY)
                self._setbacks += norms[1] >= self._norms[1]
                rate = min((norms / np.maximum(self._norms, _TINY)).max(), 0.99)
                self.error = self.step * rate / (1 - rate)
        self._norms = norms
        self.fading = height / self._first_height if self._first_height else math.inf
        # At any other constant, the range of u and the residual are both rounding.
        if not norms[1] or (not self.defect and scale <= 1e4 * noise):
            self.error = 0.0
