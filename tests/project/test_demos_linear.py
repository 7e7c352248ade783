"""The demos of linear problems and the p-Laplacian, at their small size: each shows its finding."""

import numpy as np
import pytest
from mpi4py import MPI
from tools import count_passes

import dolfinx_nonlocal as nl


def test_ball_convergence(run):
    rates = run("ball_convergence").rates
    for s in (0.25, 0.75):
        gain = min(s, 0.5)
        for family in ("1D uniform", "2D uniform"):
            energy, l2, interior = rates[family, s]
            assert energy == pytest.approx(0.5, abs=0.08)
            assert l2 == pytest.approx(0.5 + gain, abs=0.15)
            assert interior > 0.5 + gain
        assert rates["1D graded", s][0] == pytest.approx(2 - s, abs=0.08)
        energy, l2, interior = rates["2D graded", s]
        assert energy == pytest.approx(1, abs=0.1)
        assert l2 > 1 + gain
        assert interior > 1 + min(s, 1 - s) - 0.15
        energy, l2, _ = rates["3D uniform", s]  # 108 unknowns: far from asymptotic
        assert 0.4 < energy < 0.8
        assert l2 > 0.5 + gain - 0.15


def test_finite_horizon(run):
    demo = run("finite_horizon")
    assert len(demo.rates) == 4
    for (_, _, s), (energy, l2) in demo.rates.items():
        assert energy == pytest.approx(0.5, abs=0.08)
        assert l2 == pytest.approx(0.5 + min(s, 0.5), abs=0.08)
    assert demo.decay == pytest.approx({"truncated": -1, "smooth": -1}, abs=0.02)


def test_bpx(run):
    demo = run("bpx")
    for name, size in [("2.1, uniform", 225), ("2.1, graded", 161), ("2.2", 225), ("2.3", 161)]:
        family, columns, published = demo.tables[name]
        ours = [demo.counts[family, *column][size] for column in columns]
        assert ours == pytest.approx(published[size], abs=2)
    for family in ("uniform", "graded"):
        damped, undamped = (max(demo.counts[family, 0.01, gamma].values()) for gamma in (0.5, 0))
        assert damped < 0.75 * undamped


@pytest.mark.parallel
@pytest.mark.parametrize("graded", [False, True])
def test_bpx_does_not_depend_on_the_partition(graded):
    def steps(comm):
        domain = nl.meshes.rectangle(comm, (-1, -1), (1, 1), h=1)
        if graded:
            domain = nl.meshes.refine_greedily(domain, 0.12)
        for _ in range(0 if graded else 3):
            domain = nl.meshes.refine(domain)
        options = {"snes_type": "ksponly", "ksp_rtol": 1e-6, "ksp_norm_type": "unpreconditioned"}
        problem = nl.NonlocalProblem(
            nl.FractionalLaplacian(0.9), domain, f=1, preconditioner="bpx", petsc_options=options
        )
        values = domain.numbering.gather(problem.solve())
        return problem.history[0].linear_iterations, values

    count, values = steps(MPI.COMM_WORLD)
    count_alone, values_alone = steps(MPI.COMM_SELF)
    assert count == pytest.approx(14 if graded else 16, abs=2)  # the survey's Tables 2.3 and 2.2
    assert count == pytest.approx(count_alone, abs=1)
    assert values == pytest.approx(values_alone, rel=1e-4)


def test_boundary_layer(run):
    demo = run("boundary_layer")
    assert len(demo.exponents) == 2
    for s, alpha in demo.exponents.items():  # the smooth factor of u adds a term of order h
        assert s < alpha < s + 2 * demo.h


def test_greedy_refinement(run):
    rates = run("greedy_refinement").rates
    assert rates["greedy", 0.5] == pytest.approx(-0.5, abs=0.1)
    assert rates["uniform", 0.5] == pytest.approx(-0.25, abs=0.07)


def test_dunford_taylor(run):
    demo = run("dunford_taylor")
    assert demo.rates[0.5] == pytest.approx(0.5, abs=0.07)
    _, direct, gaps = demo.results[0.5]
    assert (gaps < 0.15 * direct).all()


def test_p_laplacian(run):
    rates = run("p_laplacian").rates
    for p in (1.25, 3):
        assert rates["uniform", p, 0.3] == pytest.approx(1 / p, abs=0.08)
        assert rates["ends", p, 0.3] == pytest.approx(1.7, abs=0.15)
        for s in (0.3, 0.9):
            assert rates["ends and centre", p, s] == pytest.approx(2 - s, abs=0.15)
    assert rates["ends", 3, 0.9] < rates["ends and centre", 3, 0.9] - 0.15


def test_p_laplacian_l_shape(run):
    exponents = run("p_laplacian_l_shape").exponents
    assert exponents == pytest.approx({(s, p): s for s in (0.2, 0.8) for p in (1.25, 3)}, abs=0.1)


def test_heat(run, monkeypatch):
    passes = count_passes(monkeypatch)
    demo = run("heat")
    assert demo.decay == pytest.approx(demo.eigenvalue, rel=0.01)
    assert (np.diff(demo.norms) < 0).all()
    assert len(passes) == 1


def test_allen_cahn(run):
    demo = run("allen_cahn")
    _, energies, areas = np.transpose(demo.rows)
    assert (np.diff(energies) < 0).all()
    assert (np.diff(areas) < 0).all()
    assert 0.8 < demo.u.x.array.max() < 1.01  # the phase survives


def test_eigenvalues(run):
    results = run("eigenvalues").results
    assert len(results) == 5
    for (dim, _, _), (reference, ours, extrapolated) in results.items():
        assert ours > reference
        assert extrapolated == pytest.approx(reference, rel=(2e-4, 2e-3, 2e-2)[dim - 1])


def test_obstacle(run):
    radii, gaps, least_forces, stray_forces = np.transpose([*run("obstacle").results.values()])
    assert (np.diff(radii) < 0).all()
    assert 0.2 < radii.min() < radii.max() < 0.5
    assert gaps == pytest.approx(0, abs=1e-12)
    assert np.r_[least_forces, stray_forces] == pytest.approx(0, abs=1e-6)
