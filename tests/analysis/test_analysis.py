"""Values, errors, jumps and condition numbers."""

import math

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from tools import WORLD, function

import dolfinx_nonlocal as nl
from dolfinx_nonlocal import analysis


def matrix_of(array):
    matrix = PETSc.Mat().createAIJ(array.shape, nnz=array.shape[1], comm=WORLD)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for row in range(*matrix.getOwnershipRange()):
        (columns,) = np.nonzero(array[row])
        matrix.setValues(row, columns.astype(PETSc.IntType), array[row, columns])
    matrix.assemble()
    return matrix


@pytest.fixture(scope="module")
def square():
    return nl.meshes.rectangle(WORLD, (0, 0), (1, 1), h=1 / 4, collar=1 / 4)


@pytest.mark.parallel
def test_error_norms_of_polynomials(square):
    u = function(square, lambda x: x[0])
    assert analysis.error_norm(u, 0, square) == pytest.approx(3**-0.5)
    assert analysis.error_norm(u, lambda x: x[0] ** 2, square, q=1) == pytest.approx(1 / 6)
    assert analysis.error_norm(u, lambda x: x[0] ** 2, square, q=math.inf) == pytest.approx(1 / 4)
    left = analysis.error_norm(u, 0, square, q=3, where=lambda x: x[0] < 0.5)
    assert left == pytest.approx(1 / 4)
    tiny, zero = function(square, lambda x: 1e-200 * x[0]), dolfinx.fem.Function(square.V)
    assert 1e200 * analysis.error_norm(zero, tiny, square) == pytest.approx(3**-0.5)


@pytest.mark.parallel
def test_error_norm_refuses_on_every_rank(square):
    u = function(square, lambda x: x[0])
    with pytest.raises(ValueError, match="NaN or infinite at"):
        analysis.error_norm(u, lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 0), square)
    with pytest.raises(ValueError, match="one real number for each point"):
        analysis.error_norm(u, lambda x: x, square)
    with pytest.raises(ValueError, match="selects no cell"):
        analysis.error_norm(u, 0, square, where=lambda x: x[0] < 0)
    with pytest.raises(ValueError, match="q must lie"):
        analysis.error_norm(u, 0, square, q=0.5)


@pytest.mark.parallel
def test_point_values_and_slice_of_a_plane():
    domain = nl.meshes.l_shape(WORLD, h=1 / 4)
    u = function(domain, lambda x: 1 + 2 * x[0] - x[1])
    values = analysis.point_values(u, domain, [(0.3, 0.7), (-1, -1), (0.5, -0.5)])
    np.testing.assert_allclose(values, [0.9, 0, np.nan], atol=1e-14)

    distances, points, values = analysis.slice_along(u, domain, (-0.5, -1), (1, 0.5))
    np.testing.assert_allclose(points[[0, -1]], [(-0.5, -1), (1, 0.5)])
    np.testing.assert_allclose(distances, 2**0.5 * (points[:, 0] + 0.5), atol=1e-14)
    assert (np.diff(distances) > 0).all()
    gap = np.isnan(values)
    np.testing.assert_allclose(points[gap], [(0.25, -0.25)])
    np.testing.assert_allclose(values[~gap], 1 + points[~gap] @ [2, -1], atol=1e-14)
    with pytest.raises(ValueError, match="misses the mesh"):
        analysis.slice_along(u, domain, (2, 2), (3, 3))


def test_slice_has_every_vertex_of_a_thin_layer():
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 100, grading=4)
    u = function(domain, lambda x: 1.0 * (np.abs(x[0]) < 1))
    _, points, values = analysis.slice_along(u, domain, -2, 2)
    assert len(values) == 201
    np.testing.assert_allclose(points[:2, 0] + 1, [0, 1e-8], atol=1e-15)
    np.testing.assert_allclose(values, np.r_[0, np.ones(199), 0], atol=1e-7)


@pytest.mark.parallel
def test_jump_of_a_raised_plane(square):
    def inside(x):
        return np.abs(x[:2] - 0.5).max(axis=0) < 0.49

    u = function(square, lambda x: np.where(inside(x), 2 + x[0], 5))
    points, values, depths = analysis.boundary_jump(u, square)
    assert len(points) == 16
    on_side = np.isin(points, (0, 1)).sum(axis=1) == 1
    nearest = np.clip(points, 0.25, 0.75)
    np.testing.assert_allclose(values[on_side], 3 - nearest[on_side, 0])
    np.testing.assert_allclose(depths[on_side], 0.25)
    assert np.isfinite(values).all()  # two corners have no unknown as a neighbour

    _, values, _ = analysis.boundary_jump(u, square, depth=0.4)
    inward = np.sign(nearest - points)
    np.testing.assert_allclose(
        values, 3 - points[:, 0] - 0.4 * inward[:, 0] / np.linalg.norm(inward, axis=1)
    )
    assert np.isnan(analysis.boundary_jump(u, square, depth=1.5).values).all()


def test_jump_reads_nothing_across_a_gap():
    points, cells = [0, 1, 2, 2.01, 2.02, 2.03, 3, 4], [(0, 1), (1, 2), (3, 4), (4, 5), (6, 7)]
    domain = nl.meshes.from_arrays(WORLD, points, cells)
    u = function(domain, lambda x: -1.0 * (x[0] == 1) - 7.0 * (x[0] == 2.02))
    np.testing.assert_allclose(
        analysis.boundary_jump(u, domain).values, [1, 1, 7, 7, np.nan, np.nan]
    )


@pytest.mark.parallel
def test_condition_number_of_the_second_difference():
    n = 40
    array = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    exact = math.tan(math.pi / (2 * n + 2)) ** -2
    assert analysis.condition_number(matrix_of(array)) == pytest.approx(exact, rel=1e-3)
    weights = np.geomspace(1, 1e5, n)
    uneven = matrix_of(weights[:, None] * array * weights)
    assert analysis.condition_number(uneven, scaled=True) == pytest.approx(exact, rel=1e-3)
    exact = np.linalg.cond(weights[:, None] * array * weights)
    assert analysis.condition_number(uneven) == pytest.approx(exact, rel=1e-3)


def test_condition_number_near_singularity():
    array = np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]])
    assert analysis.condition_number(matrix_of(array)) == pytest.approx(2e8, rel=1e-3)


@pytest.mark.parametrize("size", [1, 2, 30])
@pytest.mark.parametrize("symmetric", [False, True])
def test_condition_number_of_indefinite_matrices(size, symmetric):
    array = np.random.default_rng(1).normal(size=(size, size))
    array += symmetric * array.T
    estimate = analysis.condition_number(matrix_of(array))
    assert estimate == pytest.approx(np.linalg.cond(array), rel=1e-3)


@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_condition_number_of_every_storage(storage):
    domain = nl.meshes.interval(MPI.COMM_SELF, -1, 1, h=1 / 100, grading=2)
    operator = nl.FractionalLaplacian(0.75)
    dense = nl.NonlocalForm(operator, domain, storage="dense").jacobian()
    matrix = nl.NonlocalForm(operator, domain, storage=storage).jacobian()
    exact = np.linalg.cond(dense.getDenseArray())
    assert analysis.condition_number(matrix) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((3, 3)), "singular"),
        (50 * np.eye(50) - 1, "singular"),
        (np.array([[1.0, 2], [2, 4], [0, 1]]), "square"),
        (np.array([[1, np.nan], [0, 1]]), "NaN"),
        (np.array([[0.0, 1], [1, 1]]), "zero on its diagonal"),
    ],
)
def test_condition_number_refuses(array, message):
    with pytest.raises(ValueError, match=message):
        analysis.condition_number(matrix_of(array), scaled=True)
