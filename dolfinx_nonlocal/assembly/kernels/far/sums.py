"""Kernel sums between the skeletons of far pairs of clusters."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.far.skeleton import Skeletons
from dolfinx_nonlocal.assembly.kernels.records import FLUX, STIFFNESS, U, evaluate_batch
from dolfinx_nonlocal.operators.integrand import BATCH, BATCH_SIZE
from dolfinx_nonlocal.support.simd.compiler import Record, inlined, kernel, layout
from dolfinx_nonlocal.support.simd.lanes import LANES, add_to, load, spread, store, total

FAR_WORK = layout(
    batch=BATCH,
    depth=(float, BATCH_SIZE + 8),  # (y − x)·n, toward a facet
)


@inlined
def evaluate_between(
    a: int, b: int, start: int, stop: int, skeletons: Skeletons, settings: Record, work: Record
) -> None:
    """Fill a batch with one line for each of b's points from `start` to `stop`, against all a's."""
    points, normals, batch = skeletons.points, skeletons.normals, work.batch
    first_a, is_facet, at = skeletons.first[a], skeletons.are_facets[b], 0
    for j in range(start, stop):
        block, lane = skeletons.first[b] + j // LANES, j % LANES
        for i in range(first_a, first_a + skeletons.blocks[a]):
            dx = points[block, 0, lane] - load(points, (i, 0))
            dy = points[block, 1, lane] - load(points, (i, 1))
            dz = points[block, 2, lane] - load(points, (i, 2))
            store(batch.r2, at, dx * dx + dy * dy + dz * dz)
            store(batch.rise, at, points[block, U, lane] - load(points, (i, U)))
            if is_facet:
                depth = dx * normals[block, 0, lane] + dy * normals[block, 1, lane]
                store(work.depth, at, depth + dz * normals[block, 2, lane])
            if settings.needs_points:
                for axis in range(3):
                    store(batch.x, (axis, at), load(points, (i, axis)))
                    store(batch.y, (axis, at), spread(points[block, axis, lane]))
            at += LANES
    evaluate_batch(settings, batch, at, is_facet, 0, settings.far_secant_share)


@kernel
def far_sums(
    pairs: np.ndarray, skeletons: Skeletons, settings: Record, channels: np.ndarray,
    charges: np.ndarray, potentials: np.ndarray, strengths: np.ndarray, work: Record,
) -> None:  # fmt: skip
    """Add to the potentials on both sides of each pair of clusters.

    Each row of `channels` names a kernel and a row of `charges`, and has its own row of
    `potentials`. The kernel is the STIFFNESS, the FLUX over the rise, or the ENERGY over rise².
    `strengths` receives each pair's charge × kernel × charge, for the last channel.
    """
    batch, sizes = work.batch, skeletons.sizes
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        first_a, blocks_a, first_b = skeletons.first[a], skeletons.blocks[a], skeletons.first[b]
        is_facet, group = skeletons.are_facets[b], BATCH_SIZE // LANES // blocks_a
        strengths[n] = 0.0
        for start in range(0, sizes[b], group):
            stop = min(start + group, sizes[b])
            evaluate_between(a, b, start, stop, skeletons, settings, work)
            for channel in range(len(channels)):
                which, row, at, strength = channels[channel, 0], channels[channel, 1], 0, 0.0
                values = batch.stiffness
                if which != STIFFNESS:
                    values = batch.secant if which == FLUX else batch.quotient
                for j in range(LANES * first_b + start, LANES * first_b + stop):
                    charge, potential = charges[row, j], spread(0.0)
                    for i in range(LANES * first_a, LANES * (first_a + blocks_a), LANES):
                        k = load(values, at)
                        if is_facet:
                            k *= load(work.depth, at)
                        add_to(potentials, (channel, i), charge * k)
                        potential += k * load(charges, (row, i))
                        at += LANES
                    received = total(potential)
                    potentials[channel, j] += received
                    strength += charge * received
            strengths[n] += strength
