"""IntegralOperator against closed forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy import linalg, optimize, special

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.support.calibration import integral as fitted
from dolfinx_nonlocal.support.simplex import simplex_rule

WORLD = MPI.COMM_WORLD


def distance(x, y):
    return np.linalg.norm(x - y, axis=0)


def cube(dim, cells, comm=WORLD):
    create = "interval", "square", "cube"
    return nl.Domain(getattr(dolfinx.mesh, f"create_unit_{create[dim - 1]}")(comm, *[cells] * dim))


def function(domain, formula):
    u = dolfinx.fem.Function(domain.V)
    u.interpolate(formula)
    return u


def form_of(kernel, domain, singularity=0, **options):
    return nl.NonlocalForm(nl.IntegralOperator(kernel, singularity), domain, **options)


def one(x):
    return 1 + 0 * x[0]


def paired(form, v=one, u=one):
    """∬ v(x) k(x, y) u(y)."""
    tested = function(form.domain, v)
    return form.residual(function(form.domain, u)).dot(form.restrict(tested.x.petsc_vec))


def entries(form):
    """The whole matrix, and the point of each row, in an order that no partition affects."""
    own = form.jacobian().convert("dense").getDenseArray()
    points = form.domain.V.tabulate_dof_coordinates()[form.free_dofs]
    matrix, points = (np.vstack(form.domain.comm.allgather(part)) for part in (own, points))
    order = np.lexsort(points.round(12).T)
    return matrix[np.ix_(order, order)], points[order]


def eigenvalues(kernel, cells, count):
    matrix, _ = entries(form_of(kernel, cube(1, cells)))
    mass = (4 * np.eye(cells + 1) + np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)) / 6 / cells
    mass[[0, -1], [0, -1]] /= 2
    return linalg.eigvalsh(matrix, mass)[::-1][:count]


def test_brownian_eigenvalues_converge_at_fourth_order():
    exact = ((np.arange(4) + 0.5) * np.pi) ** -2
    coarse, fine = (
        1 - eigenvalues(lambda x, y: np.minimum(x[0], y[0]), cells, 4) / exact for cells in (20, 40)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)


def test_exponential_eigenvalues():
    c = 5  # the eigenfunctions have the frequencies w with w + 2·arctan(w/c) = kπ
    w = [
        optimize.brentq(lambda w, k: w + 2 * np.arctan(w / c) - k * np.pi, 0, 20, k)
        for k in (1, 2, 3)
    ]
    found = eigenvalues(lambda x, y: np.exp(-c * distance(x, y)), 200, 3)
    assert found == pytest.approx(2 * c / (c**2 + np.square(w)), rel=1e-7)


@pytest.mark.parametrize(("dim", "cells"), [(1, 150), (2, 12), (3, 2)])
def test_separable_kernel_is_an_outer_product(dim, cells):
    domain = cube(dim, cells)
    form = form_of(lambda x, y: np.exp(x[0]) * np.cos(3 * y[dim - 1]), domain)
    x, v, dx = ufl.SpatialCoordinate(domain.mesh), ufl.TestFunction(domain.V), ufl.dx(degree=12)
    left, right = (
        dolfinx.fem.assemble_vector(dolfinx.fem.form(factor * v * dx)).array[form.free_dofs]
        for factor in (ufl.exp(x[0]), ufl.cos(3 * x[dim - 1]))
    )
    exact = np.outer(left, right)
    assert np.abs(form.jacobian().getDenseArray() - exact).max() < 1e-5 * exact.max()


@pytest.mark.parametrize("power", [0, 0.5, 0.99])
def test_abel_kernel_on_a_graded_mesh(power):
    domain = nl.meshes.interval(WORLD, 0, 1, h=0.05, grading=4)
    form = form_of(lambda x, y: y[0] < x[0], domain, power, assembly_tol=1e-10)
    exact = special.beta(2, 1 - power) / (3 - power)
    assert paired(form, u=lambda x: x[0]) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize(
    ("dim", "kernel", "singularity", "exact"),
    [
        (1, lambda x, y: np.log(distance(x, y)), 0, -1.5),
        (1, lambda x, y: np.log(distance(x, y)), 0.25, 2 / 1.75**2 - 2 / 0.75**2),
        (2, lambda x, y: np.log(distance(x, y)), 0, (np.pi + np.log(2)) / 3 - 25 / 12),
        (2, lambda x, y: 1, 1, 4 * np.arcsinh(1) - 4 * (2**0.5 - 1) / 3),
        (2, lambda x, y: 1 / distance(x, y), 0, 4 * np.arcsinh(1) - 4 * (2**0.5 - 1) / 3),
        (3, lambda x, y: 1, 1, 1.88231264438966),  # the cube's Coulomb energy
        (3, distance, 0, 0.661707182267176),  # Robbins' constant
    ],
)
def test_mean_over_the_unit_cube(dim, kernel, singularity, exact):
    form = form_of(kernel, cube(dim, 5 - dim), singularity)
    assert paired(form) == pytest.approx(exact, rel=1e-5)


def test_thin_cells():
    a = 0.05
    domain = nl.Domain(dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [1, a]], [3, 3]))
    exact = (
        2 * (a * np.arcsinh(1 / a) * a + a * np.arcsinh(a))
        + 2 * (1 + a**3 - (1 + a * a) ** 1.5) / 3
    )
    assert paired(form_of(lambda x, y: 1, domain, 1)) == pytest.approx(exact, rel=1e-5)


def test_newton_potential_of_a_ball():
    domain = nl.meshes.ball(WORLD, 1, h=0.5)
    form = form_of(lambda x, y: 1 / (4 * np.pi), domain, 1, assembly_tol=1e-3)
    volume = domain.geometry.volumes.sum()
    radius = (3 * volume / (4 * np.pi)) ** (1 / 3)  # the polyhedron differs at second order
    assert paired(form) == pytest.approx(0.4 * radius**2 * volume, rel=2e-3)


@pytest.mark.parametrize("length", [0.2, 0.03, 1e-4])
@pytest.mark.parametrize("dim", [1, 2])
def test_length_near_and_below_the_cell_size(dim, length):
    form = form_of(lambda x, y: np.exp(-((distance(x, y) / length) ** 2)), cube(dim, 5))
    on_line = length * np.pi**0.5 * special.erf(1 / length) + length**2 * np.expm1(-(length**-2))
    assert paired(form) == pytest.approx(on_line**dim, rel=1e-5)


def test_narrow_peak_on_a_smooth_kernel_is_seen():
    form = form_of(lambda x, y: 1 + 1e5 * np.exp(-1e5 * distance(x, y)), cube(1, 8))
    assert paired(form) == pytest.approx(3 - 2e-5, rel=1e-6)


@pytest.mark.parametrize(("dim", "cells"), [(1, 1000), (2, 8)])
def test_kernel_may_jump_from_cell_to_cell(dim, cells):
    form = form_of(lambda x, y: (x[0] < 0.5) * (y[dim - 1] > 0.25), cube(dim, cells))
    assert paired(form) == pytest.approx(0.375, rel=1e-9)


@pytest.mark.parametrize(
    ("dim", "kernel"),
    [
        (1, lambda x, y: distance(x, y) < 0.33),
        (1, lambda x, y: distance(x, y) < 0.499),  # which only clips the corners of pairs
        (1, lambda x, y: 1 / distance(x, y)),
        (2, lambda x, y: distance(x, y) < 0.6),
    ],
)
def test_what_cannot_be_integrated_warns(dim, kernel):
    form = form_of(kernel, cube(dim, 4 // dim), assembly_tol=1e-8 if dim == 1 else 1e-5)
    with pytest.warns(nl.AccuracyWarning, match="was not met for the kernel"):
        form.jacobian()


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: np.cos(400 * distance(x, y)),
        lambda x, y: np.exp(-((distance(x, y) - 0.6) ** 2) / 0.01**2),  # large on far pairs alone
        lambda x, y: np.maximum(1 - distance(x, y) / 0.4, 0) ** 3 * (1 + x[0]),
    ],
)
def test_compression_follows_the_kernel(kernel):
    cells = 300
    matrix, _ = entries(form_of(kernel, cube(1, cells), storage="hierarchical"))
    t, weights = special.roots_sh_legendre(6)
    x = np.add.outer(np.arange(cells), t).reshape(1, -1) / cells
    hats = np.maximum(1 - np.abs(x * cells - np.arange(cells + 1)[:, None]), 0)
    hats *= np.tile(weights, cells) / cells
    plain = hats @ kernel(x[:, :, None], x[:, None]) @ hats.T
    apart = np.abs(np.subtract.outer(*[np.arange(cells + 1)] * 2)) > 1
    assert np.abs(matrix - plain)[apart].max() < 1e-6 * np.abs(plain).max()


def bell(t, width):
    return np.exp(-((t / width) ** 2))


def bell_mass(centre, width):
    """Its integral over (0, 1)."""
    return (
        width * np.pi**0.5 / 2 * (special.erf(centre / width) + special.erf((1 - centre) / width))
    )


def assert_rows_add_up(kernel, domain, over_y, **options):
    """Each row's sum against `over_y`, which is ∫ kernel(x, y) dy, as `assembly_tol` promises."""
    shapes, weights = simplex_rule(domain.dim + 1, 14)
    cells = domain.V.dofmap.list[: domain.mesh.topology.index_map(domain.dim).size_local]
    corners = domain.V.tabulate_dof_coordinates()[cells, : domain.dim]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / special.factorial(domain.dim)
    loads = (over_y(corners.transpose(2, 0, 1) @ shapes) * weights) @ shapes.T * volumes[:, None]
    exact = dolfinx.fem.Function(domain.V).x
    np.add.at(exact.array, cells, loads)
    exact.scatter_reverse(dolfinx.la.InsertMode.add)

    form = form_of(kernel, domain, **options)
    exact, (ones, sums) = form.restrict(exact.petsc_vec), form.jacobian().createVecs()
    ones.set(1)
    form.jacobian().mult(ones, sums)
    sizes = np.maximum(exact.array, exact.sum() / exact.size)
    assert WORLD.allreduce((abs(sums - exact).array / sizes).max(), MPI.MAX) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
@pytest.mark.parametrize(("slope", "offset"), [(-1, 0.93), (0.4, 0.5), (-0.2, 0.3), (1, 0.61)])
def test_a_ridge_two_cells_wide_in_any_direction(slope, offset, storage):
    width = 2 / 1200
    assert_rows_add_up(
        lambda x, y: bell(y[0] - slope * x[0] - offset, width), cube(1, 1200),
        lambda x: bell_mass(slope * x[0] + offset, width), storage=storage,
    )  # fmt: skip


@pytest.mark.parallel
@pytest.mark.parametrize("background", [0, 0.01])
@pytest.mark.parametrize(("dim", "cells"), [(1, 3000), (2, 30)])
def test_a_lone_bump_far_from_the_diagonal(dim, cells, background):
    """It is also all that keeps the kernel from being symmetric."""

    def bump(z, centre):
        return bell(z[:dim] - centre, 1.5 / cells).prod(axis=0)

    assert_rows_add_up(
        lambda x, y: background + bump(x, 0.13) * bump(y, 0.81), cube(dim, cells),
        lambda x: background + bump(x, 0.13) * bell_mass(0.81, 1.5 / cells) ** dim,
        storage="hierarchical",
    )  # fmt: skip


@pytest.mark.parallel
def test_a_ridge_is_followed_where_the_scan_is_too_coarse_for_it(monkeypatch):
    monkeypatch.setattr(fitted, "SCANNED_PAIRS", (0.01, 0, 0))  # as on a far larger mesh
    width = 1 / 4096
    total = 0.75 + 14 * width  # so that the ridge only clips the corner of a large pair
    assert_rows_add_up(
        lambda x, y: bell(y[0] + x[0] - total, width), cube(1, 4096),
        lambda x: bell_mass(total - x[0], width),
    )  # fmt: skip


def test_work_grows_linearly():
    def evaluations(cells):
        counts = []

        def kernel(x, y):
            counts.append(x.shape[1])
            return np.log(distance(x, y))

        assert paired(form_of(kernel, cube(1, cells))) == pytest.approx(-1.5, rel=1e-6)
        return sum(counts)

    assert evaluations(2048) < 5 * evaluations(512)


@pytest.mark.parallel
@pytest.mark.parametrize("skew", [0, 3])
def test_storages_and_partitions_agree(skew):
    def kernel(x, y):
        return np.exp(-distance(x, y) + skew * (x[0] - y[1]))

    alone, _ = entries(form_of(kernel, cube(2, 11, MPI.COMM_SELF), assembly_tol=1e-3))
    for storage in ("dense", "hierarchical"):
        form = form_of(kernel, cube(2, 11), assembly_tol=1e-3, storage=storage)
        assert entries(form)[0] == pytest.approx(alone, rel=1e-9, abs=0)
        matrix, u = form.jacobian(), function(form.domain, lambda x: x[0] ** 2)
        x, product, transposed = form.restrict(u.x.petsc_vec), *matrix.createVecs()
        matrix.mult(x, product)
        assert (product - form.residual(u)).norm() < 1e-12 * product.norm()
        matrix.multTranspose(product, transposed)
        assert transposed.dot(x) == pytest.approx(product.dot(product))
        assert WORLD.allreduce(matrix.getDiagonal().array.sum()) == pytest.approx(alone.trace())
    assembler = make_assembler(form.operator, form.domain)
    assert assembler.traits.is_compact
    assert assembler.is_symmetric == (skew == 0)


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_fredholm_equation(storage):
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 200, collar=0.1)
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    operator = nl.IntegralOperator(lambda x, y: -9 * x[0] * y[0])  # which makes it indefinite
    problem = nl.NonlocalProblem(operator, domain, f=1, u=u, F=u * v * domain.dx, storage=storage)
    x = domain.V.tabulate_dof_coordinates()[:, 0]
    assert problem.solve().x.array == pytest.approx(
        (1 - 2.25 * x) * (abs(x - 0.5) < 0.501), abs=1e-7
    )
    assert problem.num_unknowns == 201


@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_multigrid_with_a_differential_term(storage):
    domain = cube(1, 400)
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    problem = nl.NonlocalProblem(
        nl.IntegralOperator(lambda x, y: 2), domain, f=lambda x: 2 + np.cos(np.pi * x[0]), u=u,
        F=u.dx(0) * v.dx(0) * ufl.dx, storage=storage, preconditioner="multigrid",
    )  # fmt: skip
    exact = function(domain, lambda x: 1 + np.cos(np.pi * x[0]) / np.pi**2)
    assert problem.solve().x.array == pytest.approx(exact.x.array, abs=1e-5)
    assert problem.history[0].linear_iterations < 30


@pytest.mark.parallel
def test_multigrid_with_an_indefinite_kernel():
    domain = cube(1, 300)
    u, v = dolfinx.fem.Function(domain.V), ufl.TestFunction(domain.V)
    operator = nl.IntegralOperator(lambda x, y: -100 * np.minimum(x[0], y[0]))
    problem = nl.NonlocalProblem(
        operator, domain, f=1, u=u, F=u * v * ufl.dx, storage="hierarchical",
        preconditioner="multigrid",
    )  # fmt: skip
    exact = function(domain, lambda x: np.cos(10 * (1 - x[0])) / np.cos(10))
    assert problem.solve().x.array == pytest.approx(exact.x.array, abs=2e-4)
    assert problem.history[0].linear_iterations < 30


def test_saving_says_that_the_operator_is_missing(shared_path):
    problem = nl.NonlocalProblem(nl.IntegralOperator(lambda x, y: 1, 0.5), cube(1, 8), f=1)
    problem.solve()
    nl.io.save(shared_path / "u.npz", problem)
    result = nl.io.load(WORLD, shared_path / "u.npz", domain=problem.domain)
    assert result.missing == ("operator",)
    assert result.u.x.array == pytest.approx(problem.u.x.array)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kernel", "error", "cause"),
    [
        (lambda x, y: np.sqrt(0.999 - x[0] * y[0]), ValueError, "NaN at x ="),
        (
            lambda x, y: 1 / (np.maximum(x[0], y[0]) < 1 - 1e-9),
            ValueError,
            "infinite",
        ),
        (lambda x, y: np.exp(1j * x[0]), TypeError, "complex"),
        (lambda x, y: x * y, ValueError, r"shape \(3, "),
        (lambda x, y: np.exp(-np.linalg.norm(x - y)), ValueError, "axis=0"),
        (lambda x, y: None, TypeError, "real numbers, but returned None"),
    ],
)
def test_bad_kernels_are_refused_on_every_rank(kernel, error, cause):
    with pytest.raises(error, match=cause):
        form_of(kernel, cube(1, 100)).jacobian()


def test_what_makes_no_sense_is_refused():
    domain = nl.meshes.interval(WORLD, 0, 1, h=0.25, collar=0.25)
    with pytest.raises(TypeError, match="function of x and y"):
        nl.IntegralOperator(1.0)
    for options, cause in [
        ({"singularity": -1}, "singularity must lie in"),
        ({"singularity": 1}, "less than the dimension"),
        ({"boundary": "neumann"}, "acts on Ω alone"),
        ({"dirichlet": lambda x: x[0] < 0}, "takes no dirichlet"),
        ({"storage": "sparse"}, "finite horizon"),
    ]:
        with pytest.raises(ValueError, match=cause):
            form_of(distance, domain, **options)
    with pytest.raises(ValueError, match="takes no g"):
        nl.NonlocalProblem(nl.IntegralOperator(distance), domain, g=1).solve()


def test_abel_equation_of_the_first_kind():
    domain, abel = cube(1, 50), nl.IntegralOperator(lambda x, y: y[0] < x[0], 0.5)
    u = nl.NonlocalProblem(abel, domain, f=lambda x: 4 / 3 * x[0] ** 1.5).solve()
    assert u.x.array == pytest.approx(domain.V.tabulate_dof_coordinates()[:, 0], abs=1e-5)
