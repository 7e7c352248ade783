"""Keep a plan and a far field while they serve.

Rules follow the graph. If they followed every small step, the energy would be rough at the scale
of `assembly_tol`, and Newton's method would stall there.
"""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.plan.plan import Plan
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.support.calibration import quadrature as fitted
from dolfinx_nonlocal.support.parallel import (
    largest_over_ranks,
    on_any_rank,
    range_over_ranks,
    sum_over_ranks,
)

if TYPE_CHECKING:
    from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler


class Planner:
    """Evaluates at one function after another, each time with the last plan if it still serves."""

    def __init__(self, assembler: "PairAssembler") -> None:
        self.assembler = assembler
        self.plan: Plan | None = None
        self._planned_for: tuple[np.ndarray, ExteriorData]
        self._far_field: FarField | None = None

    def evaluate(
        self, values: np.ndarray, exterior: ExteriorData, storage: Storage | None = None,
        relaxation: Relaxation = JACOBIAN, *, settled: bool = False,
    ) -> Evaluation:  # fmt: skip
        """As `Evaluator.evaluate`.

        An iteration is `settled` if so little is left that new rules would only disturb it. They
        are then kept even if the slopes of tiny cells change.
        """
        assembler = self.assembler
        if self.plan is None or not self._plan_serves(values, exterior, settled):
            self.plan = self._far_field = None  # before their successors take as much memory again
            self.plan = assembler.plan(values, exterior)
            self._planned_for = values.copy(), exterior
        kept = None if assembler.traits.linear else functools.partial(self._far_field_at, settled)
        return assembler.evaluate(self.plan, values, exterior, storage, relaxation, kept)

    def _far_field_at(
        self, settled: bool, plan: Plan, values: np.ndarray, exterior: ExteriorData, share: float
    ) -> FarField:
        if self._far_field is None or not self._serves(self._far_field, values, share, settled):
            self._far_field = None
            self._far_field = self.assembler.far_field(plan, values, exterior, share)
        return self._far_field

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
        return is_linear or self.is_near(values, planned, fitted.SLOPE_DRIFT, settled)

    def _serves(
        self, far_field: FarField, values: np.ndarray, secant_share: float, settled: bool
    ) -> bool:
        if far_field.secant_share != secant_share:
            return False
        subdomain, tol = self.assembler.space.subdomain, self.assembler.tol
        if on_any_rank(subdomain.comm, (values != far_field.values)[subdomain.is_datum].any()):
            return False
        # The error is of second order in the drift, but only if the matrix is the Jacobian.
        drift = tol if secant_share else math.sqrt(tol) / 10
        return self.is_near(values, far_field.values, drift, settled)

    def is_near(self, values: np.ndarray, earlier: np.ndarray, drift: float, settled: bool) -> bool:
        """Whether no slope or jump has changed by more than the share `drift`."""
        subdomain, traits = self.assembler.space.subdomain, self.assembler.traits
        comm, change = subdomain.comm, values - earlier
        if settled:
            allowed = max(fitted.SETTLED_DRIFT, 10 * self.assembler.tol)
            if largest_over_ranks(comm, np.abs(change)) <= allowed * range_over_ranks(comm, values):
                return True
        slopes = np.linalg.norm(subdomain.gradients(earlier), axis=1)
        # The slope over which the integrand changes. A power has none of its own.
        if traits.kinked:
            total, count = sum_over_ranks(comm, np.array([slopes.sum(), len(slopes)]))
            scale = least_scale = total / count
        else:
            scale = np.minimum(np.hypot(traits.bend, slopes), fitted.STEEPEST_SCALE * traits.bend)
            least_scale = traits.bend
        has_drifted = (np.linalg.norm(subdomain.gradients(change), axis=1) > drift * scale).any()
        if self.assembler.space.jumps:
            floor = fitted.JUMP_FLOOR * subdomain.vertex_sizes[subdomain.rim]
            heights = np.abs(subdomain.jump_of(earlier)) + floor * least_scale
            has_drifted |= not (np.abs(subdomain.jump_of(change)) <= drift * heights).all()
        return not on_any_rank(comm, has_drifted)
