"""The assembler of an `IntegralOperator`."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.compiled.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.general.driver import assemble_part
from dolfinx_nonlocal.assembly.general.far import TrialAccuracy
from dolfinx_nonlocal.assembly.general.kernel import Kernel
from dolfinx_nonlocal.assembly.general.matrices import (
    DenseIntegralMatrix,
    HierarchicalIntegralMatrix,
    Part,
)
from dolfinx_nonlocal.assembly.general.survey import Cells, survey_kernel
from dolfinx_nonlocal.assembly.plan.clustering import Clustering
from dolfinx_nonlocal.assembly.plan.plan import Plan, make_plan
from dolfinx_nonlocal.assembly.storage.choice import choose_storage, require_room
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.linalg.storage import StoredMatrix
from dolfinx_nonlocal.operators import IntegralOperator
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.integral import HIERARCHICAL_FROM
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.threads import blas_within_rank


class IntegralAssembler(Assembler):
    """Integrates the kernel once, at the first use. Each pass is then a product with the result.

    The energy is ½∫u·Ku, whose derivative is the residual only if the kernel is symmetric.
    """

    is_compact = True

    def __init__(
        self, operator: IntegralOperator, space: Space, tol: float, storage: str,
        needs_entries: bool = False,
    ) -> None:  # fmt: skip
        self.operator, self.space, self.traits, self.reach = operator, space, operator.traits, 0.0
        self.tol = real_in("assembly_tol", tol, 1e-12, 0.1, closed="[]")
        self.fitted, self._kernel = operator, Kernel(operator, space.dim)
        is_large = space.unknowns.count >= HIERARCHICAL_FROM[space.dim - 1]
        if storage == "auto" and is_large and not needs_entries:
            storage = "hierarchical"
        self.storage = choose_storage(storage, self.traits, space, needs_entries)
        clustering = Clustering(MPI.COMM_SELF, space, self.zero_exterior(), None, self.traits)
        accuracy = TrialAccuracy(self.tol, space.dim, self.traits)
        self._plan = make_plan(clustering, accuracy, compress=True)
        elements, size = self._plan.forest.elements[: self._plan.forest.omega_count], space.dim + 1
        arrays = elements["corners"][:, :size, : space.dim], elements["rows"][:, :size]
        self._cells = Cells(*(array.T.copy() for array in (*arrays, elements["measure"])))
        self._survey = survey_kernel(space.comm, self._kernel, self._cells, self.tol)
        self.is_symmetric = self._survey.is_symmetric

    def new_matrix(self) -> StoredMatrix:
        collect_garbage(self.space.comm)
        if self.storage == "hierarchical":
            return HierarchicalIntegralMatrix(self.space.unknowns, self.is_symmetric)
        require_room(self.storage, self.traits, self.space)
        return DenseIntegralMatrix(self.space.unknowns, self.is_symmetric)

    def plan(self, values: np.ndarray, exterior: ExteriorData) -> Plan:
        """One plan serves all functions."""
        return self._plan

    def evaluate(
        self, plan: Plan, values: np.ndarray, exterior: ExteriorData,
        matrix: StoredMatrix | None = None, relaxation: Relaxation = JACOBIAN,
        far_field_at: Callable[..., FarField] | None = None,
    ) -> Evaluation:  # fmt: skip
        """The product with the unknowns among `values`. It fills `matrix` if there is one."""
        unknowns = self.space.unknowns
        collect_garbage(self.space.comm)
        if matrix is not None:
            assert isinstance(matrix, DenseIntegralMatrix | HierarchicalIntegralMatrix)
            matrix.fill(self._part)
        x = self.space.subdomain.unknowns_of(values)
        residual = unknowns.sum(self._part.product(unknowns.gather(x)))
        return Evaluation(residual.dot(x) / 2, residual)

    @cached_property
    def _part(self) -> Part:
        with blas_within_rank():
            return assemble_part(
                self.space.unknowns, self._plan, self._kernel, self._cells, self._survey, self.tol
            )
