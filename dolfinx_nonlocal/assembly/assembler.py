"""What forms and solvers ask of an assembler, and what they get from it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.linalg.matrix import Matrix
from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.spaces.subdomain import Subdomain
from dolfinx_nonlocal.support.parallel import largest_over_ranks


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


class Evaluator(Protocol):
    """Evaluates at one function after another, and may keep what serves the next."""

    def evaluate(
        self, values: np.ndarray, exterior: ExteriorData, storage: Storage | None = None,
        relaxation: Relaxation = JACOBIAN,
    ) -> Evaluation:  # fmt: skip
        """One pass, which leaves its matrix in the storage if there is one."""


class Assembler(Protocol):
    """Evaluates an operator on a space.

    Its methods are collective. They take a function as its local `values`, which are those at the
    nodes of `space.subdomain`, and `exterior` data beyond the mesh.

    Attributes:
        storage: The storage in use, never "auto".
        reach: How far outside Ω data matter.
    """

    operator: Operator
    traits: Traits
    space: Space
    tol: float
    storage: str
    reach: float
    is_symmetric: bool

    def read_exterior(self, g: Any) -> ExteriorData:
        """g, as accurately and as far out as this assembler needs it."""

    def new_storage(self) -> Storage: ...

    def evaluator(self) -> Evaluator: ...

    def evaluate_once(
        self, values: np.ndarray, exterior: ExteriorData, storage: Storage | None = None
    ) -> Evaluation:
        """Where no nearby function follows."""
        return self.evaluator().evaluate(values, exterior, storage)

    def linear_matrix(self) -> Matrix:
        """The matrix of a linear operator."""
        storage = self.new_storage()
        self.evaluate_once(np.zeros(self.space.subdomain.node_count), self.zero_exterior(), storage)
        return storage.matrix

    def zero_exterior(self) -> ExteriorData:
        """The data for g = 0."""
        geometry = self.space.domain.geometry
        beyond = np.full(len(geometry.boundary.facets), 0.0 if self.reach else np.nan)
        return ExteriorData(np.zeros(len(geometry.points)), beyond)
