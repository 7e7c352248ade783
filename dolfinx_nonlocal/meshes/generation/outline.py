"""Place vertices on the curves of a plane mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

from dolfinx_nonlocal.meshes.generation.curves import SAME, Curves, Pieces, Role, cut
from dolfinx_nonlocal.meshes.generation.division import SizeOnCurves, divide, sample
from dolfinx_nonlocal.meshes.generation.features import Shape
from dolfinx_nonlocal.meshes.generation.rim import WIDEST_ARC
from dolfinx_nonlocal.meshes.generation.sizing import Frame, Sizing, grown_from
from dolfinx_nonlocal.meshes.generation.triangulate import Skeleton, sizes_at_vertices

_GAP_ASPECT = 2.5  # how much longer an edge may be than the gap to the next curve


@dataclass(frozen=True)
class Outline:
    """The divided curves.

    Attributes:
        skeleton: Vertices and edges, in the frame.
        exact_points: The vertices on the curves as the user gave them, free of that rounding.
        roles: The role of each edge.
        circles: The centre and radius of each edge's circle, as given; radius 0 if it is straight.
        distances: From each vertex to the nearest target of grading.
    """

    skeleton: Skeleton
    exact_points: np.ndarray
    roles: np.ndarray
    circles: np.ndarray
    distances: np.ndarray

    def region(self, role: Role) -> shapely.Geometry:
        return _enclosed(self.skeleton.lines(self.roles == role))

    def vertices(self, role: Role) -> np.ndarray:
        return np.unique(self.skeleton.edges[self.roles == role])


def draw(
    shapes: list[Shape], roles: np.ndarray, graded: np.ndarray, frame: Frame, sizing: Sizing
) -> Outline:
    """Divide shapes, given the role of each and whether the mesh is graded toward it."""
    exact, shape_of = Curves.of(shapes)
    curves, roles = exact.within(frame), roles[shape_of]
    pieces = cut(curves)
    omega, whole = (
        _region(pieces, roles == role)
        for role in (Role.BOUNDARY, roles[roles != Role.FITTED].max())
    )
    pieces = _clipped(pieces, roles, whole, shapes, shape_of)
    targets = np.flatnonzero(graded[shape_of] & (sizing.grading > 1))

    def to_targets(x: np.ndarray) -> np.ndarray:
        return _distance(curves, targets, x)

    def wanted(x: np.ndarray) -> np.ndarray:
        distance = to_targets(x)
        size = sizing.graded(distance)
        if sizing.growth:
            beyond = np.minimum(shapely.distance(omega, shapely.points(x)), distance)
            size = np.maximum(size, sizing.growth * beyond)
        return size

    parameters = divide(pieces.lengths, _shape_regular(pieces, wanted), 2)
    piece = np.repeat(np.arange(len(parameters)), [len(t) for t in parameters])
    t = np.concatenate(parameters)
    at_end = np.where(t == 0, pieces.ends[piece, 0], pieces.ends[piece, 1])
    labels = np.where((t == 0) | (t == 1), at_end, pieces.ends.max() + 1 + np.arange(len(t)))
    _, first, vertex = np.unique(labels, return_index=True, return_inverse=True)
    is_edge = (piece[:-1] == piece[1:]) & (vertex[:-1] != vertex[1:])
    edges = np.column_stack([vertex[:-1], vertex[1:]])[is_edge]
    places = pieces.on_curve(piece[first], t[first])
    points = curves.at(*places)

    sizes = sizes_at_vertices(points, edges)
    sizes[sizes == 0] = wanted(points[sizes == 0])
    skeleton = Skeleton(points, edges, sizes)
    if not shapely.is_simple(shapely.multilinestrings(skeleton.lines())):
        raise ValueError("Two curves touch so flatly that their edges cross. Move them apart.")
    curve = pieces.curve[piece[:-1][is_edge]]
    circles = np.c_[exact.start, exact.radius][curve]
    return Outline(skeleton, exact.at(*places), roles[curve], circles, to_targets(points))


def _enclosed(lines: np.ndarray) -> shapely.Geometry:
    region = shapely.build_area(shapely.multilinestrings(lines))
    shapely.prepare(region)
    return region


def _region(pieces: Pieces, curves: np.ndarray) -> shapely.Geometry:
    """What the chosen curves enclose."""
    chosen = pieces.select(curves[pieces.curve])
    lines = [shapely.get_coordinates(line) for line in chosen.outlines()]
    junctions: dict[int, np.ndarray] = {}
    for line, (start, end) in zip(lines, chosen.ends, strict=True):  # close the gaps of rounding
        line[0], line[-1] = (
            junctions.setdefault(start, line[0]),
            junctions.setdefault(end, line[-1]),
        )
    return _enclosed(np.array([shapely.LineString(line) for line in lines]))


def _clipped(
    pieces: Pieces,
    roles: np.ndarray,
    whole: shapely.Geometry,
    shapes: list[Shape],
    shape_of: np.ndarray,
) -> Pieces:
    """Drop the pieces outside the mesh, and refuse a shape of which nothing is left."""
    count = len(pieces.curve)
    middles = pieces.at(np.arange(count), np.full(count, 0.5))
    inside = (roles[pieces.curve] != Role.FITTED) | shapely.contains_xy(whole, *middles.T)
    walls = np.flatnonzero(roles != Role.FITTED)
    inside[~inside] = _distance(pieces.curves, walls, middles[~inside]) <= SAME
    for number in np.setdiff1d(shape_of[pieces.curve[~inside]], shape_of[pieces.curve[inside]]):
        # It may still run along another curve, which then stands in for it.
        own = np.flatnonzero(shape_of == number)
        if _distance(pieces.curves, own, middles[inside]).min() > SAME:
            shape = shapes[number]
            name = shape.tolist() if isinstance(shape, np.ndarray) else shape
            raise ValueError(f"{name} lies outside the mesh. Widen the collar.")
    return pieces.select(inside)


def _distance(curves: Curves, chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
    """From each point to the nearest of the chosen curves."""
    distance = np.full(len(x), np.inf)
    for circle in chosen[curves.radius[chosen] > 0]:
        gap = np.abs(np.hypot(*(x - curves.start[circle]).T) - curves.radius[circle])
        distance = np.minimum(distance, gap)
    if len(straight := chosen[curves.radius[chosen] == 0]) and len(x):
        lines = shapely.linestrings(np.stack([curves.start, curves.end], axis=1)[straight])
        tree = shapely.STRtree(lines)
        gap = tree.query_nearest(shapely.points(x), return_distance=True, all_matches=False)[1]
        distance = np.minimum(distance, gap)
    return distance


def _shape_regular(pieces: Pieces, wanted: Callable[[np.ndarray], np.ndarray]) -> SizeOnCurves:
    """Lower the wanted size, gradually, at small circles, short pieces and narrow gaps."""
    tree = shapely.STRtree(pieces.outlines())
    radius, lengths = pieces.curves.radius[pieces.curve], pieces.lengths
    longest = np.where(radius > 0, WIDEST_ARC * radius, np.where(lengths > 0, lengths, np.inf))

    def local(piece: np.ndarray, t: np.ndarray) -> np.ndarray:
        x = pieces.at(piece, t)
        size, spots = np.minimum(wanted(x), longest[piece]), shapely.points(x)
        spot, other = tree.query(spots, "dwithin", size / _GAP_ASPECT)
        apart = (pieces.ends[piece[spot], :, None] != pieces.ends[other, None, :]).all(axis=(1, 2))
        spot, other = spot[apart], other[apart]
        gaps = np.maximum(shapely.distance(spots[spot], tree.geometries[other]), SAME)
        np.minimum.at(size, spot, _GAP_ASPECT * gaps)
        return size

    piece, t, _, sizes = sample(lengths, local, 2)
    x = pieces.at(piece, t)
    lowered = sizes < 0.7 * wanted(x)
    grown = grown_from(x[lowered], sizes[lowered])
    return lambda piece, t: np.minimum(local(piece, t), 1.2 * grown(pieces.at(piece, t)))
