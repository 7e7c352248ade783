"""Integrate two steep faces with the rule of `rules/ridge.py`."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.pairs.samples import FLUSH_AT, begin_samples, flush
from dolfinx_nonlocal.assembly.rules.ridge import add_sweep, set_sweep
from dolfinx_nonlocal.assembly.rules.sections import set_section
from dolfinx_nonlocal.support.simd.compiler import Record


def integrate_ridge(work: Record, stack: np.ndarray, rules: np.ndarray, settings: Record) -> None:
    """Add the faces at the top of the stack to `work.sums`."""
    a, b = stack[work.top, 0], stack[work.top, 1]
    a_is_tall = a.high - a.low >= b.high - b.low
    tall, short = (a, b) if a_is_tall else (b, a)
    set_section(work.tall, tall, rules, tall.degree)
    set_section(work.short, short, rules, short.degree)
    width, degree = 0.0 if settings.kinked else max(work.gap, 1e-300), max(a.degree, b.degree)
    set_sweep(work.sweep, work.tall, work.short, rules, width, degree, settings.ridge_digits)
    begin_samples(work)
    for i in range(work.tall.count):
        for j in range(work.short.count):
            add_sweep(work.samples, work.sweep, work.tall, i, work.short, j, a_is_tall)
            if work.samples.count >= FLUSH_AT:
                flush(work, settings)
    flush(work, settings)
