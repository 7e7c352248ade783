"""The fractional p-Laplacian, from the default start."""

import dolfinx
import numpy as np
import pytest
from tools import WORLD, error, function, matrix_of, small_domain, solved, values_of

import dolfinx_nonlocal as nl


@pytest.mark.parametrize("p", [1.1, 1.25, 3, 10])
@pytest.mark.parametrize("s", [0.1, 0.9])
def test_regularisation_does_not_show(s, p):
    domain, operator = small_domain(1), nl.PLaplacian(s, p)
    unit = solved(operator, domain, f=1)
    for t in (0.01, 30):
        assert error(solved(operator, domain, f=t), t ** (1 / (p - 1)) * unit) < 1e-4


@pytest.mark.parametrize(("dim", "p"), [(2, 1.25), (3, 1.5)])
def test_a_kink_that_quadrature_cannot_follow_gets_a_warning(dim, p):
    with pytest.warns(nl.AccuracyWarning, match="crosses the kink"):
        nl.NonlocalForm(nl.PLaplacian(0.5, p), small_domain(dim))
    nl.NonlocalForm(nl.PLaplacian(0.5, p), small_domain(dim), assembly_tol=1e-4)


@pytest.mark.filterwarnings("ignore:.*crosses the kink")
@pytest.mark.parametrize(("dim", "p"), [(1, 1.1), (2, 1.25), (2, 10), (3, 3)])
def test_energy_balances_the_load(dim, p):
    """Testing the equation with u gives p·E[u] = ∫fu, and the form is not regularised."""
    domain, operator = small_domain(dim), nl.PLaplacian(0.5, p)
    tol = 1e-3 if dim == 3 else 1e-5
    u = nl.NonlocalProblem(operator, domain, f=1, assembly_tol=tol).solve()
    energy = nl.NonlocalForm(operator, domain, assembly_tol=tol).energy(u)
    assert p * energy == pytest.approx(nl.analysis.error_norm(u, 0, domain, q=1), rel=10 * tol)


@pytest.mark.parallel
@pytest.mark.parametrize("p", [1.5, 4])
def test_local_limit(p):
    """−(|u′|^(p−2) u′)′ = 1 on (−1, 1)."""
    domain, q = nl.meshes.interval(WORLD, -1, 1, h=1 / 40), p / (p - 1)
    u = nl.NonlocalProblem(nl.PLaplacian(0.99999, p), domain, f=1).solve()
    x = np.linspace(-1, 1, 81)[1:-1]
    assert error(values_of(domain, u), (1 - np.abs(x) ** q) / q) < 2e-3


@pytest.mark.parametrize("p", [1.25, 4])
def test_exterior_data_alone(p):
    domain, operator = small_domain(1), nl.PLaplacian(0.6, p)
    u = solved(operator, domain, g=lambda x: np.sign(x[0]))
    assert (np.diff(u) > 0).all() and error(u, -u[::-1]) < 1e-5
    assert error(solved(operator, domain, g=lambda x: 5 + 3 * np.sign(x[0])), 5 + 3 * u) < 1e-5
    assert (solved(operator, domain, g=2) == 2).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_symmetry_puts_no_spikes_into_the_jacobian(dim):
    """Mirrored cells have quadrature points at equal heights, where Φ″ is infinite."""
    if dim == 1:
        domain = small_domain(1, h=1 / 100)
    else:
        domain = nl.Domain(dolfinx.mesh.create_rectangle(WORLD, [[-1, -0.1], [1, 0.1]], [40, 4]))

    def jacobian(tilt):
        u = function(domain, lambda x: (1 - x[0] ** 2) * (1 - 100 * x[1] ** 2) * (1 + tilt * x[0]))
        return matrix_of(domain, nl.NonlocalForm(nl.PLaplacian(0.5, 1.5), domain).jacobian(u))

    assert error(jacobian(0), jacobian(1e-4)) < 1e-2
