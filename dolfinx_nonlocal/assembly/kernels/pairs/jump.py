"""Integrate a cell of Ω and an element outside it that touch where u jumps.

For each σ and t of `rules/jump.py`, both elements shrink toward σ by the factor t. The deals
of that smaller pair are then integrated as faces that lie apart.
"""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.records import U
from dolfinx_nonlocal.assembly.rules.jump import set_feet, set_scales
from dolfinx_nonlocal.assembly.rules.touching import FACTORIALS
from dolfinx_nonlocal.support.simd.compiler import Record, call, inlined


@inlined
def _jumps_at(pair: Record, foot: np.ndarray) -> tuple[float, float]:
    """The jump at σ, and the planned one."""
    jump = planned = 0.0
    for i in range(pair.first_size):
        for j in range(pair.first_size, pair.size):
            if pair.shared_as[i] == pair.shared_as[j] >= 0:
                jump += foot[i] * (pair.corners[i, U] - pair.corners[j, U])
                planned += foot[i] * (pair.planned[i] - pair.planned[j])
    return jump, planned


@inlined
def _shrink(
    pair: Record, whole: Record, foot: np.ndarray, t: float, jump: float, planned: float
) -> None:
    """Only differences of corners matter, so σ goes into the origin, where it costs no digits."""
    for axis in range(3):
        pair.origin[axis] = whole.origin[axis]
        for k in range(whole.first_size):
            pair.origin[axis] += (1 - t) * foot[k] * whole.corners[k, axis]
    for k in range(whole.size):
        lift = (1 - t) * (k < whole.first_size)
        for column in range(4):
            pair.corners[k, column] = t * whole.corners[k, column]
        pair.corners[k, U] += lift * jump
        pair.planned[k] = t * whole.planned[k] + lift * planned


@inlined
def _add_terms(whole: Record, shrunk: Record, size: int, foot: np.ndarray, t: float) -> None:
    """The chain rule, for the values t·u[k] + (1 − t)·u(σ) at the shrunk cell's corners."""
    flux = stiffness = 0.0  # the derivatives for a lift of the whole shrunk cell
    for k in range(size):
        flux += shrunk.residual[k]
        for m in range(size):
            stiffness += shrunk.matrix[k, m]
    whole.energy += shrunk.energy
    for k in range(size):
        whole.residual[k] += t * shrunk.residual[k] + (1 - t) * foot[k] * flux
        mixed = 0.0
        for m in range(size):
            mixed += t * (1 - t) * shrunk.matrix[k, m]
        for m in range(size):
            both_lifts = (1 - t) ** 2 * foot[k] * foot[m] * stiffness
            whole.matrix[k, m] += t * t * shrunk.matrix[k, m] + both_lifts + mixed * foot[m]
            whole.matrix[m, k] += mixed * foot[m]


def integrate_jump(work: Record, stack: np.ndarray, rules: np.ndarray, settings: Record) -> None:
    """Set `work.terms` to the integrals over `work.pair`, which is used up."""
    pair, rule, size = work.pair, work.jump_rule, work.tested
    work.whole_pair = pair
    whole, terms = work.whole_pair, work.whole_terms
    terms.energy, work.integrated_shared = 0.0, 0
    for k in range(size):
        terms.residual[k] = 0.0
        for m in range(size):
            terms.matrix[k, m] = 0.0

    set_feet(rule, whole, rules, settings)
    for i in range(rule.foot_count):
        foot = rule.feet[i]
        jump, planned = _jumps_at(whole, foot)
        set_scales(rule, whole, planned, rules, settings)
        for n in range(rule.scale_count):
            t, work.digits = rule.scales[n], rule.scale_digits[n]
            _shrink(pair, whole, foot, t, jump, planned)
            jacobian = t ** (whole.size - whole.shared - 2) * (1 - t) ** (whole.shared - 1)
            weight = rule.foot_weights[i] * rule.scale_weights[n] / FACTORIALS[whole.shared - 1]
            pair.weight = whole.weight * weight * jacobian
            call(settings.deals_rule, (work, stack, rules, settings))
            _add_terms(terms, work.terms, size, foot, t)
    work.terms = terms
