"""Where points and segments lie among the cells, from the gathered geometry."""

import math
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy import ndimage
from scipy.spatial import KDTree

from dolfinx_nonlocal.spaces.geometry import Geometry


class Crossing(NamedTuple):
    """The parts of a segment that lie in cells, in order along it.

    Attributes:
        segment: Its two ends, shape (2, dim).
        cells: The cell of each part. A part along a facet occurs once for each of its cells.
        ends: Where each part starts and ends, as fractions of the segment; shape (parts, 2).
        weights: The barycentric coordinates of those ends, shape (parts, 2, dim + 1).
    """

    segment: np.ndarray
    cells: np.ndarray
    ends: np.ndarray
    weights: np.ndarray


def as_points(points: npt.ArrayLike, dim: int, name: str = "points") -> np.ndarray:
    """A user's points as an array of shape (points, dim)."""
    x = np.asarray(points)
    if x.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be real numbers, not {x.dtype}.")
    if x.ndim < 2:
        x = x.reshape(-1, dim) if dim == 1 or not x.size else x.reshape(1, -1)
    if x.ndim != 2 or x.shape[1] not in (dim, 3) or x[:, dim:].any():
        raise ValueError(
            f"{name} must have one row of {dim} coordinates for each point, or of 3 padded with "
            f"zeros; got shape {np.shape(points)}."
        )
    if not np.isfinite(x).all():
        raise ValueError(f"{name} has NaN or infinite coordinates.")
    return x[:, :dim].astype(float)


def locate(geometry: Geometry, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points of shape (n, dim): each one's cell, or −1, and its barycentric coordinates."""
    candidates = _cells_near(geometry, x)
    geometry = geometry.of_cells(candidates)
    corners = geometry.points[:, : geometry.dim][geometry.cells]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = KDTree(x).query_ball_point(centres, 1.01 * radii, return_sorted=False)
    cells = np.repeat(np.arange(len(near)), np.fromiter(map(len, near), int, len(near)))
    points = np.fromiter(chain.from_iterable(near), int, len(cells))
    weights = _barycentric(geometry, cells, x[points])

    depth = weights.min(axis=1)
    hits = np.flatnonzero(depth >= -_slack(geometry, cells))
    hits = hits[np.argsort(-depth[hits], kind="stable")]
    found, deepest = np.unique(points[hits], return_index=True)
    cell_of, weights_of = np.full(len(x), -1), np.zeros((len(x), geometry.dim + 1))
    cell_of[found], weights_of[found] = candidates[cells[hits[deepest]]], weights[hits[deepest]]
    return cell_of, weights_of


def _cells_near(geometry: Geometry, x: np.ndarray) -> np.ndarray:
    """Cells that may hold one of the points, judged on a grid with about a bin for each vertex."""
    axes = geometry.points.T[: geometry.dim]
    count = math.ceil(len(geometry.points) ** (1 / geometry.dim))

    def bins(coordinates: np.ndarray) -> tuple[np.ndarray, ...]:
        shares = ((own - axis.min()) / np.ptp(axis) for own, axis in zip(coordinates, axes))
        return tuple(np.clip(count * share, 0, count - 1).astype(np.int32) for share in shares)

    is_empty = np.ones((count,) * geometry.dim, bool)
    is_empty[bins(x.T)] = False
    of_vertices, (first, *others) = bins(axes), geometry.cells.T
    gaps = ndimage.distance_transform_cdt(is_empty, "chessboard")[of_vertices][first]
    reach = np.zeros(len(first), np.int32)
    for along, other in product(of_vertices, others):
        np.maximum(reach, np.abs(along[other] - along[first]), out=reach)
    return np.flatnonzero(gaps <= reach + 1)  # one more, since rounding may cross into the next bin


def cross(geometry: Geometry, start: npt.ArrayLike, end: npt.ArrayLike) -> Crossing:
    """Cut a user's segment by the cells, so that no layer is missed, however thin."""
    dim = geometry.dim
    segment = np.vstack([as_points(start, dim, "start"), as_points(end, dim, "end")])
    if len(segment) != 2 or (segment[0] == segment[1]).all():
        raise ValueError("start and end must be two different points.")
    cells = np.arange(len(geometry.cells))
    first = _barycentric(geometry, cells, segment[0])
    slope = _barycentric(geometry, cells, segment[1]) - first
    slack = _slack(geometry, cells)[:, None]
    parallel = np.abs(slope) <= slack
    zeros = -first / np.where(parallel, 1, slope)
    enter = np.where(~parallel & (slope > 0), zeros, 0).max(axis=1, initial=0)
    leave = np.where(~parallel & (slope < 0), zeros, 1).min(axis=1, initial=1)
    extent = (leave - enter) * np.abs(slope).max(axis=1)
    cut = np.flatnonzero((extent > slack[:, 0]) & ~(parallel & (first < -slack)).any(axis=1))
    if not len(cut):
        raise ValueError(f"The segment from {segment[0]} to {segment[1]} misses the mesh.")
    cut = cut[np.argsort(enter[cut], kind="stable")]
    ends = np.column_stack([enter[cut], leave[cut]])
    return Crossing(segment, cut, ends, first[cut, None] + ends[:, :, None] * slope[cut, None])


def _barycentric(geometry: Geometry, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    offsets = x - geometry.points[geometry.cells[cells, 0], : geometry.dim]
    others = np.einsum("ci,cij->cj", offsets, geometry.inverse_edges[cells])
    return np.column_stack([1 - others.sum(axis=1), others])


def _slack(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    """How far rounded coordinates may put a point of each cell outside it, barycentrically."""
    rounding = 8 * np.spacing(np.abs(geometry.points).max())
    return 1e-12 + rounding * np.abs(geometry.inverse_edges[cells]).sum(axis=(1, 2))
