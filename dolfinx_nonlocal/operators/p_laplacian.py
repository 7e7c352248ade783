"""The fractional p-Laplacian."""

import math
from dataclasses import dataclass

from dolfinx_nonlocal.operators.base import Operator, Region, Traits
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.support.calibration.operators import KINK_ERROR, KINK_MISSES_BELOW_P
from dolfinx_nonlocal.support.checks import real_in, warn_inaccurate


@dataclass(frozen=True)
class PLaplacian(Operator):
    """The fractional p-Laplacian, which tends to −div(|∇u|^(p−2)∇u) as s → 1.

    Args:
        s: Between 0 and 1.
        p: Above 1.
    """

    s: float
    p: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", real_in("s", self.s, 0, 1))
        object.__setattr__(self, "p", real_in("p", self.p, 1))

    @property
    def traits(self) -> Traits:
        return Traits(order=2 * self.s, degree=self.p, is_power_law=self.p == 2)

    def fitted_to(self, region: Region, tol: float) -> Operator:
        dim = region.cells.shape[1] - 1
        if self.p < KINK_MISSES_BELOW_P[dim - 1] and tol < KINK_ERROR:
            warn_inaccurate(
                f"assembly_tol={tol:g} is not met for p={self.p:g} in {dim}D, where quadrature "
                f"crosses the kink at u(x) = u(y). At the default, expect errors up to "
                f"{KINK_ERROR:g} in the residual. Pass assembly_tol={KINK_ERROR:g} to accept that, "
                "or compare two tolerances."
            )
        return self

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        constant = normalisation(dim, self.s, self.p) / 2
        return power_integrand(constant, self.p, (1 - self.s) * self.p, dim, softening)


def normalisation(dim: int, s: float, p: float) -> float:
    """C(d, s, p). For p = 2 it gives the operator the Fourier symbol |ξ|^(2s)."""
    gammas = math.lgamma((p * s + dim) / 2) - math.lgamma(((p - 2) * s + 3) / 2)
    scale = s * (1 - s) * p * 4 ** (s - 1) / (math.pi ** ((dim - 1) / 2) * math.gamma(2 - s))
    return scale * math.exp(gammas)
