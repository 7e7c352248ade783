"""What a few samples tell about a kernel, before any pair of cells is integrated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from dolfinx_nonlocal.assembly.general.faces import off_diagonal
from dolfinx_nonlocal.assembly.general.kernel import Kernel
from dolfinx_nonlocal.assembly.general.ladders import allowance, radial_rule
from dolfinx_nonlocal.support.calibration import integral as fitted
from dolfinx_nonlocal.support.parallel import concatenate_ranks, raising_together

_OUTLIERS = 8  # the largest samples, which a narrow peak would make far too heavy


@dataclass(frozen=True)
class Cells:
    """The cells of Ω, in the order of the plan.

    Attributes:
        corners: Shape (dim, dim + 1, cells).
        rows: The unknown at each corner, shape (dim + 1, cells).
        volumes: Shape (cells,).
    """

    corners: np.ndarray
    rows: np.ndarray
    volumes: np.ndarray

    def random_points(self, cells: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One in each of these cells, shape (dim, cells)."""
        shares = random.dirichlet(np.ones(len(self.rows)), len(cells))
        return np.einsum("dkn,nk->dn", self.corners[..., cells], shares)


@dataclass(frozen=True)
class Survey:
    """The same on every rank. Here k includes the power of r.

    Attributes:
        kernel, cells, tol: What was surveyed, and for which tolerance.
        is_symmetric: Whether k(x, y) = k(y, x) at all samples.
        mean: A low estimate of the mean of |k| over Ω × Ω. Where |k| is smaller, errors are
            measured against this.
        own_sizes: For each cell, roughly ∬|k| over the cell with itself.
        radial_rungs: For each cell, the first rule in t that resolves the kernel at the diagonal.
        is_scanned: For each cell, whether the kernel is compared between it and all other such
            cells. They are spread evenly, so that no larger spot in Ω × Ω can hide between them.
    """

    kernel: Kernel
    cells: Cells
    tol: float
    is_symmetric: bool
    mean: float
    own_sizes: np.ndarray
    radial_rungs: np.ndarray
    is_scanned: np.ndarray


def survey_kernel(comm: MPI.Comm, kernel: Kernel, cells: Cells, tol: float) -> Survey:
    """Collective."""
    volumes, random = cells.volumes, np.random.default_rng(0)
    with raising_together(comm):
        drawn = random.choice(len(volumes), (2, fitted.SAMPLES), p=volumes / volumes.sum())
        samples = np.abs(kernel(*(cells.random_points(part, random) for part in drawn)))
        mean = np.sort(samples)[:-_OUTLIERS].mean()
        scanned = _spread_cells(cells)
        is_symmetric = all(
            (np.abs(forth - back) <= max(tol / 100, 1e-13) * (np.abs(forth) + mean)).all()
            for forth, back in _both_ways(comm, kernel, cells, scanned, random)
        )
        own = np.array_split(np.arange(len(volumes)), comm.size)[comm.rank]
        parts = np.array_split(own, 1 + len(own) // 1000)
        rays = [_along_rays(kernel, cells.corners[..., part], tol, mean) for part in parts]
    own_means, rungs = (concatenate_ranks(comm, np.concatenate(part)) for part in zip(*rays))
    own_sizes = own_means * volumes**2
    mean = max(mean, own_sizes.sum() / volumes.sum() ** 2)
    is_scanned = np.bincount(scanned, minlength=len(volumes)) > 0
    is_symmetric = comm.allreduce(is_symmetric, MPI.LAND)
    return Survey(kernel, cells, tol, is_symmetric, float(mean), own_sizes, rungs, is_scanned)


def _spread_cells(cells: Cells) -> np.ndarray:
    """As many as the scan can afford, at even steps along a path through Ω."""
    count, dim = len(cells.volumes), len(cells.corners)
    wanted = min(count, int((fitted.SCANNED_PAIRS[dim - 1] * count) ** 0.5))
    path = KDTree(cells.corners.mean(axis=1).T, leafsize=1).indices
    return path[np.linspace(0, count - 1, wanted).round().astype(int)]


def _both_ways(
    comm: MPI.Comm, kernel: Kernel, cells: Cells, scanned: np.ndarray, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of k(x, y) and of k(y, x)."""
    # A point of every cell against points at all distances, down to a tiny part of that cell.
    count = len(cells.volumes)
    every = np.arange(max(count, fitted.SAMPLES)) % count
    for here in np.array_split(every, len(every) // fitted.SAMPLES):
        x = cells.random_points(here, random)
        # Cells that are close in the plan's order are close in space.
        steps = (count ** random.random(len(here))).astype(int)
        apart = cells.random_points((here + steps) % count, random)
        spans = x - cells.random_points(here, random)
        for y in (apart, off_diagonal(x, spans, 1e-4 ** random.random(len(here)))):
            yield kernel(x, y), kernel(y, x)

    # This rank's share of all pairs of scanned cells.
    firsts, seconds = (cells.random_points(scanned, random) for _ in range(2))
    step = max(1, fitted.BATCH // len(scanned))
    for start in range(0, len(scanned), step)[comm.rank :: comm.size]:
        x, y = firsts[:, start : start + step, None], seconds[:, None, start:]
        yield kernel(x, y), kernel(y, x)


def _along_rays(
    kernel: Kernel, corners: np.ndarray, tol: float, mean: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of |k| on one ray from each cell's diagonal, and the rung that integrates it.

    Two low rungs can agree because both miss a narrow peak. So here each is held against the last.
    """
    dim, top = kernel.dim, len(fitted.RADIAL_RULES) - 1
    centres, tips = corners.mean(axis=1, keepdims=True), corners[:, :1]
    spans = tips - corners[:, 1:].mean(axis=1, keepdims=True)
    volume = radial_rule(dim - 1, dim, 0)[1].sum()

    def integrals(rung: int, chosen: np.ndarray) -> np.ndarray:
        """Of k(x, y), of k(y, x) and of their mean size, shape (3, chosen)."""
        t, weights = radial_rule(dim - 1 - kernel.singularity, dim, rung)
        x = centres[..., chosen] + t[:, None] * (tips - centres)[..., chosen]
        y = off_diagonal(x, spans[..., chosen], t[:, None])
        forth, back = kernel.regular_part(x, y), kernel.regular_part(y, x)
        sums = weights @ np.array([forth, back, (np.abs(forth) + np.abs(back)) / 2])
        return sums * kernel.singular_part(spans[:, 0, chosen]) / volume

    active = np.arange(corners.shape[2])
    rungs = np.zeros(len(active), np.int64)
    if not len(active):
        return np.zeros(0), rungs
    best = np.hstack(
        [integrals(top, part) for part in np.array_split(active, 1 + len(active) // 50)]
    )
    allowed = allowance(tol, dim) * np.maximum(best[2], mean)
    for rung in range(top - 1):
        errors = np.abs(integrals(rung, active) - best[:, active])[:2].max(axis=0)
        active = active[errors > allowed[active]]
        rungs[active] += 1
        if not len(active):
            break
    return best[2], rungs
