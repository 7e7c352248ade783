"""Meshes made from other meshes: refinement and added collars."""

import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree

from dolfinx_nonlocal import Domain, io, meshes
from dolfinx_nonlocal.meshes.distance import distance_to_facets
from dolfinx_nonlocal.support.compat import geometry_dofmap

COMM = MPI.COMM_WORLD


def midpoints(geometry):
    return geometry.points[geometry.cells].mean(axis=1)


def moments(geometry):
    """The integrals of 1, x, y and z over Ω."""
    values = np.c_[np.ones(len(geometry.cells)), midpoints(geometry)]
    return (geometry.volumes * geometry.in_omega) @ values


def lines(geometry, boundary):
    return shapely.multilinestrings(geometry.points[boundary.facets, :2])


def assert_nested(fine):
    coarse = fine.coarser.geometry
    ends = coarse.points[coarse.cells]
    allowed = ((ends[:, :, None] + ends[:, None]) / 2).reshape(-1, 3)
    assert KDTree(allowed).query(fine.geometry.points)[0].max() == 0
    assert KDTree(fine.geometry.points).query(coarse.points)[0].max() == 0
    assert moments(fine.geometry) == pytest.approx(moments(coarse))
    assert fine.geometry.omega_boundary.areas.sum() == pytest.approx(
        coarse.omega_boundary.areas.sum()
    )


def pixels(filled):
    """A mesh of the unit squares, or cubes, that are true in the array."""
    filled = np.asarray(filled, bool)
    shape = np.array(filled.shape)
    create = {2: dolfinx.mesh.create_rectangle, 3: dolfinx.mesh.create_box}[filled.ndim]
    mesh = create(MPI.COMM_SELF, [0 * shape, shape], list(shape))
    points, cells = mesh.geometry.x[:, : filled.ndim], geometry_dofmap(mesh)
    return meshes.from_arrays(
        COMM, points, cells[filled[*points[cells].mean(axis=1).astype(int).T]]
    )


@pytest.mark.parametrize(
    "generate",
    [
        lambda: meshes.interval(COMM, 0, 1, h=0.2, grading=2, collar=0.5),
        lambda: meshes.polygon(COMM, [(0, 0), (2, 0), (0, 1)], h=0.4, collar=0.3),
        lambda: meshes.ball(COMM, 1, h=0.8, collar=0.4),
    ],
)
def test_uniform_refinement(generate):
    coarse = generate()
    fine = meshes.refine(coarse)
    assert fine.coarser is coarse
    assert len(fine.geometry.cells) == 2**coarse.dim * len(coarse.geometry.cells)
    assert_nested(fine)


def test_a_refined_grid_is_the_finer_grid():
    refined, direct = meshes.refine(meshes.l_shape(COMM, h=0.5)), meshes.l_shape(COMM, h=0.25)
    assert np.array_equal(midpoints(refined.geometry), midpoints(direct.geometry))


def test_greedy_refinement_meets_its_tolerance_and_keeps_the_levels():
    start = meshes.l_shape(COMM, h=1, collar=1)
    domain = meshes.refine_greedily(start, 0.04)
    geometry, inside = domain.geometry, domain.geometry.in_omega
    wall = lines(start.geometry, start.geometry.omega_boundary)
    ratios = geometry.volumes[inside] / wall.distance(shapely.points(midpoints(geometry)[inside]))
    assert 0.02 < ratios.max() <= 0.04
    assert meshes.refine_greedily(domain, 0.04) is domain
    levels = 0
    while domain is not start:
        assert_nested(domain)
        domain, levels = domain.coarser, levels + 1
    assert levels > 5


def test_greedy_refinement_in_three_dimensions():
    geometry = meshes.refine_greedily(pixels(np.ones((1, 1, 1))), 0.05).geometry
    distance = 0.5 - np.abs(midpoints(geometry) - 0.5).max(axis=1)
    assert 0.025 < (geometry.volumes / distance).max() <= 0.05


def test_distance_to_facets_of_a_cube():
    geometry = pixels(np.ones((3, 3, 3))).geometry
    x = np.random.default_rng(0).uniform(-1, 4, (500, 3))
    beyond = np.abs(x - 1.5) - 1.5
    exact = np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)
    assert distance_to_facets(geometry.points, geometry.boundary.facets)(x) == pytest.approx(exact)


@pytest.mark.parallel
def test_derived_meshes_do_not_depend_on_the_ranks():
    def derive(comm):
        start = Domain(dolfinx.mesh.create_unit_square(comm, 2, 2))
        return meshes.refine(meshes.refine_greedily(meshes.add_collar(start, 0.3), 0.3))

    shared, alone = derive(COMM), derive(MPI.COMM_SELF)
    assert np.array_equal(midpoints(shared.geometry), midpoints(alone.geometry))
    assert np.array_equal(shared.geometry.in_omega, alone.geometry.in_omega)
    assert (COMM.allreduce(shared.mesh.topology.index_map(2).num_ghosts) > 0) == (COMM.size > 1)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e5)])
def test_scaling_and_shifting_keep_derived_meshes(scale, shift):
    def derive(k, x0):
        start = meshes.rectangle(COMM, (x0, x0), (x0 + k, x0 + k), h=k / 2)
        domain = meshes.add_collar(meshes.refine_greedily(start, 0.1 * k), 0.3 * k)
        return (midpoints(domain.geometry)[:, :2] - x0) / k

    plain, moved = derive(1, 0), derive(scale, shift)
    assert plain.shape == moved.shape
    assert KDTree(plain).query(moved)[0].max() < 1e-9


def test_collar_around_two_intervals():
    domain = meshes.from_arrays(COMM, [0, 0.1, 1, 3, 4], [(0, 1), (1, 2), (3, 4)])
    for width, ends in [(0.6, [-0.6, 1.6, 2.4, 4.6]), (1, [-1, 5])]:
        geometry = meshes.add_collar(domain, width).geometry
        assert np.sort(geometry.points[geometry.boundary.facets[:, 0], 0]) == pytest.approx(ends)
        assert moments(geometry) == pytest.approx(moments(domain.geometry))


@pytest.mark.parametrize(("width", "growth"), [(0.05, 0), (0.8, 0), (40, 0.4)])
@pytest.mark.parametrize(
    "generate",
    [
        lambda: meshes.annulus(COMM, 0.5, 1, h=0.3, grading=2),
        lambda: pixels(np.random.default_rng(1).random((7, 7)) < 0.6),  # islands, holes, pinches
    ],
)
def test_collar_in_the_plane(generate, width, growth):
    old = generate().geometry
    new = meshes.add_collar(generate(), width, collar_growth=growth).geometry
    assert np.array_equal(midpoints(new)[new.in_omega], midpoints(old))
    assert lines(new, new.boundary).distance(lines(old, old.boundary)) >= width
    assert meshes.from_arrays(COMM, new.points, new.cells).num_unknowns > 0  # refuses overlaps


def test_collar_in_space_fills_cavities():
    hollow = np.ones((3, 3, 3))
    hollow[1, 1, 1] = 0
    geometry = meshes.add_collar(pixels(hollow), 1).geometry
    assert (moments(geometry)[0], geometry.volumes.sum()) == pytest.approx((26, 125))
    assert geometry.boundary.areas.sum() == pytest.approx(150)
    hollow[0, 0, 0] = 0  # the cavity now meets the outside at a vertex
    with pytest.raises(ValueError, match="Mesh Ω and its collar together"):
        meshes.add_collar(pixels(hollow), 1)


def test_bad_input_is_named():
    square = meshes.rectangle(COMM, (0, 0), (1, 1), h=1)
    with pytest.raises(TypeError, match="must be a Domain"):
        meshes.refine(square.mesh)
    with pytest.raises(ValueError, match="never stop"):
        meshes.refine_greedily(meshes.interval(COMM, 0, 1, h=0.5), 0.1)
    with pytest.raises(MemoryError, match="larger tolerance"):
        meshes.refine_greedily(square, 1e-14)
    with pytest.raises(MemoryError, match="smaller width"):
        meshes.add_collar(square, 1e8)
    with pytest.raises(ValueError, match="width"):
        meshes.add_collar(square, 0)


@pytest.mark.parallel
def test_every_interior_facet_is_integrated_once(shared_path):
    square = meshes.rectangle(COMM, (0, 0), (1, 1), h=1 / 4, collar=1 / 4)
    io.save(shared_path / "u.npz", dolfinx.fem.Function(square.V), square)
    for domain in (square, io.load(COMM, shared_path / "u.npz").domain):
        one = dolfinx.fem.Constant(domain.mesh, 1.0)
        length, area = (
            COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(one * measure)))
            for measure in (ufl.dS, domain.dx)
        )
        assert (length, area) == pytest.approx((10 * 1.5 + 36 * 2**0.5 / 4, 1))


def test_circles_and_spheres_are_recorded():
    fitted = meshes.Circle(0.1, (0.7, 0))
    ring = meshes.annulus(COMM, 0.5, 1, h=0.5, collar=0.2, fit=[fitted, meshes.Circle(1)])
    assert ring.curves == (((0, 0), 1), ((0, 0), 0.5), ((0.7, 0), 0.1))
    assert meshes.add_collar(ring, 0.5).curves == ring.curves
    assert meshes.ball(COMM, 2, h=2).curves == (((0, 0, 0), 2),)
    assert meshes.l_shape(COMM, h=1).curves == ()
