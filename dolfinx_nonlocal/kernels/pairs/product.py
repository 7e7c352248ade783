"""The product rule on two faces: one face's points fill the lanes, and the other's take turns."""

import numpy as np

from dolfinx_nonlocal.kernels.records import U, evaluate_batch, flux_and_energy
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.quadrature.faces import BARYCENTRIC
from dolfinx_nonlocal.simd.compiler import Record, inlined, routine
from dolfinx_nonlocal.simd.lanes import LANES, add_to, load, spread, store, total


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
        store(side.weights, i, weight * depth if pair.is_facet and first == 0 else weight)
        store(side.flux, i, spread(0.0))


@inlined
def _fill_batch(
    outer: Record, i: int, inner: Record, at: int, work: Record, settings: Record
) -> None:
    """Pair outer point i with all inner ones, from batch[at] on."""
    batch = work.batch
    for j in range(0, inner.count, LANES):
        r2 = spread(0.0)
        for axis in range(3):
            difference = outer.points[axis, i] - load(inner.points, (axis, j))
            r2 += difference * difference
        store(batch.r2, at + j, r2)
        store(batch.rise, at + j, outer.points[U, i] - load(inner.points, (U, j)))
        for axis in range(3 if settings.needs_points else 0):
            x, y = spread(outer.points[axis, i]), load(inner.points, (axis, j))
            if outer.first:
                x, y = y, x
            store(batch.x, (axis, at + j), x + work.pair.origin[axis])
            store(batch.y, (axis, at + j), y + work.pair.origin[axis])


@inlined
def _add_point(
    outer: Record, i: int, inner: Record, at: int, work: Record, settings: Record
) -> None:
    """Add the evaluated pairs of outer point i, which start at batch[at]."""
    if work.wants_residual:
        energies = fluxes = spread(0.0)
        for j in range(0, inner.count, LANES):
            weight = outer.weights[i] * load(inner.weights, j)
            flux, energy = flux_and_energy(settings, work.batch, at + j)
            add_to(inner.flux, j, weight * flux)
            fluxes, energies = fluxes + weight * flux, energies + weight * energy
        add_to(work.sums.energy, 0, energies)
        outer.flux[i] = total(fluxes)
    if work.wants_matrix:
        stiffnesses = spread(0.0)
        for j in range(0, inner.count, LANES):
            weight = outer.weights[i] * load(inner.weights, j)
            stiffness = weight * load(work.batch.stiffness, at + j)
            for m in range(outer.size):
                add_to(inner.stiffness, (m, j), outer.shapes[m, i] * stiffness)
            stiffnesses += stiffness
        outer.stiffness[0, i] = total(stiffnesses)


@routine
def _test_side(side: Record, sign: float, parts: int, work: Record) -> None:
    """The terms within one element. Its sums of stiffness stand in `parts` rows."""
    sums = work.sums
    for i in range(0, side.count if side.first < work.tested else 0, LANES):
        stiffness = load(side.stiffness, (0, i))
        for part in range(1, parts):
            stiffness += load(side.stiffness, (part, i))
        for k in range(side.size):
            shape = load(side.shapes, (k, i))
            add_to(sums.residual, side.first + k, sign * shape * load(side.flux, i))
            for m in range(k + 1 if work.wants_matrix else 0):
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
    if outer.count > inner.count:
        outer, inner = inner, outer
    width, batch.rounding2 = inner.count + -inner.count % LANES, rounding2
    group = BATCH_SIZE // width
    for start in range(0, outer.count, group):
        count = min(group, outer.count - start)
        for n in range(count):
            _fill_batch(outer, start + n, inner, n * width, work, settings)
        evaluate_batch(
            settings, batch, count * width, pair.is_facet, work.integrated_shared, work.secant_share
        )
        for n in range(count):
            _add_point(outer, start + n, inner, n * width, work, settings)

    _test_side(outer, 1.0, 1, work)
    _test_side(inner, -1.0, outer.size, work)
    if work.wants_matrix and work.tested == pair.size:
        for m in range(outer.size):
            for k in range(inner.size):
                row, column = outer.first + m, inner.first + k
                for j in range(0, width, LANES):
                    coupling = load(inner.shapes, (k, j)) * load(inner.stiffness, (m, j))
                    add_to(work.sums.matrix, (max(row, column), min(row, column)), 0.0 - coupling)
