"""Scales, extreme meshes, and seeded properties."""

import dolfinx
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.stats import ortho_group
from tools import (
    WORLD,
    error,
    function,
    matrix_of,
    small_domain,
    solved,
    vector_of,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.compat import geometry_dofmap

GRAPH = nl.MeanCurvature(0.25)


def arrays(domain):
    return domain.geometry.points[:, : domain.dim].copy(), domain.geometry.cells


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e5)])
@pytest.mark.parametrize(("dim", "storage"), [(1, "hierarchical"), (2, "dense")])
def test_scale_and_position_do_not_matter(dim, storage, scale, shift):
    points, cells = arrays(small_domain(dim, h=(0.02, 0.35)[dim - 1]))

    def solution(scale, shift):
        domain = nl.meshes.from_arrays(WORLD, scale * points + shift, cells)
        u = nl.NonlocalProblem(GRAPH, domain, f=2 / scale**0.5, g=shift, storage=storage).solve()
        return (np.sort(u.x.array) - shift) / scale

    assert error(solution(scale, shift), solution(1, 0)) < 1e-6


@pytest.mark.parametrize("dim", [1, 2])
def test_tiny_data_give_the_linear_limit(dim):
    domain = small_domain(dim, collar=0.3)

    def g(x):
        return (x[0] > 0) * (np.linalg.norm(x, axis=0) < 1.2)

    graph = solved(GRAPH, domain, g=lambda x: 1e-9 * g(x))
    assert error(1e9 * graph, solved(nl.FractionalLaplacian(0.75), domain, g=g)) < 1e-5


def grid(xs, ys, keep=None):
    mesh = dolfinx.mesh.create_rectangle(
        WORLD, [[0, 0], [len(xs) - 1, len(ys) - 1]], [len(xs) - 1, len(ys) - 1]
    )
    i, j = np.rint(mesh.geometry.x[:, :2]).astype(int).T
    points, cells = np.c_[np.array(xs)[i], np.array(ys)[j]], geometry_dofmap(mesh)
    kept = np.ones(len(cells), bool) if keep is None else keep(points[cells].mean(axis=1).T)
    return nl.meshes.from_arrays(WORLD, points.astype(float), cells[kept])


STEPS = np.linspace(-1, 1, 7)
UNEVEN = [-2, -1, 0, 1e-3, 2e-3]
AWKWARD = {
    "aspect ratio 100": lambda: grid(STEPS[:3], STEPS[:3] / 100),
    "neighbours 1000 apart": lambda: grid(UNEVEN, UNEVEN, lambda x: x[0] * x[1] > 0),
    "neighbours 1000 apart in 1D": lambda: nl.meshes.from_arrays(
        WORLD, [[-1], [0], [1e-3], [1], [1.001], [2]], [[k, k + 1] for k in range(5)]
    ),
    "two pieces": lambda: grid(STEPS, STEPS[:4], lambda x: abs(x[0]) > 1 / 3),
    "a hole": lambda: grid(STEPS, STEPS, lambda x: abs(x).max(axis=0) > 1 / 3),
    "touching at a vertex": lambda: grid(STEPS, STEPS, lambda x: x[0] * x[1] > 0),
}


def refined_energy(operator, domain, u):
    """A P1 function is the same on a finer mesh, where all pairs of cells are different ones."""
    fine = nl.meshes.refine(domain)
    points = fine.geometry.points[:, : domain.dim]
    values = np.nan_to_num(nl.analysis.point_values(u, domain, points)) * fine.geometry.is_interior
    return nl.NonlocalForm(operator, fine).energy(function(fine, values, points))


@pytest.mark.parametrize(
    ("operator", "name"),
    [(nl.FractionalLaplacian(0.5), name) for name in AWKWARD]
    + [(nl.MeanCurvature(s), name) for s in (0.001, 0.4999) for name in AWKWARD],
    ids=str,
)
def test_awkward_meshes_are_integrated_accurately(operator, name):
    domain = AWKWARD[name]()
    u = dolfinx.fem.Function(domain.V)
    u.x.array[domain.free_dofs] = np.random.default_rng(0).uniform(0.1, 0.3, len(domain.free_dofs))
    energy = nl.NonlocalForm(operator, domain).energy(u)
    assert energy == pytest.approx(refined_energy(operator, domain, u), rel=2e-5)


def test_pairs_beyond_reach_get_a_warning():
    domain = grid(STEPS[:3], STEPS[:3] / 1e6)
    with pytest.warns(nl.AccuracyWarning, match="assembly_tol"):
        nl.NonlocalForm(nl.FractionalLaplacian(0.5), domain, assembly_tol=1e-3).jacobian()


def random_case(seed):
    random, dim = np.random.default_rng(seed), 1 + seed % 2
    s = random.uniform(0.05, 0.95)
    operator = [
        nl.MeanCurvature(s / 2),
        nl.FractionalLaplacian(s),
        nl.FractionalLaplacian(s, horizon=random.uniform(0.2, 1)),
        nl.PLaplacian(s, random.uniform(2, 4)),
    ][seed // 2 % 4]
    if dim == 1:
        points = np.cumsum(random.uniform(0.01, 0.2, (20, 1)), axis=0)
        cells = np.c_[np.arange(19), np.arange(1, 20)]
    else:
        points, _ = arrays(small_domain(2, h=0.5))
        points += 0.08 * random.uniform(-1, 1, points.shape)
        cells = Delaunay(points).simplices
    return random, operator, points, cells


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(8))
def test_symmetry_positivity_convexity_and_invariance(seed):
    random, operator, points, cells = random_case(seed)
    domain = nl.meshes.from_arrays(WORLD, points, cells)
    free = np.isin(points[:, 0], domain.geometry.points[domain.geometry.is_interior, 0])
    a, b = random.normal(size=(2, len(points))) * free / 3

    def evaluated(points, cells, values, unknowns):
        domain = nl.meshes.from_arrays(WORLD, points, cells)
        form, u = nl.NonlocalForm(operator, domain), function(domain, values, points)
        residual, jacobian = form.residual_and_jacobian(u)
        return (
            form.energy(u),
            vector_of(domain, residual, unknowns),
            matrix_of(domain, jacobian, unknowns),
        )

    first = energy, residual, jacobian = evaluated(points, cells, a, points[free])
    assert energy > 0 and (jacobian == jacobian.T).all() and np.linalg.eigvalsh(jacobian)[0] > 0
    other = nl.NonlocalForm(operator, domain).energy(function(domain, b, points))
    assert other > energy + residual @ (b - a)[free]

    order = random.permutation(len(points))
    renumbered = random.permuted(np.argsort(order)[random.permutation(cells)], axis=1)
    for found, expected in zip(evaluated(points[order], renumbered, a[order], points[free]), first):
        assert error(found, expected) < 1e-13
    turned = points @ (ortho_group.rvs(2, random_state=seed) if points.shape[1] == 2 else [[-1]])
    allowed = (1e-4, 1e-4, 1e-3) if seed > 3 else (2e-5, 2e-5, 1e-4)
    for found, expected, most in zip(evaluated(turned, cells, a, turned[free]), first, allowed):
        assert error(found, expected) < most
