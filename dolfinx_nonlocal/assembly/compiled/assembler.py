"""One pass over all pairs gives the energy, the residual and a matrix."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.compilation import addresses, begin_compiling, needed_rules
from dolfinx_nonlocal.assembly.compiled.near_field import integrate_near_field
from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.assembly.plan.clustering import Clustering
from dolfinx_nonlocal.assembly.plan.plan import Plan, make_plan
from dolfinx_nonlocal.assembly.storage.choice import choose_storage, new_matrix, uses_skeletons
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.linalg.storage import Storage, StoredMatrix
from dolfinx_nonlocal.operators.base import Operator, Region
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.spaces.subdomain import Subdomain
from dolfinx_nonlocal.support.calibration.quadrature import LEAST_SCALE
from dolfinx_nonlocal.support.checks import AccuracyWarning, real_in
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import (
    largest_over_ranks,
    on_any_rank,
    raising_together,
    range_over_ranks,
    sum_over_ranks,
)
from dolfinx_nonlocal.support.simd.compiler import Record
from dolfinx_nonlocal.support.threads import blas_within_rank, thread_count


@dataclass(frozen=True)
class Relaxation:
    """How a pass departs from the true residual and its Jacobian, to help an iteration.

    Attributes:
        secant_share: The share of the frozen matrix in the matrix: 0 for the Jacobian, 1 for the
            frozen matrix. Or one for each vertex of the subdomain; the largest at its corners
            then holds for the pairs near a cell.
        wall_share: The same for the pairs across a jump, if it is larger.
        softening: The rise over which a kink in Φ is rounded.
        wall_width: The share of a cell over which a jump is spread if it is lower than that.
    """

    secant_share: float | np.ndarray = 0.0
    wall_share: float | np.ndarray = 0.0
    softening: float = 0.0
    wall_width: float = 0.0

    def far_share(self, subdomain: Subdomain) -> float:
        """The secant share of far pairs, which is the least on any cell. Collective."""
        if not isinstance(on_cells := subdomain.on_cells(self.secant_share), np.ndarray):
            return float(on_cells)
        return -float(largest_over_ranks(subdomain.comm, -on_cells)[0])


JACOBIAN, FROZEN = Relaxation(), Relaxation(secant_share=1.0)


@dataclass(frozen=True)
class Evaluation:
    """The energy, the same on every rank, and its derivative by the unknowns."""

    energy: float
    residual: PETSc.Vec


class Assembler:
    """Evaluates an operator on a space. It keeps nothing from one pass to the next.

    Its methods are collective. They take a function as its local `values`, which are those at the
    nodes of `space.subdomain`, and `exterior` data beyond the mesh.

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
        self._rules = needed_rules(Accuracy(self.tol, space.dim, self.traits), space.jumps)
        collect_garbage(space.comm)
        self.storage = choose_storage(storage, self.traits, space, needs_entries)
        self._compresses = uses_skeletons(self.storage, self.traits, space)
        with raising_together(space.comm):
            begin_compiling(space.comm, self._rules)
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
        if traits.degree is None:
            height = range_over_ranks(space.comm, values[space.subdomain.own_unknowns])
            steepness = height / space.domain.geometry.diameter
        # Only a horizon's rules ask for this, and pairs with a coefficient do not repeat.
        repeats = traits.horizon < math.inf and not traits.needs_points
        is_grid = repeats and space.domain.geometry.is_grid
        accuracy = Accuracy(self.tol, space.dim, traits, steepness, is_grid)
        # Dense rows couple to every cell, so each rank needs the whole plan for them.
        sharers = MPI.COMM_SELF if self.storage == "dense" else space.comm
        planned = None if traits.linear else space.subdomain.gather(values)
        clustering = Clustering(sharers, space, exterior, planned, traits)
        return make_plan(clustering, accuracy, compress=self._compresses)

    def far_field(
        self, plan: Plan, values: np.ndarray, exterior: ExteriorData, secant_share: float
    ) -> FarField:
        """Build the skeletons, and sum over the far pairs."""
        states, integrand = plan.forest.states(values, exterior), self.integrand
        settings = self._settings(plan, integrand, self._wants_residual(values, exterior))
        with blas_within_rank(self.storage):
            return FarField(
                self.space.comm, plan, settings, integrand, values.copy(), states, secant_share
            )

    def evaluate(
        self, plan: Plan, values: np.ndarray, exterior: ExteriorData,
        matrix: StoredMatrix | None = None, relaxation: Relaxation = JACOBIAN,
        far_field_at: Callable[..., FarField] | None = None,
    ) -> Evaluation:  # fmt: skip
        """One pass, which fills `matrix` if there is one. `far_field_at` replaces `far_field`."""
        space, integrand = self.space, self.integrand
        collect_garbage(space.comm)

        # 1. Put the function on the plan's elements, and choose the compiled code.
        shares = relaxation.secant_share, relaxation.wall_share
        states = plan.forest.states(values, exterior, *shares)
        wants_residual = self._wants_residual(values, exterior)
        with raising_together(space.comm):
            if relaxation.softening:
                integrand = self.fitted.integrand(space.dim, self.tol, relaxation.softening)
            settings = self._settings(plan, integrand, wants_residual)
            settings.wants_matrix = matrix is not None
            wall_width = relaxation.wall_width or LEAST_SCALE * self.tol
            settings.least_scale = wall_width / plan.accuracy.saturation
        sink = matrix or Storage(space.unknowns)
        sink.begin(plan.forest.rows)

        @functools.cache
        def far_pairs() -> FarField:
            share = relaxation.far_share(space.subdomain)
            return (far_field_at or self.far_field)(plan, values, exterior, share)

        with blas_within_rank(self.storage):
            # 2. The near pairs, element by element. They fill the gaps that far ones leave threads.
            meanwhile = far_pairs if plan.compresses and thread_count() > 1 else None
            sums = integrate_near_field(plan, states, settings, sink, meanwhile)

            # 3. The far pairs, through skeletons.
            if plan.compresses:
                far_pairs().add_to(sums, states)
                sink.take_far_field(far_pairs())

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
        residual = space.unknowns.vector(plan.forest.rows.collect(sums.residual))
        return Evaluation(math.inf if exterior.infinite_energy else float(energy), residual)

    def evaluate_once(
        self, values: np.ndarray, exterior: ExteriorData, matrix: StoredMatrix | None = None
    ) -> Evaluation:
        """Plan and evaluate, where no nearby function follows."""
        return self.evaluate(self.plan(values, exterior), values, exterior, matrix)

    def linear_matrix(self) -> StoredMatrix:
        """The matrix of a linear operator."""
        matrix = self.new_matrix()
        self.evaluate_once(np.zeros(self.space.subdomain.node_count), self.zero_exterior(), matrix)
        return matrix

    def zero_exterior(self) -> ExteriorData:
        """The data for g = 0."""
        geometry = self.space.domain.geometry
        beyond = np.full(len(geometry.boundary.facets), 0.0 if self.reach else np.nan)
        return ExteriorData(np.zeros(len(geometry.points)), beyond)

    def _wants_residual(self, values: np.ndarray, exterior: ExteriorData) -> bool:
        parts = values, exterior.heights, np.nan_to_num(exterior.facet_values)
        return not self.traits.linear or on_any_rank(self.space.comm, any(map(np.any, parts)))

    def _settings(self, plan: Plan, integrand: Integrand, wants_residual: bool) -> Record:
        settings = plan.accuracy.settings()
        settings.integrand = integrand.address
        settings.parameters[:] = integrand.parameter_addresses()
        settings.wants_residual, settings.jumps = wants_residual, self.space.jumps
        for name, address in addresses(self._rules).items():
            settings[name] = address
        return settings
