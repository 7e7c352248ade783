"""Linear integrands with a weight φ(r/δ) that ends at the horizon δ.

The weight enters the exact integrals in the singular direction and beyond a facet, so each kind of
pair has its own function of r. Each is tabulated as cubic pieces in log r, with a break at δ.

*Samples* are φ at the four Gauss points of each piece, shape (pieces, 4).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from dolfinx_nonlocal.operators.integrand import Integrand, PairKind
from dolfinx_nonlocal.support.calibration.operators import NEGLIGIBLE_WEIGHT
from dolfinx_nonlocal.support.simd.compiler import Record
from dolfinx_nonlocal.support.simd.elementary import exp2, log2
from dolfinx_nonlocal.support.simd.lanes import LANES, load, store

Weight = Callable[[np.ndarray], Any]

_PIECES_PER_OCTAVE = 48
_OCTAVES = 40  # on each side of δ; the table continues by its end values
_PIECES = 2 * _OCTAVES * _PIECES_PER_OCTAVE
_STEP = math.log(2) / _PIECES_PER_OCTAVE
_NODES = (legendre.leggauss(4)[0] + 1) / 2
_TO_CUBIC = np.linalg.inv(polynomial.polyvander(_NODES, 3)).T
_RATIOS = np.exp((np.arange(_PIECES)[:, None] - _PIECES // 2 + _NODES) * _STEP)  # r/δ at the nodes
_INSIDE = _RATIOS[: _PIECES // 2]
_EXPONENT, _LOG_HORIZON, _TABLE = range(3)


def _values(weight: Weight | None, t: np.ndarray) -> np.ndarray:
    values = np.ones(len(t))
    if weight is not None:
        try:
            values[:] = weight(t.copy())
        except (TypeError, ValueError):  # written for one number at a time
            values[:] = [weight(one) for one in t]
    return values


def sample_weight(weight: Weight | None, end: float = 1.0) -> np.ndarray:
    """Checked samples of t ↦ φ(end·t), which are zero beyond t = 1."""
    values = np.zeros(_RATIOS.size)
    values[: _INSIDE.size] = _values(weight, end * _INSIDE.ravel())
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError(
            "weight must be finite and non-negative on (0, 1), and not zero throughout."
        )
    return values.reshape(_RATIOS.shape)


def support_end(weight: Weight | None) -> float:
    """The t beyond which φ vanishes, or is too small to matter. That makes a shorter horizon."""
    t = _INSIDE.ravel()
    values = sample_weight(weight).ravel()[: len(t)]
    least = NEGLIGIBLE_WEIGHT * (values * t**2).max()  # t² is more than any singularity it may have
    last = np.flatnonzero(values * t**2 > least)[-1]
    low, high = t[last], t[last + 1] if last + 1 < len(t) else 1.0
    while low < (middle := (low + high) / 2) < high:
        is_inside = _values(weight, np.array([middle]))[0] * middle**2 > least
        low, high = (middle, high) if is_inside else (low, middle)
    return float(high)


def singularity(samples: np.ndarray) -> float:
    """The γ ≥ 0 with which φ grows like t^(−γ) toward 0."""
    first, octave_on = samples[0, 0], samples[_PIECES_PER_OCTAVE, 0]
    return round(math.log2(first / octave_on), 9) if first > octave_on > 0 else 0.0


def roughest(samples: np.ndarray, beta: float, shortest: float) -> tuple[float, float]:
    """Where neighbouring cubics disagree most, as at a jump or a kink: t, and by what share of φ.

    Distances below the `shortest` cell, a share of δ, count only by their share of the energy.
    """
    inside, t = samples[: len(_INSIDE)], _INSIDE[1:, 0]
    cubics = inside @ _TO_CUBIC
    mismatches = np.abs(cubics[:-1].sum(axis=1) - cubics[1:, 0])
    # A kink right between two pieces shows only in their slopes, which are 20 times less accurate.
    mismatches += np.abs(cubics[:-1] @ np.arange(4) - cubics[1:, 1]) / 20
    largest_beyond = np.maximum.accumulate(inside.max(axis=1)[::-1])[::-1]
    from_quarter = largest_beyond[np.maximum(np.arange(len(t)) - 2 * _PIECES_PER_OCTAVE, 0)]
    at_cells = largest_beyond[np.searchsorted(t, min(shortest, 0.25))]
    shares = mismatches / np.maximum(from_quarter, at_cells).clip(np.finfo(float).tiny)
    shares *= np.minimum(t / min(shortest, 1), 1) ** (beta - singularity(samples))
    return float(t[shares.argmax()]), float(shares.max())


def interpolant(samples: np.ndarray, horizon: float) -> Callable[[np.ndarray], np.ndarray]:
    """The tabulated φ as a function of the distance, for use from Python."""
    cubics = (samples @ _TO_CUBIC).T

    def weight(r: np.ndarray) -> np.ndarray:
        position = np.clip(np.log(r / horizon) / _STEP + _PIECES // 2, 0, _PIECES - 0.5)
        piece = position.astype(int)
        return polynomial.polyval(position - piece, cubics[:, piece], tensor=False).clip(0)

    return weight


def smooth_length(samples: np.ndarray) -> float:
    """The distance, as a share of δ, over which φ would fall to zero at its steepest."""
    t, values = _INSIDE.ravel(), samples[: len(_INSIDE)].ravel()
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
    growth = singularity(samples)
    if kind.facet:  # ∫₁^∞ τ^(β−3) φ(τr) dτ
        scale = _RATIOS ** (beta - 2)
        samples = _running_integral(samples * scale, from_above=True) / scale
    if not kind.shared:
        return samples
    result = np.zeros_like(samples)
    for j in range(kind.shared):  # the binomial terms of (1 − t)^(shared − 1)
        exponent = kind.radial_exponent(beta) + j + 1
        scale = _RATIOS**exponent
        at_table_end = samples[0, 0] * math.exp(growth * _NODES[0] * _STEP)
        below_table = at_table_end * 2.0 ** (-_OCTAVES * exponent) / (exponent - growth)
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
