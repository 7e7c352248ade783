"""One pass over all pairs gives the energy, the residual and a matrix."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.compiled.compilation import addresses, begin_compiling, needed_rules
from dolfinx_nonlocal.assembly.compiled.near_field import integrate_near_field
from dolfinx_nonlocal.assembly.compiled.planner import Planner
from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.assembly.plan.clustering import Clustering
from dolfinx_nonlocal.assembly.plan.plan import Plan, make_plan
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.assembly.storage.choice import choose_storage, new_storage, uses_skeletons
from dolfinx_nonlocal.data.exterior.reading import ExteriorData, exterior_data
from dolfinx_nonlocal.operators.base import Operator, Region
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.spaces.solution import seen_from_outside
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.quadrature import LEAST_SCALE
from dolfinx_nonlocal.support.checks import real_in, warn_inaccurate
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import (
    on_any_rank,
    raising_together,
    range_over_ranks,
    sum_over_ranks,
)
from dolfinx_nonlocal.support.simd.compiler import Record
from dolfinx_nonlocal.support.threads import blas_within_rank, thread_count


class PairAssembler(Assembler):
    """The compiled loops for P1 elements. It keeps nothing from one pass to the next.

    Args:
        needs_entries: Whether the matrix must offer more than products and its diagonal.

    Attributes:
        fitted: The operator, fitted to this mesh.
    """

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

    def rougher(self, tol: float) -> "PairAssembler":
        """One with a larger tolerance, for the same matrices. It leaves warnings to this one."""
        rough = PairAssembler(self.operator, self.space, tol, self.storage)
        rough.warns = False
        return rough

    def new_storage(self) -> Storage:
        collect_garbage(self.space.comm)
        return new_storage(self.storage, self.traits, self.space)

    def evaluator(self) -> Planner:
        return Planner(self)

    def read_exterior(self, g: Any) -> ExteriorData:
        domain, factor = self.space.domain, self.fitted.pair_factor if self.reach else None
        return exterior_data(
            domain, seen_from_outside(g, domain), density=self.integrand.density, factor=factor,
            horizon=self.reach, tol=self.tol,
        )  # fmt: skip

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
        storage: Storage | None = None, relaxation: Relaxation = JACOBIAN,
        far_field_at: Callable[..., FarField] | None = None,
    ) -> Evaluation:  # fmt: skip
        """One pass, which fills `storage` if there is one. `far_field_at` replaces `far_field`."""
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
            settings.wants_matrix = storage is not None
            wall_width = relaxation.wall_width or LEAST_SCALE * self.tol
            settings.least_scale = wall_width / plan.accuracy.saturation
        sink = storage or Storage(space.unknowns)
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
        if storage is not None:
            storage.add(sums.rows_within_cells(plan.forest.elements))
            storage.end_round()
            storage.finish()

        # 5. Add up the ranks' parts.
        energy, unresolved = sum_over_ranks(space.comm, np.array([sums.energy, sums.unresolved]))
        if unresolved and self.warns:
            warn_inaccurate(
                f"assembly_tol={self.tol:g} was not met for some pairs of cells, which are too "
                "thin or too close for their size. Improve the mesh, or raise assembly_tol."
            )
        residual = space.unknowns.vector(plan.forest.rows.collect(sums.residual))
        return Evaluation(math.inf if exterior.infinite_energy else float(energy), residual)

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
