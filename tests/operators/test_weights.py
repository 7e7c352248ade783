"""Weights that jump, end early, or are singular or narrow: the right answer, or a warning."""

import numpy as np
import pytest
from tools import error, matrix_of, small_domain

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.operators.p_laplacian import normalisation


def matrix(operator, dim=1, **keywords):
    domain = small_domain(dim)
    return matrix_of(domain, nl.NonlocalForm(operator, domain, **keywords).jacobian())


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("inside", [lambda t: 1.0, lambda t: 1 - t])
def test_a_weight_that_ends_early_is_a_shorter_horizon(inside, dim):
    early = nl.FractionalLaplacian(0.5, 2, lambda t: inside(t / 0.15) * (t < 0.15))
    assert error(matrix(early, dim), matrix(nl.FractionalLaplacian(0.5, 0.3, inside), dim)) < 1e-9


@pytest.mark.parametrize(("power", "boundary"), [(-0.4, "jump"), (-1.3, "fixed"), (0.3, "fixed")])
def test_a_power_as_a_weight_shifts_the_order(power, boundary):
    s, shifted, horizon = 0.25, 0.25 - power / 2, 0.5
    factor = normalisation(1, s, 2) / normalisation(1, shifted, 2) * horizon**-power
    domain = small_domain(1)
    found, expected = (
        nl.NonlocalForm(operator, domain, boundary=boundary).jacobian().getDiagonal().sum()
        for operator in (
            nl.FractionalLaplacian(s, horizon, lambda t: t**power),
            nl.FractionalLaplacian(shifted, horizon),
        )
    )
    assert found == pytest.approx(factor * expected, rel=1e-6)


def test_a_weight_too_singular_for_a_finite_energy_is_refused():
    with pytest.raises(ValueError, match="energy is infinite"):
        nl.FractionalLaplacian(0.5, 1, lambda t: 1 / t)


@pytest.mark.parametrize("rate", [30, 3000])
def test_a_narrow_weight_is_a_tempered_kernel(rate):
    narrow = nl.FractionalLaplacian(0.4, 3, lambda t: np.exp(-3 * rate * t))
    tempered = nl.FractionalLaplacian(0.4, coefficient=lambda x, y: np.exp(-rate * abs(x - y)[0]))
    assert error(matrix(narrow), matrix(tempered)) < 1e-5


@pytest.mark.parametrize(
    ("weight", "where"),
    [
        (lambda t: 1 + (t < 0.3), "0.3"),
        (lambda t: 1.0 * (t > 0.2), "0.2"),
        (lambda t: np.minimum(1, 2 - 2 * t), "0.5"),
        (lambda t: (1 - t) ** -0.5, "1"),
        (lambda t: 1 + np.exp(-(((t - 0.6) / 0.003) ** 2)), "0.6"),
    ],
)
def test_a_rough_weight_is_warned_of(weight, where):
    with pytest.warns(nl.AccuracyWarning, match="weight jumps") as caught:
        matrix(nl.FractionalLaplacian(0.5, 0.5, weight))
    named = str(caught[0].message).split("t = ")[1].split(". ")[0]
    assert float(named) == pytest.approx(float(where), rel=0.03)


@pytest.mark.parametrize(
    "weight",
    [
        lambda t: np.exp(-1 / (1 - t**2)),
        lambda t: (1 - np.cos(t)) / t**2,
        lambda t: t**2 * (1 - t) ** 4,
        lambda t: np.exp(-(((t - 0.5) / 0.1) ** 2)),
    ],
)
def test_a_smooth_weight_is_integrated_without_a_warning(weight):
    operator = nl.FractionalLaplacian(0.5, 0.5, weight)
    assert error(matrix(operator), matrix(operator, assembly_tol=2e-6)) < 1e-5
