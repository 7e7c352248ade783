"""Energy, residual and matrices against independent values and closed forms."""

import dolfinx
import numpy as np
import pytest
from scipy.linalg import toeplitz
from tools import (
    REFERENCE,
    WORLD,
    bump,
    count_passes,
    error,
    matrix_of,
    product,
    read_json,
    reference_case,
    small_domain,
    vector_of,
    with_unknowns,
)

import dolfinx_nonlocal as nl

CASES = {case["name"]: case for case in read_json("forms.json")}
PARTS = ("energy", "residual", "jacobian")


def errors_of(case, **keywords):
    operator, domain, u, points = reference_case(case)
    form = nl.NonlocalForm(operator, domain, **keywords)
    residual, jacobian = form.residual_and_jacobian(u)
    found = form.energy(u), vector_of(domain, residual, points), matrix_of(domain, jacobian, points)
    return np.array([error(value, case[part]) for value, part in zip(found, PARTS)])


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_reference_values(name):
    allowed = (1e-4, 1e-4, 1e-3) if "steep" in name or "p-Lap" in name else (1e-5,) * 3
    uncertainty = np.array([CASES[name]["uncertainty"][part] for part in PARTS])
    assert (errors_of(CASES[name]) <= allowed + uncertainty).all()


@pytest.mark.parametrize("name", ["2D gentle graph", "2D linear", "2D p-Laplacian"])
def test_a_smaller_tolerance_gives_smaller_errors(name):
    errors = [errors_of(CASES[name], assembly_tol=tol)[1] for tol in (1e-2, 1e-4, 1e-7)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[0] < 1e-2 and errors[2] < 1e-7 + CASES[name]["uncertainty"]["residual"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "storage", "allowed"),
    [
        ("disk_matrix", "dense", 1e-5),
        ("disk_matrix", "hierarchical", 1e-5),
        ("horizon_matrix", "dense", 1e-4),
        ("horizon_matrix", "sparse", 1e-4),
    ],
)
def test_reference_matrices(name, storage, allowed):
    with np.load(REFERENCE / f"{name}.npz") as file:
        data = dict(file)
    points, cells = data["points"], data["cells"]
    in_omega = np.abs(points[cells].mean(axis=1)).max(axis=1) < 1
    domain = nl.meshes.from_arrays(WORLD, points, cells, in_omega)
    operator = nl.FractionalLaplacian(float(data["s"]), float(data["horizon"]))
    matrix = nl.NonlocalForm(operator, domain, storage=storage).jacobian()
    assert error(matrix_of(domain, matrix, points[data["free"]]), data["matrix"]) < allowed


@pytest.mark.parametrize("s", [1e-4, 0.01, 0.25, 0.5, 0.75, 0.99, 0.9999])
def test_uniform_interval_has_the_closed_form(s):
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 64)
    expected = toeplitz(nl.exact.uniform_stencil(s, 1 / 64, 63))
    for tol in (1e-5, 1e-9):
        form = nl.NonlocalForm(nl.FractionalLaplacian(s), domain, assembly_tol=tol)
        assert error(matrix_of(domain, form.jacobian()), expected) < tol


OPERATORS = [
    nl.MeanCurvature(0.3),
    nl.FractionalLaplacian(0.6),
    nl.FractionalLaplacian(0.4, horizon=0.7, weight=lambda t: 1 - t**2),
    nl.RegionalLaplacian(0.7),
    nl.PLaplacian(0.4, 3),
]
EVERYWHERE = pytest.mark.parametrize(
    ("operator", "dim"),
    [
        pytest.param(op, dim, id=f"{k}-{dim}D")
        for k, op in enumerate(OPERATORS)
        for dim in (1, 2, 3)
    ],
)


@EVERYWHERE
def test_derivatives_agree_with_finite_differences(operator, dim):
    domain = small_domain(dim)
    form, x = (
        nl.NonlocalForm(operator, domain, assembly_tol=1e-3 if dim == 3 else 1e-5),
        bump(domain),
    )
    direction, step = np.random.default_rng(dim).normal(size=len(x)), 1e-6
    residual, jacobian = form.residual_and_jacobian(with_unknowns(domain, x))
    energies, residuals = [], []
    for sign in (-1, 1):
        u = with_unknowns(domain, x + sign * step * direction)
        energies.append(form.energy(u))
        residuals.append(vector_of(domain, form.residual(u)))
    slope = vector_of(domain, residual) @ direction
    assert (energies[1] - energies[0]) / (2 * step) == pytest.approx(slope, rel=1e-6)
    change = product(domain, jacobian, direction)
    assert error((residuals[1] - residuals[0]) / (2 * step), change) < 1e-6


@pytest.mark.parametrize("operator", [nl.MeanCurvature(0.2), nl.PLaplacian(0.6, 3)], ids=repr)
@pytest.mark.parametrize("dim", [1, 2])
def test_frozen_matrix_times_u_is_the_residual(operator, dim):
    domain = small_domain(dim)
    form, x = nl.NonlocalForm(operator, domain), bump(domain, 3)
    u = with_unknowns(domain, x)
    assert error(product(domain, form.frozen(u), x), vector_of(domain, form.residual(u))) < 1e-12


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_relatives_of_the_fractional_laplacian_tend_to_it(dim):
    domain, s = small_domain(dim), 0.6
    flat = with_unknowns(domain, 0)

    def matrix(operator):
        return matrix_of(domain, nl.NonlocalForm(operator, domain).jacobian(flat))

    linear = matrix(nl.FractionalLaplacian(s))
    assert error(matrix(nl.PLaplacian(s, 2)), linear) < 1e-12
    assert error(matrix(nl.FractionalLaplacian(s, horizon=1e6)), linear) < 1e-5
    graph = matrix(nl.MeanCurvature(s - 0.5))
    assert error(graph / graph[0, 0], linear / linear[0, 0]) < 1e-5


def test_residual_jacobian_and_energy_take_one_pass(monkeypatch):
    domain, passes = small_domain(1), count_passes(monkeypatch)
    form, u = nl.NonlocalForm(nl.MeanCurvature(0.2), domain), with_unknowns(domain, bump(domain))
    form.residual_and_jacobian(u)
    energy = form.energy(u)
    assert passes == [True]
    u.x.array[:] *= 2
    assert form.energy(u) > 2 * energy


@pytest.mark.parametrize("operator", [nl.MeanCurvature(0.25), nl.PLaplacian(0.5, 3)])
def test_rounding_of_u_changes_no_rule(operator):
    domain = nl.Domain(dolfinx.mesh.create_unit_square(WORLD, 6, 6))
    u, random = dolfinx.fem.Function(domain.V), np.random.default_rng(0)
    heights, energies = random.random(len(domain.free_dofs)), []
    for _ in range(4):
        u.x.array[domain.free_dofs] = heights * random.normal(1, 1e-15, len(heights))
        u.x.scatter_forward()
        energies.append(nl.NonlocalForm(operator, domain).energy(u))
    assert energies == pytest.approx([energies[0]] * 4, rel=1e-12)
