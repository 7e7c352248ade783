"""A cheap far field for multigrid, which has one number for each pair of clusters.

A cluster that several ranks hold counts as one *piece* on each. So a product needs one exchange.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.far_field.field import FarField
from dolfinx_nonlocal.assembly.plan.plan import Plan, ranges
from dolfinx_nonlocal.linalg.csr import own_rows, petsc_matrix
from dolfinx_nonlocal.spaces.halo import Halo
from dolfinx_nonlocal.support.garbage import Holder


class Monopoles(Holder):
    """The couplings C ≈ MᵀGᵀSGM, with the kernel averaged over each pair. Collective throughout.

    Args:
        rows: This rank's copies of the unknowns.
        integrals: M, which integrates from those over its clusters of tier 0.
        members: G, which adds these up over its pieces.
        strengths: S, between the pieces of all ranks.
    """

    def __init__(
        self, rows: Halo, integrals: sparse.csr_array, members: sparse.csr_array,
        strengths: PETSc.Mat,
    ) -> None:  # fmt: skip
        self._rows, self._integrals, self._members = rows, integrals, members
        self._strengths, self._vectors = strengths, strengths.createVecs()
        self._transposes = integrals.T, members.T  # SciPy is slow to make them

    def over(self, rows: Halo, interpolation: sparse.csr_array) -> "Monopoles":
        """PᵀCP, where P maps from these copies to the present ones."""
        return Monopoles(rows, self._integrals @ interpolation, self._members, self._strengths)

    def product(self, x: np.ndarray) -> np.ndarray:
        """This rank's part of Cx, from and at the copies."""
        (charges, potentials), (integrals_back, members_back) = self._vectors, self._transposes
        charges.array[:] = self._members @ (self._integrals @ x)
        self._strengths.mult(charges, potentials)
        return integrals_back @ (members_back @ potentials.array_r)

    @property
    def entry_count(self) -> float:
        """Of S, which a product reads."""
        return self._strengths.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]

    def _moments(self) -> PETSc.Mat:
        """GM."""
        rows, local = self._rows, self._members @ self._integrals
        arrays = local.data, rows.numbers[local.indices], local.indptr
        entries = sparse.csr_array(arrays, (local.shape[0], rows.starts[-1]))
        return petsc_matrix(rows.comm, entries, rows.own_count)

    def entries(self) -> PETSc.Mat:
        """C itself, which is full."""
        return self._strengths.ptap(self._moments())

    def diagonal(self) -> np.ndarray:
        """In the own rows."""
        rows = self._rows
        # It is zero until a basis function is so wide that it covers both clusters of a far pair.
        if rows.starts[-1] >= 4 * rows.comm.allreduce(self._integrals.shape[0]):
            return np.zeros(rows.own_count)
        moments = self._moments()
        terms = own_rows(moments) * own_rows(self._strengths.matMult(moments))
        return rows.collect(terms.sum(axis=0)[rows.numbers])


def monopoles_of(far_field: FarField) -> Monopoles:
    """Each rank supplies its own clusters of tier 0, and its own pairs. Collective."""
    plan, forest = far_field.plan, far_field.plan.forest
    clusters = forest.clusters
    pieces = np.flatnonzero(plan.ownership.is_held & forest.is_tested & (clusters["tier"] >= 0))
    bases = pieces[clusters["tier"][pieces] == 0]
    bases = bases[np.argsort(clusters["start"][bases])]
    firsts, counts = clusters["start"][bases], (clusters["stop"] - clusters["start"])[bases]

    cells, base_of_cell = ranges(firsts, counts), np.repeat(np.arange(len(bases)), counts)
    rows, measures = forest.elements["rows"][cells], forest.elements["measure"][cells]
    cell, corner = np.nonzero(rows >= 0)
    entries = measures[cell] / (plan.accuracy.dim + 1), (base_of_cell[cell], rows[cell, corner])
    integrals = sparse.csr_array(entries, (len(bases), forest.row_count))

    first, last = (np.searchsorted(firsts, clusters[end][pieces]) for end in ("start", "stop"))
    starts = np.r_[0, np.cumsum(last - first)]
    arrays = np.ones(starts[-1]), ranges(first, last - first), starts
    members = sparse.csr_array(arrays, (len(pieces), len(bases)))
    volumes = members @ np.bincount(base_of_cell, measures, len(bases))
    strengths = _between_pieces(plan, pieces, volumes, *far_field.strengths())
    return Monopoles(forest.rows, integrals, members, strengths)


def _between_pieces(
    plan: Plan, pieces: np.ndarray, volumes: np.ndarray, pairs: np.ndarray, sums: np.ndarray
) -> PETSc.Mat:
    """S, from the `sums` of C over these pairs of clusters."""
    comm, (_, is_own, numbers, starts) = plan.comm, plan.ownership
    own, other = numbers[np.where(is_own[pairs[:, :1]], pairs, pairs[:, ::-1])].T
    shape = np.diff(starts)[comm.rank], starts[-1]
    entries = sparse.csr_array((sums, (own - starts[comm.rank], other)), shape)
    strengths = petsc_matrix(comm, entries, shape[0])
    strengths.axpy(1, strengths.transpose(PETSc.Mat()))

    clusters = Halo(comm, starts, numbers[pieces])
    whole_volumes = clusters.read(clusters.collect(volumes))
    entries = 1 / whole_volumes, numbers[pieces], np.arange(len(pieces) + 1)
    means = petsc_matrix(comm, sparse.csr_array(entries, (len(pieces), starts[-1])), shape[0])
    return strengths.ptap(means.transpose(PETSc.Mat()))
