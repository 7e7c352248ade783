"""The plan alone, with the kernel 1: every pair must count exactly once."""

import numpy as np
import pytest
from tools import bump, small_domain, with_unknowns

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.assembly.setup import make_assembler


def times_met(operator, domain, **keywords):
    """For each cell of Ω and each element: how many near pairs hold them, and how many far ones."""
    assembler = make_assembler(operator, domain, **keywords)
    plan = assembler.plan(*read_function(assembler, with_unknowns(domain, bump(domain, 3)), 0))
    clusters, cells = plan.forest.clusters, plan.forest.omega_count
    near = np.c_[np.repeat(np.arange(len(clusters)), np.diff(plan.partner_starts)), plan.partners]
    counts = np.zeros((2, *[len(plan.forest.elements)] * 2), int)
    for count, pairs in zip(counts, (near, plan.far)):
        for a, b in pairs:
            first, second = (slice(clusters[k]["start"], clusters[k]["stop"]) for k in (a, b))
            count[first, second] += 1
            count[second, first] += a != b
    return *counts[:, :cells], plan.forest.elements


@pytest.mark.parametrize("boundary", ["fixed", "jump", "neumann"])
@pytest.mark.parametrize("operator", [nl.MeanCurvature(0.25), nl.FractionalLaplacian(0.3)], ids=str)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_pair_is_near_or_far_once(dim, operator, boundary):
    domain = small_domain(dim, h=(0.004, 0.1, 0.35)[dim - 1], collar=0.1)
    keywords = {"boundary": boundary, "storage": "hierarchical", "tol": 0.1}
    near, far, elements = times_met(operator, domain, **keywords)
    assert (near + far == 1).all() and near.diagonal().all() and (far.any() or dim == 3)
    beyond = 0 if boundary == "neumann" else len(domain.geometry.boundary.facets)
    assert len(elements) == len(domain.geometry.cells) + beyond


@pytest.mark.parametrize("dim", [1, 2])
def test_a_horizon_drops_only_pairs_out_of_reach(dim):
    domain = small_domain(dim, h=(0.004, 0.1)[dim - 1], collar=0.2)
    near, far, elements = times_met(nl.NonlocalDiffusion(0.2), domain)
    distances = np.linalg.norm(elements["centre"][: len(near), None] - elements["centre"], axis=2)
    assert near.max() == 1 and not far.any()
    assert near[distances < 0.2].all() and near.mean() < 0.5
