"""Examine a user's even, convex Φ from its values alone, and tabulate it.

Near 0 a formula such as √(1 + ρ²) − 1 loses its digits, and far out one such as log cosh ρ
overflows. So the table holds ℓ = log(Φ/|ρ|^m), where Φ vanishes like |ρ|^m, as a quintic spline in
z = log(1 + (ρ/scale)²). That is smooth down to z = 0 without a sample at a tiny slope, and nearly
straight for large z. The derivatives are those of the spline, so they fit the energy exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial, chebyshev
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import roots_sh_jacobi

from dolfinx_nonlocal.support.calibration import operators as fitted

type Phi = Callable[[np.ndarray], Any]

DEGREE = 5
# Slopes that are no powers of 2, so that rounding shows in them.
_LADDER = 1.1 * np.geomspace(1 / fitted.TABLE_SPAN, fitted.TABLE_SPAN, 161)
_LARGEST = 1e200  # of Φ; the table ends before it
_SQUARES = (chebyshev.chebpts1(16) + 1) / 2
_TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _SQUARES - 1, 15))[12:].T


@dataclass(frozen=True)
class Power:
    """Φ = factor·|ρ|^exponent."""

    factor: float
    exponent: float
    vanishing = growth = property(lambda self: self.exponent)  # as for a `Profile`


@dataclass(frozen=True)
class Profile:
    """A tabulated Φ.

    Attributes:
        vanishing: The m with which Φ vanishes like |ρ|^m.
        bend: The slope up to which Φ/|ρ|^m is nearly a polynomial.
        logarithms: ℓ in the middle of each step of the table.
    """

    vanishing: int
    bend: float
    logarithms: np.ndarray

    @property
    def scale(self) -> float:
        return fitted.TABLE_SCALE * self.bend

    @property
    def slopes(self) -> np.ndarray:
        """Those of `logarithms`."""
        return _slopes(self.scale, len(self.logarithms))

    @property
    def growth(self) -> float:
        """The power with which Φ grows at the end of the table."""
        rate = (self.logarithms[-1] - self.logarithms[-2]) / fitted.TABLE_STEP
        return round(self.vanishing + 2 * float(rate), 6)

    def sharp_bend(self) -> float | None:
        """A slope near which Φ changes much faster than a graph's does, if there is one."""
        rates = np.abs(np.diff(self.logarithms)[3:-2]) / fitted.TABLE_STEP
        excess = np.abs(np.diff(self.logarithms, 6)) / np.maximum(rates, 1) / fitted.SHARP_BEND
        return float(self.slopes[3 + excess.argmax()]) if excess.max() > 1 else None

    def _spline(self) -> BSpline:
        return make_interp_spline(np.arange(len(self.logarithms)) + 0.5, self.logarithms, DEGREE)

    def pieces(self) -> np.ndarray:
        """Taylor coefficients of ℓ in steps from the middle of each step; (steps, DEGREE + 1).

        The spline's knots are those middles, so each piece holds up to the next one. A first piece
        reaches back to z = 0, and a last one continues straight.
        """
        spline, middles = self._spline(), np.arange(-1, len(self.logarithms)) + 0.5
        taylor = np.transpose([spline(middles, k) / math.factorial(k) for k in range(DEGREE + 1)])
        taylor[-1, 1:] = 0
        taylor[-1, 1] = (self.growth - self.vanishing) / 2 * fitted.TABLE_STEP
        return taylor

    def beyond_facet(self, beta: float) -> "Profile":
        """R(ρ) = ∫₁^∞ Φ(ρ/τ)·τ^(β−1) dτ = ρ^β·∫₀^ρ Φ(t)·t^(−β−1) dt, which needs β < m."""
        spline, ends, power = self._spline(), self.slopes, self.vanishing - beta

        def logarithms(t: np.ndarray) -> np.ndarray:
            return spline(np.log1p((t / self.scale) ** 2) / fitted.TABLE_STEP)

        shares, weights = roots_sh_jacobi(12, power, power)
        first = power * math.log(ends[0]) + math.log(np.exp(logarithms(ends[0] * shares)) @ weights)
        # The other steps are integrated in log t, and relative to the integrand at their ends.
        shares, weights = roots_sh_jacobi(12, 1, 1)
        widths, at_ends = np.diff(np.log(ends)), self.logarithms[1:, None]
        below = widths[:, None] * shares
        relative = np.exp(logarithms(ends[1:, None] * np.exp(-below)) - at_ends - power * below)
        others = at_ends[:, 0] + power * np.log(ends[1:]) + np.log(relative @ weights * widths)
        integrals = np.logaddexp.accumulate(np.r_[first, others])
        return Profile(self.vanishing, self.bend, integrals - power * np.log(ends))


def examine(phi: Phi) -> Power | Profile:
    """Refuse a phi that is not finite, even, convex and smooth, with phi(0) = 0."""
    at_zero = _values(phi, np.zeros(1))[0]
    values = _values(phi, _LADDER)
    ladder = _LADDER[: len(values)]
    _check_even(phi, ladder, values)
    if (falls := values < at_zero - 1e-12 * max(abs(at_zero), 1)).any():
        raise _not_convex(ladder[falls.argmax()], "falls below phi(0)")
    if abs(at_zero) > 1e-15 * np.abs(values[ladder < 2]).max():
        raise ValueError(
            f"phi(0) must be 0, or even a constant has infinite energy, but it is {at_zero:g}. "
            "Subtract that."
        )

    # 1. Find the power with which phi vanishes, at the first slopes that rounding spares.
    with np.errstate(all="ignore"):
        powers = np.diff(np.log(values)) / np.diff(np.log(ladder))
        is_steady = (np.abs(np.diff(powers)) < 1e-3) & (powers[1:] > 1e-3)
    is_steady[: _rounded_count(phi, ladder, values)] = False
    steady = np.flatnonzero(is_steady[:-2] & is_steady[1:-1] & is_steady[2:])
    if not len(steady):
        raise _not_smooth()
    first, power = steady[0], float(powers[steady[0]])
    _check_convex(ladder[first:], values[first:], 1e-2)
    if np.ptp(powers[first:]) < 1e-11 * power and first < len(ladder) // 4 and power > 1 + 1e-9:
        exponent, middle = round(float(np.median(powers[first:])), 11), len(ladder) // 2
        return Power(float(values[middle] / ladder[middle] ** exponent), exponent)
    if (vanishing := 2 * round(power / 2)) < 2 or abs(power - vanishing) > 0.05:
        raise ValueError(
            f"phi must be smooth at 0, but vanishes like |ρ|^{power:.3g} there. Round it, as in "
            "√(ε² + ρ²) − ε, or use PLaplacian for a power."
        )

    # 2. Tabulate it.
    bend = _bend(phi, ladder[first:], vanishing)
    scale = fitted.TABLE_SCALE * bend
    count = math.ceil(2 * math.log(fitted.TABLE_SPAN / min(scale, 1)) / fitted.TABLE_STEP)
    slopes = _slopes(scale, count)
    values = _continued(phi, slopes, _values(phi, slopes))
    slopes = slopes[: len(values)]
    _check_even(phi, slopes, values)
    _check_convex(slopes, values, 1e-8)
    return Profile(vanishing, bend, np.log(values) - vanishing * np.log(slopes))


def _slopes(scale: float, count: int) -> np.ndarray:
    return scale * np.sqrt(np.expm1((np.arange(count) + 0.5) * fitted.TABLE_STEP))


def _values(phi: Phi, slopes: np.ndarray) -> np.ndarray:
    """At slopes of rising size, up to the first at which phi overflows."""
    with np.errstate(all="ignore"):
        values = np.asarray(phi(slopes.copy()))
    if values.dtype.kind not in "fiu" or values.shape != slopes.shape:
        raise ValueError(
            f"phi must return one real number for each slope, but for the shape {slopes.shape} "
            f"it returns {values.dtype} of the shape {values.shape}."
        )
    if (is_usable := np.abs(values) < _LARGEST).all():
        return values.astype(float)
    end = is_usable.argmin()
    try:
        with np.errstate(all="ignore", over="raise"):
            phi(slopes[end : end + 1].copy())
        overflows = np.isfinite(values[end])
    except FloatingPointError:
        overflows = True
    if not (overflows and end):
        raise ValueError(
            f"phi must be finite for every slope, but is {values[end]} at ρ = {slopes[end]:.6g}."
        )
    return values[:end].astype(float)


def _rounded_count(phi: Phi, ladder: np.ndarray, values: np.ndarray) -> int:
    """How many of the first slopes lose most digits to cancellation, or lie below one that does.

    Rounding shows in sixth differences over a short range, which a smooth function hardly has.
    """
    nearby = (ladder[:-1, None] * (1 + 1e-3 * np.arange(7))).ravel()
    with np.errstate(all="ignore"):
        noise = np.abs(np.diff(np.reshape(phi(nearby), (-1, 7)), 6)[:, 0])
    is_rounding = noise < 1e-9 * max(values[ladder < 2].max(), 1)
    return int(np.flatnonzero(is_rounding & (noise > 1e-4 * values[:-1])).max(initial=-1)) + 1


def _continued(phi: Phi, slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Beyond an overflow inside phi, the polynomial that fits its last octave, if one does."""
    if (count := len(values)) == len(slopes):
        return values
    last = slopes[:count] > slopes[count - 1] / 2
    for degree in range(1, 7):
        polynomial = Polynomial.fit(slopes[:count][last], values[last], degree)
        if np.abs(polynomial(slopes[:count][last]) / values[last] - 1).max() < 1e-13:
            return np.r_[values, polynomial(slopes[count:])]
    return values


def _bend(phi: Phi, ladder: np.ndarray, vanishing: int) -> float:
    """The largest slope up to which ℓ is nearly a polynomial in ρ²."""
    # Powers of √2, so that a graph's bend at 1 is found exactly.
    ends = np.sqrt(2) ** np.arange(math.ceil(2 * math.log2(ladder[0])), 2 * math.log2(ladder[-1]))
    bend = None
    for end in ends[ends < math.sqrt(fitted.TABLE_SPAN)]:
        slopes = end * np.sqrt(_SQUARES)
        with np.errstate(all="ignore"):
            terms = np.abs(np.log(_values(phi, slopes) / slopes**vanishing) @ _TO_LAST_TERMS).max()
        if bend is not None and not terms < fitted.BEND_TERM:
            break
        if bend is not None or terms < fitted.CLEAN_TERM:
            bend = round(float(end), 15)
    if bend is None:
        raise _not_smooth()
    return bend


def _check_even(phi: Phi, slopes: np.ndarray, values: np.ndarray) -> None:
    mirrored = _values(phi, -slopes)[: len(values)]
    values = values[: len(mirrored)]
    rounding = 1e-14 * max(np.abs(values[slopes[: len(values)] < 2]).max(initial=0), 1)
    if (differs := np.abs(mirrored - values) > 1e-10 * np.abs(values) + rounding).any():
        i = np.where(differs, np.abs(np.log(slopes[: len(values)])), np.inf).argmin()
        raise ValueError(
            f"phi must be even, but phi({slopes[i]:.6g}) = {values[i]:.10g} and "
            f"phi({-slopes[i]:.6g}) = {mirrored[i]:.10g}."
        )


def _check_convex(slopes: np.ndarray, values: np.ndarray, rounding: float) -> None:
    rates = np.diff(values, prepend=0) / np.diff(slopes, prepend=0)
    if (falls := rates[1:] < rates[:-1] - rounding * np.abs(rates[:-1])).any():
        raise _not_convex(slopes[falls.argmax()], "has a falling derivative")


def _not_convex(slope: float, symptom: str) -> ValueError:
    return ValueError(f"phi must be convex, but {symptom} near ρ = {slope:.3g}.")


def _not_smooth() -> ValueError:
    return ValueError(
        "phi must be smooth, positive away from 0, and computed to 12 digits or so, since its "
        "derivatives are taken from its values. Near ρ = 0 it is not."
    )
