"""The interface between operators and the assembler."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.operators.integrand import Integrand


@dataclass(frozen=True)
class Traits:
    """What quadrature and solvers need to know about an energy ∬ Φ(ρ) r^(β−d).

    Attributes:
        order: The order of the operator, linearised at a plane.
        degree: The p of Φ(ρ) ~ |ρ|^p, or `None` if Φ is smooth and no power, as a graph's is.
        horizon: The distance beyond which points do not interact.
        smooth_length: The distance over which a weight or a coefficient varies within a cell.
        regional: Whether both points must lie in Ω.
        needs_points: Whether the integrand depends on x and y, besides r and the rise.
        largest_cluster: The radius of the largest cluster that a skeleton may stand for.
        bend: If `degree` is `None`, the slope up to which Φ is nearly a polynomial; at most 1.
        tightening: Divides the tolerance that rules aim at, for a Φ that grows fast.
        jump_exponent: The pairs within a distance t of a jump hold an energy of about t to this
            power, so a jump has finite energy if it is positive. By default it is 1 − 2s for a
            graph, 1 − sp for a p-Laplacian, and 1 for an integrable kernel.
        is_power_law: Whether the operator is linear, with a multiple of r^(−d−order) for a kernel.
        is_compact: Whether it is an integral operator, which acts on the values in Ω rather than
            on their differences. It has no exterior data, and its eigenvalues fall.
    """

    order: float
    degree: float | None = 2.0
    horizon: float = math.inf
    smooth_length: float = math.inf
    regional: bool = False
    needs_points: bool = False
    largest_cluster: float = math.inf
    bend: float = 1.0
    tightening: float = 1.0
    jump_exponent: float = math.nan
    is_power_law: bool = False
    is_compact: bool = False

    def __post_init__(self) -> None:
        if math.isnan(self.jump_exponent):
            exponent = 2 - self.order if self.degree is None else 1 - self.order * self.degree / 2
            object.__setattr__(self, "jump_exponent", exponent)

    @property
    def reach(self) -> float:
        """How far outside Ω data matter."""
        return 0.0 if self.regional else self.horizon

    @property
    def linear(self) -> bool:
        return self.degree == 2

    @property
    def kinked(self) -> bool:
        """Whether Φ lacks smoothness at ρ = 0."""
        return self.degree is not None and self.degree != 2


class Region(NamedTuple):
    """Where an operator is about to be assembled. It is the same on every rank.

    Attributes:
        points: The mesh's vertices, shape (vertices, 3).
        cells: Their vertices, shape (cells, dim + 1).
        in_omega: Whether each cell lies in Ω.
        facets: Those of the mesh's boundary, shape (facets, dim); none if no pair reaches beyond.
    """

    points: np.ndarray
    cells: np.ndarray
    in_omega: np.ndarray
    facets: np.ndarray


class Operator(ABC):
    """Base class of the operators, which are small immutable values."""

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        """The integrand, accurate to `tol`. A kink is rounded over rises of size `softening`."""

    def fitted_to(self, region: Region, tol: float) -> "Operator":
        """What the assembler uses in this operator's place.

        An operator that holds a user's function examines it here, and may refuse or warn.
        """
        return self

    def raise_kept_error(self) -> None:  # noqa: B027
        """Raise what a user's function raised during a pass, which compiled code cannot pass on."""

    @property
    def pair_factor(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
        """The factor a(x, y) that the integrand's `density` leaves out, if there is one."""
        return None

    def load_factor(self, dim: int) -> float:
        """The c in E[u] − c∫fu."""
        return 1.0

    def check_jump(self) -> None:
        """Refuse `boundary="jump"` unless a jump at ∂Ω has a finite, positive energy."""
        if self.traits.regional:
            raise ValueError(
                f'{self} has no pairs across ∂Ω, so with boundary="jump" g would not act on u. '
                'Use boundary="fixed" to hold u = g there, or "neumann" to leave it free.'
            )
        if self.traits.jump_exponent <= 0:
            raise ValueError(
                f'A jump has infinite energy for {self}: boundary="jump" needs s < ½, or s·p < 1 '
                'for a p-Laplacian. Use boundary="fixed".'
            )


def ball_volume(dim: int) -> float:
    """|B₁|."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
