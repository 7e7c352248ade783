"""A rule for two faces of a steep graph, where the integrand has a ridge along u(x) = u(y).

Each face is swept by its sections, and the rise depends on the two sweeps alone. So the rule is the
product of one rule on each section and one on the square of both sweeps. That square is crossed by
lines of equal rise. In the variable arsinh(rise/width) the ridge is smooth, so the number of lines
grows only with the logarithm of the slope.
"""

import math

import numpy as np

from dolfinx_nonlocal.assembly.rules.samples import rows_of
from dolfinx_nonlocal.assembly.rules.sections import section_density
from dolfinx_nonlocal.assembly.rules.table import KINK
from dolfinx_nonlocal.support.calibration.loops import RIDGE_PANEL
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, load, store

_SHARPEST = 1e-9  # width over height; a narrower ridge is as good as a jump
_TIE = 1e-6
_MOST_NODES = 24 * 16 * 16 + LANES  # panels, times points across and along the ridge

# A rule on the square: t[0] sweeps the taller face, and t[1] the shorter one.
SWEEP = layout(t=(float, (2, _MOST_NODES)), weights=(float, _MOST_NODES), count=np.int64)


@inlined
def _across_degree(length: float, share: float, degree: int, digits: float) -> int:
    """For a panel of this stretched length, which covers this share of a sweep."""
    for_ridge = digits / math.asinh(math.pi / length)
    # The share is often exactly 1, and rounding must not decide the degree then.
    for_sweep = degree * math.sqrt(share) + 1 - _TIE
    return min(31, math.ceil(max(for_ridge + 0.5 * length, for_sweep)))


@routine
def _add_line(
    sweep: Record, tall: Record, short: Record, along: Record, rise: float, weight: float
) -> None:
    """Add the nodes on the line of one rise in the square of sweeps."""
    tall_range, short_range = tall.high - tall.low, short.high - short.low
    offset = tall.low - short.low
    first, last = 0.0, 1.0
    if short_range > 0:
        first = max(first, (offset - rise) / short_range)
        last = min(last, (offset + tall_range - rise) / short_range)
    if last <= first:
        return
    of_line = weight / tall_range * (last - first)
    for j in range(along.count):
        t_short = first + (last - first) * along.points[1, j]
        t_tall = (rise - offset + t_short * short_range) / tall_range
        sweep.t[0, sweep.count], sweep.t[1, sweep.count] = t_tall, t_short
        density = section_density(tall, t_tall) * section_density(short, t_short)
        sweep.weights[sweep.count] = of_line * along.weights[j] * density
        sweep.count += 1


@routine
def set_sweep(
    sweep: Record, tall: Record, short: Record, rules: np.ndarray, width: float, degree: int,
    digits: float,
) -> None:  # fmt: skip
    """A rule in the sweeps of two sections, whose integrand needs `degree` away from the ridge.

    A ridge of no width is the kink of a power.
    """
    tall_range, short_range = tall.high - tall.low, short.high - short.low
    offset = tall.low - short.low
    is_kink, width = width == 0, max(width, _SHARPEST * tall_range)
    degree += max(tall.sizes[0] + tall.sizes[1], short.sizes[0] + short.sizes[1]) - 2
    along = rules[2, 1 if short.sizes[1] == 0 else min(degree, 31)]
    # The rises at the corners of the square of sweeps, in order.
    corners = (offset - short_range, offset, offset + tall_range - short_range, offset + tall_range)
    sweep.count = 0
    for piece in range(6):  # between each two corners, the negative rises and the positive ones
        corner, sign = piece // 2, 1.0 if piece % 2 else -1.0
        ends = sign * corners[corner], sign * corners[corner + 1]
        near, far = max(min(ends), 0.0), max(ends)
        if far - near <= 1e-12 * tall_range:
            continue
        if is_kink and near <= width:
            across = rules[KINK, min(degree + 3, 31)]
            for i in range(across.count):
                rise = sign * far * across.points[1, i]
                _add_line(sweep, tall, short, along, rise, far * across.weights[i])
            continue
        # Toward a corner the short face is swept too, however small a share of the rises that is.
        swept = tall_range if corner == 1 else short_range
        start = math.asinh(near / width)
        span = math.asinh(far / width) - start
        panels = math.ceil(span / RIDGE_PANEL)
        for panel in range(panels):
            length = span / panels
            left = start + panel * length
            share = width * (math.sinh(left + length) - math.sinh(left)) / swept
            across = rules[2, _across_degree(length, share, degree, digits)]
            for i in range(across.count):
                growth = math.exp(left + length * across.points[1, i])
                rise, speed = width * (growth - 1 / growth) / 2, width * (growth + 1 / growth) / 2
                weight = across.weights[i] * length * speed
                _add_line(sweep, tall, short, along, sign * rise, weight)


@inlined
def _add_path(
    samples: Record, sweep: Record, which: int, section: Record, i: int, is_first: bool
) -> None:
    row, size, sign = rows_of(samples, is_first)
    for k in range(size):
        bottom = sign * section.bottom[i, k]
        climb = sign * (section.top[i, k] - section.bottom[i, k])
        for n in range(0, sweep.count, LANES):
            values = bottom + climb * load(sweep.t, (which, n))
            store(samples.coefficients, (row + k, samples.count + n), values)


@routine
def add_sweep(
    samples: Record, sweep: Record, tall: Record, i: int, short: Record, j: int, tall_is_first: bool
) -> None:
    """Add the sweep for point i of the tall face's section and point j of the short one's."""
    _add_path(samples, sweep, 0, tall, i, tall_is_first)
    _add_path(samples, sweep, 1, short, j, not tall_is_first)
    weight = tall.weights[i] * short.weights[j]
    for n in range(0, sweep.count, LANES):
        store(samples.weights, samples.count + n, weight * load(sweep.weights, n))
    samples.count += sweep.count
