"""What makes Newton's method converge from afar, besides the line search.

Where a graph is steep its Jacobian nearly vanishes, and a step may overturn the wall. The frozen
matrix never overshoots, so some of it is blended in around such cells. For p < 2 it is blended in
everywhere while steps need cutting, and the kink is rounded over a rise that shrinks in stages.
"""

import numpy as np

from dolfinx_nonlocal.solvers.equation import Equation, State

_FIRST_SHARE = 0.3
_FIRST_SOFTENING, _SOFTENING_STAGE = 1e-2, 0.01


def final_softening(equation: Equation) -> float:
    """As a share of the range of u. It moves the solution by less than quadrature does."""
    return equation.assembler.tol / 10


class Damping:
    """Chooses the frozen matrix's share and the softening for each evaluation."""

    def __init__(self, equation: Equation, x: np.ndarray) -> None:
        self._equation, degree = equation, equation.traits.degree
        singular = degree is not None and degree < 2
        from_afar = singular or (degree is None and not x.any())
        self._share = self._next_share = np.array(_FIRST_SHARE * from_afar)
        self._final = final_softening(equation)
        self._softening = max(_FIRST_SOFTENING, self._final) if singular else self._final
        self._scale = equation.height_range(x)

    @property
    def is_final(self) -> bool:
        """Whether the equation is the true one."""
        return self._softening <= self._final

    def aim(self, x: np.ndarray, direction: np.ndarray, length: float) -> None:
        """Prepare for a trial with this step length, as if it will be accepted."""
        degree = self._equation.traits.degree
        if degree is None:
            share = self._wall_shares(x, direction, length)
        elif degree >= 2:
            return
        elif length < 1:
            share = np.maximum(self._share / length, 0.05 * (1 - length))
        else:
            share = self._share * np.minimum(0.4, 10 * self._share) / length
        self._next_share = np.where(share >= 1e-5, np.minimum(share, 1), 0)

    def _wall_shares(self, x: np.ndarray, direction: np.ndarray, length: float) -> np.ndarray:
        """For each vertex: the stiffness at which a step like this would not overturn its cells."""
        equation, geometry = self._equation, self._equation.domain.geometry
        slopes = geometry.gradients(equation.heights(x)[geometry.cells])
        changes = geometry.gradients(equation.heights(x + direction)[geometry.cells]) - slopes
        squares = 1 + (slopes**2).sum(axis=1)
        growth = np.maximum((slopes * changes).sum(axis=1), 0) / squares  # which does no harm
        squared_turn = (changes**2).sum(axis=1) / squares - growth**2
        used = np.broadcast_to(self._share, len(geometry.points))[geometry.cells].max(axis=1)
        faded = used * np.minimum(0.1, 10 * used) / length
        needed = (2 * used + 0.2 / squares) * squared_turn * (squares > 2)  # on walls alone
        on_cells = np.maximum(needed, faded)
        return geometry.largest_around(on_cells)

    def accept(self, x: np.ndarray, step: np.ndarray) -> bool:
        """Take in a new iterate and the full step to it. Returns whether the equation changes."""
        self._share = self._next_share
        if not self._equation.traits.kinked:
            return False
        before, scale = (self._softening, self._scale), self._equation.height_range(x)
        if not 0.1 * self._scale <= scale <= 10 * self._scale:
            self._scale = scale
        elif not self.is_final and np.abs(step).max() <= 5 * self._softening * self._scale:
            self._softening = max(_SOFTENING_STAGE * self._softening, self._final)
            if self._softening < 2 * self._final:
                self._softening = self._final
            self._share = self._next_share = np.maximum(self._share, _FIRST_SHARE)
        return (self._softening, self._scale) != before

    def evaluate(self, x: np.ndarray) -> State:
        if self._equation.traits.kinked:
            self._equation.assembler.set_softening(self._softening * self._scale)
        return self._equation.evaluate(x, self._next_share)
