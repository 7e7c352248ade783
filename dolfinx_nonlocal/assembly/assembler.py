"""One pass over all pairs gives the energy, the residual and a matrix."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.assembly.accuracy import Accuracy
from dolfinx_nonlocal.assembly.choice import choose_storage, new_matrix, uses_skeletons
from dolfinx_nonlocal.assembly.direct import Sums, integrate_directly, local_panel
from dolfinx_nonlocal.assembly.elements import Forest
from dolfinx_nonlocal.assembly.far_field import FarField
from dolfinx_nonlocal.assembly.plan import Plan
from dolfinx_nonlocal.assembly.storage import Storage, StoredMatrix
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.domain.domain import Domain
from dolfinx_nonlocal.operators.base import Operator
from dolfinx_nonlocal.simd.compiler import Record
from dolfinx_nonlocal.support.checks import AccuracyWarning, real_in
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

# Rules stay as they are while no slope has changed by more than this share.
_SLOPE_DRIFT = 0.02
_PINNED_DRIFT = 1e-3  # of the range of u


@dataclass(frozen=True)
class Evaluation:
    """The energy, and the residual over all unknowns; the same on every rank."""

    energy: float
    residual: np.ndarray


class Assembler:
    """Evaluates an operator on vertex values.

    Attributes:
        storage: The storage in use, never "auto".
        softening: The rise over which a kink in Φ is rounded.
        pinned: Whether to keep the rules when only slopes in tiny cells change, as they do at the
            end of an iteration.
    """

    def __init__(self, operator: Operator, domain: Domain, tol: float, storage: str) -> None:
        if not isinstance(operator, Operator):
            raise TypeError(f"operator must be one such as MeanCurvature(s), not {operator!r}.")
        if not isinstance(domain, Domain):
            raise TypeError(f"domain must be a Domain, not {type(domain).__name__}.")
        self.operator, self.domain, self.traits = operator, domain, operator.traits
        self.tol = real_in("assembly_tol", tol, 1e-12, 0.1, closed="[]")
        collect_garbage(domain.comm)
        self.storage = choose_storage(storage, self.traits, domain)
        self._compresses = uses_skeletons(self.storage, self.traits, domain)
        self.pinned = False
        self.set_softening(0.0)
        self._plan: Plan | None = None
        self._planned: tuple[np.ndarray, ExteriorData]
        self._expansion: tuple[np.ndarray, float, FarField] | None = None

    def set_softening(self, softening: float) -> None:
        with raising_together(self.domain.comm):
            self.integrand = self.operator.integrand(self.domain.dim, self.tol, softening)
        self.softening = softening

    def new_matrix(self) -> StoredMatrix:
        collect_garbage(self.domain.comm)
        return new_matrix(self.storage, self.traits, self.domain)

    def _drift(self, values: np.ndarray, earlier: np.ndarray) -> float:
        """The largest change of slope, relative to the slope at which the integrand changes."""
        geometry = self.domain.geometry
        change = np.linalg.norm(geometry.gradients((values - earlier)[geometry.cells]), axis=1)
        slopes = np.linalg.norm(geometry.gradients(earlier[geometry.cells]), axis=1)
        scale = slopes.mean() if self.traits.kinked else np.minimum(np.hypot(1, slopes), 25)
        if not np.all(scale):  # a p-Laplacian at a constant
            return math.inf if change.any() else 0.0
        return float((change / scale).max())

    def _is_near(self, values: np.ndarray, earlier: np.ndarray, drift: float) -> bool:
        pinned_drift = max(_PINNED_DRIFT, 10 * self.tol) * np.ptp(values)
        if self.pinned and np.abs(values - earlier).max() <= pinned_drift:
            return True
        return self._drift(values, earlier) <= drift

    def _plan_serves(self, values: np.ndarray, exterior: ExteriorData) -> bool:
        planned, before = self._planned
        if exterior is not before:
            constant = np.isnan(exterior.facet_values), np.isnan(before.facet_values)
            pairs = [constant, (exterior.points, before.points), (exterior.weights, before.weights)]
            if not self.traits.linear:
                pairs += [
                    (exterior.facet_values, before.facet_values),
                    (exterior.heights, before.heights),
                ]
            if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
                return False
        return self.traits.linear or self._is_near(values, planned, _SLOPE_DRIFT)

    def _current_plan(self, values: np.ndarray, exterior: ExteriorData) -> Plan:
        if self._plan is None or not self._plan_serves(values, exterior):
            self._plan = self._expansion = None
            geometry, traits = self.domain.geometry, self.traits
            steepness = 0.0
            if traits.degree is None and geometry.is_interior.any():
                steepness = float(np.ptp(values[geometry.is_interior])) / geometry.diameter
            accuracy = Accuracy(self.tol, geometry.dim, traits, steepness)
            forest = Forest(self.domain, exterior, None if traits.linear else values, traits)
            self._plan = Plan(forest, accuracy, compress=self._compresses)
            self._planned = values.copy(), exterior
        return self._plan

    def _settings(self, plan: Plan, wants_matrix: bool, secant_share: float) -> Record:
        settings = plan.accuracy.settings()
        settings.integrand = self.integrand.address
        settings.parameters[:] = self.integrand.parameter_addresses()
        settings.wants_matrix, settings.secant_share = wants_matrix, secant_share
        return settings

    def _far_field(
        self, plan: Plan, settings: Record, values: np.ndarray
    ) -> tuple[FarField, np.ndarray]:
        """A far field, and how the unknowns differ from those that it was built at."""
        rows, share = self.domain.interior.vertices, float(settings.secant_share)
        if self._expansion is not None:
            centre, earlier_share, far_field = self._expansion
            change = values - centre
            # The error is of second order in the drift, but only if the matrix is the Jacobian.
            drift = self.tol if share else math.sqrt(self.tol) / 10
            is_near = share == earlier_share and self._is_near(values, centre, drift)
            if is_near and np.count_nonzero(change) == np.count_nonzero(change[rows]):
                return far_field, change[rows]
            self._expansion = None
            del far_field  # before its successor takes as much memory again
        far_field = FarField(
            self.domain.comm,
            plan,
            settings,
            self.integrand,
            len(rows),
            whole=self.storage == "dense",
        )
        if not self.traits.linear:
            self._expansion = values.copy(), share, far_field
        return far_field, np.zeros(len(rows))

    def _direct_sums(self, plan: Plan, settings: Record, shares: np.ndarray, sink: Storage) -> Sums:
        comm, unknowns = self.domain.comm, self.domain.num_unknowns
        rounds, parts = sink.rounds(plan), []
        with progress(
            comm, "Assembling", sum(plan.costs[places].sum() for places in rounds)
        ) as advance:
            for places in rounds:
                with raising_together(comm):
                    parts.append(
                        integrate_directly(plan, settings, shares, places, unknowns, sink, advance)
                    )
                    if len(parts) > 1:
                        parts[0].add(parts.pop())
                sink.end_round()
        return parts[0]

    def evaluate(
        self,
        values: np.ndarray,
        exterior: ExteriorData,
        matrix: StoredMatrix | None = None,
        secant_share: float | np.ndarray = 0.0,
    ) -> Evaluation:
        """Evaluate at these vertex values, and fill `matrix` if there is one.

        The matrix is the Jacobian, the frozen matrix, or a blend with `secant_share` of the latter.
        Given for each vertex, it holds for the pairs near that vertex.
        """
        comm, unknowns = self.domain.comm, self.domain.num_unknowns
        collect_garbage(self.domain.comm)
        with raising_together(comm):
            plan = self._current_plan(values, exterior)
            plan.forest.set_heights(values, exterior)
        settings = self._settings(plan, matrix is not None, float(np.min(secant_share)))
        shares = plan.largest_on_leaves(np.broadcast_to(secant_share, values.shape))
        heights = np.r_[values, exterior.heights, np.nan_to_num(exterior.facet_values)]
        settings.wants_residual = not self.traits.linear or heights.any()
        sink = matrix or Storage(self.domain)
        sink.begin()
        with blas_within_rank():
            sums = self._direct_sums(plan, settings, shares, sink)
            if self._compresses:
                far_field, change = self._far_field(plan, settings, values)
                far_field.add_to(sums, change)
                sink.take_far_field(far_field)
        if matrix is not None:
            matrix.add(local_panel(plan, sums.local, unknowns))
            matrix.end_round()
            matrix.finish()

        totals = sum_over_ranks(comm, np.r_[sums.energy, sums.unresolved, sums.residual])
        if totals[1]:
            warnings.warn(
                f"assembly_tol={self.tol:g} was not met for some pairs of cells, which are too "
                "thin or too close for their size. Improve the mesh, or raise assembly_tol.",
                AccuracyWarning,
                stacklevel=3,
            )
        return Evaluation(math.inf if exterior.infinite_energy else float(totals[0]), totals[2:])
