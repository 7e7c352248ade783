"""Unstructured meshes in two dimensions: divide the curves, then let gmsh fill the faces."""

import math

import numpy as np
import shapely

from dolfinx_nonlocal.meshes.arrays import Arrays
from dolfinx_nonlocal.meshes.generation import collar_end
from dolfinx_nonlocal.meshes.generation.curves import SAME_POINT, Curves, Role
from dolfinx_nonlocal.meshes.generation.division import divide
from dolfinx_nonlocal.meshes.generation.features import Circle, Guides, Shape
from dolfinx_nonlocal.meshes.generation.outline import DividedCurves, divide_shapes
from dolfinx_nonlocal.meshes.generation.sizing import MUCH_SMALLER, SLOPE, Frame, Sizing, grown_from
from dolfinx_nonlocal.meshes.generation.subdivision import subdivide
from dolfinx_nonlocal.meshes.generation.triangulate import Wireframe, triangulate

_MOST_FOR_GMSH = 150_000  # cells; beyond, its time per cell grows steeply


def mesh_plane(
    boundary: list[Shape], frame: Frame, sizing: Sizing, guides: Guides, expected_cells: float
) -> Arrays:
    """Mesh a polygon, or an annulus or disk, outer circle first. `sizing` is in the frame."""
    if expected_cells > _MOST_FOR_GMSH:
        sizing = sizing.before_halving(math.ceil(math.log(expected_cells / _MOST_FOR_GMSH, 4)))
    ends = _collar_ends(boundary, frame, sizing, guides) if sizing.collar else []
    groups = (boundary, ends, guides.targets, guides.fitted)
    counts = [len(group) for group in groups]
    roles = np.repeat([Role.BOUNDARY, Role.COLLAR_END, Role.FITTED, Role.FITTED], counts)
    graded = np.repeat([guides.toward_boundary, False, True, False], counts)
    outline = divide_shapes(
        [shape for group in groups for shape in group], roles, graded, frame, sizing
    )

    wireframe, faces = outline.wireframe, outline.wireframe.faces()
    probes = shapely.point_on_surface(faces)
    inside = shapely.contains(outline.region(Role.BOUNDARY), probes)
    new, cells = _fill_omega(outline, faces[inside], sizing)
    in_omega = np.ones(len(cells), bool)
    if ends:
        collar = faces[~inside & shapely.contains(outline.region(Role.COLLAR_END), probes)]
        more, added = _fill_collar(wireframe, collar, outline.vertices(Role.BOUNDARY), sizing)
        added[added >= len(wireframe.points)] += len(new)
        new, cells = np.r_[new, more], np.r_[cells, added]
        in_omega = np.r_[in_omega, np.zeros(len(added), bool)]
    mesh = Arrays(np.r_[outline.exact_points, frame.outward(new)], cells, in_omega)
    curved = outline.circles[:, 2] > 0
    return subdivide(mesh, wireframe.edges[curved], outline.circles[curved], sizing.halvings)


def collar_in_plane(
    points: np.ndarray, edges: np.ndarray, behind: np.ndarray, sizing: Sizing
) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate a collar around boundary edges, given a point inside the mesh behind each.

    Returns:
        The new points, and triangles that number them after the given ones.
    """
    wall = Wireframe.of(points, edges)
    faces = wall.faces()
    meshed = shapely.STRtree(shapely.points(behind)).query(faces, "contains")[0]
    region = shapely.multipolygons(faces[np.unique(meshed)])
    width = max(sizing.collar, wall.sizes.max() / 2)
    size = float(min(sizing.coarsest(width), wall.sizes.max() + sizing.slope * width))
    beside_wall = grown_from(points, wall.sizes)
    grown = collar_end.around_polygon(region, width, size)
    shapely.prepare(grown)

    corners = collar_end.rings(grown)
    sides = Curves.of(list(corners))[0]
    parameters = divide(
        sides.lengths, lambda k, t: np.minimum(beside_wall(sides.at(k, t)), size), 2
    )
    divided = [sides.at(np.full(len(t), k), t) for k, t in enumerate(parameters)]
    ends = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in divided])
    outer_points, outer_edges = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    all_edges = np.r_[edges, len(points) + outer_edges.reshape(-1, 2)]
    wireframe = Wireframe.of(np.r_[points, outer_points], all_edges)

    faces = wireframe.faces()
    probes = shapely.point_on_surface(faces)
    faces = faces[shapely.contains(grown, probes) & ~shapely.contains(region, probes)]
    new, cells = _fill_collar(wireframe, faces, np.arange(len(points)), sizing)
    return np.r_[outer_points, new], cells


def _fill_collar(
    wireframe: Wireframe, faces: np.ndarray, wall: np.ndarray, sizing: Sizing
) -> tuple[np.ndarray, np.ndarray]:
    small = np.flatnonzero(wireframe.sizes < (np.inf if sizing.growth else MUCH_SMALLER * sizing.h))
    return triangulate(wireframe, faces, sizing.coarsest_formula("F1"), wall, small, sizing.slope)


def _fill_omega(
    outline: DividedCurves, faces: np.ndarray, sizing: Sizing
) -> tuple[np.ndarray, ...]:
    origins = np.flatnonzero(outline.distances <= min(SAME_POINT, sizing.smallest / 2))
    graded = sizing.grading > 1 and len(origins)
    formula = sizing.graded_formula("F1") if graded else f"{sizing.h:.17f}"
    small = outline.wireframe.sizes < MUCH_SMALLER * sizing.graded(outline.distances)
    return triangulate(outline.wireframe, faces, formula, origins, np.flatnonzero(small), SLOPE)


def _collar_ends(
    boundary: list[Shape], frame: Frame, sizing: Sizing, guides: Guides
) -> list[Shape]:
    # A collar thinner than the cells beside it would be made of slivers.
    width = max(sizing.collar, min(sizing.smallest if guides.toward_boundary else sizing.h, 1) / 2)
    if isinstance(boundary[0], Circle):
        radii = Curves.of(boundary)[0].within(frame).radius
        given = Curves.of(guides.targets + guides.fitted)[0].within(frame)
        concentric = given.radius[(given.radius > 0) & ~given.start.any(axis=1)]
        ends = collar_end.around_annulus(radii[1:].sum(), width, sizing, list(concentric))
        return [Circle(round(radius, 9) * frame.scale) for radius in ends if radius]
    region = shapely.Polygon(frame.inward(boundary[0]))
    grown = collar_end.around_polygon(region, width, float(sizing.coarsest(width)))
    return [frame.outward(np.round(ring, 9)) for ring in collar_end.rings(grown)]
