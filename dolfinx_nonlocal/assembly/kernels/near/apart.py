"""A whole leaf against one element at a time, with a product rule."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs, use_rule
from dolfinx_nonlocal.assembly.kernels.near.output import Output, slot_for
from dolfinx_nonlocal.assembly.kernels.records import (
    FACET,
    FLUX,
    STIFFNESS,
    U,
    evaluate_batch,
    flux_and_energy,
)
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.support.simd.compiler import Record, call, inlined, routine
from dolfinx_nonlocal.support.simd.lanes import (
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
def _place_other(leaf: Record, other: Record, state: Record, rule: Record) -> None:
    for j in range(0, rule.count, LANES):
        for column in range(4):
            value = spread(0.0)
            for k in range(other.size):
                corner = other.corners[k, column] if column < U else state.u[k]
                value += load(rule.points, (k, j)) * (corner - leaf.origin[column])
            store(leaf.other_points, (column, j), value)


@inlined
def _fill_batch(
    leaf: Record, rule: Record, padding: Lanes, first: int, count: int, settings: Record
) -> None:
    """One row for each of the leaf's points, paired with `count` of the element's from `first`."""
    own, others, batch = leaf.points, leaf.other_points, leaf.batch
    for i in range(rule.count):
        x, y = load(own, (rule.degree, i, 0)), load(own, (rule.degree, i, 1))
        z, u, row = load(own, (rule.degree, i, 2)), load(own, (rule.degree, i, U)), i * count
        for j in range(count):
            point = np.uint64(first + j)  # unsigned, which spares the test for a negative index
            dx, dy, dz = x - others[0, point], y - others[1, point], z - others[2, point]
            store(batch.r2, (row + j) * LANES, padding + dx * dx + dy * dy + dz * dz)
        if settings.wants_residual:
            for j in range(count):
                store(batch.rise, (row + j) * LANES, u - others[U, np.uint64(first + j)])
        if settings.needs_points:
            for j in range(count):
                for axis in range(3):
                    place, origin = (axis, (row + j) * LANES), leaf.origin[axis]
                    store(batch.x, place, load(own, (rule.degree, i, axis)) + origin)
                    store(batch.y, place, spread(others[axis, first + j] + origin))


@inlined
def _add_flux(
    leaf: Record, rule: Record, other: Record, other_rule: Record, first: int, count: int,
    output: Output, settings: Record,
) -> None:  # fmt: skip
    """Sum the evaluated batch over its rows, and over its columns."""
    batch, energies = leaf.batch, spread(0.0)
    for i in range(rule.count):
        row_flux = row_energy = spread(0.0)
        for j in range(count):
            flux, energy = flux_and_energy(settings, batch, (i * count + j) * LANES)
            weight = other_rule.weights[np.uint64(first + j)]
            row_flux, row_energy = row_flux + weight * flux, row_energy + weight * energy
        add_to(leaf.at_points, (rule.degree, i, FLUX), row_flux * load(leaf.weights, i))
        energies += row_energy * load(leaf.weights, i)
    add_to(leaf.energy, 0, energies)
    if not other.tested:
        return
    for j in range(count):
        fluxes = spread(0.0)
        for i in range(rule.count):
            flux = flux_and_energy(settings, batch, (i * count + j) * LANES)[0]
            fluxes += flux * load(leaf.weights, i)
        column = other_rule.weights[first + j] * total(fluxes)
        for m in range(other.tested):
            if other.rows[m] >= 0:
                output.residual[other.rows[m]] -= other_rule.points[m, first + j] * column


@inlined
def _add_stiffness(
    leaf: Record, rule: Record, other: Record, other_rule: Record, first: int, count: int
) -> None:
    """Like `_add_flux`. The rows' sums are tested with the element's basis, into `moments`."""
    values = leaf.batch.stiffness
    for i in range(rule.count):
        whole = one = two = three = spread(0.0)  # in registers, unlike an array
        for j in range(count):
            point = np.uint64(first + j)
            stiffness = load(values, (i * count + j) * LANES) * other_rule.weights[point]
            whole, one = whole + stiffness, one + stiffness * other_rule.points[1, point]
            two += stiffness * other_rule.points[2, point]
            three += stiffness * other_rule.points[3, point]
        weight = load(leaf.weights, i)
        add_to(leaf.at_points, (rule.degree, i, STIFFNESS), weight * whole)
        # The basis functions add up to 1.
        moments = whole - one - two - three, one, two, three
        for m in range(4):
            before = load(leaf.moments, (m, i)) if first else spread(0.0)
            store(leaf.moments, (m, i), before + weight * moments[m])
    if not other.tested:
        return
    for j in range(count):
        stiffnesses = spread(0.0)
        for i in range(rule.count):
            stiffnesses += load(values, (i * count + j) * LANES) * load(leaf.weights, i)
        leaf.other_stiffness[first + j] = other_rule.weights[first + j] * total(stiffnesses)


@inlined
def _test_stiffness(
    leaf: Record, rule: Record, other: Record, index: int, other_rule: Record, output: Output
) -> None:
    """The element's terms within itself, and its couplings to the leaf."""
    for m in range(other.tested):
        slot = slot_for(other.rows[m], leaf, output)
        if slot < 0:
            continue
        for k in range(leaf.size):
            coupling = spread(0.0)
            for i in range(np.uint64(rule.count)):
                coupling -= rule.points[k, i] * load(leaf.moments, (m, i))
            add_to(output.couplings, (slot, k), coupling)
        for k in range(m + 1):
            within = 0.0
            for j in range(np.uint64(other_rule.count)):
                shapes = other_rule.points[m, j] * other_rule.points[k, j]
                within += shapes * leaf.other_stiffness[j]
            output.within_cells[index, m, k] += within


@routine
def integrate_apart(
    leaf: Record, meetings: np.ndarray, near: NearPairs, output: Output, settings: Record
) -> None:
    """Integrate the `apart_lanes` of these meetings. The leaf's own sums stay at its points."""
    if settings.power_leaf_rule:
        call(settings.power_leaf_rule, (leaf, meetings, near, output, settings))
        return
    for meeting in meetings:
        if not meeting.apart_lanes:
            continue
        index, active = meeting.element, from_bits(meeting.apart_lanes)
        other, rules = near.elements[index], near.rules
        rule, other_rule = rules[leaf.size, meeting.degree], rules[other.size, meeting.other_degree]
        use_rule(leaf, rule)
        _set_weights(leaf, rule, active, other)
        # Idle lanes may hold the element itself; keep them away from the singularity.
        padding = where(active, 0.0, load(leaf.radius, 0) * load(leaf.radius, 0))
        _place_other(leaf, other, near.states[index], other_rule)
        group = BATCH_SIZE // (rule.count * LANES)
        for first in range(0, other_rule.count, group):
            count = min(group, other_rule.count - first)
            _fill_batch(leaf, rule, padding, first, count, settings)
            size, is_facet = count * rule.count * LANES, other.role == FACET
            evaluate_batch(settings, leaf.batch, size, is_facet, 0, leaf.secant_share)
            if settings.wants_residual:
                _add_flux(leaf, rule, other, other_rule, first, count, output, settings)
            if settings.wants_matrix:
                _add_stiffness(leaf, rule, other, other_rule, first, count)
        if settings.wants_matrix:
            _test_stiffness(leaf, rule, other, index, other_rule, output)
