"""Keep a plan and a far field while they serve.

Rules follow the graph. If they followed every small step, the energy would be rough at the scale
of `assembly_tol`, and Newton's method would stall there.
"""

import math

import numpy as np

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.calibration import quadrature as fitted
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.linalg.storage import StoredMatrix
from dolfinx_nonlocal.space.slopes import vertex_sizes
from dolfinx_nonlocal.tree.plan import Plan


class Planner:
    """Evaluates at one function after another, each time with the last plan if it still serves."""

    def __init__(self, assembler: Assembler) -> None:
        self.assembler = assembler
        self.plan: Plan | None = None
        self._planned_for: tuple[np.ndarray, ExteriorData]
        self._far_field: FarField | None = None

    def evaluate(
        self, values: np.ndarray, exterior: ExteriorData, matrix: StoredMatrix | None = None,
        relaxation: Relaxation = JACOBIAN, *, settled: bool = False,
    ) -> Evaluation:  # fmt: skip
        """As `Assembler.evaluate`.

        An iteration is `settled` if so little is left that new rules would only disturb it. They
        are then kept even if the slopes of tiny cells change.
        """
        assembler = self.assembler
        if self.plan is None or not self._plan_serves(values, exterior, settled):
            self.plan = self._far_field = None  # before their successors take as much memory again
            self.plan = assembler.plan(values, exterior)
            self._planned_for = values.copy(), exterior
        if self.plan.compresses and not assembler.traits.linear:
            share = relaxation.far_share
            if not self._far_field_serves(values, share, settled):
                self._far_field = None
                if matrix is not None:
                    matrix.begin()  # which lets go of the old far field too
                self._far_field = assembler.far_field(self.plan, values, exterior, share)
        return assembler.evaluate(self.plan, values, exterior, matrix, relaxation, self._far_field)

    def _plan_serves(self, values: np.ndarray, exterior: ExteriorData, settled: bool) -> bool:
        planned, before = self._planned_for
        is_linear = self.assembler.traits.linear
        if exterior is not before:
            pairs = [
                (np.isnan(exterior.facet_values), np.isnan(before.facet_values)),
                (exterior.points, before.points),
                (exterior.weights, before.weights),
            ]
            if not is_linear:
                pairs.append((exterior.facet_values, before.facet_values))
                pairs.append((exterior.heights, before.heights))
            if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
                return False
        return is_linear or self._is_near(values, planned, fitted.SLOPE_DRIFT, settled)

    def _far_field_serves(self, values: np.ndarray, secant_share: float, settled: bool) -> bool:
        far_field, tol = self._far_field, self.assembler.tol
        if far_field is None or far_field.secant_share != secant_share:
            return False
        if (values != far_field.values)[self.assembler.space.row_of_node < 0].any():
            return False
        # The error is of second order in the drift, but only if the matrix is the Jacobian.
        drift = tol if secant_share else math.sqrt(tol) / 10
        return self._is_near(values, far_field.values, drift, settled)

    def _is_near(
        self, values: np.ndarray, earlier: np.ndarray, drift: float, settled: bool
    ) -> bool:
        """Whether no slope or jump has changed by more than the share `drift`."""
        space, change = self.assembler.space, values - earlier
        allowed = max(fitted.SETTLED_DRIFT, 10 * self.assembler.tol) * np.ptp(values)
        if settled and np.abs(change).max() <= allowed:
            return True
        slopes = np.linalg.norm(space.gradients(earlier), axis=1)
        # The slope over which the integrand changes. A power has none of its own.
        is_power, bend = self.assembler.traits.kinked, self.assembler.traits.bend
        steepest = fitted.STEEPEST_SCALE * bend
        scale = slopes.mean() if is_power else np.minimum(np.hypot(bend, slopes), steepest)
        if (np.linalg.norm(space.gradients(change), axis=1) > drift * scale).any():
            return False
        if not space.jumps:
            return True
        floor = fitted.JUMP_FLOOR * vertex_sizes(space)[space.domain.geometry.rim]
        heights = np.abs(space.jump_of(earlier)) + floor * (scale if is_power else bend)
        return bool((np.abs(space.jump_of(change)) <= drift * heights).all())
