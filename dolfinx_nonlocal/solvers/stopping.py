"""When an iteration has converged.

The Euclidean residual hides small cells, and a small step may only mean that flat cells are stiff.
So the residual is turned into a change of slope at each vertex, and the step is tested too.
"""

import math

import numpy as np

from dolfinx_nonlocal.solvers.equation import Equation, State

_ROUNDING = 64 * np.finfo(float).eps


class Progress:
    """Follows an iteration.

    Attributes:
        defect: The largest relative change of slope that one vertex's residual calls for.
        step: The last full step, relative to the range of u.
        error: An estimate of the distance to the solution, relative to the range of u.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        geometry, rows = equation.domain.geometry, equation.domain.interior.vertices
        self._sizes = geometry.patch_volumes[rows] ** (1 / geometry.dim) / geometry.diameter
        self.restart()

    def restart(self) -> None:
        """Forget the past, because the equation has changed."""
        self._norms: np.ndarray | None = None
        self.defect = self.step = self.error = math.inf
        self._setbacks = 0  # steps that did not lower the residual, as when rules alternate

    @property
    def is_near(self) -> bool:
        """Whether so little is left that a change of quadrature rules would only disturb."""
        is_small = self.step <= max(10 * self._equation.assembler.tol, 1e-7)
        return is_small and (self.defect <= 0.1 or self._setbacks >= 2)

    def _rises(self, x: np.ndarray) -> np.ndarray:
        """The range of u around each unknown."""
        domain = self._equation.domain
        on_cells = np.ptp(self._equation.heights(x)[domain.geometry.cells.T], axis=0)
        return domain.geometry.largest_around(on_cells)[domain.interior.vertices]

    def update(self, state: State, residual: np.ndarray, step: np.ndarray | None) -> None:
        """Take in a new iterate, its residual where no bound is active, and the step to it."""
        equation, tiny = self._equation, np.finfo(float).tiny
        scale = equation.height_range(state.x)
        # A local term sees u itself, and not only its height above the level.
        noise = _ROUNDING * (scale + (abs(equation.level) if equation.local else 0))
        with np.errstate(over="ignore"):
            corrections = np.abs(residual) / np.maximum(np.abs(state.diagonal), tiny)
            excess = np.maximum(corrections - noise, 0)
            self.defect = (excess / (self._rises(state.x) + self._sizes * scale + tiny)).max(
                initial=0
            )
            norms = np.array([corrections.max(initial=0), np.abs(residual).max(initial=0)])
            if step is not None and self._norms is not None:
                self.step = max(np.abs(step).max() - noise, 0) / (scale + tiny)
                self._setbacks += norms[1] >= self._norms[1]
                rate = min((norms / np.maximum(self._norms, tiny)).max(), 0.99)
                self.error = self.step * rate / (1 - rate)
        self._norms = norms
        if not residual.any():
            self.error = 0.0
