"""Probe a function on many simplices, far more densely than any rule would, a batch at a time."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dolfinx_nonlocal.data.cubature.adaptive import Probes
from dolfinx_nonlocal.data.cubature.boxes import scattered, volumes_of
from dolfinx_nonlocal.support.calibration import data as fitted

type Read = Callable[[np.ndarray], np.ndarray]  # from points (..., dim) to values (...)

_BATCH = 2**15  # probes at once, whose arrays stay in the processor's cache


@functools.lru_cache(32)
def _pattern(count: int, dim: int) -> np.ndarray:
    # The roots undo the collapse of the cube onto the simplex, so that the probes spread evenly.
    t = scattered(count, dim) ** (1 / np.arange(dim, 0, -1))
    return -np.diff(np.cumprod(t, axis=1), prepend=1, append=0)


def batches(wanted: np.ndarray, dim: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Indices of simplices (m,), and the barycentric coordinates (n, dim + 1) of probes in each.

    A simplex gets the number of probes `wanted` for it, rounded to a power of two.
    """
    counts = 2 ** np.log2(np.maximum(wanted, fitted.LEAST_CELL_PROBES)).round().astype(int)
    for count in np.unique(counts).tolist():
        alike, step = np.flatnonzero(counts == count), max(1, _BATCH // count)
        for start in range(0, len(alike), step):
            yield alike[start : start + step], _pattern(count, dim)


def select_probes(
    read: Read, corners: np.ndarray, all_batches: Iterable[tuple[np.ndarray, np.ndarray]]
) -> tuple[Probes, Probes]:
    """Of the probes in simplices (m, dim + 1, dim), as many as a `Cubature` on them can carry.

    Returns:
        An evenly spread part of them, which is larger where there is a narrow peak. And as hints,
        the least and the greatest in each simplex, with new ones close around the highest peaks.
    """
    even: list[Probes] = []
    hints: list[Probes] = []
    dim, few = corners.shape[2], fitted.PROBES_IN_NEW_BOX
    many = max(fitted.EVEN_PROBES // len(corners), few)
    # For each simplex: the height of its peak if that is narrow, its place, and the probes' number.
    (peaks, counts), places = np.zeros((2, len(corners))), np.zeros(corners[:, 0].shape)
    for tiles, barycentric in all_batches:
        values, rows = read(x := barycentric @ corners[tiles]), np.arange(len(tiles))
        heights = np.abs(values - values.mean(axis=1, keepdims=True))
        is_narrow = heights.max(axis=1) > fitted.NARROW_PEAK[dim - 1] * heights.mean(axis=1)
        peaks[tiles], counts[tiles] = heights.max(axis=1) * is_narrow, len(barycentric)
        places[tiles] = x[rows, heights.argmax(axis=1)]
        first = np.nonzero(np.arange(len(barycentric)) < np.where(is_narrow, many, few)[:, None])
        extreme = np.r_[rows, rows], np.r_[values.argmin(axis=1), values.argmax(axis=1)]
        for parts, (row, probe) in (even, first), (hints, extreme):
            parts.append(Probes(tiles[row], _parameters(barycentric[probe]), values[row, probe]))
    for tile in np.argsort(-peaks, kind="stable")[: min(fitted.CLOSE_UPS, np.count_nonzero(peaks))]:
        spacing = (volumes_of(corners[[tile]]) / counts[tile]) ** (1 / dim)
        hints.append(_close_up(read, corners, places[tile], fitted.CLOSE_UP_REACH * spacing))
    return Probes.join(even), Probes.join(hints)


def _close_up(read: Read, corners: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> Probes:
    """Dense probes in a cube. A feature that few probes meet may reach unseen into the next box."""
    dim = len(centre)
    x = centre + reach * (2 * scattered(fitted.CLOSE_UP_PROBES[dim - 1], dim) - 1)
    meets_cube = (corners.min(axis=1) < centre + reach) & (corners.max(axis=1) > centre - reach)
    near = np.flatnonzero(meets_cube.all(axis=1))
    origins = corners[near, :1]
    others = np.linalg.inv(corners[near, 1:] - origins).mT @ (x.T - origins.mT)
    barycentric = np.hstack([1 - others.sum(axis=1, keepdims=True), others])  # (near, dim + 1, n)
    tiles, points = np.nonzero(barycentric.min(axis=1) > 0)
    return Probes(near[tiles], _parameters(barycentric[tiles, :, points]), read(x[points]))


def _parameters(barycentric: np.ndarray) -> np.ndarray:
    """Invert the map of `Simplices`, in which t₀t₁…t_k sums the coordinates after the kth."""
    sums = np.cumsum(barycentric[:, ::-1], axis=1)[:, ::-1]
    return sums[:, 1:] / sums[:, :-1]
