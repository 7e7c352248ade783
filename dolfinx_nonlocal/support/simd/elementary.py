"""Branch-free logarithms and powers of lanes, good to about 1e-13 unless they are rough."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from dolfinx_nonlocal.support.simd.compiler import inlined
from dolfinx_nonlocal.support.simd.lanes import DOUBLES, LANES, Lanes, operation

_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS = 52
# Adding this rounds a double to an integer, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS


def fit(function: Callable[..., Any], degree: int, lower: float, upper: float) -> np.ndarray:
    """Monomial coefficients of the Chebyshev interpolant, lowest first."""
    return Chebyshev.interpolate(function, degree, [lower, upper]).convert(kind=Polynomial).coef


# log2(m) = t·P(t²) with t = (m − 1)/(m + 1), for m between 1/√2 and √2.
_LOG, _ROUGH_LOG = (
    tuple(fit(lambda z: 2 / np.log(2) * np.arctanh(z**0.5) / z**0.5, degree, 0, 0.02944)[::-1])
    for degree in (5, 2)
)
_EXP, _ROUGH_EXP = (tuple(fit(np.exp2, degree, -0.5, 0.5)[::-1]) for degree in (9, 5))


def _bits_of(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@operation()
def _binary_exponent(builder: Any, x: Any) -> Any:
    """_ROUNDER + 1023 + the integer nearest to log2(x)."""
    offset = _INTEGERS(_bits_of(1.0) - _bits_of(0.5**0.5))
    shifted = builder.add(builder.bitcast(x, _INTEGERS), offset)
    exponent = builder.lshr(shifted, _INTEGERS(_MANTISSA_BITS))
    return builder.bitcast(builder.or_(exponent, _INTEGERS(_bits_of(_ROUNDER))), DOUBLES)


@operation()
def _scaled(builder: Any, x: Any, rounded: Any) -> Any:
    """x·2^n, given _ROUNDER + n."""
    shifted = builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS(_MANTISSA_BITS))
    return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), shifted), DOUBLES)


@inlined
def _horner(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    value = coefficients[0] * x + coefficients[1]
    for k in range(2, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inlined
def _log2(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    exponent = _binary_exponent(x) - (_ROUNDER + 1023)
    mantissa = _scaled(x, _ROUNDER - exponent)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent + t * _horner(t * t, coefficients)


@inlined
def _exp2(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    rounded = x + _ROUNDER
    return _scaled(_horner(x - (rounded - _ROUNDER), coefficients), rounded)


@inlined
def log2(x: Lanes) -> Lanes:
    """For positive, normal x."""
    return _log2(x, _LOG)


@inlined
def exp2(x: Lanes) -> Lanes:
    """For |x| < 1022."""
    return _exp2(x, _EXP)


@inlined
def power(x: Lanes, exponent: float) -> Lanes:
    """For x > 0."""
    return exp2(exponent * log2(x))


@inlined
def rough_power(x: Lanes, exponent: float) -> Lanes:
    """The same to 3e-7, for |exponent| < 3, with two thirds of the work."""
    return _exp2(exponent * _log2(x, _ROUGH_LOG), _ROUGH_EXP)
