"""Linear integrands with a weight φ(r/δ) that ends at the horizon δ.

The weight enters the exact integrals in the singular direction and beyond a facet, so each kind of
pair has its own function of r. Each is tabulated as cubic pieces in log r, with a break at δ.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from dolfinx_nonlocal.operators.integrand import Integrand, PairKind
from dolfinx_nonlocal.simd.compiler import Record
from dolfinx_nonlocal.simd.elementary import exp2, log2
from dolfinx_nonlocal.simd.lanes import LANES, load, store

Weight = Callable[[np.ndarray], Any]

_PIECES_PER_OCTAVE = 48
_OCTAVES = 40  # on each side of δ; the table continues by its end values
_PIECES = 2 * _OCTAVES * _PIECES_PER_OCTAVE
_STEP = math.log(2) / _PIECES_PER_OCTAVE
_NODES = (legendre.leggauss(4)[0] + 1) / 2
_TO_CUBIC = np.linalg.inv(polynomial.polyvander(_NODES, 3)).T
_RATIOS = np.exp((np.arange(_PIECES)[:, None] - _PIECES // 2 + _NODES) * _STEP)  # r/δ at the nodes
_EXPONENT, _LOG_HORIZON, _TABLE = range(3)


def sample_weight(weight: Weight | None) -> np.ndarray:
    """φ at the table's nodes, checked, and zero beyond the horizon."""
    inside = _RATIOS[: _PIECES // 2].ravel()
    values = np.zeros(_RATIOS.size)
    if weight is None:
        values[: inside.size] = 1
    else:
        try:
            values[: inside.size] = weight(inside.copy())
        except (TypeError, ValueError):  # written for one number at a time
            values[: inside.size] = [weight(t) for t in inside]
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError(
            "weight must be finite and non-negative on (0, 1), and not zero throughout."
        )
    return values.reshape(_RATIOS.shape)


def smooth_length(samples: np.ndarray) -> float:
    """The distance, as a share of δ, over which φ would fall to zero at its steepest."""
    t, values = _RATIOS[: _PIECES // 2].ravel(), samples[: _PIECES // 2].ravel()
    steepest = np.abs(np.diff(np.interp(np.linspace(0, 1, 257), t, values))).max() * 256
    return values.max() / steepest if steepest else math.inf


def _running_integral(samples: np.ndarray, *, from_above: bool = False) -> np.ndarray:
    """∫ samples d(log r), up to each node or down to it."""
    if from_above:
        return _running_integral(samples[::-1, ::-1])[::-1, ::-1]
    antiderivatives = polynomial.polyint(samples @ _TO_CUBIC, axis=1) * _STEP
    earlier = np.r_[0, np.cumsum(antiderivatives.sum(axis=1))[:-1]]
    return earlier[:, None] + antiderivatives @ polynomial.polyvander(_NODES, 4).T


def moment(samples: np.ndarray, exponent: float) -> float:
    """∫₀¹ t^(exponent − 1) φ(t) dt."""
    return float(_running_integral(samples * _RATIOS**exponent)[-1, -1])


def _table(samples: np.ndarray, beta: float, kind: PairKind) -> np.ndarray:
    if kind.facet:  # ∫₁^∞ τ^(β−3) φ(τr) dτ
        scale = _RATIOS ** (beta - 2)
        samples = _running_integral(samples * scale, from_above=True) / scale
    if not kind.shared:
        return samples
    result = np.zeros_like(samples)
    for j in range(kind.shared):  # the binomial terms of (1 − t)^(shared − 1)
        exponent = kind.radial_exponent(beta) + j + 1
        scale = _RATIOS**exponent
        below_table = samples[0, 0] * 2.0 ** (-_OCTAVES * exponent) / exponent
        integral = (below_table + _running_integral(samples * scale)) / scale
        result += (-1) ** j * math.comb(kind.shared - 1, j) * integral
    return result / math.factorial(kind.shared - 1)


def weighted_integrand(
    constant: float, beta: float, dim: int, horizon: float, samples: np.ndarray
) -> Integrand:
    """Φ(ρ) = constant·ρ²/2, times the weight from `sample_weight`."""

    def parameters(kind: PairKind) -> np.ndarray:
        cubics = constant * _table(samples, beta, kind) @ _TO_CUBIC
        return np.r_[(beta - dim - 2) / 2, math.log2(horizon), cubics.ravel()]

    return Integrand(_weighted, parameters, dim, linear=True)


def _weighted(batch: Record, count: int, p: Any) -> None:
    for i in range(0, count, LANES):
        logarithm = log2(load(batch.r2, i))
        position = (0.5 * logarithm - p[_LOG_HORIZON]) * _PIECES_PER_OCTAVE + _PIECES // 2
        store(batch.scratch, i, min(max(position, 0.0), _PIECES - 0.5))
        store(batch.stiffness, i, exp2(p[_EXPONENT] * logarithm))
    for i in range(count):
        piece = int(batch.scratch[i])
        t, k = batch.scratch[i] - piece, _TABLE + 4 * piece
        batch.stiffness[i] *= ((p[k + 3] * t + p[k + 2]) * t + p[k + 1]) * t + p[k]
