"""One pass over all pairs gives the energy, the residual and a matrix."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compilation import addresses, compiled_meanwhile, needed_rules
from dolfinx_nonlocal.assembly.near_field import compile_near_field, integrate_near_field
from dolfinx_nonlocal.calibration.quadrature import LEAST_SCALE
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.linalg.choice import choose_storage, new_matrix, uses_skeletons
from dolfinx_nonlocal.linalg.storage import Storage, StoredMatrix
from dolfinx_nonlocal.operators.base import Operator, Region
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.simd.compiler import Record
from dolfinx_nonlocal.space.space import Space
from dolfinx_nonlocal.support.checks import AccuracyWarning, real_in
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks
from dolfinx_nonlocal.support.threads import blas_within_rank
from dolfinx_nonlocal.tree.accuracy import Accuracy
from dolfinx_nonlocal.tree.forest import Forest
from dolfinx_nonlocal.tree.plan import Plan, make_plan


@dataclass(frozen=True)
class Relaxation:
    """How a pass departs from the true residual and its Jacobian, to help an iteration.

    Attributes:
        secant_share: The share of the frozen matrix in the matrix: 0 for the Jacobian, 1 for the
            frozen matrix. One number for each cell holds for the pairs near that cell.
        wall_share: The same for the pairs across a jump, if it is larger.
        softening: The rise over which a kink in Φ is rounded.
        wall_width: The share of a cell over which a jump is spread if it is lower than that.
    """

    secant_share: float | np.ndarray = 0.0
    wall_share: float | np.ndarray = 0.0
    softening: float = 0.0
    wall_width: float = 0.0

    @property
    def far_share(self) -> float:
        """The secant share of far pairs."""
        return float(np.min(self.secant_share))


JACOBIAN, FROZEN = Relaxation(), Relaxation(secant_share=1.0)


@dataclass(frozen=True)
class Evaluation:
    """The energy, the same on every rank, and its derivative by the unknowns."""

    energy: float
    residual: PETSc.Vec


class Assembler:
    """Evaluates an operator on a space. It keeps nothing from one pass to the next.

    Its methods take a function as `values` at the space's nodes, and `exterior` data beyond them.

    Args:
        needs_entries: Whether the matrix must offer more than products and its diagonal.

    Attributes:
        fitted: The operator, fitted to this mesh.
        storage: The storage in use, never "auto".
        reach: How far outside Ω data matter.
    """

    is_compact = False  # whether the eigenvalues fall, as an integral operator's do
    is_symmetric = True
    warns = True  # where it misses the tolerance

    def __init__(
        self,
        operator: Operator,
        space: Space,
        tol: float,
        storage: str,
        needs_entries: bool = False,
    ) -> None:
        self.operator, self.space = operator, space
        self.tol = real_in("assembly_tol", tol, 1e-12, 0.1, closed="[]")
        if space.jumps:
            operator.check_jump()
        geometry = space.domain.geometry
        facets = geometry.boundary.facets[: 0 if space.is_enclosed else None]
        with raising_together(space.comm):
            region = Region(geometry.points, geometry.cells, geometry.in_omega, facets)
            self.fitted = operator.fitted_to(region, self.tol)
        self.traits = self.fitted.traits
        self.reach = 0.0 if space.is_enclosed else self.traits.reach
        self._rules = needed_rules(self.traits, space.jumps)
        collect_garbage(space.comm)
        self.storage = choose_storage(storage, self.traits, space, needs_entries)
        self._compresses = uses_skeletons(self.storage, self.traits, space)
        with raising_together(space.comm):
            self.integrand = self.fitted.integrand(space.dim, self.tol, 0.0)

    def rougher(self, tol: float) -> "Assembler":
        """One with a larger tolerance, for the same matrices. It leaves warnings to this one."""
        rough = Assembler(self.operator, self.space, tol, self.storage)
        rough.warns = False
        return rough

    def new_matrix(self) -> StoredMatrix:
        collect_garbage(self.space.comm)
        return new_matrix(self.storage, self.traits, self.space)

    def plan(self, values: np.ndarray, exterior: ExteriorData) -> Plan:
        """Cluster the elements, and fix the heights that rules are chosen for."""
        space, traits, steepness = self.space, self.traits, 0.0
        if traits.degree is None and space.unknowns.count:
            height = float(np.ptp(values[space.unknowns.vertices]))
            steepness = height / space.domain.geometry.diameter
        # Only a horizon's rules ask for this, and pairs with a coefficient do not repeat.
        repeats = traits.horizon < math.inf and not traits.needs_points
        is_grid = repeats and space.domain.geometry.is_grid
        with compiled_meanwhile(space.comm, self._rules) as is_free:
            forest = Forest(space, exterior, None if traits.linear else values, traits)
            accuracy = Accuracy(self.tol, space.dim, traits, steepness, is_grid)
            plan = make_plan(forest, accuracy, compress=self._compresses)
            if is_free:
                compile_near_field(plan)
        return plan

    def far_field(
        self, plan: Plan, values: np.ndarray, exterior: ExteriorData, secant_share: float
    ) -> FarField:
        """Build the skeletons, and sum over the far pairs."""
        states = plan.forest.states(values, exterior)
        settings = self._settings(plan, self.integrand, values, exterior)
        with blas_within_rank(self.storage):
            return FarField(
                self.space, plan, settings, self.integrand, values.copy(), states, secant_share,
                whole=self.storage == "dense",
            )  # fmt: skip

    def evaluate(
        self, plan: Plan, values: np.ndarray, exterior: ExteriorData,
        matrix: StoredMatrix | None = None, relaxation: Relaxation = JACOBIAN,
        far_field: FarField | None = None,
    ) -> Evaluation:  # fmt: skip
        """One pass, which fills `matrix` if there is one. A given `far_field` spares a new one."""
        space, integrand = self.space, self.integrand
        collect_garbage(space.comm)

        # 1. Put the function on the plan's elements, and choose the compiled code.
        with raising_together(space.comm):
            if relaxation.softening:
                integrand = self.fitted.integrand(space.dim, self.tol, relaxation.softening)
            shares = relaxation.secant_share, relaxation.wall_share
            states = plan.forest.states(values, exterior, *shares)
            settings = self._settings(plan, integrand, values, exterior)
            settings.wants_matrix = matrix is not None
            wall_width = relaxation.wall_width or LEAST_SCALE * self.tol
            settings.least_scale = wall_width / plan.accuracy.saturation
        sink = matrix or Storage(space.unknowns)
        sink.begin()

        with blas_within_rank(self.storage):
            # 2. The near pairs, element by element.
            sums = integrate_near_field(plan, states, settings, sink)

            # 3. The far pairs, through skeletons.
            if plan.compresses:
                far_field = far_field or self.far_field(
                    plan, values, exterior, relaxation.far_share
                )
                far_field.add_to(sums, values)
                sink.take_far_field(far_field)

        with raising_together(space.comm):
            self.fitted.raise_kept_error()

        # 4. Both have left terms within single cells, which complete the matrix.
        if matrix is not None:
            matrix.add(sums.rows_within_cells(plan.forest.elements))
            matrix.end_round()
            matrix.finish()

        # 5. Add up the ranks' parts.
        energy, unresolved = sum_over_ranks(space.comm, np.array([sums.energy, sums.unresolved]))
        if unresolved and self.warns:
            warnings.warn(
                f"assembly_tol={self.tol:g} was not met for some pairs of cells, which are too "
                "thin or too close for their size. Improve the mesh, or raise assembly_tol.",
                AccuracyWarning,
                stacklevel=3,
            )
        residual = space.unknowns.sum(sums.residual)
        return Evaluation(math.inf if exterior.infinite_energy else float(energy), residual)

    def evaluate_once(
        self, values: np.ndarray, exterior: ExteriorData, matrix: StoredMatrix | None = None
    ) -> Evaluation:
        """Plan and evaluate, where no nearby function follows."""
        return self.evaluate(self.plan(values, exterior), values, exterior, matrix)

    def linear_matrix(self) -> StoredMatrix:
        """The matrix of a linear operator."""
        matrix = self.new_matrix()
        self.evaluate_once(np.zeros(self.space.node_count), self.zero_exterior(), matrix)
        return matrix

    def zero_exterior(self) -> ExteriorData:
        """The data for g = 0."""
        geometry = self.space.domain.geometry
        beyond = np.full(len(geometry.boundary.facets), 0.0 if self.reach else np.nan)
        return ExteriorData(np.zeros(len(geometry.points)), beyond)

    def _settings(
        self, plan: Plan, integrand: Integrand, values: np.ndarray, exterior: ExteriorData
    ) -> Record:
        settings, traits = plan.accuracy.settings(), self.traits
        settings.integrand = integrand.address
        settings.parameters[:] = integrand.parameter_addresses()
        parts = values, exterior.heights, np.nan_to_num(exterior.facet_values)
        settings.wants_residual = not traits.linear or any(part.any() for part in parts)
        settings.jumps = self.space.jumps
        for name, address in addresses(self._rules).items():
            settings[name] = address
        return settings
