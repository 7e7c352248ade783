"""Dense storage is symmetric, and Newton's method reads half of it while that is known."""

import numpy as np
import pytest
from tools import WORLD, error, matrix_of

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.storage import dense
from dolfinx_nonlocal.assembly.storage.symmetric import SymmetricProduct

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("counts", [(0, 1, 0, 2), (17, 0, 3, 40), (70, 101, 64, 35)])
def test_any_division_of_the_rows(counts):
    starts = np.r_[0, np.cumsum(np.resize(counts, WORLD.size))]
    random, own = np.random.default_rng(0), slice(*starts[WORLD.rank :][:2])
    half, x = random.normal(size=(starts[-1],) * 2), random.normal(size=starts[-1])
    matrix = half + half.T
    product = SymmetricProduct(WORLD, starts, matrix[own].T.copy())
    assert product(x[own]) == pytest.approx(matrix[own] @ x, abs=1e-12)


def test_panels_of_any_width_give_the_same_matrix(monkeypatch):
    domain = nl.meshes.interval(WORLD, -1, 1, h=0.02)
    matrices = []
    for width in (1000, 7, 1):
        monkeypatch.setattr(dense, "PANEL_WIDTH", width)
        form = nl.NonlocalForm(nl.FractionalLaplacian(0.25), domain, storage="dense")
        matrices.append(matrix_of(domain, form.jacobian()))
    assert max(error(matrix, matrices[0].T) for matrix in matrices) < 1e-14


@pytest.fixture
def problem():
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 300)
    return nl.NonlocalProblem(nl.FractionalLaplacian(0.25), domain, f=1, storage="dense")


@pytest.fixture
def calls(monkeypatch):
    counted, usual = [], SymmetricProduct.__call__
    monkeypatch.setattr(
        SymmetricProduct, "__call__", lambda self, x: counted.append(1) or usual(self, x)
    )
    return counted


def test_the_matrix_and_its_copies_have_petscs_product_afterwards(problem, calls):
    copies = []
    problem.solver.setMonitor(lambda snes, *_: copies.append(snes.getJacobian()[0].copy()))
    problem.solve()
    assert calls
    calls.clear()
    for matrix in (problem.solver.getJacobian()[0], copies[0]):
        rows, x = matrix.getDenseArray(), matrix.createVecRight()
        rows[:] = np.arange(x.size)
        x.set(1)
        assert error((matrix * x).array, np.full(x.local_size, sum(range(x.size)))) < 1e-14
    assert not calls


def test_a_matrix_that_the_user_has_changed_is_read_in_full(problem, calls):
    problem.solve()
    calls.clear()
    matrix = problem.solver.getJacobian()[0]
    matrix.scale(2)
    problem.solve()
    assert not calls
