"""Add a list of weighted point pairs to the sums of one pair of elements."""

from dolfinx_nonlocal.assembly.kernels.records import U, evaluate_batch, flux_and_energy
from dolfinx_nonlocal.operators.integrand import BATCH_SIZE
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, add_to, load, spread, store

FLUSH_AT = 512  # samples; fewer would leave the integrand short batches


@inlined
def begin_samples(work: Record) -> None:
    """Start an empty list."""
    samples, pair = work.samples, work.pair
    samples.count, samples.first_size = 0, pair.first_size
    samples.second_size = pair.size - pair.first_size


@inlined
def _fill_batch(work: Record, sample: int, at: int, settings: Record) -> None:
    samples, pair, batch = work.samples, work.pair, work.batch
    dx = dy = dz = rise = spread(0.0)
    for k in range(pair.size):
        c = load(samples.coefficients, (k, sample))
        dx += c * pair.corners[k, 0]
        dy += c * pair.corners[k, 1]
        dz += c * pair.corners[k, 2]
        rise += c * pair.corners[k, U]
    store(batch.r2, at, dx * dx + dy * dy + dz * dz)
    store(batch.rise, at, rise)
    if pair.is_facet:
        depth = 0.0 - (dx * pair.normal[0] + dy * pair.normal[1] + dz * pair.normal[2])
        store(samples.weights, sample, depth * load(samples.weights, sample))
    if settings.needs_points:
        for axis in range(3):
            x = spread(pair.origin[axis])
            for k in range(pair.first_size):
                x += load(samples.coefficients, (k, sample)) * pair.corners[k, axis]
            store(batch.x, (axis, at), x)
            store(batch.y, (axis, at), x - (dx, dy, dz)[axis])


@routine
def flush(work: Record, settings: Record) -> None:
    """Add the waiting samples to the sums."""
    samples, pair, batch, sums = work.samples, work.pair, work.batch, work.sums
    shapes, end, batch.rounding2 = samples.coefficients, samples.count, 0.0
    # Fill the last lanes with weightless copies of the first sample.
    store(samples.weights, end, spread(0.0))
    for k in range(pair.size):
        store(shapes, (k, end), spread(shapes[k, 0]))

    for start in range(0, end, BATCH_SIZE):
        count = min(BATCH_SIZE, end - start + -end % LANES)
        for i in range(0, count, LANES):
            _fill_batch(work, start + i, i, settings)
        evaluate_batch(
            settings, batch, count, pair.is_facet, work.integrated_shared, work.secant_share
        )
        if work.wants_residual:
            for i in range(0, count, LANES):
                weight = load(samples.weights, start + i)
                flux, energy = flux_and_energy(settings, batch, i)
                add_to(sums.energy, 0, weight * energy)
                for k in range(work.tested):
                    add_to(sums.residual, k, weight * flux * load(shapes, (k, start + i)))
        if work.wants_matrix:
            for i in range(0, count, LANES):
                weight = load(samples.weights, start + i) * load(batch.stiffness, i)
                for k in range(work.tested):
                    tested = weight * load(shapes, (k, start + i))
                    for m in range(k + 1):
                        add_to(sums.matrix, (k, m), tested * load(shapes, (m, start + i)))
    samples.count = 0
