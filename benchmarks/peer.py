"""Assembly against PyNucleus on the same meshes, one core each, where it can be imported.

Our times count all set-up of the form. Errors are against our dense matrix at assembly_tol=1e-9.
The manual's figures are for PyNucleus's commit 547fa40.
"""

import os
import sys
from unittest import mock

os.environ["OMP_NUM_THREADS"] = "1"

from _common import disk_arrays, dome, header, integral, row, run, stored_disk, timed, warm_up
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

import dolfinx_nonlocal as nl

try:
    import PyNucleus
    from PyNucleus_fem.mesh import mesh2d
except ImportError:
    sys.exit("This benchmark needs PyNucleus (sandialabs/PyNucleus on GitHub).")

S = 0.75
LAPLACIAN = nl.FractionalLaplacian(S)


def peer_assembly(name, storage):
    """The time, the matrix and the peer's numbering of the unknowns."""
    points, cells = disk_arrays(name)
    mesh = mesh2d(points, cells.astype(np.int32))
    unknowns = PyNucleus.dofmapFactory("P1", mesh)
    kernel = PyNucleus.kernelFactory("fractional", dim=2, s=S)
    return *timed(lambda: unknowns.assembleNonlocal(kernel, matrixFormat=storage)), unknowns


def our_assembly(domain, repeats=3, **keywords):
    return timed(lambda: nl.NonlocalForm(LAPLACIAN, domain, **keywords).jacobian(), repeats)


def dense():
    warm_up()
    header("mesh", "job", "peer, s", "ours, s", "ratio", "peer's error", "our error")
    for name in ("disk_1k", "disk_4k"):
        domain = stored_disk(name)
        peer_time, peer_matrix, unknowns = peer_assembly(name, "dense")
        points = domain.V.tabulate_dof_coordinates()[domain.free_dofs, :2]
        order = KDTree(unknowns.getDoFCoordinates()).query(points)[1]
        exact = our_assembly(domain, 1, storage="dense", assembly_tol=1e-9)[1]
        for tol in (1e-5, 5e-7):
            our_time, ours = our_assembly(domain, storage="dense", assembly_tol=tol)
            errors = (
                float(np.linalg.norm(matrix - exact.getDenseArray()) / exact.norm())
                for matrix in (peer_matrix.toarray()[np.ix_(order, order)], ours.getDenseArray())
            )
            row(name, f"linear, tol {tol}", peer_time, our_time, peer_time / our_time, *errors)

        def graph(domain=domain):
            form = nl.NonlocalForm(nl.MeanCurvature(0.25), domain, storage="dense")
            return form.residual_and_jacobian(dome(domain))

        our_time = timed(graph, 3)[0]
        row(name, "graph residual and Jacobian", peer_time, our_time, peer_time / our_time, "", "")


def integrals(domain):
    """∫u for f = 1, with hierarchical storage and with every pair integrated directly."""
    with mock.patch("dolfinx_nonlocal.support.calibration.costs.SKELETONS_FROM", (np.inf,) * 3):
        return [
            integral(nl.NonlocalProblem(LAPLACIAN, domain, f=1, storage=storage).solve(), domain)
            for storage in ("hierarchical", "dense")
        ]


def hierarchical():
    warm_up()
    header("mesh", "peer, s", "ours, s", "ratio", "∫u for f=1", "peer's error", "our error")
    name = "disk_16k"
    domain = stored_disk(name)
    peer_time, matrix, unknowns = peer_assembly(name, "H2")
    load = np.array(unknowns.assembleRHS(PyNucleus.functionFactory("constant", 1.0)))
    product = LinearOperator((len(load),) * 2, lambda x: matrix * x.ravel(), dtype=float)
    peers = load @ cg(product, load, rtol=1e-9)[0]
    our_time = our_assembly(domain, storage="hierarchical")[0]
    ours, exact = integrals(domain)
    errors = (float(abs(value / exact - 1)) for value in (peers, ours))
    row(name, peer_time, our_time, peer_time / our_time, f"{exact:.6f}", *errors)


run(globals(), dense, hierarchical)
