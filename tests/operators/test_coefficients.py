"""Kernels times a(x, y), against the plain assembler, closed forms and equivalent weights."""

import itertools
from dataclasses import replace

import dolfinx
import numpy as np
import plain_assembler as plain
import pytest
import ufl
from scipy.special import erfc
from test_plain_assembler import errors, tiny_case
from tools import WORLD, error, function, inner_vertices, matrix_of, small_domain, solved

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.operators.p_laplacian import normalisation


def distance(x, y):
    return np.linalg.norm(x - y, axis=0)


def tempered(rate):
    return lambda x, y: np.exp(-rate * distance(x, y))


def wavy(x, y):
    return 3 + np.sin(2 * x[0] + 2 * y[0]) + np.cos(x[0]) * np.cos(y[0]) * np.exp(-distance(x, y))


def two_materials(x, y, interface=0.5):
    return 2 / sum(np.where(z[0] > interface, 0.1, 1.0) for z in (x, y))


def octahedron():
    points = np.vstack([np.eye(3), -np.eye(3), [0.1, 0, 0.05]])
    cells = np.array(list(itertools.product([0, 3], [1, 4], [2, 5], [6])))
    return points, cells, np.ones(8, bool), np.where(np.arange(7) == 6, 0.7, 0.1)


def assembled(form, u, points):
    """The energy, residual and Jacobian, with the unknowns in the order of these points."""
    residual, jacobian = form.residual_and_jacobian(u)
    own = form.domain.V.tabulate_dof_coordinates()[form.free_dofs, : form.domain.dim]
    at, residual = (np.concatenate(WORLD.allgather(z)) for z in (own, residual.array_r.copy()))
    rows = np.linalg.norm(points[:, None] - at, axis=2).argmin(axis=1)
    own_rows = np.array(jacobian.getDenseArray(readonly=True)).reshape(-1, len(at))
    whole = np.concatenate(WORLD.allgather(own_rows))
    return form.energy(u), residual[rows], whole[np.ix_(rows, rows)]


def matrix(operator, domain, **keywords):
    return matrix_of(domain, nl.NonlocalForm(operator, domain, **keywords).jacobian())


def against_plain(s, a, a_beyond, case, boundary, order):
    points, cells, in_omega, values = case
    dim = points.shape[1]
    integrand = replace(plain.power(dim, s), coefficient=a, coefficient_beyond=a_beyond)
    expected = plain.assemble_p1(integrand, *case, boundary, order=order)
    domain = nl.meshes.from_arrays(WORLD, points, cells, in_omega)
    g = 0 if boundary == "jump" else None
    operator = nl.FractionalLaplacian(s, coefficient=a)
    form = nl.NonlocalForm(operator, domain, g=g, boundary=boundary)
    at = points[plain.unknown_vertices(cells, in_omega, boundary)]
    return errors(assembled(form, function(domain, values, points), at), expected).max()


# ---- Within the mesh


@pytest.mark.parametrize(
    ("a", "dim", "order"),
    [
        (wavy, 1, 16),
        (lambda x, y: 2 + np.sin(15 * x[0]) * np.sin(15 * y[0]), 1, 24),
        (lambda x, y: two_materials(x, y, 0.1), 1, 16),
        (tempered(30), 1, 24),
        pytest.param(wavy, 2, 6),
    ],
)
def test_agrees_with_the_plain_assembler(a, dim, order):
    assert against_plain(0.6, a, None, tiny_case(dim), "neumann", order) < 1e-5


def test_tetrahedra_with_a_coefficient_that_varies_along_only_some_edges():
    points = octahedron()[0][[0, 1, 2, 5, 6, 4]]
    cells = np.array([[0, 1, 2, 4], [0, 1, 3, 4], [0, 5, 2, 4]])
    case = points, cells, np.ones(3, bool), np.array([0.1, 0.3, -0.2, 0, 0.7, 0.4])

    def a(x, y):
        return 2 + np.sin(x[0] + y[0]) * np.cos(x[2] - y[2])

    assert against_plain(0.6, a, None, case, "neumann", 5) < 1e-5


def test_two_materials_that_meet_on_facets():
    points, cells, in_omega, values = tiny_case(2)
    points[4, 0] = 0.5
    case = points, cells, in_omega, values
    assert against_plain(0.4, two_materials, None, case, "neumann", 6) < 1e-5


@pytest.mark.parametrize(("dim", "boundary"), [(1, "fixed"), (1, "jump"), (2, "fixed")])
def test_a_body_in_another_material(dim, boundary):
    points = tiny_case(dim)[0]
    low, high = points.min(axis=0)[:, None], points.max(axis=0)[:, None]

    def c(x):
        inside = ((low <= x[:dim]) & (x[:dim] <= high)).all(axis=0)
        return np.where(inside, 2 + np.sin(x[0] + x[dim - 1]), 0.3)

    a, a_beyond = (lambda x, y: c(x) * c(y)), (lambda x: 0.3 * c(x))
    assert against_plain(0.3, a, a_beyond, tiny_case(dim), boundary, 16 if dim == 1 else 6) < 1e-5


@pytest.mark.parametrize(("dim", "kernel"), [(1, "constant"), (1, "gaussian"), (2, "inverse")])
def test_diffusion_is_exact_for_a_linear_coefficient(dim, kernel):
    """It is −div(a(x, x)∇u) then, whether the horizon is wider than a cell or narrower."""
    domain = small_domain(dim, collar=0.35, **({"h": 0.6} if dim == 2 else {}))
    u = function(domain, lambda x: x[0])
    for horizon in (0.05, 0.3):
        operator = nl.NonlocalDiffusion(horizon, kernel, coefficient=lambda x, y: 4 + x[0] + y[0])
        residual = nl.NonlocalForm(operator, domain).residual(u).array_r
        volumes = domain.geometry.patch_volumes[inner_vertices(domain)] / (dim + 1)
        assert error(residual, -2 * volumes) < 5e-5


# ---- Beyond the mesh


@pytest.mark.parametrize(
    ("dim", "s", "rate", "boundary"),
    [
        (1, 0.1, 0.05, "fixed"),
        (1, 0.9, 2, "fixed"),
        (1, 0.3, 2, "jump"),
        (2, 0.3, 2, "fixed"),
        (3, 0.7, 2, "fixed"),
    ],
)
def test_a_tempered_kernel_is_a_weight_with_a_remote_horizon(dim, s, rate, boundary):
    points, cells, in_omega, values = octahedron() if dim == 3 else tiny_case(dim)
    domain = nl.meshes.from_arrays(WORLD, points, cells, in_omega)
    at = points[plain.unknown_vertices(cells, in_omega, boundary)]
    found, expected = (
        assembled(
            nl.NonlocalForm(operator, domain, g=0.1, boundary=boundary, assembly_tol=tol),
            function(domain, values, points),
            at,
        )
        for operator, tol in (
            (nl.FractionalLaplacian(s, coefficient=tempered(rate)), 1e-5),
            (nl.FractionalLaplacian(s, 40 / rate, lambda t: np.exp(-40 * t)), 1e-7),
        )
    )
    assert errors(found, expected).max() < 1e-5


def energy_with_the_outside(operator, h=0.25):
    """Of u = 1 on (−1, 1) and 0 outside, which has no pairs within Ω."""
    domain = nl.meshes.interval(WORLD, -1, 1, h=h)
    form = nl.NonlocalForm(operator, domain, boundary="jump")
    return form.energy(function(domain, lambda x: 1 + 0 * x[0]))


def test_a_coefficient_that_oscillates_for_ever():
    def beyond(x):
        """∫₁^∞ a(x, y)·(y − x)^(−3/2) dy, through Γ(−½, z) for z = −3i(1 − x)."""
        z = -3j * (1 - x)
        gamma = 2 * (np.exp(-z) / np.sqrt(z) - np.sqrt(np.pi) * erfc(np.sqrt(z)))
        return 4 / np.sqrt(1 - x) + np.cos(3 * x) * (np.exp(3j * x) * np.sqrt(-3j) * gamma).real

    a = lambda x, y: 2 + np.cos(3 * x[0]) * np.cos(3 * y[0])  # noqa: E731
    roots, weights = plain.gauss(40)
    both_sides = 2 * sum(w * 4 * v * beyond(1 - 2 * v**2) for v, w in zip(roots, weights))
    found = energy_with_the_outside(nl.FractionalLaplacian(0.25, coefficient=a))
    assert found == pytest.approx(normalisation(1, 0.25, 2) / 2 * both_sides, rel=1e-5)


@pytest.mark.parametrize("boundary", ["fixed", "jump"])
@pytest.mark.parametrize(
    "operator",
    [
        lambda a: nl.NonlocalDiffusion(0.6, "gaussian", coefficient=a),
        lambda a: nl.FractionalLaplacian(0.3, 0.6, lambda t: 1 - t**2, coefficient=a),
    ],
)
def test_with_a_horizon_a_collar_changes_nothing(operator, boundary):
    bare, collared = (small_domain(1, **more) for more in ({}, {"collar": 0.6}))
    found, expected = (
        nl.analysis.point_values(
            nl.NonlocalProblem(operator(wavy), domain, f=1, g=0.5, boundary=boundary).solve(),
            domain,
            np.linspace(-0.99, 0.99, 9)[:, None],
        )
        - 0.5
        for domain in (bare, collared)
    )
    assert error(found, expected) < 1e-5


@pytest.mark.parametrize(
    "a",
    [
        tempered(8),
        lambda x, y: (
            1 + 50 * np.exp(-(((x[0] - 4) / 0.3) ** 2)) + 50 * np.exp(-(((y[0] - 4) / 0.3) ** 2))
        ),
    ],
)
def test_varying_data_are_sampled_for_the_coefficient(a):
    """The data are linear up to the end of a wide collar, which therefore needs no samples."""
    operator, g = nl.FractionalLaplacian(0.4, coefficient=a), lambda x: np.clip(x[0], -6, 6)
    found, expected = (
        solved(operator, nl.meshes.from_arrays(WORLD, *grid_with_collar(width)), g=g)
        for width in (0.25, 5)
    )
    assert error(found, expected) < 1e-5


def grid_with_collar(width):
    x = np.arange(-1 - width, 1.1 + width, 0.125)
    return x[:, None], np.c_[: len(x) - 1, 1 : len(x)], abs(x[1:] + x[:-1]) < 2


# ---- Storage


@pytest.mark.parametrize(
    "a",
    [
        pytest.param(tempered(5), marks=pytest.mark.parallel),
        lambda x, y: 2 + np.sin(40 * x[0]) * np.sin(40 * y[0]) * np.exp(-(distance(x, y) ** 2)),
        two_materials,
    ],
)
def test_compression_respects_the_coefficient(a):
    domain, operator = (
        nl.meshes.interval(WORLD, -1, 1, h=1 / 80),
        nl.FractionalLaplacian(0.2, coefficient=a),
    )
    expected = solved(operator, domain, f=1, storage="dense", assembly_tol=1e-7)
    assert error(solved(operator, domain, f=1, storage="hierarchical"), expected) < 1e-5


def test_distant_cells_resolve_a_coefficient_that_varies_within_one():
    """The energy of u = x for a = 2 + cos(w(x − y)) is a single integral over x − y."""
    domain, w = nl.meshes.interval(WORLD, 0, 1, h=1 / 200), 1000
    a = lambda x, y: 2 + np.cos(w * (x[0] - y[0]))  # noqa: E731
    form = nl.NonlocalForm(
        nl.FractionalLaplacian(0.5, coefficient=a), domain, boundary="neumann", assembly_tol=1e-3
    )
    exact = normalisation(1, 0.5, 2) / 2 * (1 + (1 - np.cos(w)) / w**2)
    assert form.energy(function(domain, lambda x: x[0])) == pytest.approx(exact, rel=1e-6)


def test_sparse_storage():
    domain, operator = small_domain(1, collar=0.3), nl.NonlocalDiffusion(0.3, coefficient=wavy)
    sparse, dense = (matrix(operator, domain, storage=name) for name in ("sparse", "dense"))
    assert error(sparse, dense) < 1e-13


# ---- What cannot be integrated


@pytest.mark.parametrize(
    ("a", "dim", "cause"),
    [
        (lambda x, y: two_materials(x, y, 0.013), 1, "inside a cell"),
        (lambda x, y: 1.0 + (distance(x, y) < 0.4), 1, "inside a cell"),
        (lambda x, y: two_materials(x, y, 1.7), 1, "beyond the mesh"),
        (two_materials, 2, "beyond the mesh"),
        (lambda x, y: 3 + np.tanh(x[0]) + np.tanh(y[0]), 2, "beyond the mesh"),
    ],
)
def test_a_coefficient_that_rules_cannot_follow_is_warned_of(a, dim, cause):
    domain = small_domain(1) if dim == 1 else nl.meshes.rectangle(WORLD, (0, 0), (1, 1), h=0.25)
    with pytest.warns(nl.AccuracyWarning, match=cause):
        nl.NonlocalForm(nl.FractionalLaplacian(0.3, coefficient=a), domain)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("a", "cause"),
    [
        (lambda x, y: np.sqrt(x[0] * y[0]), "positive and finite, but is nan"),
        (lambda x, y: 1 - distance(x, y), "positive and finite, but is -"),
        (lambda x, y: 1.0 * (x[0] > 0) * (y[0] > 0), "positive, but is 0"),
        (lambda x, y: 1 + (x - y) ** 2, "one value for each pair"),
        (lambda x, y: np.exp(-np.linalg.norm(x - y)), "one value for each pair"),
        (lambda x, y: 2 + np.tanh(x[0]), "symmetric.* a different model"),
        (lambda x, y: 1 + x[0] ** 2 + y[0] ** 2, "diverges"),
    ],
)
def test_a_bad_coefficient_is_named(a, cause):
    with pytest.raises(ValueError, match=cause):
        nl.NonlocalForm(nl.FractionalLaplacian(0.3, coefficient=a), small_domain(1))


@pytest.mark.parametrize(
    "make_operator",
    [
        lambda a: nl.FractionalLaplacian(0.3, coefficient=a),
        lambda a: nl.NonlocalDiffusion(0.3, coefficient=a),
        nl.IntegralOperator,
    ],
)
def test_what_is_no_function_of_two_points_is_named(make_operator):
    domain = small_domain(1)
    field = dolfinx.fem.Function(domain.V)
    for a, cause in [
        (field, "a Function of DOLFINx"),
        (dolfinx.fem.Constant(domain.mesh, 2.0), "a Constant of DOLFINx"),
        (1 + ufl.SpatialCoordinate(domain.mesh)[0], "UFL"),
        (field * domain.dx, "a Form"),
        (field.x.array, "ndarray"),
        (2, "int"),
        (lambda x: 1 + x[0], "other arguments"),
    ]:
        with pytest.raises(TypeError, match=f"function of x and y, not .*{cause}.* lambda x, y"):
            make_operator(a)


def test_ufl_inside_a_coefficient_gets_the_remedy():
    domain = small_domain(1)
    field, constant = dolfinx.fem.Function(domain.V), dolfinx.fem.Constant(domain.mesh, 2.0)
    for a in (lambda x, y: field(x) + field(y), lambda x, y: constant, lambda x, y: ufl.exp(x[0])):
        with pytest.raises((TypeError, ValueError), match="Write it in NumPy"):
            nl.NonlocalForm(nl.FractionalLaplacian(0.3, coefficient=a), domain)


@pytest.mark.parallel
def test_an_error_during_assembly_reaches_every_rank_and_leaves_the_form_usable():
    is_broken = False

    def a(x, y):
        if is_broken and WORLD.rank == 0:
            raise OSError("the table of a is gone")
        return 2.0

    domain = small_domain(1, h=1 / 40)
    form, is_broken = nl.NonlocalForm(nl.FractionalLaplacian(0.3, coefficient=a), domain), True
    with pytest.raises(OSError, match="is gone"):
        form.jacobian()
    is_broken = False
    expected = 2 * matrix(nl.FractionalLaplacian(0.3), domain)
    assert error(matrix_of(domain, form.jacobian()), expected) < 1e-12


def test_a_coefficient_need_not_exist_where_the_kernel_does_not():
    domain = small_domain(1)
    cone = nl.FractionalLaplacian(0.5, 0.3, coefficient=lambda x, y: 0.3 - distance(x, y))
    expected = matrix(nl.FractionalLaplacian(0.5, 0.3, lambda t: 0.3 * (1 - t)), domain)
    assert error(matrix(cone, domain), expected) < 1e-5


def test_names_and_files(tmp_path):
    assert (
        repr(nl.FractionalLaplacian(0.5)) == "FractionalLaplacian(s=0.5, horizon=inf, weight=None)"
    )
    assert repr(nl.NonlocalDiffusion(1)) == "NonlocalDiffusion(horizon=1.0, kernel='constant')"
    for operator in (nl.NonlocalDiffusion(0.3, coefficient=wavy), nl.ConvexEnergy(np.square, 1)):
        problem = nl.NonlocalProblem(operator, small_domain(1), f=1)
        problem.solve()
        nl.io.save(tmp_path / "result.npz", problem)
        with pytest.raises(ValueError, match="operator"):
            nl.io.load(WORLD, tmp_path / "result.npz").problem()
