"""The public generators."""

import math
from dataclasses import replace

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

from dolfinx_nonlocal.meshes.arrays import build, check_comm
from dolfinx_nonlocal.meshes.generation.budget import require_ball, require_interval, require_plane
from dolfinx_nonlocal.meshes.generation.features import (
    Circle,
    Features,
    Guides,
    Shape,
    Sphere,
    coordinates,
    point,
)
from dolfinx_nonlocal.meshes.generation.grid import mesh_boxes
from dolfinx_nonlocal.meshes.generation.line import mesh_interval
from dolfinx_nonlocal.meshes.generation.sizing import Frame, Sizing
from dolfinx_nonlocal.meshes.generation.solid import mesh_ball
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.support.checks import real_in

_L_SHAPE = np.array([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)], float)


def interval(
    comm: MPI.Comm,
    a: float,
    b: float,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
    grade_toward: Features = "boundary",
    fit: Features = (),
) -> Domain:
    """Mesh the interval (a, b).

    On (-1, 1), h = 2/n gives n cells with the vertices sign(t)(1 - (1 - |t|)^μ), t evenly spaced.

    Args:
        comm: The ranks that share the mesh.
        a: The left end.
        b: The right end.
        h: The cell size, before grading moves the vertices.
        grading: The exponent μ ≥ 1.
        collar: The least width of the collar.
        collar_growth: Collar cells at distance d from Ω may have size `collar_growth` · d.
        grade_toward: "boundary", or a list of points that may hold "boundary" too.
        fit: Points that must be vertices, in Ω or in the collar.
    """
    a = real_in("a", a, -math.inf)
    b = real_in("b", b, a)
    sizing = Sizing.checked(h, grading, collar, collar_growth)
    guides = Guides.checked(1, grade_toward, fit)
    require_interval(comm, b - a, sizing)
    return build(comm, lambda: mesh_interval(a, b, sizing, guides))


def polygon(
    comm: MPI.Comm,
    vertices: npt.ArrayLike,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
    grade_toward: Features = "boundary",
    fit: Features = (),
) -> Domain:
    """Mesh a simple polygon, convex or not.

    With L half the longer side of the box around Ω, cells at distance d from the targets of
    grading have size h (d/L)^(1 - 1/μ), at least L (h/L)^μ and at most h.

    Args:
        comm: The ranks that share the mesh.
        vertices: The corners, in order, either way round.
        h: The length of edges, away from the targets of grading.
        grading: The exponent μ ≥ 1.
        collar: The least width of the collar.
        collar_growth: Collar cells at distance d from Ω may have size `collar_growth` · d.
        grade_toward: "boundary", or a list of points, polylines, `Circle`s and "boundary".
        fit: A list of polylines and `Circle`s that edges must follow, in Ω or in the collar.
    """
    import shapely

    corners = coordinates("vertices", vertices)
    if corners.ndim != 2 or corners.shape[1] != 2:
        raise ValueError(f"vertices must be a list of points (x, y), not of shape {corners.shape}.")
    corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]
    if len(corners) < 3:
        raise ValueError("A polygon needs at least three different vertices.")
    if not (shape := shapely.Polygon(corners)).is_valid:
        raise ValueError(f"The polygon must be simple: {shapely.is_valid_reason(shape)}.")
    sizing = Sizing.checked(h, grading, collar, collar_growth)
    return _plane(comm, [np.r_[corners, corners[:1]]], sizing, Guides.checked(2, grade_toward, fit))


def rectangle(
    comm: MPI.Comm,
    lower: npt.ArrayLike,
    upper: npt.ArrayLike,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
    grade_toward: Features = "boundary",
    fit: Features = (),
) -> Domain:
    """Mesh the rectangle between two corners. The keywords are those of `polygon`.

    Without grading, growth or fitted curves it is a grid of halved boxes with sides up to h.
    """
    (x0, y0), (x1, y1) = point("lower", lower), point("upper", upper)
    if x0 >= x1 or y0 >= y1:
        raise ValueError(
            f"lower must lie below and left of upper, but they are {lower!r}, {upper!r}."
        )
    ring = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)])
    sizing = Sizing.checked(h, grading, collar, collar_growth)
    return _plane(comm, [ring], sizing, Guides.checked(2, grade_toward, fit), np.array([[True]]))


def l_shape(
    comm: MPI.Comm,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
    grade_toward: Features = "boundary",
    fit: Features = (),
) -> Domain:
    """Mesh (-1, 1)² without [0, 1) × (-1, 0]. The keywords are those of `polygon`.

    Without grading, growth or fitted curves it is a grid of halved squares with sides up to h.
    """
    sizing = Sizing.checked(h, grading, collar, collar_growth)
    boxes = np.array([[True, True], [False, True]])
    return _plane(comm, [_L_SHAPE], sizing, Guides.checked(2, grade_toward, fit), boxes)


def disk(
    comm: MPI.Comm,
    radius: float,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
    grade_toward: Features = "boundary",
    fit: Features = (),
) -> Domain:
    """Mesh a disk about the origin. The keywords are those of `polygon`."""
    sizing = Sizing.checked(h, grading, collar, collar_growth)
    return _plane(comm, [Circle(radius)], sizing, Guides.checked(2, grade_toward, fit))


def annulus(
    comm: MPI.Comm,
    inner: float,
    outer: float,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
    grade_toward: Features = "boundary",
    fit: Features = (),
) -> Domain:
    """Mesh the annulus inner < r < outer. The keywords are those of `polygon`."""
    inner = real_in("inner", inner, 0)
    circles: list[Shape] = [Circle(real_in("outer", outer, inner)), Circle(inner)]
    sizing = Sizing.checked(h, grading, collar, collar_growth)
    return _plane(comm, circles, sizing, Guides.checked(2, grade_toward, fit))


def ball(
    comm: MPI.Comm,
    radius: float,
    *,
    h: float,
    grading: float = 1,
    collar: float = 0,
    collar_growth: float = 0,
) -> Domain:
    """Mesh a ball about the origin with tetrahedra. The keywords are those of `polygon`."""
    radius = real_in("radius", radius, 0)
    sizing = Sizing.checked(h, grading, collar, collar_growth).within(Frame(np.zeros(3), radius))
    sizing = replace(sizing, h=min(sizing.h, 1))
    require_ball(comm, sizing)
    domain = build(comm, lambda: mesh_ball(radius, sizing))
    domain.curves = (Sphere((0.0, 0.0, 0.0), radius),)
    return domain


def _plane(
    comm: MPI.Comm,
    boundary: list[Shape],
    sizing: Sizing,
    guides: Guides,
    boxes: np.ndarray | None = None,
) -> Domain:
    """Mesh Ω. If `boxes` marks the equal boxes that it is made of, a plain mesh is a grid."""
    check_comm(comm)
    outer = boundary[0]
    extent = outer.radius * np.array([(-1, -1), (1, 1)]) if isinstance(outer, Circle) else outer
    frame = Frame.around(extent)
    is_plain = sizing.grading == 1 and not (sizing.growth or guides.targets or guides.fitted)
    if boxes is not None and is_plain:
        xs, ys = np.unique(extent[:, 0]), np.unique(extent[:, 1])
        sizing = replace(sizing, h=min(sizing.h, xs[1] - xs[0], ys[1] - ys[0]))  # no slivers
        require_plane(comm, boundary, frame, sizing.within(frame), guides)
        return build(comm, lambda: mesh_boxes(xs, ys, boxes, sizing))
    from dolfinx_nonlocal.meshes.generation.plane import mesh_plane  # loads Shapely

    cells = require_plane(comm, boundary, frame, sizing.within(frame), guides)
    domain = build(comm, lambda: mesh_plane(boundary, frame, sizing.within(frame), guides, cells))
    circles = [x for x in boundary + guides.targets + guides.fitted if isinstance(x, Circle)]
    domain.curves = tuple(Sphere(x.center, x.radius) for x in dict.fromkeys(circles))
    return domain
