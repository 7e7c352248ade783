"""Each rank has only its part of the plan, and the parts make up what a single rank would have."""

from collections import Counter

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from tools import WORLD, error, small_domain

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.far_field import basis
from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.assembly.plan import clustering, plan
from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.support.calibration import costs

pytestmark = pytest.mark.parallel
GRAPH, IS_LAST = nl.MeanCurvature(0.25), WORLD.rank == WORLD.size - 1
needs_ranks = pytest.mark.skipif(WORLD.size == 1, reason="a single rank has the whole plan")


def hill(domain, step=0.0):
    """Unlike `interpolate`, this rounds alike on every partition."""
    x = domain.geometry.points.T
    values = 2 * np.exp(-4 * (x[0] - 0.2) ** 2 - x[1] ** 2) + step * (abs(x[0] - 0.5) < 0.1)
    return domain.numbering.function(values, "u")


def domain_on(comm, dim):
    if dim == 3:
        corners = [[-0.95, -0.05, -0.05], [0.95, 0.05, 0.05]]
        return nl.Domain(dolfinx.mesh.create_box(comm, corners, [40, 2, 2]))
    return small_domain(dim, comm, h=(0.005, 0.11)[dim - 1], collar=0.1)


def plan_of(operator, domain, **keywords):
    assembler = make_assembler(operator, domain, **keywords)
    return assembler.plan(*read_function(assembler, hill(domain), 0))


def pairs_in(plan):
    """The near and the far pairs of all ranks, with each cluster known by its box."""
    clusters = plan.forest.clusters
    names = [(c["role"], c["tier"], c["lower"].tobytes(), c["upper"].tobytes()) for c in clusters]
    near = np.c_[np.repeat(np.arange(len(clusters)), np.diff(plan.partner_starts)), plan.partners]
    own = [Counter((names[a], names[b]) for a, b in pairs) for pairs in (near, plan.far)]
    return [sum(counts, Counter()) for counts in zip(*plan.comm.allgather(own))]


def test_a_halo_reads_and_collects_any_entries():
    starts = np.cumsum([0, 0, *range(3, 2 + WORLD.size)] if WORLD.size > 1 else [0, 3])
    whole = np.arange(2.0 * starts[-1]).reshape(-1, 2)
    numbers = [np.random.default_rng(k).integers(0, starts[-1], 5) for k in range(WORLD.size)]
    halo, own = Halo(WORLD, starts, numbers[WORLD.rank]), slice(*starts[WORLD.rank :][:2])
    assert np.array_equal(halo.read(whole[own]), whole[halo.numbers])
    counts = np.bincount(np.concatenate(numbers), minlength=len(whole))
    assert np.array_equal(halo.collect(np.ones(5)), counts[own])
    assert np.array_equal(halo.collect(np.ones(5), MPI.MAX), counts[own] > 0)


@pytest.mark.parametrize(
    ("operator", "storage"), [(GRAPH, "hierarchical"), (nl.NonlocalDiffusion(0.1), "sparse")]
)
@pytest.mark.parametrize("dim", [1, 2])
def test_each_pair_of_the_whole_plan_is_on_one_rank(operator, storage, dim):
    found, expected = (
        pairs_in(plan_of(operator, domain_on(comm, dim), storage=storage))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert found == expected and (expected[1] or storage == "sparse")


@needs_ranks
def test_a_rank_keeps_and_exchanges_little_more_than_its_share():
    def counts(comm):
        domain = nl.meshes.interval(comm, -1, 1, h=1e-4)
        made = plan_of(nl.FractionalLaplacian(0.3), domain, storage="hierarchical")
        forest = made.forest
        parts = forest.elements, forest.clusters, forest.rows.numbers, made.far, made.partners
        return np.array([len(part) for part in (*parts, domain.own_geometry.cells)])

    assert (counts(WORLD) < 1.2 * counts(MPI.COMM_SELF) / WORLD.size).all()


@pytest.mark.parametrize(
    ("dim", "keywords"),
    [
        (1, {"boundary": "jump", "g": lambda x: np.sin(3 * x[0]) / (1 + x[0] ** 2)}),
        (2, {"boundary": "jump", "g": lambda x: 1 / (1 + x[0] ** 2 + x[1] ** 2)}),
        (2, {"boundary": "neumann", "dirichlet": lambda x: x[0] > 1.02, "g": 1}),
        (3, {"g": 0.1, "assembly_tol": 1e-2}),
    ],
)
def test_forms_are_those_of_a_single_rank(dim, keywords):
    def results(comm):
        domain = domain_on(comm, dim)
        form = nl.NonlocalForm(GRAPH, domain, storage="hierarchical", **keywords)
        found = []
        for u in (hill(domain), hill(domain, 1e-7)):  # the second reuses the far field
            residual, jacobian = form.residual_and_jacobian(u)
            for vector in (residual, jacobian * residual, jacobian.getDiagonal()):
                at_dofs = dolfinx.fem.Function(domain.V)
                at_dofs.x.array[form.free_dofs] = vector.array_r
                found.append(domain.numbering.gather(at_dofs))
            found.append(form.energy(u))
        return found

    for found, expected in zip(results(WORLD), results(MPI.COMM_SELF)):
        assert error(found, expected) < 1e-11


def test_the_ranks_share_the_values_of_f():
    domain, counts = nl.Domain(dolfinx.mesh.create_unit_square(WORLD, 200, 200)), []
    load = load_vector(domain, lambda x: counts.append(x.shape[1]) or x[0], 1e-5)
    assert load.sum() == pytest.approx(0.5)
    assert sum(counts) < 1.01 * WORLD.allreduce(sum(counts)) / WORLD.size


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (clustering, "grow_tree"),
        (clustering, "describe_elements"),
        (plan, "find_interactions"),
        (basis, "build_skeletons"),
    ],
)
@pytest.mark.parametrize("storage", ["dense", "hierarchical"])
def test_a_failure_on_one_rank_raises_on_all(module, name, storage, monkeypatch):
    def fail(*_):
        raise MemoryError("only here")

    monkeypatch.setattr(costs, "SKELETONS_FROM", (0, 0, 0))
    form = nl.NonlocalForm(GRAPH, domain := domain_on(WORLD, 1), storage=storage)
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="only here"):
        if IS_LAST:
            patch.setattr(module, name, fail)
        form.energy(hill(domain))
    assert form.energy(hill(domain)) > 0


@needs_ranks
def test_ranks_that_build_unlike_skeletons_are_refused(monkeypatch):
    monkeypatch.setattr(basis, "SKELETON_WIDTH", basis.SKELETON_WIDTH / (1 + IS_LAST))
    form = nl.NonlocalForm(nl.FractionalLaplacian(0.3), domain_on(WORLD, 1), storage="hierarchical")
    with pytest.raises(RuntimeError, match="different skeletons"):
        form.jacobian()
