"""When an iteration has converged.

Equations and components each have their own units, so every test is relative: a step to the range
of its component, and a residual to what a change of that size would cause in its row. The Euclidean
residual would hide small cells, and a small step may only mean that flat cells are stiff.
"""

import math

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.solvers.equations.equations import Equations, Iterate
from dolfinx_nonlocal.spaces import slopes
from dolfinx_nonlocal.support.parallel import largest_over_ranks, on_any_rank, sum_over_ranks

_EPSILON, _TINY = np.finfo(float).eps, np.finfo(float).tiny
ROUNDING = 64 * _EPSILON  # of a row of the residual, beside the sizes of its parts
_STALLED = 1e-9  # a step beside the size of u, which may be no more than the rounding of a form
_UNDERFLOWING = 1e-130  # a range below which the squares of its differences may
_LEAST_RANGE = 1e-6  # of one among several components that tends to a constant, beside its size


class Progress:
    """Follows an iteration that starts at x.

    Attributes:
        defect: The largest relative change that one row's residual calls for. For a nonlinear
            operator it is a change of slope, since the flat cells beside a wall are stiff.
        step: The last full step, relative to the ranges of the components.
        error: An estimate of the distance to the solution, in the same measure.
        fading: If x = 0 solves the equations, the distance from it, relative to the start's. An
            iteration that tends to it has no other scale.
        is_flat: Whether all p-Laplacians act on constants, and so have no kink left to round.
    """

    def __init__(self, equations: Equations, x: PETSc.Vec, tol: float) -> None:
        self._equations, self._tol, first = equations, tol, equations.largest(x.array_r)
        is_excluded = equations.bounds.clip(np.zeros(x.local_size)).norm() > 0
        may_fade = equations.rests_at_baseline() and first.any() and not is_excluded
        self._first_heights = first if may_fade else None
        # A component without data of its own may tend to 0, while the others do not.
        has_data = (equations.largest(equations.drive) > 0) | (equations.given.sizes > 0)
        self._vanishing_sizes = np.where(has_data, 0, first)
        self.is_flat = False
        self.restart()

    def restart(self) -> None:
        """Forget the past, because the equations have changed."""
        self._before: np.ndarray | None = None
        self.defect = self.step = self.error = self.fading = math.inf
        self._has_stalled = False
        self._setbacks = 0  # steps that did not lower the residual, as when rules alternate

    @property
    def is_settled(self) -> bool:
        """Whether so little is left that a change of quadrature rules would only disturb."""
        is_small = self.step <= max(10 * self._tol, 1e-7)
        return is_small and (self.defect <= 0.1 or self._setbacks >= 2)

    def error_for_renewal(self, step_length: float, rough_tol: float) -> float:
        """`error`, once small cells have caught up too; 0 if rough quadrature may be in the way."""
        if (self._setbacks >= 2 or step_length < 0.3) and self.step <= 3 * rough_tol:
            return 0.0
        return self.error if self.defect <= 0.1 else math.inf

    def without_rounding(self, residual: np.ndarray) -> np.ndarray:
        """0 in each component that has nothing else, and would drown one in smaller units."""
        is_left = self._equations.largest(1.0 * (abs(residual) > self._noise)) > 0
        return (
            residual * is_left[self._equations.space.component_of_row]
            if is_left.any()
            else residual
        )

    def is_rounding(self, residual: np.ndarray) -> bool:
        """Whether nothing else is left in a residual near the last iterate."""
        return not on_any_rank(self._equations.space.comm, not (abs(residual) <= self._noise).all())

    @np.errstate(over="ignore", invalid="ignore")
    def update(self, at: Iterate, residual: np.ndarray, step: PETSc.Vec | None) -> None:
        """Take in a linearised iterate, its residual that is to vanish, and the full step to it."""
        equations, weights = self._equations, self._equations.weights
        ranges, heights = equations.ranges(at.x), equations.sizes(at.x)
        self._sizes = sizes = np.maximum(ranges, heights)
        if equations.local.sees_u or len(equations.active) > 1:  # which see more than heights
            sizes = sizes + np.abs(equations.given.baselines)
        # Parts of a nonlinear form may cancel unseen. Only its size at 0 hints at theirs.
        loads = equations.drive_sizes if self._has_stalled else equations.load_sizes
        self._noise = ROUNDING * (weights @ sizes + loads + np.abs(at.local))
        least = _LEAST_RANGE * np.maximum(sizes, self._vanishing_sizes) * (len(ranges) > 1)
        is_constant = ranges <= np.maximum(
            1e4 * ROUNDING * sizes, _LEAST_RANGE * least + _UNDERFLOWING
        )
        self.is_flat = all(is_constant[x.component] for x in equations.nonlinear if x.traits.kinked)
        ranges = ranges + least + _UNDERFLOWING

        excess, yardsticks = np.maximum(np.abs(residual) - self._noise, 0), weights @ ranges + _TINY
        shares = self._slope_shares(at, ranges)
        (self.defect,) = self._largest(excess / (yardsticks * shares + _TINY))
        # The rate is that of the changes called for, or of the residual itself if that is slower.
        stiffness, rows = weights.sum(axis=1) + _TINY, equations.space.component_of_row
        before, self._before = self._before, np.array([excess / stiffness, excess])
        if step is not None and before is not None:
            units = stiffness / yardsticks, 1 / (equations.largest(yardsticks)[rows] + _TINY)
            now, then = self._largest(*self._before * units), self._largest(*before * units)
            self._setbacks += now[1] >= then[1]
            rate = min((now / np.maximum(then, _TINY)).max(), 0.99)
            changes = equations.largest(step.array_r)
            self.step = (np.maximum(changes - ROUNDING * sizes, 0) / ranges).max()
            self.error = self.step * rate / (1 - rate) if rate else 0.0
            self._has_stalled = self._setbacks >= 2 and (changes <= _STALLED * sizes).all()
            # A form such as exp(u) − 1 rounds more than its Jacobian shows, once u is tiny.
            if self._setbacks >= 2 and changes.max() <= ROUNDING and not equations.local.is_linear:
                self.defect = self.error = 0.0
        if not self.defect and (is_constant.all() or not self._largest(abs(residual))[0]):
            self.error = 0.0
        if self._first_heights is not None:
            first = self._first_heights
            self.fading = (heights / np.where(first > 0, first, first.max())).max()

    def _largest(self, *at_rows: np.ndarray) -> np.ndarray:
        return np.maximum(largest_over_ranks(self._equations.space.comm, *at_rows), 0)

    def _slope_shares(self, at: Iterate, ranges: np.ndarray) -> np.ndarray:
        """For this rank's rows, the share of the range by which a large change of slope moves u."""
        shares = np.ones(len(at.residual))
        for term in self._equations.nonlinear:
            heights = term.heights(self._equations.unknowns_of(term, at.x))
            share = slopes.rises(term.space, heights) / ranges[term.component]
            shares = np.minimum(
                shares, 1 + term.placed(share + slopes.relative_sizes(term.space) - 1)
            )
        return shares

    @np.errstate(over="ignore", invalid="ignore")
    def against_data(self, at: Iterate, residual: np.ndarray) -> float:
        """The last iterate's residual, with its rounding, over the size of all that drives u.

        The other measures are relative to u. They also pass where u has run so far that the data
        are lost in its rounding, which is how an equation without a solution ends.
        """
        equations, given = self._equations, self._equations.given
        # If a constant is free, the balance of the load is the test.
        if equations.constants is not None or self._sizes.max() < _UNDERFLOWING:
            return 0.0
        in_contact = equations.largest(at.x.array_r * equations.bounds.is_touched(at.x))
        # A nonlinear form can hold u up by itself, as u³ − u does.
        held = self._sizes * (not equations.local.is_linear)
        data = equations.load_sizes + np.abs(at.local) * (not equations.local.is_linear)
        data += equations.weights @ (given.sizes + in_contact + abs(given.baselines))
        data += equations.local_weights @ held
        yardsticks = equations.weights @ self._sizes + _TINY
        sums = np.array(
            [(np.abs(residual) / yardsticks + _EPSILON).sum(), (data / yardsticks).sum()]
        )
        left, driving = sum_over_ranks(equations.space.comm, sums)
        return left / driving if 0 < driving < math.inf else 0.0
