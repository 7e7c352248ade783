"""From a plan and a kernel to each rank's part of the Galerkin matrix."""

import numpy as np

from dolfinx_nonlocal.assembly.general.far import Coupler
from dolfinx_nonlocal.assembly.general.matrices import IntegralMatrix
from dolfinx_nonlocal.assembly.general.near import NearIntegrator
from dolfinx_nonlocal.assembly.general.skeletons import Basis, SkeletonFitter
from dolfinx_nonlocal.assembly.general.survey import Survey
from dolfinx_nonlocal.assembly.plan.ownership import equal_parts
from dolfinx_nonlocal.assembly.plan.plan import Plan
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.support.calibration import integral as fitted
from dolfinx_nonlocal.support.checks import warn_inaccurate
from dolfinx_nonlocal.support.memory import require_memory
from dolfinx_nonlocal.support.parallel import concatenate_ranks, raising_together, sum_over_ranks


def assemble_matrix(unknowns: Rows, plan: Plan, survey: Survey) -> IntegralMatrix:
    """Collective."""
    comm, clusters, cells, tol = unknowns.comm, plan.forest.clusters, survey.cells, survey.tol

    def own_share(pairs: np.ndarray, sizes: np.ndarray, entry_bytes: float) -> np.ndarray:
        """This rank's run of the pairs, if there is room for their blocks."""
        pairs = pairs[np.lexsort(clusters["start"][pairs].T[::-1])]
        entries = sizes[pairs].prod(axis=1)
        require_memory(
            comm, entries.sum() * entry_bytes * (2 - survey.is_symmetric) / comm.size,
            f"The compressed matrix of this kernel on {unknowns.count:,} unknowns",
            "Use a coarser mesh, a larger assembly_tol, or more ranks on more machines.",
        )  # fmt: skip
        return pairs[equal_parts(entries + 1, comm.size) == comm.rank]

    # 1. Fit the skeletons to the kernel.
    skeletons = SkeletonFitter(plan, survey).fit(comm)
    basis = Basis(clusters, skeletons, unknowns.count)

    # 2. Couple the far pairs through them, wherever that reproduces the kernel.
    far = own_share(plan.far, basis.sizes, fitted.BYTES_PER_COUPLING)
    couplings = Coupler(clusters, skeletons, survey).couple(comm, far, basis)
    del skeletons

    # 3. Integrate all other pairs cell by cell.
    leaves = np.repeat(np.arange(len(clusters)), np.diff(plan.partner_starts))
    near = np.r_[np.c_[leaves, plan.partners], concatenate_ranks(comm, couplings.refused)]
    counts = (clusters["stop"] - clusters["start"]).astype(np.int64)
    near = own_share(near, counts, fitted.BYTES_PER_NEAR_PAIR[survey.kernel.dim - 1])
    integrator = NearIntegrator(survey)
    with raising_together(comm):
        matrix = integrator.matrix(clusters, near, unknowns.count)

    # 4. Hold each cell's errors against the size of its rows.
    sizes, errors = sum_over_ranks(comm, np.array([integrator.sizes, integrator.errors]))
    sizes = np.maximum(sizes, survey.mean * cells.volumes * cells.volumes.sum())
    if (errors > tol * sizes).any():
        worst = np.argmax(shares := errors / np.maximum(sizes, np.finfo(float).tiny))
        centre = cells.corners[..., worst].mean(axis=1)
        warn_inaccurate(
            f"assembly_tol={tol:g} was not met for the kernel, whose integral may be off by "
            f"{shares[worst]:.0e} of its size or more, near x = {centre}. "
            "It may have a jump or a kink off the diagonal, or a power of |x − y| that belongs in "
            "singularity=, or the cells may be too large or too thin for it. Smooth the kernel, "
            "improve the mesh, or raise assembly_tol."
        )
    return IntegralMatrix(unknowns, matrix, basis, couplings, survey.is_symmetric)
