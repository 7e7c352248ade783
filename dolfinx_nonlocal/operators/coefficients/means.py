"""Means of the coefficient over the directions that the plain integrand integrates exactly.

Those are σ and t for elements that touch (`rules/touching.py`), and the ray beyond a facet.
The means are weighted by the kernel, so the plain integrand times a mean is the whole integrand. A
constant coefficient is thereby exact with any rule.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, roots_sh_jacobi

from dolfinx_nonlocal.operators.coefficients.function import Coefficient
from dolfinx_nonlocal.operators.integrand import PairKind

_CHUNK = 2**14  # pairs for one call of the coefficient; its temporaries then stay in the cache
_FADE = 8  # a window erfc(_FADE·(u − ½))/2 on [0, 1] reaches 1 and 0 to within 1e-8


class MeanRule(NamedTuple):
    """Both have the rule's points along their last axis."""

    points: np.ndarray
    weights: np.ndarray


@functools.cache
def gauss(count: int, exponent: float = 0.0) -> MeanRule:
    """For ∫₀¹ t^exponent·f(t) dt."""
    return MeanRule(*roots_sh_jacobi(count, exponent + 1, exponent + 1))


def settling_tail(order: float, count: int, span: float = 1.0, last: int = 4) -> MeanRule:
    """For ∫₁^∞ τ^(−1−order)·f(τ) dτ, if f has a limit.

    It has `count` points in log τ up to `span`, and `last` ones in 1/τ beyond.
    """
    inverses, weights = gauss(last, order - 1)
    shares, share_weights = gauss(count) if count else np.zeros((2, 0))
    within = share_weights * math.log(span) * span ** (-order * shares)
    return MeanRule(np.r_[span**shares, span / inverses], np.r_[within, weights * span**-order])


def averaging_tail(order: float, count: int, span: float) -> MeanRule:
    """The same if f oscillates for ever: it fades into its own mean on the way to `span`."""
    shares, share_weights = gauss(count)
    points, fade = 1 + (span - 1) * shares, _FADE * (shares - 0.5)
    weights = share_weights * (span - 1) * points ** (-1 - order) * erfc(fade) / 2
    for_mean = share_weights * np.exp(-(fade**2))
    return MeanRule(points, weights + (1 / order - weights.sum()) * for_mean / for_mean.sum())


class RayRule(NamedTuple):
    """Gauss points up to `Means.ray_end`, and a tail beyond it, in multiples of that length."""

    start_count: int
    tail: MeanRule = MeanRule(np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class Means:
    """For the kernel r^(β−d−2)·weight(r). All methods take x and y of shape (3, n).

    Attributes:
        weight: Of the distance; `None` for 1 up to the horizon.
        ray_end: The horizon, or without one the mesh's diameter.
    """

    coefficient: Coefficient
    beta: float
    weight: Callable[[np.ndarray], np.ndarray] | None
    ray_end: float

    def ray_sums(
        self, x: np.ndarray, y: np.ndarray, r: np.ndarray, rule: RayRule
    ) -> tuple[np.ndarray, np.ndarray]:
        """∫₁^∞ τ^(β−3)·weight(τr) dτ with and without the factor a(x, x + τ(y − x))."""
        step = max(1, _CHUNK // (rule.start_count + len(rule.tail.points)))
        with_factor, plain = np.empty((2, len(r)))
        for start in range(0, len(r), step):
            part = slice(start, start + step)
            stretches, weights = self._stretches(r[part], rule)
            origin = x[:, None, part]
            values = self.coefficient(origin, origin + stretches * (y[:, None, part] - origin))
            with_factor[part], plain[part] = (weights * values).sum(axis=0), weights.sum(axis=0)
        return with_factor, plain

    def _stretches(self, r: np.ndarray, rule: RayRule) -> tuple[np.ndarray, np.ndarray]:
        """The values of τ and their weights, shape (points of the rule, n)."""
        last, power = np.maximum(self.ray_end / r, 1), self.beta - 2
        shares, weights = (column[:, None] for column in gauss(rule.start_count))
        if power > 0:  # an integrable kernel is a polynomial in τ
            stretches = 1 + shares * (last - 1)
            weights = weights * (last - 1) * stretches ** (power - 1)
        else:
            logarithms = shares * np.log(last)
            stretches = np.exp(logarithms)
            weights = weights * np.log(last) * np.exp(power * logarithms)
        if self.weight is not None:
            weights = weights * self.weight(stretches * r)
        tail, tail_weights = (column[:, None] for column in rule.tail)
        return np.vstack([stretches, tail * last]), np.vstack([weights, tail_weights * last**power])

    def along_rays(self, x: np.ndarray, y: np.ndarray, r: np.ndarray, rule: RayRule) -> np.ndarray:
        return _quotient(*self.ray_sums(x, y, r, rule))

    def over_touching(
        self, x: np.ndarray, y: np.ndarray, r: np.ndarray, kind: PairKind, feet: MeanRule,
        scale_count: int, ray_rule: RayRule | None = None,
    ) -> np.ndarray:  # fmt: skip
        """Over the pairs (1 − t)σ + t·x and (1 − t)σ + t·y, and for a facet over their rays too.

        `feet` has the points σ, of shape (3, n or 1, feet).
        """
        t, weights = self._scales(r, kind, scale_count)  # shape (scales, n or 1)
        on_face = (1 - t) * feet.points.swapaxes(1, 2)[:, :, None]
        x, y = (on_face + t * points[:, None, None] for points in (x, y))  # (3, feet, scales, n)
        if ray_rule is None:
            values = self.coefficient(x, y)
            plain = 1.0 if self.weight is None else self.weight(t * r)
            values = values if self.weight is None else values * plain
        else:
            lengths = np.broadcast_to(t * r, x.shape[1:])
            sums = self.ray_sums(x.reshape(3, -1), y.reshape(3, -1), lengths.ravel(), ray_rule)
            values, plain = sums[0].reshape(lengths.shape), sums[1].reshape(lengths.shape)[0]
        over_feet = (feet.weights @ values.reshape(len(values), -1)).reshape(values.shape[1:])
        return _quotient((weights * over_feet).sum(axis=0), (weights * plain).sum(axis=0))

    def _scales(self, r: np.ndarray, kind: PairKind, count: int) -> tuple[np.ndarray, np.ndarray]:
        exponent = kind.radial_exponent(self.beta)
        if kind.facet:
            # A ray's integral adds the power t^(2−β) to the smooth terms. Points in √t serve both.
            lowered = max(self.beta - 2, 0)
            roots, weights = gauss(count, 2 * (exponent - lowered) + 1)
            shares, weights = roots**2, weights * roots ** (2 * lowered)
        else:
            shares, weights = gauss(count, exponent)
        t, horizon = shares[:, None], self.coefficient.horizon
        if horizon < r.max():
            t = t * np.minimum(horizon / r, 1)
        return t, weights[:, None] * (1 - t) ** (kind.shared - 1)


def _quotient(with_factor: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Where the kernel vanishes, any mean will do."""
    return with_factor / np.where(plain > 0, plain, 1.0)
