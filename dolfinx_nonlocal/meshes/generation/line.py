"""Meshes in one dimension."""

from itertools import pairwise

import numpy as np

from dolfinx_nonlocal.meshes.arrays import Arrays
from dolfinx_nonlocal.meshes.generation.division import divide
from dolfinx_nonlocal.meshes.generation.features import Guides
from dolfinx_nonlocal.meshes.generation.sizing import Sizing, whole_cells

_SAME_POINT = 1e-10  # distance, relative to the interval, below which two given points are one


def mesh_interval(a: float, b: float, sizing: Sizing, guides: Guides) -> Arrays:
    """Mesh (a, b) and its collar."""
    tolerance = _SAME_POINT * (b - a)
    targets, fitted = (np.array(x, float).ravel() for x in (guides.targets, guides.fitted))
    marks = np.r_[targets, fitted]
    if (outside := np.abs(marks - np.clip(marks, a, b)) > sizing.collar + tolerance).any():
        raise ValueError(f"x = {marks[outside][0]:g} lies outside the mesh. Widen the collar.")
    attractors = np.r_[targets, [a, b] if guides.toward_boundary else []]

    x = [np.array([a])]
    for start, end in pairwise(_split(a, b, targets, tolerance)):
        left, right = (bool((np.abs(attractors - at) <= tolerance).any()) for at in (start, end))
        x.append(_graded(_split(start, end, fitted, tolerance), left, right, sizing)[1:])
    points = np.concatenate(x)
    if (np.diff(points) <= 0).any():
        raise ValueError(
            "The smallest cells are below the resolution of floating-point numbers. "
            "Use a larger h or less grading."
        )
    inside = Arrays(points[:, None], _chain(np.arange(len(points))), np.ones(len(points) - 1, bool))
    if not sizing.collar:
        return inside
    half = (b - a) / 2
    smallest = sizing.h * min(sizing.h / half, 1) ** (sizing.grading - 1)
    beyond = targets[(targets < a - tolerance) | (targets > b + tolerance)]
    return with_collar(inside, sizing, marks, [(at, smallest) for at in beyond])


def with_collar(
    mesh: Arrays, sizing: Sizing, marks: np.ndarray, sources: list[tuple[float, float]]
) -> Arrays:
    """Add a collar with vertices at `marks`. Cells grow from each source, a point and a size."""
    x = mesh.points[:, 0]
    ends = np.flatnonzero(np.bincount(mesh.cells.ravel()) == 1)
    ends = ends[np.argsort(x[ends])]
    lengths = np.zeros(len(x))
    lengths[mesh.cells] = np.ptp(x[mesh.cells], axis=1)[:, None]
    origins, first_sizes = np.array([*zip(x[ends], lengths[ends], strict=True), *sources]).T

    def size(at: np.ndarray) -> np.ndarray:
        grown = first_sizes + sizing.slope * np.maximum(abs(at - origins) - first_sizes, 0)
        return np.minimum(grown.min(axis=1), sizing.coarsest(abs(at - x[ends]).min(axis=1)))

    reach = np.maximum(sizing.collar, lengths[ends] / 2)  # no slivers beside Ω
    stretches = [(x[ends[0]] - reach[0], x[ends[0]]), (x[ends[-1]], x[ends[-1]] + reach[-1])]
    for k in range(1, len(ends) - 1, 2):
        start, end = x[ends[k]], x[ends[k + 1]]
        if start + reach[k] >= end - reach[k + 1] - _SAME_POINT * (end - start):
            stretches.append((start, end))
        else:
            stretches += [(start, start + reach[k]), (end - reach[k + 1], end)]
    tolerance = _SAME_POINT * np.ptp(x)
    parts = np.concatenate([_chain(_split(*ab, marks, tolerance)) for ab in stretches])
    spans = parts[:, 1] - parts[:, 0]
    divisions = divide(spans, lambda k, t: size((parts[k, 0] + t * spans[k])[:, None]), 1)
    added = [
        _chain(np.r_[start + t[:-1] * (end - start), end])
        for (start, end), t in zip(parts, divisions, strict=True)
    ]
    points, cells = np.unique(np.concatenate([x[mesh.cells], *added]), return_inverse=True)
    in_omega = np.r_[mesh.in_omega, np.zeros(len(cells) - len(mesh.cells), bool)]
    return Arrays(points[:, None], cells, in_omega)


def _chain(vertices: np.ndarray) -> np.ndarray:
    return np.column_stack([vertices[:-1], vertices[1:]])


def _split(start: float, end: float, marks: np.ndarray, tolerance: float) -> np.ndarray:
    """The ends, and the distinct marks between them."""
    inner = np.sort(marks[(marks > start + tolerance) & (marks < end - tolerance)])
    return np.r_[start, inner[np.diff(inner, prepend=-np.inf) > tolerance], end]


def _graded(marks: np.ndarray, left: bool, right: bool, sizing: Sizing) -> np.ndarray:
    """Vertices through all `marks`: evenly spaced ones, drawn toward the chosen ends."""
    start, end = marks[0], marks[-1]
    power = sizing.grading if left or right else 1
    reach = (end - start) / (2 if left and right else 1)

    def warp(x: np.ndarray, exponent: float) -> np.ndarray:
        from_left = x - start <= end - x if left == right else np.full(len(x), left)
        distance = np.where(from_left, x - start, end - x)
        moved = reach * (distance / reach) ** exponent
        return np.where(from_left, start + moved, end - moved)

    vertices = [marks[:1]]
    for (first, last), mark in zip(pairwise(warp(marks, 1 / power)), marks[1:], strict=True):
        even = np.linspace(first, last, whole_cells((last - first) / sizing.h) + 1)[1:-1]
        vertices += [even if power == 1 else warp(even, power), np.array([mark])]
    return np.concatenate(vertices)
