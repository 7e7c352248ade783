"""Integrate one pair: deal it into faces that lie apart, and find the rule for each two of them."""

import math

import numpy as np

from dolfinx_nonlocal.assembly.kernels.pairs.product import integrate_product
from dolfinx_nonlocal.assembly.rules.apart import choose_degrees
from dolfinx_nonlocal.assembly.rules.faces import (
    bisect,
    copy_face,
    farthest,
    flatten,
    split_at_middle_height,
)
from dolfinx_nonlocal.assembly.rules.horizon import changes_form, is_outer
from dolfinx_nonlocal.assembly.rules.table import HIGHEST_DEGREE
from dolfinx_nonlocal.assembly.rules.touching import deal_count, deal_faces
from dolfinx_nonlocal.support.calibration.loops import GENTLE_RISE, RIDGE_DEGREE
from dolfinx_nonlocal.support.simd.compiler import Record, call, inlined
from dolfinx_nonlocal.support.simd.lanes import load, spread, store, total

_NEITHER = -1


@inlined
def _is_gentle(a: Record, b: Record) -> bool:
    """Whether faces that are small enough in the plane need only a few bisections on the graph."""
    are_small = a.degree <= HIGHEST_DEGREE[a.size] and b.degree <= HIGHEST_DEGREE[b.size]
    return are_small and max(a.high - a.low, b.high - b.low) < GENTLE_RISE * max(a.radius, b.radius)


@inlined
def _face_to_bisect(a: Record, b: Record, gap: float, is_cut: bool, settings: Record) -> int:
    """0 or 1 if that face is too large for any rule, or for the horizon that cuts the pair."""
    too_large = a.degree > HIGHEST_DEGREE[a.size], b.degree > HIGHEST_DEGREE[b.size]
    if too_large[0] or too_large[1]:
        return int(too_large[1] and (not too_large[0] or b.radius > a.radius))
    outer, inner = (a, b) if is_outer(a, b) else (b, a)
    is_coarse = is_cut and outer.radius > settings.cut_resolution
    if is_coarse and changes_form(outer, inner, gap, settings.horizon):
        return 0 if is_outer(a, b) else 1
    return _NEITHER


@inlined
def _split_for_ridge(stack: np.ndarray, top: int, gap: float, kinked: bool) -> bool:
    """A sweep needs faces with vertices at two heights. Push a part of one that has three."""
    for side in range(2):
        face = stack[top, side]
        # A face that rises by less than the ridge's width needs no sweep of its own.
        is_low = not kinked and face.high - face.low < gap / 2
        if is_low and face.lifted_degree <= RIDGE_DEGREE[face.size]:
            flatten(face)
            face.degree = max(face.degree, face.lifted_degree)
    if top + 2 >= len(stack):
        return False
    for side in range(2):
        face = stack[top, side]
        if face.high > face.low and split_at_middle_height(face, stack[top + 1, side]):
            copy_face(stack[top, 1 - side], stack[top + 1, 1 - side])
            return True
    return False


@inlined
def _integrate_faces(work: Record, stack: np.ndarray, rules: np.ndarray, settings: Record) -> None:
    """Add the integral over the two faces at the bottom of the stack to `work.sums`."""
    top, bisections = 0, 0
    while top >= 0:
        # 1. Measure the faces. Touching elements interact however far apart their faces are.
        a, b = stack[top, 0], stack[top, 1]
        gap = choose_degrees(a, b, work.digits, settings)
        if gap >= settings.horizon and not work.integrated_shared:
            top -= 1
            continue
        in_reach = gap < settings.horizon
        is_cut = in_reach and settings.horizon < math.inf and farthest(a, b) > settings.horizon

        # 2. Halve one that is too large, and push the other half.
        is_gentle = not settings.kinked and _is_gentle(a, b)
        if is_gentle:
            a.degree, b.degree = max(a.degree, a.lifted_degree), max(b.degree, b.lifted_degree)
        side = _face_to_bisect(a, b, gap, is_cut, settings)
        if side != _NEITHER:
            if top + 2 < len(stack) and bisections < settings.most_bisections:
                bisect(stack, top, side, is_gentle)
                top, bisections = top + 1, bisections + 1
                continue
            work.unresolved += 1
            a.degree, b.degree = min(a.degree, HIGHEST_DEGREE[2]), min(b.degree, HIGHEST_DEGREE[2])

        # 3. Hand them to their rule.
        work.top, work.gap = top, gap
        if settings.kinked and a.size + b.size > settings.most_swept_vertices:
            a.lifted_degree = min(a.lifted_degree, settings.kink_degree)
            b.lifted_degree = min(b.lifted_degree, settings.kink_degree)
            integrate_product(a, b, work.rounding2, work, rules, settings)
        elif a.lifted_degree > RIDGE_DEGREE[a.size] or b.lifted_degree > RIDGE_DEGREE[b.size]:
            if _split_for_ridge(stack, top, gap, settings.kinked):
                top += 1
                continue
            call(settings.ridge_rule, (work, stack, rules, settings))
        elif is_cut:
            call(settings.horizon_rule, (work, stack, rules, settings))
        else:
            integrate_product(a, b, 0.0, work, rules, settings)
        top -= 1


def integrate_deals(work: Record, stack: np.ndarray, rules: np.ndarray, settings: Record) -> None:
    """Set `work.terms` to the integrals over `work.pair`."""
    if settings.power_pair_rule:
        call(settings.power_pair_rule, (work, stack, rules, settings))
        return
    pair, sums, terms = work.pair, work.sums, work.terms
    store(sums.energy, 0, spread(0.0))
    for k in range(work.tested):
        store(sums.residual, k, spread(0.0))
        for m in range(k + 1):
            store(sums.matrix, (k, m), spread(0.0))

    for deal in range(deal_count(pair)):
        if deal_faces(pair, deal, stack[0, 0], stack[0, 1]):
            _integrate_faces(work, stack, rules, settings)

    terms.energy = total(load(sums.energy, 0))
    for k in range(work.tested):
        terms.residual[k] = total(load(sums.residual, k))
        if work.wants_matrix:
            for m in range(k + 1):
                terms.matrix[k, m] = terms.matrix[m, k] = total(load(sums.matrix, (k, m)))
