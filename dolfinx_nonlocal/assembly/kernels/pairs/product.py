"""The product rule on two faces: one face's points fill the lanes, and the other's take turns."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.records import U, evaluate_batch, flux_and_energy
from dolfinx_nonlocal.assembly.rules.faces import BARYCENTRIC
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, add_to, load, spread, store, total


@inlined
def _padded(count: int) -> int:
    return count + -count % LANES


@routine
def _place_rule(
    side: Record, face: Record, rules: np.ndarray, first: int, size: int, pair: Record
) -> None:
    """Set a side. The spare lanes repeat a point, with no weight."""
    rule = rules[face.size, max(face.degree, face.lifted_degree)]
    side.first, side.size, side.count = first, size, rule.count
    for i in range(0, rule.count, LANES):
        for k in range(size):
            shape = spread(0.0)
            for vertex in range(face.size):
                shape += load(rule.points, (vertex, i)) * face.vertices[vertex, BARYCENTRIC + k]
            store(side.shapes, (k, i), shape)
        depth = spread(0.0)
        for column in range(4):
            value = spread(0.0)
            for k in range(size):
                value += load(side.shapes, (k, i)) * pair.corners[first + k, column]
            store(side.points, (column, i), value)
            store(side.stiffness, (column, i), spread(0.0))
            if column < U:  # (y − x)·n is the same for every y on a facet
                depth += (pair.corners[pair.first_size, column] - value) * pair.normal[column]
        weight = face.weight * load(rule.weights, i)
        if pair.is_facet and first == 0:
            weight *= depth
        store(side.weights, i, weight)
        for k in range(size):
            store(side.weighted_shapes, (k, i), weight * load(side.shapes, (k, i)))
        store(side.flux, i, spread(0.0))


@inlined
def _fill_batch(
    outer: Record, start: int, stop: int, inner: Record, work: Record, settings: Record
) -> None:
    """Pair these outer points with all inner ones: one row of the batch for each outer point."""
    batch, width = work.batch, _padded(inner.count)
    for j in range(0, width, LANES):
        x, y, z = load(inner.points, (0, j)), load(inner.points, (1, j)), load(inner.points, (2, j))
        for i in range(start, stop):
            point = np.uint64(i)  # unsigned, which spares the test for a negative index
            dx, dy = outer.points[0, point] - x, outer.points[1, point] - y
            dz = outer.points[2, point] - z
            store(batch.r2, (i - start) * width + j, dx * dx + dy * dy + dz * dz)
        if work.wants_residual:
            u = load(inner.points, (U, j))
            for i in range(start, stop):
                store(batch.rise, (i - start) * width + j, outer.points[U, np.uint64(i)] - u)
        if settings.needs_points:
            for i in range(start, stop):
                for axis in range(3):
                    first, second = spread(outer.points[axis, i]), load(inner.points, (axis, j))
                    if outer.first:
                        first, second = second, first
                    place, origin = (axis, (i - start) * width + j), work.pair.origin[axis]
                    store(batch.x, place, first + origin)
                    store(batch.y, place, second + origin)


@inlined
def _add_flux(
    outer: Record, start: int, stop: int, inner: Record, work: Record, settings: Record
) -> None:
    """Sum the evaluated batch over its rows, and over its columns."""
    batch, width = work.batch, _padded(inner.count)
    for j in range(0, width, LANES):
        energies = fluxes = spread(0.0)
        for i in range(start, stop):
            flux, energy = flux_and_energy(settings, batch, (i - start) * width + j)
            weight = outer.weights[np.uint64(i)]
            fluxes, energies = fluxes + weight * flux, energies + weight * energy
        add_to(inner.flux, j, fluxes * load(inner.weights, j))
        add_to(work.sums.energy, 0, energies * load(inner.weights, j))
    for i in range(start, stop):
        fluxes = spread(0.0)
        for j in range(0, width, LANES):
            flux = flux_and_energy(settings, batch, (i - start) * width + j)[0]
            fluxes += flux * load(inner.weights, j)
        outer.flux[i] = outer.weights[i] * total(fluxes)


@inlined
def _add_stiffness(outer: Record, start: int, stop: int, inner: Record, batch: Record) -> None:
    """Like `_add_flux`. The sums for the inner side are tested with the outer basis functions."""
    width, tested = _padded(inner.count), outer.weighted_shapes
    for j in range(0, width, LANES):
        first = second = third = fourth = spread(0.0)  # in registers, unlike an array
        for i in range(start, stop):
            stiffness, point = load(batch.stiffness, (i - start) * width + j), np.uint64(i)
            first += tested[0, point] * stiffness
            second += tested[1, point] * stiffness
            third += tested[2, point] * stiffness
            fourth += tested[3, point] * stiffness
        weight = load(inner.weights, j)
        add_to(inner.stiffness, (0, j), weight * first)
        add_to(inner.stiffness, (1, j), weight * second)
        add_to(inner.stiffness, (2, j), weight * third)
        add_to(inner.stiffness, (3, j), weight * fourth)
    for i in range(start, stop):
        stiffnesses = spread(0.0)
        for j in range(0, width, LANES):
            stiffnesses += load(batch.stiffness, (i - start) * width + j) * load(inner.weights, j)
        outer.stiffness[0, i] = outer.weights[i] * total(stiffnesses)


@routine
def _test_side(side: Record, sign: float, parts: int, work: Record) -> None:
    """The terms within one element. Its sums of stiffness stand in `parts` rows."""
    if side.first >= work.tested:
        return
    sums = work.sums
    for i in range(0, side.count, LANES):
        stiffness = load(side.stiffness, (0, i))
        for part in range(1, parts):
            stiffness += load(side.stiffness, (part, i))
        for k in range(side.size):
            shape = load(side.shapes, (k, i))
            add_to(sums.residual, side.first + k, sign * shape * load(side.flux, i))
            if work.wants_matrix:
                for m in range(k + 1):
                    product = shape * load(side.shapes, (m, i))
                    add_to(sums.matrix, (side.first + k, side.first + m), product * stiffness)


@routine
def integrate_product(
    a: Record, b: Record, rounding2: float, work: Record, rules: np.ndarray, settings: Record
) -> None:
    """Add the integrals over face a of the first element and face b of the second to the sums."""
    pair, batch, outer, inner = work.pair, work.batch, work.first_side, work.second_side
    _place_rule(outer, a, rules, 0, pair.first_size, pair)
    _place_rule(inner, b, rules, pair.first_size, pair.size - pair.first_size, pair)
    if outer.count * _padded(inner.count) > inner.count * _padded(outer.count):
        outer, inner = inner, outer
    width, batch.rounding2 = _padded(inner.count), rounding2
    for start in range(0, outer.count, BATCH_SIZE // width):
        stop = min(start + BATCH_SIZE // width, outer.count)
        _fill_batch(outer, start, stop, inner, work, settings)
        count, shared = (stop - start) * width, work.integrated_shared
        evaluate_batch(settings, batch, count, pair.is_facet, shared, work.secant_share)
        if work.wants_residual:
            _add_flux(outer, start, stop, inner, work, settings)
        if work.wants_matrix:
            _add_stiffness(outer, start, stop, inner, batch)

    _test_side(outer, 1.0, 1, work)
    _test_side(inner, -1.0, outer.size, work)
    if work.wants_matrix and work.tested == pair.size:
        for m in range(outer.size):
            for k in range(inner.size):
                row, column = outer.first + m, inner.first + k
                for j in range(0, width, LANES):
                    coupling = load(inner.shapes, (k, j)) * load(inner.stiffness, (m, j))
                    add_to(work.sums.matrix, (max(row, column), min(row, column)), 0.0 - coupling)
