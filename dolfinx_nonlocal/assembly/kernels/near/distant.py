"""A leaf against a queue of distant cells. For a dense matrix this is nearly all of the work.

The lowest rule has one point for each corner, between it and the centre. So a pair's block of
kernel values turns into its matrix entries through its row and column sums alone.
"""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs, use_rule
from dolfinx_nonlocal.assembly.kernels.near.output import Output, slot_for
from dolfinx_nonlocal.assembly.kernels.records import (
    FLUX,
    STIFFNESS,
    U,
    evaluate_batch,
    flux_and_energy,
)
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, layout, on_stack, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, Lanes, add_to, load, spread, store, total
from dolfinx_nonlocal.support.simplex import LOWEST_DEGREE

_MOST_CELLS = BATCH_SIZE // LANES // 4
# In the batch, point i of the leaf and point j of the queue stand at (j·size + i)·LANES.
_QUEUE = layout(
    cells=(np.int64, _MOST_CELLS),
    points=(float, (4, 4 * _MOST_CELLS)),  # x, y, z and u, relative to the leaf's origin
    columns=(float, (4, LANES)),  # the column sums of one block
    slots=(np.int64, 4),  # of one cell's corners
    count=np.int64,
)


@inlined
def _fill_batch(
    size: int, leaf: Record, rule: Record, queue: Record, near: NearPairs, settings: Record
) -> None:
    batch, count, toward = leaf.batch, queue.count * size, rule.points[0, 0] - rule.points[1, 0]
    for n in range(queue.count):
        cell, u, mean = near.elements[queue.cells[n]], near.states[queue.cells[n]].u, 0.0
        for k in range(size):
            mean += u[k] / size
        for k in range(size):
            queue.points[U, n * size + k] = mean - leaf.origin[U] + toward * (u[k] - mean)
            for axis in range(3):
                offset = toward * (cell.corners[k, axis] - cell.centre[axis])
                queue.points[axis, n * size + k] = cell.centre[axis] - leaf.origin[axis] + offset
    for i in range(size):
        x, y = load(leaf.points, (rule.degree, i, 0)), load(leaf.points, (rule.degree, i, 1))
        for j in range(count):
            dx, dy = x - queue.points[0, j], y - queue.points[1, j]
            r2 = dx * dx + dy * dy
            if size == 4:
                dz = load(leaf.points, (rule.degree, i, 2)) - queue.points[2, j]
                r2 += dz * dz
            store(batch.r2, (j * size + i) * LANES, r2)
        height = load(leaf.points, (rule.degree, i, U))
        if settings.wants_residual:
            for j in range(count):
                store(batch.rise, (j * size + i) * LANES, height - queue.points[U, j])
        if settings.needs_points:
            for j in range(count):
                for axis in range(3):
                    place, origin = (axis, (j * size + i) * LANES), leaf.origin[axis]
                    store(batch.x, place, load(leaf.points, (rule.degree, i, axis)) + origin)
                    store(batch.y, place, spread(queue.points[axis, j] + origin))


@inlined
def _sum_of(values: np.ndarray, start: int, step: int, size: int) -> Lanes:
    result = load(values, start)
    for k in range(1, size):
        result += load(values, start + k * step)
    return result


@inlined
def _contract(
    size: int, which: int, values: np.ndarray, leaf: Record, rule: Record, queue: Record,
    elements: np.ndarray, output: Output,
) -> None:  # fmt: skip
    """Add the FLUX or the STIFFNESS at both sides' points, and the latter's couplings."""
    # A basis function is `low` at every point, and `extra` more at its own.
    low, extra = rule.points[1, 0], rule.points[0, 0] - rule.points[1, 0]
    for n in range(queue.count):
        cell, first = elements[queue.cells[n]], n * size * size * LANES
        weight = load(leaf.measure, 0) * (2 * cell.measure / size**2)
        couples, whole = which == STIFFNESS and cell.tested > 0, spread(0.0)
        if cell.tested:
            for j in range(size):
                column = weight * _sum_of(values, first + j * size * LANES, LANES, size)
                output.at_points[queue.cells[n], which, j] += total(column)
                if couples:
                    queue.slots[j] = slot_for(cell.rows[j], leaf, output)
                    store(queue.columns, j, column)
                    whole += column
        for i in range(size):
            row = weight * _sum_of(values, first + i * LANES, size * LANES, size)
            add_to(leaf.at_points, (rule.degree, i, which), row)
            if couples:
                common = -low * low * whole - low * extra * row
                for j in range(size):
                    if queue.slots[j] >= 0:
                        own = extra * weight * load(values, first + (j * size + i) * LANES)
                        entry = common - extra * (own + low * load(queue.columns, j))
                        add_to(output.couplings, (queue.slots[j], i), entry)


@inlined
def _integrate_queue(
    size: int, leaf: Record, rule: Record, queue: Record, near: NearPairs, output: Output,
    settings: Record,
) -> None:  # fmt: skip
    _fill_batch(size, leaf, rule, queue, near, settings)
    batch, elements, block = leaf.batch, near.elements, size * size * LANES
    evaluate_batch(settings, batch, queue.count * block, False, 0, leaf.secant_share)
    if settings.wants_residual:
        energies = spread(0.0)
        for n in range(queue.count):
            weight = 2 * elements[queue.cells[n]].measure / size**2
            for i in range(n * block, (n + 1) * block, LANES):
                flux, energy = flux_and_energy(settings, batch, i)
                store(batch.scratch, i, flux)
                energies += weight * energy
        add_to(leaf.energy, 0, energies * load(leaf.measure, 0))
        _contract(size, FLUX, batch.scratch, leaf, rule, queue, elements, output)
    if settings.wants_matrix:
        _contract(size, STIFFNESS, batch.stiffness, leaf, rule, queue, elements, output)


@routine
def integrate_distant(
    leaf: Record, meetings: np.ndarray, near: NearPairs, output: Output, settings: Record
) -> None:
    """Integrate the meetings that are distant, as many at a time as the batch holds."""
    rule, room = near.rules[leaf.size, LOWEST_DEGREE], BATCH_SIZE // (LANES * leaf.size**2)
    use_rule(leaf, rule)
    queue, n = on_stack(_QUEUE), 0
    while n < len(meetings):
        queue.count = 0
        while n < len(meetings) and queue.count < room:
            queue.cells[queue.count] = meetings[n].element
            queue.count, n = queue.count + meetings[n].is_distant, n + 1
        # A constant size lets the compiler unroll the short loops.
        if leaf.size == 2:
            _integrate_queue(2, leaf, rule, queue, near, output, settings)
        elif leaf.size == 3:
            _integrate_queue(3, leaf, rule, queue, near, output, settings)
        else:
            _integrate_queue(4, leaf, rule, queue, near, output, settings)
