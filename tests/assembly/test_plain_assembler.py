"""The plain assembler against independent values, and the compiled one against the plain one."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import plain_assembler as plain
import pytest
from scipy import integrate, special
from tools import WORLD, error, function, matrix_of, read_json, vector_of

import dolfinx_nonlocal as nl

CASES = {case["name"]: case for case in read_json("forms.json")}
PARTS = plain.Assembled._fields
OPERATORS = {
    "graph": nl.MeanCurvature(0.25),
    "linear": nl.FractionalLaplacian(0.75),
    "p=1.5": nl.PLaplacian(0.5, 1.5),
}
ORDERS = {1: 20, 2: 6, 3: 6}


def errors(found, expected):
    """Of the energy, the residual and the Jacobian."""
    return np.array([error(*pair) for pair in zip(found, expected, strict=True)])


def integrand_of(operator, dim):
    if isinstance(operator, nl.MeanCurvature):
        return plain.graph(dim, operator.s)
    return plain.power(dim, operator.s, getattr(operator, "p", 2))


def line(*x):
    return np.array(x, float)[:, None], np.c_[: len(x) - 1, 1 : len(x)]


def grid(x, y):
    """Two triangles in each rectangle."""
    points = np.array(list(itertools.product(x, y)), float)
    first = np.arange(len(points)).reshape(len(x), len(y))[:-1, :-1].reshape(-1, 1, 1)
    return points, (first + np.array([[0, 1, len(y) + 1], [0, len(y), len(y) + 1]])).reshape(-1, 3)


def tiny_case(dim):
    """Points, cells, Ω and values. In 1D and 2D there is a collar on one side."""
    if dim == 1:
        points, cells = line(-1, -0.9, -0.5, 0.1, 0.15, 0.7, 1, 1.6)
        return points, cells, np.arange(7) < 5, np.array([0.2, 0.9, 0.4, -0.3, 0.1, 0.6, 0.5, -0.4])
    if dim == 2:
        points, cells = grid([0, 0.5, 1.1, 1.5, 2], [0, 0.5, 1])
        values = np.full(len(points), 0.1)
        points[[4, 7, 10]] += [[0.05, -0.1], [-0.05, 0.08], [0, 0.03]]
        values[[4, 7, 10]] = 0.7, -0.3, 0.4
        return points, cells, np.arange(16) < 12, values
    points = 0.6 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1], [0.05, 0, 0.02]])
    cells = np.array([[*facet, 4] for facet in itertools.combinations(range(4), 3)])
    return points, cells, np.ones(4, bool), np.array([0.1, 0.1, 0.1, 0.1, 0.7])


def compiled(operator, points, cells, in_omega, values, **keywords):
    """What `plain.assemble_p1` returns, from the package."""
    domain = nl.meshes.from_arrays(WORLD, points, cells, in_omega)
    form, u = nl.NonlocalForm(operator, domain, **keywords), function(domain, values, points)
    residual, jacobian = form.residual_and_jacobian(u)
    at = points[plain.unknown_vertices(cells, in_omega)]
    return form.energy(u), vector_of(domain, residual, at), matrix_of(domain, jacobian, at)


@functools.cache
def plain_tiny_case(name, dim, order):
    return plain.assemble_p1(integrand_of(OPERATORS[name], dim), *tiny_case(dim), order=order)


# ---- The compiled assembler


@pytest.mark.filterwarnings("ignore:.*crosses the kink")
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_compiled_assembler_meets_its_stated_accuracy(name, dim):
    allowed = [1e-4, 1e-4, 1e-2] if (name, dim) == ("p=1.5", 3) else 1e-5  # docs/limits.md
    found = compiled(OPERATORS[name], *tiny_case(dim))
    assert (errors(found, plain_tiny_case(name, dim, ORDERS[dim])) < allowed).all()


def test_compiled_assembler_on_tetrahedra_that_share_a_facet_an_edge_a_vertex_or_nothing():
    """An octahedron around vertex 6, and one cell of a collar."""
    points = np.vstack([np.eye(3), -np.eye(3), [0.1, 0, 0.05], [0.9, 0.9, 0.9]])
    cells = np.array([*itertools.product([0, 3], [1, 4], [2, 5], [6]), [0, 1, 2, 7]])
    case = points, cells, np.arange(9) < 8, np.where(np.arange(8) == 6, 0.7, 0.1)
    expected = plain.assemble_p1(integrand_of(OPERATORS["linear"], 3), *case, order=6)
    assert errors(compiled(OPERATORS["linear"], *case), expected).max() < 1e-5


@pytest.mark.parametrize("name", ["graph", "linear"])
@pytest.mark.parametrize(("dim", "allowed"), [(1, 1e-10), (3, 1e-6)])
def test_compiled_assembler_converges_to_the_plain_one(name, dim, allowed):
    """In 3D, what is left is the plain assembler's error."""
    found = compiled(OPERATORS[name], *tiny_case(dim), assembly_tol=1e-10 if dim == 1 else 1e-8)
    assert errors(found, plain_tiny_case(name, dim, ORDERS[dim])).max() < allowed


# ---- Continuous functions


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_order_below_agrees(name, dim):
    lower, higher = (plain_tiny_case(name, dim, order) for order in (ORDERS[dim] - 1, ORDERS[dim]))
    assert errors(lower, higher).max() < (1e-10 if dim == 1 else 1e-5)


@pytest.mark.parametrize(
    ("name", "order", "allowed"),
    [
        ("1D gentle graph", 30, 0),
        ("1D graph with exterior data", 30, 0),
        ("1D linear", 30, 0),
        # These two are less certain than the file says: both assemblers differ from them alike.
        ("1D steep graph", 30, 1e-6),
        ("1D p-Laplacian", 30, 1e-5),
        ("2D gentle graph", 6, 1e-6),
        ("2D linear", 6, 1e-6),
    ],
)
def test_reference_values(name, order, allowed):
    """The other three, all in 2D, would take several seconds each."""
    case = CASES[name]
    arguments = dict(case["operator"])
    operator = getattr(nl, arguments.pop("name"))(**arguments)
    points, cells = np.array(case["points"]), np.array(case["cells"])
    in_omega = np.isin(range(len(cells)), case["omega"])
    integrand = integrand_of(operator, points.shape[1])
    assert plain.unknown_vertices(cells, in_omega).tolist() == case["free"]
    found = plain.assemble_p1(integrand, points, cells, in_omega, case["u"], order=order)
    uncertainty = np.array([case["uncertainty"][part] for part in PARTS])
    assert (errors(found, [case[part] for part in PARTS]) < allowed + uncertainty).all()


def test_neumann_pairs_have_one_point_in_omega():
    """For u = x the energy is Φ(1)·∬ r^(β−1), over the mesh's pairs less the collar's."""
    integrand, (points, cells) = plain.graph(1, 0.3), line(0, 0.4, 1, 1.2, 1.5)
    found = plain.assemble_p1(
        integrand, points, cells, np.arange(4) < 2, points[:, 0], "neumann", order=12
    )
    beta = integrand.beta
    pairs = 2 * (1.5 ** (beta + 1) - 0.5 ** (beta + 1)) / (beta * (beta + 1))
    assert found.energy == pytest.approx(graph_phi(1, 0.3)(1)[0] * pairs, rel=1e-9)
    assert found.residual.shape == (5,)
    assert np.abs(found.jacobian.sum(axis=1)).max() < 1e-12


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_coefficient_is_exact_on_polynomials(dim):
    """With β = d + 2, Φ = ρ² and u = x₀, the integrand is a(x, y)·(x₀ − y₀)² = (x₀² − y₀²)²."""
    points = np.vstack([np.zeros(dim), np.eye(dim), np.ones(dim) * (1 + (dim == 1))])
    cells = np.array([range(dim + 1), range(1, dim + 2)])
    phi = np.square, lambda slope: 2 * slope, lambda slope: 2 + 0 * slope
    integrand = plain.Integrand(phi, dim + 2, 2, math.inf, lambda x, y: (x[0] + y[0]) ** 2)
    found = plain.assemble_p1(
        integrand, points, cells, np.ones(2, bool), points[:, 0], "neumann", order=3
    )

    def moment(k):
        """∫x₀ᵏ over a simplex is a multiple of the sum of all products of k corners' x₀."""
        total = 0
        for corners in points[cells]:
            products = map(math.prod, itertools.combinations_with_replacement(corners[:, 0], k))
            total += abs(np.linalg.det(corners[1:] - corners[0])) * sum(products)
        return total * math.factorial(k) / math.factorial(k + dim)

    assert found.energy == pytest.approx(2 * moment(4) * moment(0) - 2 * moment(2) ** 2, rel=1e-12)


def test_a_constant_coefficient_scales_singular_pairs_and_those_beyond_the_mesh():
    integrand = replace(plain.power(1, 0.75), coefficient=lambda x, y: 3)
    with pytest.raises(ValueError, match="coefficient_beyond"):
        plain.assemble_p1(integrand, *tiny_case(1), order=2)
    integrand = replace(integrand, coefficient_beyond=lambda x: 3)
    found = plain.assemble_p1(integrand, *tiny_case(1), order=12)
    assert errors(found, [3 * part for part in plain_tiny_case("linear", 1, 20)]).max() < 1e-9


# ---- Functions that jump


def graph_phi(dim, s):
    """Φ, Φ′ and Φ″ in closed form."""
    a = (dim + 1 + 2 * s) / 2

    def phi(slope):
        first = special.beta(0.5, a - 0.5) / 2 * special.betainc(0.5, a - 0.5, 1 / (1 + slope**-2))
        rest = math.expm1((1 - a) * math.log1p(slope**2)) / (2 * a - 2)
        return np.array([slope * first + rest, first, (1 + slope**2) ** -a])

    return phi


def plateau(dim, s, height):
    """A graph's energy and its two derivatives in `height`, for u = height on the unit cube.

    `leaving(r)` is the volume that a shift by r moves out of the cube, summed over all directions.
    """
    phi, beta = graph_phi(dim, s), 1 - 2 * s

    def leaving(r):
        if dim == 1:
            return 2 * min(r, 1)
        if r <= 1:
            return 8 * r - 2 * r**2
        r = min(r, math.sqrt(2))
        return 4 + 8 * math.acos(1 / r) - 8 * math.sqrt(r**2 - 1) + 2 * r**2

    def in_logs(log, k):
        r = math.exp(log)
        return 2 * leaving(r) * phi(height / r)[k] * r ** (beta - k)

    ends = -60, math.log(height), 0, math.log(2) / 2, 60
    found = [
        sum(
            integrate.quad(in_logs, *piece, (k,), epsabs=0, epsrel=1e-10)[0]
            for piece in itertools.pairwise(ends)
        )
        for k in range(3)
    ]
    # Below the first end, the energy's and the residual's integrands are powers of r.
    return np.array(found) + [in_logs(ends[0], k) / beta for k in range(3)]


@pytest.mark.parametrize("collar", [False, True], ids=["facets", "collar"])
@pytest.mark.parametrize(
    ("dim", "s", "height"),
    [(1, s, height) for s in (0.01, 0.25, 0.49) for height in (1e-8, 0.3, 100)]
    + [(2, 0.01, 0.3), (2, 0.49, 1e-6)],
)
def test_graph_with_a_wall(dim, s, height, collar):
    x = [0, 1, 1.5] if collar else [0, 1]
    points, cells = line(*x) if dim == 1 else grid(x, [0, 1])
    in_omega, values = points[cells].mean(axis=1)[:, 0] < 1, np.full(len(points), height)
    energy, residual, jacobian = plain.assemble_p1(
        plain.graph(dim, s), points, cells, in_omega, values, "jump", order=10 if dim == 1 else 5
    )
    found = energy, residual.sum(), jacobian.sum()
    assert errors(found, plateau(dim, s, height)).max() < (1e-8 if dim == 1 else 1e-4)


@pytest.mark.parametrize(("s", "p"), [(0.01, 2), (0.49, 2), (0.3, 1.5), (0.3, 3)])
def test_fractional_perimeter_of_an_interval(s, p):
    integrand, (points, cells) = plain.power(1, s, p), line(-0.5, 0, 0.3, 2)
    found = plain.assemble_p1(
        integrand, points, cells, np.arange(3) > 0, np.ones(4), "jump", outside=0.25, order=10
    )
    perimeter = 2 * 2 ** (1 - s * p) / (s * p * (1 - s * p))
    assert found.energy == pytest.approx(2 * integrand.phi[0](0.75) * perimeter, rel=1e-8)


@pytest.mark.parametrize(
    "integrand", [plain.graph(1, 0.1), plain.power(1, 0.1, 1.5)], ids=["graph", "p=1.5"]
)
def test_a_jump_is_the_limit_of_a_thin_cell(integrand):
    """On the left u falls back through the outside value, so the rise changes sign."""
    inside, thin, values = [0, 0.4, 1], 1e-8, [0.1, -0.8, 0.6]
    found = plain.assemble_p1(integrand, *line(*inside), np.ones(2, bool), values, "jump", order=12)
    limit = plain.assemble_p1(
        integrand, *line(-thin, *inside, 1 + thin), np.ones(4, bool), [0, *values, 0], order=12
    )
    assert errors(found, limit).max() < 1e-6  # about thin^(1 − 2s)


@pytest.mark.parametrize(
    "integrand",
    [plain.graph(2, 0.01), plain.graph(2, 0.49), plain.power(2, 0.3, 1.5)],
    ids=["s=0.01", "s=0.49", "p=1.5"],
)
def test_a_jump_that_changes_sign_is_the_same_on_two_meshes(integrand):
    """Both hold u = x₀ − 0.4 on the unit square. The second has a collar, and vertices at u = 0."""
    found = []
    for x, y in (([0, 1], [0, 1]), ([0, 0.4, 1], [0, 1, 1.6])):
        points, cells = grid(x, y)
        in_omega = points[cells].mean(axis=1)[:, 1] < 1
        energy, residual, jacobian = plain.assemble_p1(
            integrand, points, cells, in_omega, points[:, 0] - 0.4, "jump", order=4
        )
        free = points[plain.unknown_vertices(cells, in_omega, "jump")]
        affine = np.c_[np.ones(len(free)), free]  # test functions that both meshes hold
        found.append((energy, residual @ affine, affine.T @ jacobian @ affine))
    assert (errors(*found) < [2e-4, 2e-4, 1e-3]).all()


@pytest.mark.parametrize(
    "integrand", [plain.graph(3, 0.25), plain.power(3, 0.4)], ids=["graph", "linear"]
)
def test_a_jump_in_3d_is_the_same_with_a_collar_cell(integrand):
    points = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1], [-1.7, -1.7, -1.7]])
    cells, values = np.array([[0, 1, 2, 3], [1, 2, 3, 4]]), [0.5, 0.7, 0.7, 0.7, 0]
    found = [
        plain.assemble_p1(integrand, points, cells[:n], np.arange(n) == 0, values, "jump", order=4)
        for n in (1, 2)
    ]
    assert errors(*found).max() < 3e-4
