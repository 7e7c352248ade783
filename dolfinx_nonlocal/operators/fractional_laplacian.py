"""The integral fractional Laplacian, and its regional relative."""

import math
from dataclasses import dataclass
from functools import cached_property

from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.p_laplacian import normalisation
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.operators.weighted import (
    Weight,
    sample_weight,
    smooth_length,
    weighted_integrand,
)
from dolfinx_nonlocal.support.checks import real_in


@dataclass(frozen=True)
class FractionalLaplacian(Operator):
    """The integral (not the spectral) fractional Laplacian (−Δ)^s.

    Args:
        s: Between 0 and 1.
        horizon: The distance δ beyond which points do not interact.
        weight: A function φ(t) ≥ 0 of t = r/δ in (0, 1) that multiplies the kernel.
    """

    s: float
    horizon: float = math.inf
    weight: Weight | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", real_in("s", self.s, 0, 1))
        object.__setattr__(self, "horizon", real_in("horizon", self.horizon, 0, closed="]"))
        if self.weight is not None:
            if not callable(self.weight):
                raise TypeError(f"weight must be a function, not {type(self.weight).__name__}.")
            if self.horizon == math.inf:
                raise ValueError("weight is a function of r/horizon, so it needs a finite horizon.")
            sample_weight(self.weight)

    @cached_property
    def traits(self) -> Traits:
        length = self.horizon * smooth_length(sample_weight(self.weight))
        return Traits(order=2 * self.s, horizon=self.horizon, smooth_length=length)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        constant, beta = normalisation(dim, self.s, 2) / 2, 2 - 2 * self.s
        if self.horizon == math.inf:
            return power_integrand(constant, 2, beta, dim)
        return weighted_integrand(constant, beta, dim, self.horizon, sample_weight(self.weight))


@dataclass(frozen=True)
class RegionalLaplacian(Operator):
    """The fractional Laplacian's kernel on pairs in Ω×Ω only, with u = g on ∂Ω.

    Args:
        s: Between 0 and 1. Boundary values survive mesh refinement only for s > ½.
    """

    s: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", real_in("s", self.s, 0, 1))

    @property
    def traits(self) -> Traits:
        return Traits(order=2 * self.s, regional=True)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        return FractionalLaplacian(self.s).integrand(dim, tol, softening)
