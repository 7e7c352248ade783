"""An energy with a user's own Φ."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_nonlocal.operators.base import Operator, Region, Traits
from dolfinx_nonlocal.operators.integrand import Integrand, PairKind
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.operators.profile import DEGREE, Phi, Power, Profile, examine
from dolfinx_nonlocal.support.calibration import operators as fitted
from dolfinx_nonlocal.support.calibration.operators import TABLE_STEP
from dolfinx_nonlocal.support.checks import real_in, warn_inaccurate
from dolfinx_nonlocal.support.simd.compiler import Record
from dolfinx_nonlocal.support.simd.elementary import exp2, log2
from dolfinx_nonlocal.support.simd.lanes import LANES, load, store

_EXPONENT, _FACTOR, _VANISHING, _INVERSE_SCALE2, _LEAST_STIFFNESS, _LAST_PIECE, _PIECES = range(7)
_LOG_2 = math.log(2)
_LEAST_ORDER = 1e-3  # for solvers that start from a fractional Laplacian of this order


@dataclass(frozen=True)
class ConvexEnergy(Operator):
    """E[u] = ∬ phi(ρ)·r^(beta − d) over all pairs that meet Ω, with ρ = (u(x) − u(y))/r.

    Args:
        phi: A smooth, even, convex NumPy function with phi(0) = 0. Its derivatives are taken from
            its values.
        beta: Positive. Unless `boundary="neumann"`, it must be below the power with which phi
            vanishes at 0, which is usually 2. Linearised, the operator has the order 2 − beta.
    """

    phi: Phi
    beta: float

    def __post_init__(self) -> None:
        if not callable(self.phi):
            raise TypeError(f"phi must be a function, not {type(self.phi).__name__}.")
        object.__setattr__(self, "beta", real_in("beta", self.beta, 0))
        _ = self._profile  # which checks phi

    @cached_property
    def _profile(self) -> Power | Profile:
        return examine(self.phi)

    @cached_property
    def traits(self) -> Traits:
        profile, vanishing, growth = self._profile, self._profile.vanishing, self._profile.growth
        order = max(2 - 2 * self.beta / vanishing, _LEAST_ORDER)
        jump_exponent = self.beta + 1 - growth
        if isinstance(profile, Power):
            is_power_law = growth == 2 and order > _LEAST_ORDER
            return Traits(order, growth, jump_exponent=jump_exponent, is_power_law=is_power_law)
        bend = min(max(profile.bend, fitted.LEAST_BEND), 1.0)
        return Traits(
            order=order,
            degree=None,
            largest_cluster=math.inf if bend == 1 else 0.0,  # skeletons expect a bend at 1
            bend=bend,
            tightening=fitted.GROWTH_TIGHTENING ** min(max(growth - 2, 0), fitted.MOST_GROWTH),
            jump_exponent=jump_exponent,
        )

    def check_jump(self) -> None:
        if self.traits.jump_exponent <= 0:
            raise ValueError(
                f"A jump has infinite energy for this ConvexEnergy, whose phi grows like "
                f'|ρ|^{self._profile.growth:.3g} or faster: boundary="jump" needs a power below '
                f'beta + 1 = {self.beta + 1:g}. Use boundary="fixed".'
            )

    def fitted_to(self, region: Region, tol: float) -> Operator:
        if len(region.facets) and self.beta >= (vanishing := self._profile.vanishing):
            raise ValueError(
                f"The exterior integral diverges: phi vanishes like |ρ|^{vanishing:g}, so beta "
                f"must be below {vanishing:g}, but is {self.beta:g}. Lower it, or use "
                'boundary="neumann".'
            )
        if isinstance(self._profile, Profile) and (slope := self._profile.sharp_bend()):
            warn_inaccurate(
                f"assembly_tol={tol:g} may not be met where slopes reach {slope:.3g}, since phi "
                "bends sharply or is not smooth there. Round it more widely."
            )
        return self

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        profile, beta = self._profile, self.beta
        if isinstance(profile, Power):
            p = profile.exponent
            return power_integrand(profile.factor * p, p, beta, dim, softening)
        # Without an exterior integral, `fitted_to` has made sure that no facet is met.
        beyond = profile.beyond_facet(beta) if beta < profile.vanishing else profile
        tables = profile.pieces(), beyond.pieces()
        # Newton's method could not leave a constant at which the Jacobian is zero.
        at_bend = math.exp(profile.logarithms[0]) * self.traits.bend ** (profile.vanishing - 2)
        least_stiffness = fitted.FLAT_STIFFNESS * at_bend * (profile.vanishing > 2)

        def parameters(kind: PairKind) -> np.ndarray:
            table = tables[kind.facet]
            head = (beta - dim - 2) / 2, kind.radial_factor(beta), profile.vanishing
            return np.r_[head, profile.scale**-2, least_stiffness, len(table) - 1, table.ravel()]

        return Integrand(_tabulated, parameters, dim, linear=False)


def _tabulated(batch: Record, count: int, p: Any) -> None:
    """With ℓ and z from `profile.py`, and the local power e = ρΦ′/Φ = m + ρ·dℓ/dρ."""
    vanishing, last_piece = p[_VANISHING], p[_LAST_PIECE]
    # 1. The place in the table, in steps from the start of its first piece.
    for i in range(0, count, LANES):
        rise = load(batch.rise, i)
        scaled2 = min(rise * rise / load(batch.r2, i) * p[_INVERSE_SCALE2], 1e300)
        store(batch.scratch, i, log2(1.0 + scaled2) * (_LOG_2 / TABLE_STEP) + 0.5)

    # 2. ℓ and two derivatives, by Horner's scheme. They wait in the rows of the results.
    for i in range(count):
        place = batch.scratch[i]
        piece = int(place) if 0 <= place < last_piece else int(last_piece)
        t, first = place - piece, _PIECES + (DEGREE + 1) * piece
        value, rate, half_curvature = p[first + DEGREE], 0.0, 0.0
        for k in range(DEGREE - 1, -1, -1):
            half_curvature = half_curvature * t + rate
            rate = rate * t + value
            value = value * t + p[first + k]
        batch.quotient[i], batch.secant[i], batch.stiffness[i] = value, rate, half_curvature

    # 3. Φ/ρ² = exp(ℓ)·|ρ|^(m−2). Then Φ′/ρ is e times that, and Φ″ is e(e − 1) + ρ·de/dρ times it.
    for i in range(0, count, LANES):
        r2, rise = load(batch.r2, i), load(batch.rise, i)
        slope2 = min(rise * rise / r2, 1e280)
        scaled2 = slope2 * p[_INVERSE_SCALE2]
        speed = 2.0 * scaled2 / (1.0 + scaled2)  # ρ·dz/dρ
        rate = load(batch.secant, i) * (1 / TABLE_STEP)
        curvature = load(batch.stiffness, i) * (2 / TABLE_STEP**2)
        local_power = vanishing + speed * rate
        bending = local_power * (local_power - 1.0) + speed * (2.0 - speed) * rate
        bending += speed * speed * curvature
        of_distance = p[_EXPONENT] * log2(r2)
        logarithm = of_distance + load(batch.quotient, i) * (1 / _LOG_2)
        if vanishing > 2:
            logarithm += (vanishing / 2 - 1) * log2(max(slope2, 1e-300))
        quotient = p[_FACTOR] * exp2(min(max(logarithm, -900.0), 900.0))
        stiffness = quotient * bending
        if vanishing > 2:
            least = p[_FACTOR] * p[_LEAST_STIFFNESS] / (1.0 + scaled2)
            stiffness = max(stiffness, least * exp2(of_distance))
        store(batch.quotient, i, quotient)
        store(batch.secant, i, quotient * local_power)
        store(batch.stiffness, i, max(stiffness, 0.0))
