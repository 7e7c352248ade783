"""What the three kinds of storage have in common.

The kernels visit each pair of cells once, so they deliver a *half matrix* H, and the matrix is
H + Hᵀ. It arrives in *chunks* of sparse rows, in which a row or an entry may come up repeatedly.
"""

import numpy as np

from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.kernels.near.output import SparseRows
from dolfinx_nonlocal.assembly.plan.plan import Plan
from dolfinx_nonlocal.linalg.matrix import Matrix
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.spaces.rows import Rows


class Storage:
    """Receives the half matrix H from the kernels. This base class keeps none of it.

    Attributes:
        matrix: That of the last pass.
    """

    matrix: Matrix

    def __init__(self, unknowns: Rows) -> None:
        self.unknowns, self.comm = unknowns, unknowns.comm

    def rounds(self, plan: Plan) -> list[np.ndarray]:
        """This rank's places in `plan.leaves`, in as many rounds as on every other rank."""
        return [plan.own_items(self.comm, plan.costs)]

    def begin(self, rows: Halo) -> None:
        """Start anew. The chunks will count their rows and columns among these copies."""

    def add(self, chunk: SparseRows) -> None:
        """Called from any thread. Its arrays are reused afterwards."""

    def take_far_field(self, far_field: FarField) -> None:
        """The far pairs' couplings, if the plan compresses them."""

    def end_round(self) -> None:
        """Collective."""

    def finish(self) -> None:
        """Make `matrix` equal H + Hᵀ. Collective."""
