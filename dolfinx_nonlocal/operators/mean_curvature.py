"""The fractional area of a graph.

F″ = (1 + ρ²)^(−a) is fitted by one polynomial in ρ² for |ρ| ≤ 1, and by ρ^(−2a) times the same
polynomial in ρ^(−2) beyond. F′, F and the exterior profile R follow term by term, so they are exact
derivatives of each other, and nothing cancels at small slopes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import beta as beta_function

from dolfinx_nonlocal.operators.base import Operator, Traits, ball_volume
from dolfinx_nonlocal.operators.integrand import Integrand, PairKind
from dolfinx_nonlocal.operators.powers import power_of_r2
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.simd.compiler import Record, inlined
from dolfinx_nonlocal.support.simd.elementary import exp2, fit, log2
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, bits, load, spread, sqrt, store, where

# Where the parameters stand. Beyond |ρ| = 1 the profile is
# SLOPE·|ρ| + OFFSET + POWER·|ρ|^β + |ρ|^(2−2a)·polynomial(ρ^(−2)).
_EXPONENT, _A, _BETA, _TERMS, _SLOPE, _OFFSET, _POWER, _POLYNOMIALS = range(8)


@dataclass(frozen=True)
class MeanCurvature(Operator):
    """The nonlocal mean curvature of a graph, of order 1 + 2s.

    Args:
        s: Between 0 and ½. The classical minimal graph is the limit s → ½.
    """

    s: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", real_in("s", self.s, 0, 0.5))

    @property
    def traits(self) -> Traits:
        return Traits(order=1 + 2 * self.s, degree=None)

    def load_factor(self, dim: int) -> float:
        return dim * ball_volume(dim) / (1 - 2 * self.s)

    def largest_flux(self, dim: int) -> float:
        """K = F′(∞)."""
        return beta_function(0.5, dim / 2 + self.s) / 2

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        a, beta = (dim + 1) / 2 + self.s, 1 - 2 * self.s
        degree = min(18, math.ceil(math.log(30 / tol) / math.log(5.8)))
        second_derivative = fit(lambda z: (1 + z) ** -a, degree, 0, 1)
        return Integrand(
            _graph, lambda kind: _parameters(second_derivative, a, beta, kind), dim, linear=False
        )


def _parameters(second_derivative: np.ndarray, a: float, beta: float, kind: PairKind) -> np.ndarray:
    even = 2.0 * np.arange(len(second_derivative))
    exponents = np.array([2 + even, 2 - 2 * a - even])  # of |ρ|, for gentle and steep slopes
    terms = second_derivative / (exponents * (exponents - 1))
    sign = np.array([[1], [-1]])
    # The free constants make the profile and its derivative continuous at |ρ| = 1.
    slope = (sign * terms * exponents).sum()
    offset, power_term = (sign * terms).sum() - slope, 0.0
    if kind.facet:  # R turns each ρ^e into ρ^e/(e − β)
        terms, slope, offset = terms / (exponents - beta), slope / (1 - beta), offset / -beta
        power_term = ((sign * terms * exponents).sum() - slope) / beta
    derivatives = np.stack([terms, terms * exponents, terms * exponents * (exponents - 1)], axis=-1)
    scaled = np.r_[slope, offset, power_term, derivatives[:, ::-1].ravel()]
    head = [(beta - kind.dim - 2) / 2, a, beta, len(even)]
    return np.r_[head, kind.radial_factor(beta) * scaled]


@inlined
def _polynomials(
    z: Lanes, p: Any, first: int, terms: int, batch: Record
) -> tuple[Lanes, Lanes, Lanes]:
    quotient, secant, tangent = spread(p[first]), spread(p[first + 1]), spread(p[first + 2])
    if not batch.skips_flux:
        for k in range(first + 3, first + 3 * terms, 3):
            quotient = quotient * z + p[k]
            secant = secant * z + p[k + 1]
    if not batch.skips_stiffness:
        for k in range(first + 3, first + 3 * terms, 3):
            tangent = tangent * z + p[k + 2]
    return quotient, secant, tangent


@inlined
def _steep(slope2: Lanes, p: Any, terms: int, batch: Record) -> tuple[Lanes, Lanes, Lanes]:
    inverse = 1.0 / slope2
    logarithm = log2(slope2)
    decay = exp2(max(-p[_A] * logarithm, -1000.0))
    quotient, secant, tangent = _polynomials(inverse, p, _POLYNOMIALS + 3 * terms, terms, batch)
    saturated = p[_SLOPE] * sqrt(inverse)
    quotient = decay * quotient + saturated + p[_OFFSET] * inverse
    secant = decay * secant + saturated
    tangent = decay * tangent
    if p[_POWER] != 0:
        beta = p[_BETA]
        term = p[_POWER] * exp2((beta / 2 - 1) * logarithm)
        return quotient + term, secant + beta * term, tangent + beta * (beta - 1) * term
    return quotient, secant, tangent


def _graph(batch: Record, count: int, p: Any) -> None:
    terms = int(p[_TERMS])
    # Two short loops overlap their iterations better than one long one.
    power_of_r2(batch, count, p[_EXPONENT], 1.0, batch.scratch)
    for i in range(0, count, LANES):
        rise = load(batch.rise, i)
        slope2 = rise * rise / load(batch.r2, i)
        quotient, secant, tangent = _polynomials(slope2, p, _POLYNOMIALS, terms, batch)
        is_steep = slope2 > 1.0
        if bits(is_steep):
            steep = _steep(max(slope2, 1.0), p, terms, batch)
            quotient = where(is_steep, steep[0], quotient)
            secant = where(is_steep, steep[1], secant)
            tangent = where(is_steep, steep[2], tangent)
        k = load(batch.scratch, i)
        if not batch.skips_flux:
            store(batch.quotient, i, k * quotient)
            store(batch.secant, i, k * secant)
        if not batch.skips_stiffness:
            store(batch.stiffness, i, k * tangent)
