"""The load vector, for every kind of f."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI

from dolfinx import fem, mesh  # isort: skip

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.data.expressions import as_function
from dolfinx_nonlocal.data.load import load_vector

COMM = MPI.COMM_WORLD
TOL = 1e-5


def box(dim, cells, comm=COMM, omega=None):
    """(−1, 1)^dim. With an odd number of cells a side, no facet lies on an axis."""
    if dim == 1:
        return nl.Domain(mesh.create_interval(comm, cells, [-1, 1]), omega)
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    return nl.Domain(create(comm, [[-1] * dim, [1] * dim], [cells] * dim), omega)


def function(domain, element, values):
    u = fem.Function(fem.functionspace(domain.mesh, element))
    u.interpolate(values)
    return u


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_numbers_of_every_kind_load_omega_alone(dim):
    domain = box(dim, 2, omega=lambda x: x[0] > 0)
    expected = load_vector(domain, 1.0, TOL)
    assert expected.sum() == pytest.approx(2 ** (dim - 1))
    assert not expected[domain.geometry.points[:, 0] < -0.5].any()
    numbers = [1, True, np.float32(1), np.bool_(True), np.array(1), fem.Constant(domain.mesh, 1.0)]
    functions = [lambda x: 1, lambda x: x[0] > -5, lambda x: np.ones((1, x.shape[1]), int)]
    for f in [*numbers, *functions, ufl.as_ufl(1)]:
        np.testing.assert_allclose(load_vector(domain, f, TOL), expected, atol=1e-14)


@pytest.mark.parallel
def test_functions_and_expressions_agree_with_callables():
    domain, serial = (box(2, 4, comm, lambda x: x[0] < 0.5) for comm in (COMM, MPI.COMM_SELF))
    x, factor = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 1.0)
    p1 = function(domain, ("P", 1), lambda x: x[0] + 2 * x[1])
    for f, reference in [
        (p1, lambda x: x[0] + 2 * x[1]),
        (function(domain, ("P", 2), lambda x: x[0] * x[1]), lambda x: x[0] * x[1]),
        (function(domain, ("DG", 0), lambda x: np.sign(x[1])), lambda x: np.sign(x[1])),
        (p1.dx(1) * x[0], lambda x: 2 * x[0]),
        (factor * ufl.sign(x[0] - 0.3), lambda x: np.sign(x[0] - 0.3)),
    ]:
        expected = load_vector(serial, reference, TOL)
        np.testing.assert_allclose(load_vector(domain, f, TOL), expected, atol=1e-13)
    factor.value = -2
    np.testing.assert_allclose(load_vector(domain, f, TOL), -2 * expected, atol=1e-13)


def test_expressions_in_the_coordinates_hold_beyond_the_mesh():
    x = ufl.SpatialCoordinate(box(2, 1).mesh)
    X = np.array([[3.0, -40.0], [2.0, 0.5], [0.0, 0.0]])
    inside = ufl.And(ufl.lt(ufl.dot(x, x), 25), ufl.gt(x[1], 0))
    for expression, expected in [
        (ufl.conditional(inside, abs(x[0]), ufl.max_value(x[0], x[1])), [3, 0.5]),
        (ufl.div(ufl.grad(ufl.sin(x[0]) * x[1] ** 2)), np.sin(X[0]) * (2 - X[1] ** 2)),
        (ufl.dot(ufl.as_vector([1, -2]), x) / ufl.sqrt(x[1]), (X[0] - 2 * X[1]) / X[1] ** 0.5),
    ]:
        np.testing.assert_allclose(as_function(expression)(X), expected)


@pytest.mark.parametrize(
    ("dim", "cells", "f", "integral", "first_moment"),
    [
        (1, 7, lambda x: np.sign(x[0]), 0, 1),
        (1, 8, lambda x: (1 - x[0]) ** -0.5, 8**0.5, 8**0.5 / 3),
        (2, 7, lambda x: (x[0] > 0) & (x[1] > 0), 1, 0.5),
        (2, 8, lambda x: np.sign(x[0] * x[1]) * x[1], 0, 1),
        (2, 7, lambda x: np.hypot(x[0] - 0.2, x[1]) < 0.7, 0.49 * np.pi, 0.098 * np.pi),
        (2, 2, lambda x: np.cos(9 * x[0]), 4 * np.sin(9) / 9, 0),
        (3, 1, lambda x: x[0] > 0.3, 2.8, 1.82),
    ],
)
def test_rough_loads_meet_the_tolerance(dim, cells, f, integral, first_moment):
    domain = box(dim, cells)
    load = load_vector(domain, f, TOL)
    assert load.sum() == pytest.approx(integral, abs=2 * TOL)
    assert load @ domain.geometry.points[:, 0] == pytest.approx(first_moment, abs=2 * TOL)


@pytest.mark.parametrize(
    ("dim", "shape", "width", "integral"),
    [
        (1, np.less, 2e-4, 4e-4),
        (2, np.less, 5e-3, np.pi * 5e-3**2),
        (3, lambda r, width: np.exp(-((r / width) ** 2)), 0.01, np.pi**1.5 * 0.01**3),
    ],
)
def test_narrow_loads_are_found(dim, shape, width, integral):
    """Far narrower than the gaps between the nodes of a cell's rule."""
    centre, domain = np.array([0.31, -0.22, 0.13])[:dim, None], box(dim, 2)

    def f(x):
        return 1 + shape(np.linalg.norm(x[:dim] - centre, axis=0), width) / integral

    load = load_vector(domain, f, TOL)
    assert load.sum() == pytest.approx(2**dim + 1, rel=1e-4)
    assert load @ domain.geometry.points[:, 0] == pytest.approx(0.31, rel=1e-3)


def test_a_load_that_cannot_be_resolved_gets_a_warning():
    with pytest.warns(nl.AccuracyWarning, match="not met for f"):
        load_vector(box(1, 4), lambda x: np.sign(np.sin(1e7 * x[0])), TOL)


def test_bad_loads_are_refused_by_name():
    domain = box(2, 2)
    broken = function(domain, ("P", 1), lambda x: np.where(x[0] > 0, np.nan, 0))
    for f, error, message in [
        (np.nan, ValueError, "f is NaN"),
        (lambda x: np.sqrt(x[0]), ValueError, r"f is NaN at x = \[-"),
        (lambda x: np.where(x[0] > 0, np.inf, 0), ValueError, "f is infinite at"),
        (broken, ValueError, "f is NaN or infinite near x"),
        (lambda x: x, ValueError, "one number for each point"),
        (lambda x: None, TypeError, "real numbers, not NoneType"),
        (lambda x: 1j * x[0], TypeError, "real numbers, not complex"),
        ("1", TypeError, "f must be a real number"),
        (fem.Function(box(2, 3).V), ValueError, "another mesh"),
        (function(domain, ("P", 1, (2,)), lambda x: x[:2]), ValueError, "must be scalar"),
        (ufl.TestFunction(domain.V), ValueError, "test or trial function"),
    ]:
        with pytest.raises(error, match=message):
            load_vector(domain, f, TOL)


@pytest.mark.parallel
def test_a_function_that_raises_on_one_rank_raises_on_all():
    def f(x):
        if COMM.rank == COMM.size - 1:
            raise KeyError("missing")
        return x[0]

    with pytest.raises(KeyError, match="missing"):
        load_vector(box(1, 2), f, TOL)
