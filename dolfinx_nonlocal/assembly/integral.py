"""The assembler of an `IntegralOperator`."""

import warnings
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.integral.kernel import Kernel
from dolfinx_nonlocal.integral.matrices import DenseIntegralMatrix, Part
from dolfinx_nonlocal.integral.near import NearField
from dolfinx_nonlocal.integral.survey import Cells, survey_kernel
from dolfinx_nonlocal.linalg.choice import choose_storage, require_room
from dolfinx_nonlocal.linalg.storage import StoredMatrix
from dolfinx_nonlocal.operators import IntegralOperator
from dolfinx_nonlocal.space.space import Space
from dolfinx_nonlocal.support.checks import AccuracyWarning, real_in
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks
from dolfinx_nonlocal.support.threads import blas_within_rank
from dolfinx_nonlocal.tree.accuracy import Accuracy
from dolfinx_nonlocal.tree.forest import OMEGA_CELLS, Forest
from dolfinx_nonlocal.tree.plan import Plan, equal_parts, make_plan


class IntegralAssembler(Assembler):
    """Integrates the kernel once, at the first use. Each pass is then a product with the result.

    The energy is ½∫u·Ku, whose derivative is the residual only if the kernel is symmetric.
    """

    is_compact = True
    integrand: Any = SimpleNamespace(density=None)  # nothing is integrated outside Ω

    def __init__(
        self, operator: IntegralOperator, space: Space, tol: float, storage: str,
        needs_entries: bool = False,
    ) -> None:  # fmt: skip
        self.operator, self.space, self.traits, self.reach = operator, space, operator.traits, 0.0
        self.tol = real_in("assembly_tol", tol, 1e-12, 0.1, closed="[]")
        self._kernel = Kernel(operator, space.dim)
        choose_storage(storage, self.traits, space, needs_entries)
        self.storage = "dense"
        with raising_together(space.comm):
            forest = Forest(space, self.zero_exterior(), None, self.traits)
            accuracy = Accuracy(self.tol, space.dim, self.traits)
            self._plan = make_plan(forest, accuracy, compress=False)
        elements, size = forest.elements[forest.span(OMEGA_CELLS)], space.dim + 1
        arrays = elements["corners"][:, :size, : space.dim], elements["rows"][:, :size]
        self._cells = Cells(*(array.T.copy() for array in (*arrays, elements["measure"])))
        self._survey = survey_kernel(space.comm, self._kernel, self._cells, self.tol)
        self.is_symmetric = self._survey.is_symmetric

    def new_matrix(self) -> StoredMatrix:
        collect_garbage(self.space.comm)
        require_room(self.storage, self.traits, self.space)
        return DenseIntegralMatrix(self.space.unknowns, self.is_symmetric)

    def plan(self, values: np.ndarray, exterior: ExteriorData) -> Plan:
        """One plan serves all functions."""
        return self._plan

    def evaluate(
        self, plan: Plan, values: np.ndarray, exterior: ExteriorData,
        matrix: StoredMatrix | None = None, relaxation: Relaxation = JACOBIAN,
        far_field: FarField | None = None,
    ) -> Evaluation:  # fmt: skip
        """The product with the unknowns among `values`. It fills `matrix` if there is one."""
        unknowns = self.space.unknowns
        collect_garbage(self.space.comm)
        if matrix is not None:
            assert isinstance(matrix, DenseIntegralMatrix)
            matrix.fill(self._part)
        residual = unknowns.sum(self._part.product(values[unknowns.vertices]))
        return Evaluation(residual.dot(unknowns.take(values)) / 2, residual)

    @cached_property
    def _part(self) -> Part:
        comm, plan, survey, cells = self.space.comm, self._plan, self._survey, self._cells
        clusters = plan.forest.clusters
        counts = clusters["stop"] - clusters["start"]
        near = np.c_[
            np.repeat(np.arange(len(clusters)), np.diff(plan.partner_starts)), plan.partners
        ]
        near = near[np.argsort(clusters["start"][near[:, 0]], kind="stable")]
        near = near[equal_parts(counts[near].prod(axis=1), comm.size) == comm.rank]
        field = NearField(self._kernel, cells, survey, self.tol)
        with raising_together(comm), blas_within_rank():
            matrix = field.matrix(clusters, near, self.space.unknowns.count)
        sizes, errors = sum_over_ranks(comm, np.array([field.sizes, field.errors]))
        sizes = np.maximum(sizes, survey.mean * cells.volumes * cells.volumes.sum())
        if (errors > self.tol * sizes).any():
            warnings.warn(
                f"assembly_tol={self.tol:g} was not met for the kernel.",
                AccuracyWarning,
                stacklevel=5,
            )
        return Part(matrix, self.is_symmetric)
