"""Integrands with Φ(ρ) = constant·|ρ|^p/p."""

from typing import Any

import numpy as np

from dolfinx_nonlocal.operators.integrand import Integrand, PairKind
from dolfinx_nonlocal.support.simd.compiler import Record, inlined
from dolfinx_nonlocal.support.simd.elementary import exp2, log2, power, rough_power
from dolfinx_nonlocal.support.simd.lanes import LANES, load, store

_FACTOR, _EXPONENT, _P, _SOFTENING2 = range(4)
_SMALLEST_SOFTENING = 1e-100  # keeps the logarithm of a zero rise finite


def power_integrand(
    constant: float, p: float, beta: float, dim: int, softening: float = 0.0
) -> Integrand:
    """The rise enters as √(rise² + softening²), so that softening spares the far field."""

    def parameters(kind: PairKind) -> np.ndarray:
        factor = constant * kind.radial_factor(beta) / (p - beta if kind.facet else 1)
        return np.array([factor, (beta - dim - p) / 2, p, max(softening, _SMALLEST_SOFTENING) ** 2])

    return Integrand(_quadratic if p == 2 else _general, parameters, dim, linear=p == 2)


@inlined
def power_of_r2(
    batch: Record, count: int, exponent: float, factor: float, result: np.ndarray
) -> None:
    """Write factor·r2^exponent."""
    if batch.is_rough:
        for i in range(0, count, LANES):
            store(result, i, factor * rough_power(load(batch.r2, i), exponent))
    else:
        for i in range(0, count, LANES):
            store(result, i, factor * power(load(batch.r2, i), exponent))


def _quadratic(batch: Record, count: int, p: Any) -> None:
    power_of_r2(batch, count, p[_EXPONENT], p[_FACTOR], batch.stiffness)


def _general(batch: Record, count: int, p: Any) -> None:
    factor, exponent, degree = p[_FACTOR], p[_EXPONENT], p[_P]
    softening2 = p[_SOFTENING2] + batch.rounding2
    for i in range(0, count, LANES):
        rise = load(batch.rise, i)
        logarithm = (degree / 2 - 1) * log2(rise * rise + softening2)
        store(batch.scratch, i, logarithm + exponent * log2(load(batch.r2, i)))
    for i in range(0, count, LANES):
        rise = load(batch.rise, i)
        secant = factor * exp2(min(max(load(batch.scratch, i), -900.0), 900.0))
        unsoftened = rise * rise / (rise * rise + softening2)
        store(batch.quotient, i, secant * (1 / degree))
        store(batch.secant, i, secant)
        store(batch.stiffness, i, secant * (1.0 + (degree - 2) * unsoftened))
