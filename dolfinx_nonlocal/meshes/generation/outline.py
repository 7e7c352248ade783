"""Place vertices on the curves of a plane mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

from dolfinx_nonlocal.meshes.generation.collar_end import WIDEST_ARC
from dolfinx_nonlocal.meshes.generation.curves import SAME_POINT, Curves, Role, Sections, cut
from dolfinx_nonlocal.meshes.generation.division import SizeOnCurves, divide, sample
from dolfinx_nonlocal.meshes.generation.features import Shape
from dolfinx_nonlocal.meshes.generation.sizing import MUCH_SMALLER, Frame, Sizing, grown_from
from dolfinx_nonlocal.meshes.generation.triangulate import Wireframe

_GAP_ASPECT = 2.5  # how much longer an edge may be than the gap to the next curve


@dataclass(frozen=True)
class DividedCurves:
    """The vertices and edges on the curves of a plane mesh.

    Attributes:
        wireframe: Vertices and edges, in the frame.
        exact_points: The same vertices in the user's coordinates, without the frame's rounding.
        roles: The role of each edge.
        circles: The centre and radius of each edge's circle, as given; radius 0 if it is straight.
        distances: From each vertex to the nearest target of grading.
    """

    wireframe: Wireframe
    exact_points: np.ndarray
    roles: np.ndarray
    circles: np.ndarray
    distances: np.ndarray

    def region(self, role: Role) -> shapely.Geometry:
        return _enclosed(self.wireframe.lines(self.roles == role))

    def vertices(self, role: Role) -> np.ndarray:
        return np.unique(self.wireframe.edges[self.roles == role])


def divide_shapes(
    shapes: list[Shape], roles: np.ndarray, graded: np.ndarray, frame: Frame, sizing: Sizing
) -> DividedCurves:
    """Divide shapes, given the role of each and whether the mesh is graded toward it."""
    exact, shape_of = Curves.of(shapes)
    curves, roles = exact.within(frame), roles[shape_of]
    sections = cut(curves)
    omega, whole = (
        _region(sections, roles == role)
        for role in (Role.BOUNDARY, roles[roles != Role.FITTED].max())
    )
    sections = _clipped(sections, roles, whole, shapes, shape_of)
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

    parameters = divide(sections.lengths, _shape_regular(sections, wanted), 2)
    section = np.repeat(np.arange(len(parameters)), [len(t) for t in parameters])
    t = np.concatenate(parameters)
    at_end = np.where(t == 0, sections.ends[section, 0], sections.ends[section, 1])
    labels = np.where((t == 0) | (t == 1), at_end, sections.ends.max() + 1 + np.arange(len(t)))
    _, first, vertex = np.unique(labels, return_index=True, return_inverse=True)
    is_edge = (section[:-1] == section[1:]) & (vertex[:-1] != vertex[1:])
    edges = np.column_stack([vertex[:-1], vertex[1:]])[is_edge]
    places = sections.on_curve(section[first], t[first])
    points = curves.at(*places)

    wireframe = Wireframe.of(points, edges)
    wireframe.sizes[wireframe.sizes == 0] = wanted(points[wireframe.sizes == 0])
    if not shapely.is_simple(shapely.multilinestrings(wireframe.lines())):
        raise ValueError("Two curves touch so flatly that their edges cross. Move them apart.")
    curve = sections.curve[section[:-1][is_edge]]
    circles = np.c_[exact.start, exact.radius][curve]
    return DividedCurves(wireframe, exact.at(*places), roles[curve], circles, to_targets(points))


def _enclosed(lines: np.ndarray) -> shapely.Geometry:
    region = shapely.build_area(shapely.multilinestrings(lines))
    shapely.prepare(region)
    return region


def _region(sections: Sections, is_chosen: np.ndarray) -> shapely.Geometry:
    """What the chosen curves enclose."""
    chosen = sections.select(is_chosen[sections.curve])
    lines = [shapely.get_coordinates(line) for line in chosen.lines()]
    junctions: dict[int, np.ndarray] = {}
    for line, (start, end) in zip(lines, chosen.ends, strict=True):  # close the gaps of rounding
        line[0] = junctions.setdefault(start, line[0])
        line[-1] = junctions.setdefault(end, line[-1])
    return _enclosed(np.array([shapely.LineString(line) for line in lines]))


def _clipped(
    sections: Sections,
    roles: np.ndarray,
    whole: shapely.Geometry,
    shapes: list[Shape],
    shape_of: np.ndarray,
) -> Sections:
    """Drop the sections outside the mesh, and refuse a shape of which nothing is left."""
    count = len(sections.curve)
    middles = sections.at(np.arange(count), np.full(count, 0.5))
    inside = (roles[sections.curve] != Role.FITTED) | shapely.contains_xy(whole, *middles.T)
    borders = np.flatnonzero(roles != Role.FITTED)
    inside[~inside] = _distance(sections.curves, borders, middles[~inside]) <= SAME_POINT
    for number in np.setdiff1d(shape_of[sections.curve[~inside]], shape_of[sections.curve[inside]]):
        # It may still run along another curve, which then stands in for it.
        own = np.flatnonzero(shape_of == number)
        if _distance(sections.curves, own, middles[inside]).min() > SAME_POINT:
            shape = shapes[number]
            name = shape.tolist() if isinstance(shape, np.ndarray) else shape
            raise ValueError(f"{name} lies outside the mesh. Widen the collar.")
    return sections.select(inside)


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


def _shape_regular(sections: Sections, wanted: Callable[[np.ndarray], np.ndarray]) -> SizeOnCurves:
    """Lower the wanted size, gradually, at small circles, short sections and narrow gaps."""
    tree = shapely.STRtree(sections.lines())
    radius, lengths = sections.curves.radius[sections.curve], sections.lengths
    longest = np.where(radius > 0, WIDEST_ARC * radius, np.where(lengths > 0, lengths, np.inf))

    def local(section: np.ndarray, t: np.ndarray) -> np.ndarray:
        x = sections.at(section, t)
        size, spots = np.minimum(wanted(x), longest[section]), shapely.points(x)
        spot, other = tree.query(spots, "dwithin", size / _GAP_ASPECT)
        differ = sections.ends[section[spot], :, None] != sections.ends[other, None, :]
        apart = differ.all(axis=(1, 2))
        spot, other = spot[apart], other[apart]
        gaps = np.maximum(shapely.distance(spots[spot], tree.geometries[other]), SAME_POINT)
        np.minimum.at(size, spot, _GAP_ASPECT * gaps)
        return size

    section, t, _, sizes = sample(lengths, local, 2)
    x = sections.at(section, t)
    lowered = sizes < MUCH_SMALLER * wanted(x)
    grown = grown_from(x[lowered], sizes[lowered])
    return lambda section, t: np.minimum(local(section, t), 1.2 * grown(sections.at(section, t)))
