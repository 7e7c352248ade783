"""Integrate two faces that the horizon cuts, with the rule of `rules/horizon.py`."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.pairs.samples import FLUSH_AT, begin_samples, flush
from dolfinx_nonlocal.assembly.rules.horizon import add_cut, is_outer
from dolfinx_nonlocal.support.simd.compiler import Record, inlined


@inlined
def _cut_degree(face: Record, settings: Record) -> int:
    """Across a small face the sphere is nearly a plane."""
    is_small = 2 * face.radius < settings.cut_resolution < settings.horizon / 2
    return max(face.degree, settings.cut_degree // 2 if is_small else settings.cut_degree)


def integrate_horizon(work: Record, stack: np.ndarray, rules: np.ndarray, settings: Record) -> None:
    """Add the faces at the top of the stack to `work.sums`."""
    a, b = stack[work.top, 0], stack[work.top, 1]
    cones, a_is_outer = work.cones, is_outer(a, b)
    outer, inner = (a, b) if a_is_outer else (b, a)
    cones.radius, cones.degree = settings.horizon, _cut_degree(inner, settings)
    cones.inside_only, cones.outer_is_first = work.integrated_shared == 0, a_is_outer
    rule = rules[outer.size, _cut_degree(outer, settings)]
    begin_samples(work)
    for i in range(rule.count):
        add_cut(work.samples, cones, outer, rule, i, inner, rules)
        if work.samples.count >= FLUSH_AT:
            flush(work, settings)
    flush(work, settings)
