"""The interface between operators and the assembler."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from dolfinx_nonlocal.operators.integrand import Integrand


@dataclass(frozen=True)
class Traits:
    """What quadrature and solvers need to know about an energy ∬ Φ(ρ) r^(β−d).

    Attributes:
        order: The order of the operator, linearised at a plane.
        degree: The p of Φ(ρ) ~ |ρ|^p, or `None` if Φ bends at slopes near 1 as a graph's does.
        horizon: The distance beyond which points do not interact.
        smooth_length: The distance over which a weight varies.
        regional: Whether both points must lie in Ω.
        needs_points: Whether the integrand depends on x and y, besides r and the rise.
    """

    order: float
    degree: float | None = 2.0
    horizon: float = math.inf
    smooth_length: float = math.inf
    regional: bool = False
    needs_points: bool = False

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

    @property
    def jump_exponent(self) -> float:
        """The pairs within a distance t of a jump hold an energy of about t to this power.

        So a jump has finite energy if this is positive. It is 1 − 2s for a graph, 1 − sp for a
        p-Laplacian, and 1 for an integrable kernel.
        """
        return 2 - self.order if self.degree is None else 1 - self.order * self.degree / 2


class Operator(ABC):
    """Base class of the operators, which are small immutable values."""

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        """The integrand, accurate to `tol`. A kink is rounded over rises of size `softening`."""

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
