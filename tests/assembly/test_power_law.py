"""The single-precision rules for power laws in 3D, against the general ones."""

import dolfinx
import numba
import numpy as np
import pytest
from tools import WORLD, bump, error, matrix_of, small_domain, with_unknowns

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.calibration.quadrature import SINGLES_FROM
from dolfinx_nonlocal.support.simd import singles
from dolfinx_nonlocal.support.simd.compiler import new_record
from dolfinx_nonlocal.support.simd.lanes import LANES, load, store

FINE = SINGLES_FROM / 10  # a tolerance that the general rules serve


def box(ticks):
    mesh = dolfinx.mesh.create_unit_cube(WORLD, *(len(along) - 1 for along in ticks))
    for x, along in zip(mesh.geometry.x.T, ticks):
        x[:] = np.interp(x, np.linspace(0, 1, len(along)), along)
    return nl.Domain(mesh)


def parts(operator, domain, u, tol, **keywords):
    form = nl.NonlocalForm(operator, domain, assembly_tol=tol, **keywords)
    residual, jacobian = form.residual_and_jacobian(u)
    x = residual.duplicate()
    x.array[:] = np.random.default_rng(WORLD.rank).normal(size=x.local_size)
    vectors = (np.concatenate(WORLD.allgather(v.array.copy())) for v in (residual, jacobian @ x))
    return form.energy(u), *vectors


def assert_meets(tols, *job, **keywords):
    expected = parts(*job, FINE, **keywords)
    for tol in tols:
        assert max(map(error, parts(*job, tol, **keywords), expected)) < tol


def curved(domain):
    u = dolfinx.fem.Function(domain.V)
    u.interpolate(lambda x: 1 + x[0] - 2 * x[1] ** 2)
    return u


@numba.njit
def powers(x, record, result):
    for i in range(0, len(x), LANES):
        store(result, i, singles.power(load(x, i), record))


@pytest.mark.parametrize("exponent", [-1.5, -1.75, -2 + 1e-9, -2, -2.001, -2.5])
def test_power(exponent):
    """Near −2 the quadratic and the cubic have a common factor."""
    x = np.geomspace(2.0 ** (1 - LANES), 1.9999, 1000 * LANES).astype(np.float32)
    record, result = new_record(singles.POWER), np.empty_like(x)
    singles.set_power(record, exponent)
    powers(x, record, result)
    assert np.abs(result / x.astype(float) ** exponent - 1).max() < 5e-7


@pytest.mark.parallel
@pytest.mark.parametrize("s", [0.01, 0.5, 0.9])
def test_tolerances_are_met(s):
    domain = small_domain(3)
    u = with_unknowns(domain, bump(domain))
    assert_meets((1e-3, 1e-5, 1e-6), nl.FractionalLaplacian(s), domain, u)


@pytest.mark.parametrize("s", [0.1, 0.75])
def test_loose_tolerances_are_met_on_a_graded_grid(s):
    domain = box([[0, 0.09, 0.5, 0.91, 1]] * 3)
    job = nl.FractionalLaplacian(s), domain, with_unknowns(domain, bump(domain))
    expected = parts(*job, 1e-5)
    for tol in (1e-1, 1e-2, 1e-3):
        assert max(map(error, parts(*job, tol), expected)) < tol


def test_flat_cells():
    """Along them, the residual of a smooth function is a small difference of large entries."""
    domain = box([[0, 0.5, 1], [0, 0.5, 1], [0, 0.06, 0.12]])
    assert_meets([1e-5], nl.RegionalLaplacian(0.75), domain, curved(domain))


@pytest.mark.parametrize(("boundary", "collar"), [("jump", 0), ("neumann", 0.5)])
def test_other_boundaries(boundary, collar):
    domain = nl.meshes.ball(WORLD, 1, h=0.9, **({"collar": collar} if collar else {}))
    assert_meets([1e-5], nl.FractionalLaplacian(0.3), domain, curved(domain), boundary=boundary)


def test_constants_stay_in_the_null_space():
    domain = small_domain(3)
    form = nl.NonlocalForm(nl.RegionalLaplacian(0.75), domain, boundary="neumann", storage="dense")
    matrix = form.jacobian().getDenseArray(readonly=True).copy()
    assert np.abs(matrix.sum(axis=1)).max() < 1e-13 * matrix.max()
    assert np.abs(matrix - matrix.T).max() < 1e-14 * matrix.max()


@pytest.mark.parametrize("length", [2.0**-70, 2.0**70])
def test_lengths_beyond_single_precision(length):
    ticks, s = np.array([[0, 0.3, 0.7, 1]] * 3), 0.75
    unit, scaled = (
        matrix_of(domain, nl.NonlocalForm(nl.FractionalLaplacian(s), domain).jacobian())
        for domain in (box(ticks), box(length * ticks))
    )
    assert error(scaled / length ** (3 - 2 * s), unit) < 1e-6
