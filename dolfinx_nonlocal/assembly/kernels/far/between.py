"""The operator's integrand between the points of two skeletons."""

import numpy as np

from dolfinx_nonlocal.assembly.kernels.far.skeleton import Skeletons
from dolfinx_nonlocal.assembly.kernels.records import U, evaluate_batch
from dolfinx_nonlocal.support.simd.compiler import Record, inlined
from dolfinx_nonlocal.support.simd.lanes import LANES, load, spread, store


@inlined
def evaluate_between(
    a: int, b: int, start: int, stop: int, skeletons: Skeletons, is_facet: bool,
    normals: np.ndarray, settings: Record, secant_share: float, work: Record,
) -> None:  # fmt: skip
    """Fill a batch with one line for each of b's points from `start` to `stop`, against all a's."""
    points, batch, first_a, at = skeletons.points, work.batch, skeletons.first[a], 0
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
            for axis in range(3 if settings.needs_points else 0):
                store(batch.x, (axis, at), load(points, (i, axis)))
                store(batch.y, (axis, at), spread(points[block, axis, lane]))
            at += LANES
    evaluate_batch(settings, batch, at, is_facet, 0, secant_share)
