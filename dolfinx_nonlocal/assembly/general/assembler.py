"""The assembler of an `IntegralOperator`."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Assembler, Evaluation, Relaxation
from dolfinx_nonlocal.assembly.general.driver import assemble_matrix
from dolfinx_nonlocal.assembly.general.far import TrialAccuracy
from dolfinx_nonlocal.assembly.general.kernel import Kernel
from dolfinx_nonlocal.assembly.general.matrices import IntegralMatrix
from dolfinx_nonlocal.assembly.general.survey import Cells, survey_kernel
from dolfinx_nonlocal.assembly.plan.clustering import Clustering
from dolfinx_nonlocal.assembly.plan.plan import make_plan
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.assembly.storage.choice import choose_storage, require_room
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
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

    def __init__(
        self, operator: IntegralOperator, space: Space, tol: float, storage: str,
        needs_entries: bool = False,
    ) -> None:  # fmt: skip
        self.operator, self.space, self.traits, self.reach = operator, space, operator.traits, 0.0
        self.tol = real_in("assembly_tol", tol, 1e-12, 0.1, closed="[]")
        kernel = Kernel(operator, space.dim)
        is_large = space.unknowns.count >= HIERARCHICAL_FROM[space.dim - 1]
        if storage == "auto" and is_large and not needs_entries:
            storage = "hierarchical"
        self.storage = choose_storage(storage, self.traits, space, needs_entries)
        clustering = Clustering(MPI.COMM_SELF, space, self.zero_exterior(), None, self.traits)
        accuracy = TrialAccuracy(self.tol, space.dim, self.traits)
        self._plan = make_plan(clustering, accuracy, compress=True)
        elements, size = self._plan.forest.elements[: self._plan.forest.omega_count], space.dim + 1
        arrays = elements["corners"][:, :size, : space.dim], elements["rows"][:, :size]
        cells = Cells(*(array.T.copy() for array in (*arrays, elements["measure"])))
        self._survey = survey_kernel(space.comm, kernel, cells, self.tol)
        self.is_symmetric = self._survey.is_symmetric

    def read_exterior(self, g: Any) -> ExteriorData:
        if not (isinstance(g, Real) and g == 0):
            raise ValueError("An IntegralOperator has no exterior data, so it takes no g.")
        return self.zero_exterior()

    def new_storage(self) -> Storage:
        collect_garbage(self.space.comm)
        if self.storage == "dense":
            require_room(self.storage, self.traits, self.space)
        return Storage(self.space.unknowns)

    def evaluator(self) -> "IntegralAssembler":
        return self

    def evaluate(
        self, values: np.ndarray, exterior: ExteriorData, storage: Storage | None = None,
        relaxation: Relaxation = JACOBIAN,
    ) -> Evaluation:  # fmt: skip
        """The product with the unknowns among `values`."""
        collect_garbage(self.space.comm)
        if storage is not None:
            storage.matrix = self._matrix.dense() if self.storage == "dense" else self._matrix
        x = self.space.subdomain.unknowns_of(values)
        residual = self.space.unknowns.vector(self._matrix.product(x.array_r))
        return Evaluation(residual.dot(x) / 2, residual)

    @cached_property
    def _matrix(self) -> IntegralMatrix:
        with blas_within_rank():
            return assemble_matrix(self.space.unknowns, self._plan, self._survey)
