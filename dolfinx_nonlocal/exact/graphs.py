"""Minimal graphs: their classical limits, and the ball's perimeter."""

import math

import numpy as np
from scipy.optimize import brentq

from dolfinx_nonlocal.exact.arguments import Field, squared_radius, whole
from dolfinx_nonlocal.operators.base import ball_volume
from dolfinx_nonlocal.operators.mean_curvature import MeanCurvature
from dolfinx_nonlocal.support.checks import real_in


def catenoid(inner: float, outer: float, height: float) -> Field:
    """The classical minimal graph over an annulus, `height` in the hole and 0 outside.

    It is the limit s → ½ of `MeanCurvature(s)` with these data.
    """
    inner = real_in("inner", inner, 0)
    outer = real_in("outer", outer, inner)
    height = real_in("height", height, -math.inf)

    def profile(neck: float, r: np.ndarray | float) -> np.ndarray:
        # neck · (arcosh(outer/neck) − arcosh(r/neck)), in a form that admits neck = 0
        far, near = (at + np.sqrt((at - neck) * (at + neck)) for at in (outer, r))
        return neck * np.log(far / near)

    if abs(height) > (highest := profile(inner, inner)):
        raise ValueError(f"No catenoid over this annulus is higher than {highest:g}.")
    neck = brentq(lambda c: profile(c, inner) - abs(height), 0, inner, xtol=1e-300)
    sign = math.copysign(1, height)
    return lambda x: sign * profile(neck, np.clip(np.sqrt(squared_radius(x)), inner, outer))


def spherical_cap(f: float) -> Field:
    """The graph over the unit ball with constant classical mean curvature f, and 0 outside.

    It is a piece of a sphere of radius 1/|f|, and the limit s → ½ of `MeanCurvature(s)`.
    """
    f = real_in("f", f, -1, 1)

    def cap(x: np.ndarray) -> np.ndarray:
        r2 = np.minimum(squared_radius(x), 1)
        return f * (1 - r2) / (np.sqrt(1 - f * f * r2) + math.sqrt(1 - f * f))

    return cap


def ball_perimeter(s: float, dim: int) -> float:
    """The fractional perimeter of the unit ball B: ∫_B ∫_(outside B) |x − y|^(−d−2s), 0 < s < ½."""
    s, dim = real_in("s", s, 0, 0.5), whole("dim", dim, 1, 3)
    sphere = dim * ball_volume(dim)
    gammas = math.gamma(0.5 - s) / math.gamma(dim / 2 - s)
    return 4**-s * math.pi ** ((dim - 1) / 2) * sphere * gammas / (s * (dim - 2 * s))


def ball_largest_load(s: float, dim: int) -> float:
    """The constant |f| beyond which `MeanCurvature(s)` has no solution on the unit ball."""
    perimeter, operator = ball_perimeter(s, dim), MeanCurvature(s)
    lift = operator.load_factor(dim) * ball_volume(dim)
    return float(2 * operator.largest_flux(dim) * perimeter / lift)
