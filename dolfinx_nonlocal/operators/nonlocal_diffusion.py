"""The integrable kernels of nonlocal diffusion and scalar peridynamics."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dolfinx_nonlocal.operators import weighted
from dolfinx_nonlocal.operators.base import Operator, Region, Traits, ball_volume
from dolfinx_nonlocal.operators.coefficients.function import PairFunction, check_pair_function
from dolfinx_nonlocal.operators.coefficients.operator import WithCoefficient
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.support.checks import one_of, real_in

# Each kernel is r^(−singularity)·φ(r/δ).
_KERNELS: dict[str, tuple[int, weighted.Weight | None]] = {
    "constant": (0, None),
    "inverse": (1, None),
    "gaussian": (0, lambda t: np.exp(-9 * t**2)),
}


@dataclass(frozen=True)
class NonlocalDiffusion(Operator):
    """C∫(u(x) − u(y)) k(r) dy over r < δ, with C such that it equals −Δu for quadratic u.

    Args:
        horizon: The radius δ.
        kernel: k(r) = 1 for "constant", 1/r for "inverse", exp(−(3r/δ)²) for "gaussian".
        coefficient: A function a(x, y) = a(y, x) > 0 of points of shape (3, n) that multiplies the
            kernel and leaves C as it is. It may jump across the faces of cells.
    """

    horizon: float
    kernel: str = "constant"
    coefficient: PairFunction | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", real_in("horizon", self.horizon, 0))
        one_of("kernel", self.kernel, _KERNELS)
        if self.coefficient is not None:
            check_pair_function("coefficient", self.coefficient)

    def __repr__(self) -> str:
        extra = "" if self.coefficient is None else f", coefficient={self.coefficient!r}"
        return f"{type(self).__name__}(horizon={self.horizon}, kernel={self.kernel!r}{extra})"

    @cached_property
    def _samples(self) -> np.ndarray:
        return weighted.sample_weight(_KERNELS[self.kernel][1])

    @cached_property
    def traits(self) -> Traits:
        length = self.horizon * weighted.smooth_length(self._samples)
        return Traits(order=0, horizon=self.horizon, smooth_length=length)

    def fitted_to(self, region: Region, tol: float) -> Operator:
        if self.coefficient is None:
            return self
        singularity, weight = _KERNELS[self.kernel]
        beta = region.cells.shape[1] + 1 - singularity
        of_distance = weight and weighted.interpolant(self._samples, self.horizon)
        return WithCoefficient(self, self.coefficient, beta, of_distance, region, tol)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        samples, beta = self._samples, dim + 2 - _KERNELS[self.kernel][0]
        constant = 1 / (ball_volume(dim) * self.horizon**beta * weighted.moment(samples, beta))
        return weighted.weighted_integrand(constant, beta, dim, self.horizon, samples)
