"""Eigenpairs with potentials, boundaries and SLEPc's options, against LAPACK and closed forms."""

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from petsc4py import PETSc
from tools import WORLD, small_domain

import dolfinx_nonlocal as nl

HALF, LINE = nl.FractionalLaplacian(0.5), small_domain(1, h=1 / 30)


def potential(domain, V, dx=None):
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    return V(x) * ufl.TrialFunction(domain.V) * ufl.TestFunction(domain.V) * (dx or domain.dx)


def array_of(matrix):
    dense = matrix.convert("dense", PETSc.Mat())
    own = dense.getDenseArray(readonly=True).reshape(-1, matrix.getSize()[1])
    return np.concatenate(WORLD.allgather(np.array(own)))


def spectrum(operator, domain, F=None, **keywords):
    """All eigenvalues by LAPACK, once the unknowns without mass are eliminated."""
    from dolfinx.fem.petsc import assemble_matrix

    form = nl.NonlocalForm(operator, domain, **keywords)

    def local(F):
        return array_of(form.restrict(assemble_matrix(dolfinx.fem.form(F))))

    K = array_of(form.jacobian()) + (0 if F is None else local(F))
    M = local(potential(domain, lambda x: 1))
    a, b = M.diagonal() > 0, (M.diagonal() == 0) & (K.diagonal() != 0)
    K = K[a][:, a] - K[a][:, b] @ np.linalg.solve(K[b][:, b], K[b][:, a])
    return scipy.linalg.eigvalsh(K, M[a][:, a])


def gram(domain, modes):
    forms = [[dolfinx.fem.form(u * v * domain.dx) for u in modes] for v in modes]
    return WORLD.allreduce(
        np.array([[dolfinx.fem.assemble_scalar(f) for f in row] for row in forms])
    )


def test_massless_oscillator():
    """Its eigenvalues are minus the first zeros of Ai′ and of Ai."""
    domain = nl.meshes.interval(WORLD, -10, 10, h=1 / 25)
    values, _ = nl.eigenpairs(HALF, domain, 2, F=potential(domain, lambda x: x**2))
    assert values == pytest.approx([1.018793, 2.338107], rel=2e-4)


@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_a_deep_well_gives_the_lowest_states_not_those_near_zero(storage):
    F = potential(LINE, lambda x: -200 * ufl.exp(-30 * (x - 0.3) ** 2))
    values, _ = nl.eigenpairs(HALF, LINE, 3, F=F, storage=storage)
    assert values.max() < -100 and values == pytest.approx(spectrum(HALF, LINE, F)[:3], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("operator", "keywords"),
    [
        (nl.FractionalLaplacian(0.25), {"boundary": "jump"}),
        (HALF, {"boundary": "neumann"}),
        (nl.NonlocalDiffusion(0.2), {"boundary": "neumann"}),  # half of the collar is out of reach
        (nl.NonlocalDiffusion(0.2), {"boundary": "neumann", "dirichlet": lambda x: x[0] < -1}),
    ],
    ids=["jump", "neumann", "beyond the horizon", "mixed"],
)
def test_boundaries(operator, keywords):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 20, collar=0.5)
    values, modes = nl.eigenpairs(operator, domain, 3, **keywords)
    assert values == pytest.approx(spectrum(operator, domain, **keywords)[:3], rel=1e-7, abs=1e-9)
    assert gram(domain, modes) == pytest.approx(np.eye(3), abs=1e-8)
    if keywords == {"boundary": "neumann"}:
        assert abs(values[0]) < 1e-7
        assert nl.analysis.point_values(modes[0], domain, [-1.1, 0]) == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("depth", [0, 20])
def test_whole_spectrum_with_a_singular_mass_matrix(depth):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 5, collar=1)
    F = potential(domain, lambda x: -depth * (1 + x)) if depth else None
    exact = spectrum(HALF, domain, F, boundary="neumann")
    values, _ = nl.eigenpairs(HALF, domain, 11, F=F, boundary="neumann")
    assert values == pytest.approx(exact, rel=1e-6, abs=1e-8)
    with pytest.raises(ValueError, match="from 1 to 11"):
        nl.eigenpairs(HALF, domain, 12, boundary="neumann")


@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"eps_target": 5.5}, [3, 2]),
        ({"eps_target": 0}, [0, 1]),
        ({"eps_interval": "2,8", "eps_all": None}, [1, 2, 3, 4]),
        ({"eps_largest_magnitude": None}, [-1, -2]),
        ({"eps_smallest_real": None, "eps_nev": 1}, [0, 1]),
        ({"eps_type": "lobpcg"}, [0, 1]),
        ({"st_type": "shift"}, [0, 1]),
    ],
    ids=str,
)
def test_options_choose_the_eigenvalues(storage, options, wanted):
    values, _ = nl.eigenpairs(HALF, LINE, 2, storage=storage, petsc_options=options)
    assert values == pytest.approx(spectrum(HALF, LINE)[wanted], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("keywords", [{}, {"preconditioner": "multigrid"}], ids=str)
def test_a_target_may_be_an_eigenvalue(keywords):
    exact = spectrum(HALF, LINE)
    values, _ = nl.eigenpairs(HALF, LINE, 2, petsc_options={"eps_target": exact[1]}, **keywords)
    assert values == pytest.approx(exact[[1, 2]], rel=1e-7)


@pytest.mark.parametrize("prefix", ["st_", ""])
def test_a_direct_solver_keeps_the_matrix_dense(prefix, monkeypatch):
    monkeypatch.setattr(
        "dolfinx_nonlocal.support.calibration.costs.HIERARCHICAL_FROM", (10, 10, 10)
    )
    options = {prefix + "ksp_type": "preonly", prefix + "pc_type": "lu"}
    assert nl.eigenpairs(HALF, LINE, petsc_options=options)[0] == pytest.approx(1.1578, rel=2e-3)


def test_exponential_covariance():
    """On (−1, 1), the eigenvalues of exp(−|x − y|) are 2/(1 + w²), where tan(2w) = 2w/(w² − 1)."""
    roots = [
        scipy.optimize.brentq(lambda w, k: w + np.arctan(w) - k * np.pi / 2, 0, 10, k)
        for k in (1, 2, 3)
    ]
    covariance = nl.IntegralOperator(lambda x, y: np.exp(-abs(x[0] - y[0])))
    values, modes = nl.eigenpairs(covariance, LINE, 3)
    assert values == pytest.approx(2 / (1 + np.square(roots)), rel=1e-4)
    assert gram(LINE, modes) == pytest.approx(np.eye(3), abs=1e-8)


def test_a_kernel_of_low_rank_with_a_negative_eigenvalue():
    kernel = nl.IntegralOperator(lambda x, y: 1 - 30 * x[0] * y[0])
    assert nl.eigenpairs(kernel, LINE, 3)[0] == pytest.approx([2, 0, 0], abs=1e-7)
    options = {"eps_smallest_real": None}
    assert nl.eigenpairs(kernel, LINE, petsc_options=options)[0] == pytest.approx([-20])


@pytest.mark.parametrize("is_compact", [False, True])
def test_multiple_eigenvalues_come_as_often_as_they_count(is_compact):
    crossed = dolfinx.mesh.DiagonalType.crossed
    domain = nl.Domain(dolfinx.mesh.create_unit_square(WORLD, 5, 5, diagonal=crossed))
    gauss = nl.IntegralOperator(lambda x, y: np.exp(-20 * ((x - y) ** 2).sum(axis=0)))
    operator, order = (gauss, -1) if is_compact else (HALF, 1)
    exact = spectrum(operator, domain)[::order][:3]
    assert nl.eigenpairs(operator, domain, 3)[0] == pytest.approx(exact, rel=1e-6)


def interval(low, high):
    return {"eps_interval": (low, high)}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("strength", "length"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12)]
)
def test_any_units_and_the_ends_of_an_interval(strength, length):
    domain = nl.meshes.interval(WORLD, 0, length, h=length / 24)
    operator = nl.FractionalLaplacian(0.6, coefficient=lambda x, y: strength)
    exact = spectrum(operator, domain, boundary="neumann")
    for options, wanted in [
        ({}, exact[:3]),
        ({"eps_type": "gd"}, exact[:3]),
        (interval(0, exact[3]), exact[:4]),
        (interval(-exact[1], 0), exact[:1]),
        (interval(exact[9], exact[11]), exact[9:12]),
        (interval(exact[9] * (1 + 1e-6), exact[11] * (1 - 1e-6)), exact[10:11]),
        (interval(exact[-2], 1e15 * exact[-1]), exact[-2:]),
        (interval(100 * exact[-1], 200 * exact[-1]), exact[:0]),
        ({"eps_target": 1e15 * exact[-1]}, exact[:-4:-1]),
    ]:
        values, _ = nl.eigenpairs(operator, domain, 3, boundary="neumann", petsc_options=options)
        assert values == pytest.approx(wanted, rel=1e-8, abs=1e-10 * exact[1]), options


def test_a_sparse_factor_in_small_units():
    operator = nl.NonlocalDiffusion(0.2, coefficient=lambda x, y: 1e-18)
    exact = spectrum(operator, LINE)
    options = {"eps_target": exact[4]}
    values, _ = nl.eigenpairs(operator, LINE, storage="sparse", petsc_options=options)
    assert values / exact[4] == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("strength", [1e-12, 1e12])
@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: 1,
        lambda x, y: np.exp(-((x[0] - y[0]) ** 2)),
        lambda x, y: np.exp(-((x[0] + y[0]) ** 2)),  # the signs alternate
    ],
)
def test_a_smooth_kernel_down_to_rounding(kernel, strength):
    operator = nl.IntegralOperator(lambda x, y: strength * kernel(x, y))
    exact = spectrum(operator, LINE)[::-1]
    for options, wanted in [
        ({}, exact[:30]),
        ({"eps_largest_magnitude": None}, exact[np.argsort(-abs(exact))[:30]]),
        (interval(1e-10 * strength, 1e6 * strength), exact[exact > 1e-10 * strength][::-1]),
    ]:
        values, _ = nl.eigenpairs(operator, LINE, 30, petsc_options=options)
        assert values / strength == pytest.approx(wanted / strength, rel=1e-8, abs=1e-12), options


@pytest.mark.parallel
def test_too_many_eigenpairs_are_refused_before_assembly(monkeypatch):
    def never(*_):
        raise AssertionError

    monkeypatch.setattr("dolfinx_nonlocal.solvers.eigen.eigenpairs.Pencil", never)
    domain = nl.meshes.interval(WORLD, 0, 1, h=1 / 60_000)
    with pytest.raises(ValueError, match=r"50,000 eigenpairs .* Ask for fewer"):
        nl.eigenpairs(HALF, domain, 50_000)
    monkeypatch.setattr("dolfinx_nonlocal.support.memory.container_headroom", lambda: 2**30)
    with pytest.raises(MemoryError, match=r"5,000 eigenpairs .* Ask for fewer"):
        nl.eigenpairs(HALF, domain, 5000)


def test_refusals():
    w, v = ufl.TrialFunction(LINE.V), ufl.TestFunction(LINE.V)
    for keywords, kind, message in [
        ({"F": w.dx(0) * v * LINE.dx}, ValueError, "symmetric F"),
        ({"F": v * LINE.dx}, ValueError, "bilinear"),
        ({"F": 3}, TypeError, "UFL form"),
        ({"petsc_options": {"eps_target": "low"}}, ValueError, "eps_target must be"),
        ({"petsc_options": {"eps_target": 3, "eps_largest_real": None}}, ValueError, "Keep one"),
        ({"petsc_options": {"eps_type": "fastest"}}, ValueError, "refused the options"),
        ({"petsc_options": {"eps_type": "ciss"}}, ValueError, "refused the options"),
        ({"petsc_options": {"st_ksp_type": "preonly"}}, nl.ConvergenceError, "inexact"),
        ({"petsc_options": {"st_ksp_max_it": 2}}, nl.ConvergenceError, "linear solve"),
    ]:
        with pytest.raises(kind, match=message):
            nl.eigenpairs(HALF, LINE, **keywords)
    with pytest.raises(ValueError, match="symmetric kernel"):
        nl.eigenpairs(nl.IntegralOperator(lambda x, y: np.exp(x[0] - 2 * y[0])), LINE)
    collared = nl.meshes.interval(WORLD, -1, 1, h=1 / 5, collar=1)
    F = potential(collared, lambda x: -100, ufl.dx)
    with pytest.raises(ValueError, match="no smallest eigenvalue"):
        nl.eigenpairs(HALF, collared, F=F, boundary="neumann")
