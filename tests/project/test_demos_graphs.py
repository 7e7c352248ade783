"""The demos of minimal graphs, at their small size: each shows its finding."""

import math
import runpy
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from scipy import special

import dolfinx_nonlocal as nl


def test_annulus(run, shared_path):
    demo = run("annulus")
    heights = demo.u.x.array[demo.problem.free_dofs]
    assert 0 < heights.min() < heights.max() < 0.4
    assert demo.problem.jump().values.max() == pytest.approx(0.4 - heights.max(), abs=0.01)
    assert (shared_path / "annulus.xdmf").stat().st_size


def test_annulus_with_the_papers_elements(monkeypatch, shared_path):
    demos = Path(__file__).parents[2] / "demos"
    monkeypatch.syspath_prepend(demos)
    monkeypatch.setattr("sys.argv", ["annulus", "--small", "--fixed", "--output", str(shared_path)])
    problem = runpy.run_path(str(demos / "annulus.py"))["problem"]
    assert problem.boundary == "fixed"
    assert len(problem.history) <= 4


@pytest.mark.parallel
def test_gradient_flow(run):
    demo = run("graph_gradient_flow")
    assert len(demo.histories) == 2
    for tau, steps in demo.histories.items():
        assert len(steps) > len(demo.newton.history)
        assert np.diff([step.energy for step in steps]).max() < 1e-12
        assert demo.distances[tau] < 1e-6


def test_orders(run):
    hole, outer = np.transpose([*run("graph_orders").slopes.values()])
    assert (np.diff(hole) < 0).all()
    assert (hole > 2 * outer).all()


def test_catenoid(run):
    assert run("graph_catenoid").rates[0.2][-1] == pytest.approx(2, abs=0.2)


def test_stickiness(run):
    demo = run("graph_stickiness")
    theory = {s: (1 + 2 * s) / (2 + 2 * s) for s in (0.1, 0.25, 0.4)}
    assert demo.rates == pytest.approx(theory, abs=0.015)
    assert all(height < 2**k * 2 / 3 for (_, k), height in demo.heights.items())


def test_conditioning(run):
    rates = run("graph_conditioning").rates
    for s in (0.1, 0.4):
        assert rates[s, 1][0] == pytest.approx(1 + 2 * s, abs=0.05)
        assert rates[s, 2][1] == pytest.approx(1 + 2 * s, abs=0.05)
    plain, scaled = rates[0.1, 3]
    assert plain > scaled + 0.5


def test_truncation(run):
    demo = run("graph_truncation")
    assert demo.rates == pytest.approx([-1.5, -1.5], abs=0.05)
    assert max(demo.untruncated) < 1e-12


def test_convexity(run):
    shapes = run("graph_convexity").shapes
    assert shapes[1] == ("convex", "convex")
    assert shapes[1.01] == ("convex", "concave")
    assert shapes[1.5] == ("concave", "concave")
    assert shapes["disk"][1] == "concave"


def low_graph(domain, s):
    """The graph of graph_rigidity.py, by another route: a fractional Laplacian with a load.

    That graph is low, so the flux G(ρ) is ρ for every pair of points but those with one on a step.
    What the steps add to this is integrated here, by a product rule.
    """
    nodes, weights = special.roots_sh_legendre(16)
    x, y = np.meshgrid(-1 / 8 - 7 / 8 * nodes, np.r_[-nodes, nodes])
    weights = 7 / 8 * np.outer(np.r_[weights, weights], weights)
    load = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 3)))
    points = load.function_space.tabulate_dof_coordinates()
    inside = points[:, 0] > -1e-9
    r = np.hypot(points[inside, 0, None, None] - x, points[inside, 1, None, None] - y)
    t = s + 0.5
    constant = 4**t * t * math.gamma(1 + t) / (math.pi * math.gamma(1 - t))

    problem = nl.NonlocalProblem(nl.FractionalLaplacian(t), domain, f=load)
    for _ in range(2):
        load.interpolate(problem.u)
        u = load.x.array[inside, None, None]
        rho = (2 * np.sign(y) - u) / r
        share = special.betainc(0.5, 1 + s, rho**2 / (1 + rho**2))
        flux = np.sign(rho) * special.beta(0.5, 1 + s) * share / 2
        pull = ((flux + u / r) * r ** (-2 - 2 * s) * weights).sum(axis=(1, 2))
        load.x.array[inside] = constant * pull
        problem.solve()
    return problem.u


def test_rigidity(run):
    demo = run("graph_rigidity")
    slopes = np.array([*demo.slopes.values()])
    assert (slopes > 0).all()
    assert (slopes[:, 1:] < 0.75 * slopes[:, :-1]).all()  # as x halves
    assert (np.diff(slopes, axis=0) < 0).all()  # as s grows
    other = demo.slopes_of(low_graph(demo.domain, 0.25), demo.domain)
    assert demo.slopes[0.25] == pytest.approx(other, rel=0.02)


def test_compatibility(run):
    depths = run("graph_compatibility").depths
    assert 0.5 < depths[-1] < 0.7
    assert depths[-10] == "no solution"


def test_interior_jumps(run):
    demo = run("graph_interior_jumps")
    _, first, after, last, top = np.transpose(demo.on_interval)
    assert top == pytest.approx(0.2220, abs=1e-4)  # our own value on 2,000 cells; not published
    # Beside a jump a graph rises like a square root. What remains at distance 0 is the jump.
    assert np.polyfit(np.sqrt(first), after, 1)[1] > 0.5 * after[-1]
    assert last[1] > 0.8 * last[0]
    _, _, rise, top = demo.on_square[-1]
    assert rise > 1.5 * top


def test_boundary_curvature(run):
    demo = run("graph_boundary_curvature")
    assert demo.ratio > 1.3
    assert demo.jump_at("square", (1, 1)) < 0.5 * demo.jump_at("square", (1, 0))
    points, values, _ = demo.jumps["l-shape"]
    assert points[values.argmax()] == pytest.approx([0, 0])
    assert np.abs(points[values.argmin()]).max() == 1
    assert demo.jump_at("l-shape", (-1, 1)) < 0.5 * demo.jump_at("l-shape", (-1, 0))


def test_corners(run):
    rows = run("graph_corners").rows
    re_entrant, convex = (rows[name][-1][3:] for name in ("re-entrant", "convex"))
    assert re_entrant[-1] > 0.75 * re_entrant[0] > 0.2  # ten times closer
    assert 0 < convex[-1] < 0.1 * convex[0]


def test_walls(run):
    demo = run("graph_walls")
    for s, found in demo.exponents.items():
        assert found[-1] == pytest.approx(2 / (3 + 2 * s), abs=0.025)
    # The true jumps, from reference/radial.json.
    assert demo.annulus_jumps[0.1][-1] == pytest.approx((0.140, 0.0573), abs=0.01)
    inner, outer = demo.annulus_jumps[0.25][-1]
    assert inner > 3 * outer > 0
    # Fixed elements extrapolate to the same value, by graph_corners.py --full.
    assert demo.corner_jumps[-1] == pytest.approx(0.27, abs=0.005)
    assert abs(demo.convex) < 0.01
