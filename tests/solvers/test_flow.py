"""The semi-implicit gradient flow."""

import numpy as np
import pytest
import ufl
from tools import (
    annulus_problem,
    error,
    local_matrix,
    matrix_of,
    small_domain,
    sticky_problem,
    values_of,
)

import dolfinx_nonlocal as nl


def metric(domain, alpha):
    if 0 < alpha < 1:
        return matrix_of(domain, nl.NonlocalForm(nl.FractionalLaplacian(alpha), domain).jacobian())
    return local_matrix(
        domain, lambda w, v: ufl.inner(ufl.grad(w), ufl.grad(v)) if alpha else w * v
    )


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("tau", [1e-2, 1, 1e3])
def test_energy_inequality(tau, alpha):
    problem = sticky_problem(0.25, 2, 40)
    flow, inner_product = (
        nl.GradientFlow(problem, tau=tau, alpha=alpha),
        metric(problem.domain, alpha),
    )
    steps = [(step.energy, values_of(problem.domain, flow.u)) for _, step in zip(range(6), flow)]
    assert len(steps) == 6
    for k in range(1, 6):
        change = steps[k][1] - steps[k - 1][1]
        assert steps[k][0] + change @ inner_product @ change / tau <= steps[k - 1][0]


@pytest.mark.parallel
@pytest.mark.parametrize(("alpha", "storage"), [(0, "dense"), (0.5, "hierarchical"), (1, "dense")])
def test_flow_agrees_with_newton(alpha, storage):
    newton, flowing = annulus_problem(1 / 4), annulus_problem(1 / 4, storage=storage)
    u = nl.GradientFlow(flowing, tau=10, alpha=alpha).solve()
    assert error(values_of(flowing.domain, u), values_of(newton.domain, newton.solve())) < 1e-5


@pytest.mark.parametrize(
    "operator", [nl.FractionalLaplacian(0.5), nl.PLaplacian(0.5, 1.5)], ids=repr
)
def test_flow_serves_other_operators(operator):
    domain = small_domain(1)
    newton, flowing = (
        nl.NonlocalProblem(operator, domain, f=1, preconditioner="multigrid") for _ in range(2)
    )
    u = nl.GradientFlow(flowing, tau=10).solve()
    assert error(values_of(domain, u), values_of(domain, newton.solve())) < 1e-4


def test_a_flow_that_runs_out_of_steps_raises_with_its_state():
    flow = nl.GradientFlow(sticky_problem(0.25, 2, 20), tau=1e-3, max_steps=3)
    with pytest.raises(nl.ConvergenceError, match="3 steps") as caught:
        flow.solve()
    assert len(caught.value.history) == 3 and np.ptp(caught.value.u.x.array) == 4
