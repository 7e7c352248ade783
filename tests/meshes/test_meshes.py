"""The generators: shapes, grading, collars, fitted curves and bad input."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from scipy.spatial import KDTree

from dolfinx_nonlocal import meshes
from dolfinx_nonlocal.meshes import Circle
from dolfinx_nonlocal.meshes.generation import plane

COMM = MPI.COMM_WORLD
COMB = np.array([(0, 0), (3, 0), (3, 2), (2.2, 2), (2, 0.7), (1.1, 0.6), (1, 2), (0, 1.7)]) / 1.5
STEP_DATA = [[(-1, -1), (-1 / 8, -1), (-1 / 8, 1), (-1, 1), (-1, -1)], [(-1, 0), (-1 / 8, 0)]]


def corners(domain):
    geometry = domain.geometry
    return geometry.points[geometry.cells, : domain.dim]


def edges(domain):
    """Each cell's edges, shape (cells, corners, 2, dim)."""
    return np.stack([corners(domain), np.roll(corners(domain), 1, axis=1)], axis=2)


def sizes(domain):
    return np.linalg.norm(np.diff(edges(domain), axis=2)[:, :, 0], axis=2)


def sizes_over_law(disk, h, grading):
    inside = disk.geometry.in_omega
    distance = 1 - np.linalg.norm(corners(disk)[inside].mean(axis=1), axis=1)
    law = np.maximum(h * distance ** (1 - 1 / grading), h**grading)
    return sizes(disk)[inside].mean(axis=1) / law


def smallest_angle(domain):
    sines = 2 * domain.geometry.volumes * sizes(domain).min(axis=1) / sizes(domain).prod(axis=1)
    return np.degrees(np.arcsin(sines.min()))


def measure(domain):
    return domain.geometry.volumes[domain.geometry.in_omega].sum()


def lines(domain, boundary):
    return shapely.multilinestrings(domain.geometry.points[boundary.facets, :2])


def collar_width(domain):
    geometry = domain.geometry
    return lines(domain, geometry.boundary).distance(lines(domain, geometry.omega_boundary))


def length_of_edges_on(domain, distance):
    """The total length of the edges with both ends where `distance` vanishes."""
    ends = edges(domain).reshape(-1, 2, 2)
    on = ends[(np.abs(distance(ends)) < 1e-8).all(axis=1)]
    return shapely.union_all(shapely.linestrings(on)).length


@pytest.mark.parametrize("n", [1, 2, 7, 49, 100])
@pytest.mark.parametrize("grading", [1, 2, 3.5])
def test_interval_vertices(n, grading):
    x = meshes.interval(COMM, -1, 1, h=2 / n, grading=grading).geometry.points[:, 0]
    t = np.linspace(-1, 1, n + 1)
    assert x == pytest.approx(np.sign(t) * (1 - (1 - abs(t)) ** grading), rel=0, abs=1e-15)


@pytest.mark.parametrize("n", [49, 2000])
def test_quadratic_grading_is_exact_to_the_last_bit(n):
    x = meshes.interval(COMM, -1, 1, h=2 / n, grading=2).geometry.points[:, 0]
    t = np.linspace(-1, 1, n + 1)
    assert np.array_equal(x, np.sign(t) * (1 - (1 - abs(t)) ** 2))


@pytest.mark.parametrize("toward", [[0], [0, "boundary"]])
def test_interval_graded_toward_a_point(toward):
    x = meshes.interval(COMM, -1, 1, h=1 / 16, grading=2, grade_toward=toward).geometry.points
    steps, reach = np.diff(x[:, 0]), 1 / len(toward)
    assert x[16, 0] == 0
    assert steps[15:17] == pytest.approx(1 / 256 / reach)
    assert (steps[0] < 1 / 100) == ("boundary" in toward)


def test_interval_collar_and_fitted_points():
    marks = [-1.3, 0.123, 1.3, 2]
    domain = meshes.interval(COMM, -1, 1, h=1 / 16, grading=2, collar=1, fit=marks)
    x = domain.geometry.points[:, 0]
    steps = np.diff(x)
    assert set(marks) | {-2, -1, 1} <= set(x)
    assert (x[0], x[-1], measure(domain)) == pytest.approx((-2, 2, 2))
    assert np.abs(np.log(steps[:-1] / steps[1:])[np.abs(x[1:-1]) >= 1]).max() < np.log(1.4)


def test_plain_rectangle_and_l_shape_are_grids():
    rectangle = meshes.rectangle(COMM, (0, -1), (1, 1), h=1 / 4)
    l_shape = meshes.l_shape(COMM, h=1 / 4, collar=0.3)
    assert (rectangle.num_unknowns, l_shape.num_unknowns) == (3 * 7, 7 * 7 - 4 * 4)
    for domain in (rectangle, l_shape):
        assert not (4 * corners(domain) % 1).any()
    x, y = corners(l_shape)[l_shape.geometry.in_omega].mean(axis=1).T
    assert not ((x > 0) & (y < 0)).any()
    assert (measure(l_shape), collar_width(l_shape)) == pytest.approx((3, 0.5))


def test_a_narrow_grid_has_no_slivers():
    assert smallest_angle(meshes.rectangle(COMM, (0, 0), (1, 0.03), h=0.5, collar=0.1)) > 40


def test_curved_boundaries_converge_at_second_order():
    errors = [0.75 * np.pi - measure(meshes.annulus(COMM, 0.5, 1, h=h)) for h in (1 / 4, 1 / 8)]
    assert np.abs(errors).max() < 0.01  # the two circles' errors nearly cancel
    errors = [np.pi - measure(meshes.disk(COMM, 1, h=np.pi / n)) for n in (16, 32)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(("h", "grading"), [(1 / 8, 1), (1 / 8, 2), (1 / 4, 3)])
def test_grading_follows_the_law_with_regular_cells(h, grading):
    domain = meshes.disk(COMM, 1, h=h, grading=grading)
    ratios = sizes_over_law(domain, h, grading)
    assert 0.5 < ratios.min() < 0.9 < np.median(ratios) < 1.1 < ratios.max() < 1.4
    assert domain.geometry.boundary.areas == pytest.approx(h**grading, rel=0.05)
    assert smallest_angle(domain) > 25


@pytest.mark.parametrize(("h", "grading"), [(1 / 20, 1), (1 / 10, 2), (1 / 5, 3)])
def test_large_meshes_keep_their_sizes_when_made_by_halving(h, grading, monkeypatch):
    def generate():
        return meshes.disk(COMM, 1, h=h, grading=grading, collar=0.5, collar_growth=0.2)

    direct = generate()
    monkeypatch.setattr(plane, "_MOST_FOR_GMSH", len(corners(direct)) / 8)
    halved = generate()
    wall = halved.geometry.omega_boundary
    assert len(corners(halved)) % 16 == 0
    assert sizes_over_law(halved, h, grading).max() < 2
    assert halved.num_unknowns < 2 * direct.num_unknowns  # steep grading is flattened
    assert np.linalg.norm(halved.geometry.points[wall.facets], axis=2) == pytest.approx(1)
    assert wall.areas == pytest.approx(h**grading, rel=0.05)
    assert collar_width(halved) >= 0.5
    assert smallest_angle(halved) > 20


@pytest.mark.parametrize(
    ("toward", "fine", "coarse"),
    [
        ([(0, 0)], [(0, 0)], [(1, 1), (-1, 0)]),
        ([(-0.5, 0.3)], [(-0.5, 0.3)], [(0, 0)]),
        ([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]], [(-0.5, 0), (0, 0.5)], [(1, 1), (-1, -1)]),
        (["boundary", [(0, -1), (0, 1)]], [(0, 0.5), (1, 1)], [(-0.5, 0.3)]),
    ],
)
def test_grading_toward_points_and_lines(toward, fine, coarse):
    domain = meshes.l_shape(COMM, h=1 / 8, grading=2, grade_toward=toward)
    size_at = sizes(domain).mean(axis=1)
    cells = KDTree(corners(domain).mean(axis=1))
    assert size_at[cells.query(fine)[1]].max() < 1.5 / 64
    assert size_at[cells.query(coarse)[1]].min() > 4 / 64
    assert measure(domain) == pytest.approx(3)
    assert smallest_angle(domain) > 25


@pytest.mark.parametrize(("width", "grading"), [(0.01, 1), (0.2, 2), (0.7, 1)])
@pytest.mark.parametrize("shape", [(meshes.annulus, 0.5, 1), (meshes.polygon, COMB)])
def test_collar_reaches_its_width(shape, width, grading):
    domain = shape[0](COMM, *shape[1:], h=0.2, grading=grading, collar=width)
    geometry = domain.geometry
    assert width <= collar_width(domain) < width + 0.11
    assert smallest_angle(domain) > 20
    beside = geometry.touches_omega[geometry.cells].any(axis=1) & ~geometry.in_omega
    assert np.median(sizes(domain)[beside]) == pytest.approx(0.2**grading, rel=0.3)
    if shape[0] is meshes.annulus:
        assert geometry.pieces.max() == (width < 0.5)


def test_polygon_keeps_its_corners_and_area():
    domain = meshes.polygon(COMM, COMB[::-1], h=0.3)
    assert set(map(tuple, COMB)) <= set(map(tuple, domain.geometry.points[:, :2]))
    assert measure(domain) == pytest.approx(shapely.Polygon(COMB).area, rel=1e-13)


@pytest.mark.parametrize("growth", [0.2, 0.5])
def test_growing_collar_is_cheap(growth):
    domain = meshes.disk(COMM, 1, h=1 / 4, collar=1000, collar_growth=growth)
    line = meshes.interval(COMM, -1, 1, h=1 / 4, collar=1000, collar_growth=growth)
    assert collar_width(domain) >= 1000
    assert smallest_angle(domain) > 25
    narrower = meshes.disk(COMM, 1, h=1 / 4, collar=np.sqrt(1000), collar_growth=growth)
    assert len(corners(domain)) < 2.2 * len(corners(narrower))  # the logarithm of the width
    assert len(corners(line)) < 8 + 3 * np.log(1000) / growth


def test_edges_follow_circles_in_the_collar():
    radii = (129 / 128, 1.5)
    domain = meshes.disk(COMM, 1, h=1 / 4, collar=0.5, fit=[Circle(r) for r in radii])
    for r in radii:
        length = length_of_edges_on(domain, lambda x, r=r: np.linalg.norm(x, axis=-1) - r)
        assert length == pytest.approx(2 * np.pi * r, rel=2e-3)
    assert collar_width(domain) >= 0.5
    assert smallest_angle(domain) > 18


@pytest.mark.parametrize("width", [1, 1.5])
def test_edges_follow_polylines_in_the_collar(width):
    domain = meshes.rectangle(
        COMM, (0, -1), (1, 1), h=1 / 4, grading=2, collar=width, fit=STEP_DATA
    )
    x, y = corners(domain).mean(axis=1).T
    g = 2 * np.sign(y) * ((x > -1) & (x < -1 / 8) & (abs(y) < 1))
    assert (g * y) @ domain.geometry.volumes == pytest.approx(2 * 7 / 8, rel=1e-7)
    assert smallest_angle(domain) > 25


def test_crossing_curves_are_cut_and_clipped():
    fit = [[(-5, 0), (5, 0)], [(0, -1), (0, 1)], [(0, 0), (0, 0.5)], Circle(1, (1, 0))]
    domain = meshes.disk(COMM, 1, h=0.1, fit=fit)
    assert length_of_edges_on(domain, lambda x: x[..., 0]) == pytest.approx(2)
    assert length_of_edges_on(domain, lambda x: x[..., 1]) == pytest.approx(2)
    arc = length_of_edges_on(domain, lambda x: np.linalg.norm(x - (1, 0), axis=-1) - 1)
    assert arc == pytest.approx(2 * np.pi / 3, rel=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e5)])
def test_scaling_and_shifting_keep_the_mesh(scale, shift):
    def generate(k, x0):
        options = {"h": 0.3 * k, "grading": 2, "collar": 0.2 * k}
        return [
            (meshes.interval(COMM, x0, x0 + 1.7 * k, **options), x0),
            (meshes.polygon(COMM, x0 + k * COMB, **options), x0),
            (meshes.rectangle(COMM, (x0, x0), (x0 + 0.9 * k, x0 + k), h=0.3 * k), x0),
            (meshes.annulus(COMM, k / 3, k, **options), 0),
            (meshes.ball(COMM, k, h=0.6 * k), 0),
        ]

    for (plain, _), (moved, x0) in zip(generate(1, 0), generate(scale, shift), strict=True):
        assert corners(plain).shape == corners(moved).shape
        midpoints = (corners(moved).mean(axis=1) - x0) / scale
        assert KDTree(corners(plain).mean(axis=1)).query(midpoints)[0].max() < 1e-9


def test_ball():
    domain = meshes.ball(COMM, 2, h=1, grading=2, collar=0.6, collar_growth=0.5)
    geometry = domain.geometry
    wall, rim = geometry.omega_boundary, geometry.boundary
    assert np.linalg.norm(geometry.points[wall.facets], axis=2) == pytest.approx(2)
    assert measure(domain) == pytest.approx(32 * np.pi / 3, rel=0.04)
    assert wall.areas.mean() == pytest.approx(np.sqrt(3) / 4 * 0.5**2, rel=0.2)
    assert np.vecdot(geometry.points[rim.facets[:, 0]], rim.normals).min() >= 2.6


@pytest.mark.parallel
def test_meshes_do_not_depend_on_the_ranks():
    for generate in (
        lambda comm: meshes.interval(comm, 0, 1, h=1),
        lambda comm: meshes.annulus(comm, 0.5, 1, h=0.4, collar=0.2),
    ):
        shared, alone = generate(COMM), generate(MPI.COMM_SELF)
        assert np.array_equal(corners(shared), corners(alone))
        assert np.array_equal(shared.geometry.in_omega, alone.geometry.in_omega)
    with pytest.raises(ValueError, match="outside the mesh"):
        meshes.disk(COMM, 1, h=0.5, fit=[Circle(2)])


@pytest.mark.parallel
def test_sub_communicators_make_different_meshes_at_once():
    radius = 1 + COMM.rank % 2
    comm = COMM.Split(radius)
    domain = meshes.refine(meshes.rectangle(comm, (0, 0), (radius, radius), h=2))
    assert (domain.comm.size, measure(domain)) == (comm.size, pytest.approx(radius**2))
    assert np.abs(corners(meshes.disk(comm, radius, h=1))).max() == radius
    comm.Free()


def test_dropped_meshes_are_freed_without_the_garbage_collector():
    """A reference cycle would hold on to communicators, of which MPICH has only 2,048."""
    gc.disable()
    try:
        domain = meshes.refine(meshes.add_collar(meshes.disk(COMM, 1, h=1), 1))
        references = [weakref.ref(x) for x in (domain, domain.mesh, domain.coarser.mesh)]
        del domain
        assert [reference() for reference in references] == [None] * 3
    finally:
        gc.enable()


def test_mesh_libraries_load_only_when_used():
    script = (
        "import sys, mpi4py.MPI, dolfinx_nonlocal.meshes;"
        "print({'gmsh', 'meshio', 'shapely'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    "generate",
    [
        lambda: meshes.interval(COMM, 0, 1, h=1e-13),
        lambda: meshes.rectangle(COMM, (0, 0), (1, 1e-7), h=0.1, collar=1),
        lambda: meshes.l_shape(COMM, h=1e-7),
        lambda: meshes.disk(COMM, 1, h=1e-3, grading=4),
        lambda: meshes.disk(COMM, 1, h=0.1, collar=1e6),
        lambda: meshes.ball(COMM, 1, h=1e-3, grading=2),
    ],
)
def test_huge_meshes_are_refused(generate):
    with pytest.raises(MemoryError, match=r"cells needs .* GiB.* larger h"):
        generate()


@pytest.mark.parametrize(
    ("error", "message", "generate"),
    [
        (TypeError, "comm", lambda: meshes.disk(None, 1, h=1)),
        (ValueError, "COMM_NULL", lambda: meshes.disk(MPI.COMM_NULL, 1, h=1)),
        (ValueError, "h must", lambda: meshes.disk(COMM, 1, h=0)),
        (ValueError, "grading", lambda: meshes.disk(COMM, 1, h=1, grading=0.5)),
        (ValueError, "collar", lambda: meshes.ball(COMM, 1, h=1, collar=np.inf)),
        (ValueError, "b must", lambda: meshes.interval(COMM, 1, 0, h=1)),
        (ValueError, "outer", lambda: meshes.annulus(COMM, 1, 0.5, h=1)),
        (ValueError, "lower", lambda: meshes.rectangle(COMM, (0, 1), (1, 0), h=1)),
        (ValueError, "simple", lambda: meshes.polygon(COMM, [(0, 0), (1, 1), (1, 0), (0, 1)], h=1)),
        (ValueError, "three", lambda: meshes.polygon(COMM, [(0, 0), (1, 1), (0, 0)], h=1)),
        (ValueError, "one segment", lambda: meshes.l_shape(COMM, h=1, fit=[(0, 0), (0, 1)])),
        (ValueError, "'boundary'", lambda: meshes.l_shape(COMM, h=1, grade_toward="corners")),
        (ValueError, "list", lambda: meshes.l_shape(COMM, h=1, grade_toward=(0, 0))),
        (ValueError, "outside", lambda: meshes.l_shape(COMM, h=1, grade_toward=[(0.5, -0.5)])),
        (ValueError, "outside", lambda: meshes.interval(COMM, 0, 1, h=1, fit=[2])),
        (ValueError, "resolution", lambda: meshes.interval(COMM, 0, 1, h=0.01, grading=12)),
    ],
)
def test_bad_input_is_named(error, message, generate):
    with pytest.raises(error, match=message):
        generate()
