"""A hierarchical matrix does in a user's script what a dense one does. NumPy is the reference."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from petsc4py import PETSc
from slepc4py import SLEPc
from tools import WORLD, error, function

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.local import LocalForm
from dolfinx_nonlocal.support import memory

HALF = nl.FractionalLaplacian(0.5)
DOMAIN = nl.meshes.interval(WORLD, -1, 1, h=1 / 50, grading=1.5)
SIZE = DOMAIN.num_unknowns
X = np.cos(np.arange(SIZE) ** 2.0)


def whole(vector):
    return np.concatenate(WORLD.allgather(vector.array_r.copy()))


def vector(values):
    return DOMAIN.interior.vector(values[DOMAIN.interior.own])


def entries(matrix):
    return np.array([whole(matrix * vector(unit)) for unit in np.eye(SIZE)]).T


def acts_as(matrix, array):
    matrix.multTranspose(vector(X), transposed := vector(X))
    found = whole(matrix * vector(X)), whole(transposed), whole(matrix.getDiagonal())
    return error(found, (array @ X, X @ array, array.diagonal())) < 1e-12


def local(integrand):
    w, v = ufl.TrialFunction(DOMAIN.V), ufl.TestFunction(DOMAIN.V)
    return LocalForm(integrand(w, v) * ufl.dx).matrix(DOMAIN.interior).mat


@pytest.fixture(scope="module")
def known():
    """Matrices by their type, each with its entries."""
    matrices = {
        "shell": nl.NonlocalForm(HALF, DOMAIN, storage="hierarchical").jacobian(),
        "dense": nl.NonlocalForm(nl.FractionalLaplacian(0.25), DOMAIN).jacobian(),
        "aij": local(lambda w, v: (w + w.dx(0)) * v),
        "mass": local(lambda w, v: w * v),
    }
    return {name: (matrix, entries(matrix)) for name, matrix in matrices.items()}


@pytest.fixture
def pair(known):
    matrix, array = known["shell"]
    return matrix.copy(), array.copy()


@pytest.mark.parallel
def test_a_chain_of_changes(known, pair):
    (A, a), (N, n) = pair, known["aij"]
    A.scale(2)
    A.shift(3)
    A.axpy(0.5, N)
    A.assemble()
    a = 2 * a + 3 * np.eye(SIZE) + 0.5 * n
    assert acts_as(A, a) and not A.isSymmetric()
    A.diagonalScale(vector(X), vector(X + 2))
    A.aypx(-1, known["shell"][0])
    a = known["shell"][1] - X[:, None] * a * (X + 2)
    assert acts_as(A, a)
    assert acts_as(A.transpose(PETSc.Mat()), a.T) and acts_as(A.transpose(), a.T)
    a = a.T
    A.setDiagonal(vector(X))
    np.fill_diagonal(a, X)
    A.setValue(0, SIZE - 1, 7.0)
    A.assemble()
    a[0, -1] = 7
    A.multAdd(vector(X), y := vector(X), y)
    assert acts_as(A, a) and error(whole(y), a @ X + X) < 1e-12
    norms = [A.norm(kind) for kind in (None, PETSc.NormType.NORM_1, PETSc.NormType.INFINITY)]
    assert norms == pytest.approx([np.linalg.norm(a, kind) for kind in ("fro", 1, np.inf)])
    assert acts_as(*known["shell"]) and known["shell"][0].copy().isSymmetric(1e-14)


@pytest.mark.parametrize(
    "kind", ["shell", "dense", pytest.param("aij", marks=pytest.mark.parallel)]
)
def test_sums_and_products_with_either_on_the_left(known, pair, kind):
    (A, a), (B, b) = pair, known[kind]
    assert acts_as(A + 2 * B, a + 2 * b) and acts_as(B - A / 2, b - a / 2)
    assert (B + A).getType() == "shell" and acts_as(1 - A, np.eye(SIZE) - a)
    assert acts_as(A * B, a @ b) and acts_as(B @ A, b @ a)
    (C := B.copy()).axpy(3, A)
    assert acts_as(C, b + 3 * a)
    assert acts_as(A.copy(C), a)
    if B.getType() != "mpidense":  # whose copy in PETSc takes any target for a dense one
        assert acts_as(B.copy(A.duplicate()), b)


@pytest.mark.parallel
def test_dirichlet_rows(pair):
    (A, a), rows, b = pair, [2, SIZE - 3], vector(np.ones(SIZE))
    (B := A.copy()).zeroRows(rows, 2.0)
    A.zeroRowsColumns(rows if WORLD.rank == 0 else [], 2.0, vector(X), b)
    expected = 1 - a[:, rows] @ X[rows]
    expected[rows], a[rows], a[rows, rows] = 2 * X[rows], 0, 2
    assert acts_as(B, a) and not B.isSymmetric()
    a[:, rows], a[rows, rows] = 0, 2
    assert acts_as(A, a) and A.isSymmetric() and error(whole(b), expected) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["dense", "aij"])
def test_conversion_and_entries(pair, kind):
    (A, a), row = pair, DOMAIN.interior.own.start
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="convert"):
            A.getRow(row)
    else:
        assert A.getRow(3)[1] == pytest.approx(a[3]) and A[3, 90] == pytest.approx(a[3, 90])
        A.scale(2)
        a *= 2
        assert A.getValues([3], [4, 5])[0] == pytest.approx(a[3, 4:6])
    assert acts_as(A.convert(kind, PETSc.Mat()), a) and A.getType() == "shell"
    assert kind in A.convert(kind).getType() and acts_as(A, a)
    assert A.getRow(row)[1] == pytest.approx(a[row])


def test_submatrices(pair):
    (A, a), own = pair, np.arange(SIZE, dtype=PETSc.IntType)[DOMAIN.interior.own]
    even, odd = (PETSc.IS().createGeneral(own[own % 2 == k], WORLD) for k in (0, 1))
    for columns, block in ((even, a[::2, ::2]), (odd, a[::2, 1::2])):
        assert A.createSubMatrix(even, columns).norm() == pytest.approx(np.linalg.norm(block))


def test_a_copy_outlives_its_original():
    u = function(DOMAIN, lambda x: 1 - x[0] ** 2)
    problem = nl.NonlocalProblem(nl.MeanCurvature(0.25), DOMAIN, f=1, u=u, storage="hierarchical")
    problem.solve()
    original = problem.solver.getJacobian()[0]
    copy, array = original.copy(), entries(original)
    problem.f = 2
    problem.solve()
    assert not acts_as(original, array)
    original.destroy()
    del problem
    assert acts_as(copy, array) and copy.norm() == pytest.approx(np.linalg.norm(array))


def test_refusals_name_the_remedy(pair, monkeypatch):
    A, a = pair
    with pytest.raises(ValueError, match=r'getDenseArray.*storage="dense"'):
        A.getDenseArray()
    monkeypatch.setattr(memory, "container_headroom", lambda: 1000)
    with pytest.raises(MemoryError, match="only products"):
        A.norm()
    solver = PETSc.KSP().create(WORLD)
    solver.setOperators(A)
    solver.solve(vector(X), x := vector(X))  # the default preconditioner needs no entries
    assert error(a @ whole(x), X) < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["lu", "cholesky", "ilu", "icc", "sor", "bjacobi", "asm"])
def test_own_linear_solver(pair, kind):
    (A, a), solver, x = pair, PETSc.KSP().create(WORLD), vector(X)
    solver.setOperators(A)
    solver.setTolerances(rtol=1e-12)
    solver.getPC().setType(kind)
    for shift in (0, 1):
        A.shift(shift)
        solver.solve(vector(X), x)
        assert error(a @ whole(x) + shift * whole(x), X) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("target", [0, 4])
def test_own_eigensolver(known, target):
    (A, a), (M, m), solver = known["shell"], known["mass"], SLEPc.EPS().create(WORLD)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(target)
    solver.getST().setType("sinvert")
    solver.solve()
    exact = min(scipy.linalg.eigvalsh(a, m), key=lambda value: abs(value - target))
    assert solver.getEigenvalue(0).real == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("has_mass", [False, True])
def test_own_time_stepper(known, has_mass):
    (A, a), (M, m), stepper = known["shell"], known["mass"], PETSc.TS().create(WORLD)

    def residual(_, t, u, rate, result):
        M.multAdd(rate, A * u, result)

    def jacobian(_, t, u, rate, shift, J, P):
        M.copy(J)
        J.aypx(shift, A)

    if has_mass:
        stepper.setIFunction(residual, vector(X))
        stepper.setIJacobian(jacobian, A.duplicate())
    else:
        m = np.eye(SIZE)
        stepper.setRHSFunction(lambda _, t, u, result: A.mult(-u, result), vector(X))
        stepper.setRHSJacobian(lambda _, t, u, J, P: (-A).copy(J), -A)
    stepper.setType("beuler")
    stepper.setTimeStep(0.1)
    stepper.setMaxSteps(3)
    stepper.solve(u := vector(X))
    step = np.linalg.solve(m + 0.1 * a, m)
    assert error(whole(u), np.linalg.matrix_power(step, 3) @ X) < 1e-6
