"""A whole leaf against one element at a time, with a product rule."""

import numpy as np

from dolfinx_nonlocal.kernels.near.leaf import use_rule
from dolfinx_nonlocal.kernels.near.output import Output, slot_for
from dolfinx_nonlocal.kernels.records import (
    FACET,
    FLUX,
    STIFFNESS,
    U,
    evaluate_batch,
    flux_and_energy,
)
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.simd.compiler import Record, inlined, routine
from dolfinx_nonlocal.simd.lanes import (
    LANES,
    Lanes,
    Mask,
    add_to,
    from_bits,
    load,
    spread,
    store,
    total,
    where,
)


@inlined
def _set_weights(leaf: Record, rule: Record, active: Mask, other: Record) -> None:
    measure = where(active, load(leaf.measure, 0), 0.0) * (2 * other.measure)
    for i in range(rule.count):
        weight = measure * rule.weights[i]
        if other.role == FACET:
            depth = spread(0.0)  # (y − x)·n, which is the same for every y on the facet
            for axis in range(3):
                on_facet = other.corners[0, axis] - leaf.origin[axis]
                depth += (on_facet - load(leaf.points, (rule.degree, i, axis))) * other.normal[axis]
            weight *= depth
        store(leaf.weights, i, weight)


@inlined
def _fill_batch(
    leaf: Record, rule: Record, padding: Lanes, other: Record, state: Record, other_rule: Record,
    j: int, batch: Record, at: int, settings: Record,
) -> None:  # fmt: skip
    """Pair point j of the other element with all of the leaf's, from batch[at] on."""
    x = y = z = u = 0.0
    for k in range(other.size):
        shape = other_rule.points[k, j]
        x += shape * (other.corners[k, 0] - leaf.origin[0])
        y += shape * (other.corners[k, 1] - leaf.origin[1])
        z += shape * (other.corners[k, 2] - leaf.origin[2])
        u += shape * (state.u[k] - leaf.origin[U])
    points, degree = leaf.points, rule.degree
    for i in range(rule.count):
        dx, dy = load(points, (degree, i, 0)) - x, load(points, (degree, i, 1)) - y
        r2 = padding + dx * dx + dy * dy
        if leaf.size == 4:
            dz = load(points, (degree, i, 2)) - z
            r2 += dz * dz
        store(batch.r2, at + i * LANES, r2)
    for i in range(rule.count if settings.wants_residual else 0):
        store(batch.rise, at + i * LANES, load(points, (degree, i, U)) - u)
    for i in range(rule.count if settings.needs_points else 0):
        for axis in range(3):
            place, origin = (axis, at + i * LANES), leaf.origin[axis]
            store(batch.x, place, load(points, (degree, i, axis)) + origin)
            store(batch.y, place, spread((x, y, z)[axis] + origin))


@inlined
def _add_flux(
    leaf: Record, rule: Record, batch: Record, at: int, weight: float, settings: Record
) -> float:
    """For one point of the other element: add to the leaf's sums, and return the point's flux."""
    energies = fluxes = spread(0.0)
    for i in range(rule.count):
        own = weight * load(leaf.weights, i)
        flux, energy = flux_and_energy(settings, batch, at + i * LANES)
        add_to(leaf.at_points, (rule.degree, i, FLUX), own * flux)
        fluxes, energies = fluxes + own * flux, energies + own * energy
    add_to(leaf.energy, 0, energies)
    return total(fluxes)


@inlined
def _add_stiffness(leaf: Record, rule: Record, batch: Record, at: int, weight: float) -> float:
    """Like `_add_flux`. It also leaves the point's coupling to the leaf's corners in `moments`."""
    whole = first = second = third = spread(0.0)
    for i in range(rule.count):
        stiffness = weight * load(leaf.weights, i) * load(batch.stiffness, at + i * LANES)
        add_to(leaf.at_points, (rule.degree, i, STIFFNESS), stiffness)
        whole += stiffness
        first += stiffness * rule.points[1, i]
        second += stiffness * rule.points[2, i]
    for i in range(rule.count if leaf.size == 4 else 0):  # apart, for lack of registers
        stiffness = load(leaf.weights, i) * load(batch.stiffness, at + i * LANES)
        third += weight * rule.points[3, i] * stiffness
    store(leaf.moments, 0, whole - first - second - third)  # the basis functions add up to 1
    store(leaf.moments, 1, first)
    store(leaf.moments, 2, second)
    store(leaf.moments, 3, third)
    return total(whole)


@inlined
def _add_point(
    leaf: Record, rule: Record, other: Record, index: int, other_rule: Record, j: int,
    batch: Record, at: int, output: Output, settings: Record,
) -> None:  # fmt: skip
    """Add the evaluated pairs of the other element's point j, which start at batch[at]."""
    if settings.wants_residual:
        flux = _add_flux(leaf, rule, batch, at, other_rule.weights[j], settings)
        for m in range(other.tested):
            if other.rows[m] >= 0:
                output.residual[other.rows[m]] -= other_rule.points[m, j] * flux
    if settings.wants_matrix:
        stiffness = _add_stiffness(leaf, rule, batch, at, other_rule.weights[j])
        for m in range(other.tested):
            slot = slot_for(other.rows[m], leaf, output)
            if slot >= 0:
                shape = other_rule.points[m, j]
                for k in range(leaf.size):
                    add_to(output.couplings, (slot, k), -shape * load(leaf.moments, k))
                for k in range(m + 1):
                    output.within_cells[index, m, k] += shape * other_rule.points[k, j] * stiffness


@routine
def integrate_apart(
    leaf: Record, meetings: np.ndarray, elements: np.ndarray, states: np.ndarray,
    rules: np.ndarray, batch: Record, output: Output, settings: Record,
) -> None:  # fmt: skip
    """Integrate the `apart_lanes` of these meetings. The leaf's own sums stay at its points."""
    for meeting in meetings:
        if not meeting.apart_lanes:
            continue
        index, active = meeting.element, from_bits(meeting.apart_lanes)
        other = elements[index]
        rule, other_rule = rules[leaf.size, meeting.degree], rules[other.size, meeting.other_degree]
        use_rule(leaf, rule)
        _set_weights(leaf, rule, active, other)
        # Idle lanes may hold the element itself; keep them away from the singularity.
        padding = where(active, 0.0, load(leaf.radius, 0) * load(leaf.radius, 0))
        width = rule.count * LANES
        for first in range(0, other_rule.count, BATCH_SIZE // width):
            count = min(BATCH_SIZE // width, other_rule.count - first)
            for j in range(count):
                _fill_batch(
                    leaf, rule, padding, other, states[index], other_rule, first + j, batch,
                    j * width, settings,
                )  # fmt: skip
            evaluate_batch(
                settings, batch, count * width, other.role == FACET, 0, leaf.secant_share
            )
            for j in range(count):
                _add_point(
                    leaf, rule, other, index, other_rule, first + j, batch, j * width, output,
                    settings,
                )  # fmt: skip
