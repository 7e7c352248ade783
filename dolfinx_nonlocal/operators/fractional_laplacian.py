"""The integral fractional Laplacian, and its regional relative."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dolfinx_nonlocal.operators import weighted
from dolfinx_nonlocal.operators.base import Operator, Region, Traits
from dolfinx_nonlocal.operators.coefficients.function import PairFunction, check_pair_function
from dolfinx_nonlocal.operators.coefficients.operator import WithCoefficient
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.p_laplacian import normalisation
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.support.calibration.operators import SMOOTH_MISMATCH
from dolfinx_nonlocal.support.checks import real_in, warn_inaccurate


@dataclass(frozen=True)
class FractionalLaplacian(Operator):
    """The integral (not the spectral) fractional Laplacian (−Δ)^s.

    Args:
        s: Between 0 and 1.
        horizon: The distance δ beyond which points do not interact.
        weight: A function φ(t) ≥ 0 of t = r/δ in (0, 1) that multiplies the kernel. It should be
            smooth up to the t beyond which it vanishes.
        coefficient: A function a(x, y) = a(y, x) > 0 of points of shape (3, n) that multiplies the
            kernel. It may jump across the faces of cells.
    """

    s: float
    horizon: float = math.inf
    weight: weighted.Weight | None = None
    coefficient: PairFunction | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", real_in("s", self.s, 0, 1))
        object.__setattr__(self, "horizon", real_in("horizon", self.horizon, 0, closed="]"))
        if self.weight is not None:
            if not callable(self.weight):
                raise TypeError(f"weight must be a function, not {type(self.weight).__name__}.")
            if self.horizon == math.inf:
                raise ValueError("weight is a function of r/horizon, so it needs a finite horizon.")
            if (growth := weighted.singularity(self._samples)) >= 2 - 2 * self.s:
                raise ValueError(
                    f"weight grows like t^(−{growth:g}) toward 0, so the energy is infinite. "
                    f"For s = {self.s:g} that power must stay below {2 - 2 * self.s:g}."
                )
        if self.coefficient is not None:
            check_pair_function("coefficient", self.coefficient)

    def __repr__(self) -> str:
        extra = "" if self.coefficient is None else f", coefficient={self.coefficient!r}"
        arguments = f"s={self.s}, horizon={self.horizon}, weight={self.weight!r}{extra}"
        return f"{type(self).__name__}({arguments})"

    @cached_property
    def _support_end(self) -> float:
        return 1.0 if self.weight is None else weighted.support_end(self.weight)

    @cached_property
    def _samples(self) -> np.ndarray:
        return weighted.sample_weight(self.weight, self._support_end)

    @cached_property
    def traits(self) -> Traits:
        horizon, order = self.horizon * self._support_end, 2 * self.s
        length = horizon * weighted.smooth_length(self._samples)
        order += weighted.singularity(self._samples)
        return Traits(
            order=order, horizon=horizon, smooth_length=length, is_power_law=horizon == math.inf
        )

    def fitted_to(self, region: Region, tol: float) -> Operator:
        beta, horizon, weight = 2 - 2 * self.s, self.traits.horizon, None
        if self.weight is not None:
            edges = region.points[region.cells[:, 1]] - region.points[region.cells[:, 0]]
            shortest = np.linalg.norm(edges, axis=1).min() / horizon
            t, mismatch = weighted.roughest(self._samples, beta, shortest)
            if mismatch > max(tol, SMOOTH_MISMATCH):
                warn_inaccurate(
                    f"assembly_tol={tol:g} may not be met, since the weight jumps, has a kink or "
                    f"varies too fast near t = {t * self._support_end:.3g}. Smooth it, or write "
                    "the operator as a sum of several, each with a weight that ends at its jump."
                )
            weight = weighted.interpolant(self._samples, horizon)
        if self.coefficient is None:
            return self
        return WithCoefficient(self, self.coefficient, beta, weight, region, tol)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        constant, beta = normalisation(dim, self.s, 2) / 2, 2 - 2 * self.s
        if self.horizon == math.inf:
            return power_integrand(constant, 2, beta, dim)
        return weighted.weighted_integrand(constant, beta, dim, self.traits.horizon, self._samples)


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
        return Traits(order=2 * self.s, regional=True, is_power_law=True)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        return FractionalLaplacian(self.s).integrand(dim, tol, softening)
