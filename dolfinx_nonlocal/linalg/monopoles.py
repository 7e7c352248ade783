"""A cheap far field for multigrid, which has one number for each pair of clusters."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.far_field.field import FarField
from dolfinx_nonlocal.linalg.storage import own_rows, petsc_matrix
from dolfinx_nonlocal.support.garbage import Holder
from dolfinx_nonlocal.tree.plan import ranges


class Monopoles(Holder):
    """The couplings C ≈ MᵀGᵀSGM, with the kernel averaged over each pair. Collective throughout.

    Args:
        integrals: M, which integrates over the clusters of tier 0.
        members: G, which averages those over larger clusters.
        strengths: S, between the clusters.
    """

    def __init__(
        self, comm: MPI.Comm, integrals: PETSc.Mat, members: PETSc.Mat, strengths: PETSc.Mat
    ) -> None:
        self.comm = comm
        self._integrals, self._members, self._strengths = integrals, members, strengths
        self._vectors = *integrals.createVecs(), *strengths.createVecs()

    def product(self, own_values: np.ndarray) -> np.ndarray:
        """Cx, from and in the own rows."""
        x, sums, charges, potentials = self._vectors
        x.array[:] = own_values
        self._integrals.mult(x, sums)
        self._members.mult(sums, charges)
        self._strengths.mult(charges, potentials)
        self._members.multTranspose(potentials, sums)
        self._integrals.multTranspose(sums, x)
        return x.array_r.copy()

    def diagonal(self) -> np.ndarray:
        """In the own rows."""
        (bases, size), own = self._integrals.getSize(), self._integrals.getLocalSize()[1]
        # It is zero until a basis function is so wide that it covers both clusters of a far pair.
        if size >= 4 * bases:
            return np.zeros(own)
        means = self._members.matMult(self._integrals)
        terms = sparse.csr_array(own_rows(means) * own_rows(self._strengths.matMult(means)))
        matrix = petsc_matrix(self.comm, terms, own)
        column_sums, ones = matrix.createVecs()
        ones.set(1)
        matrix.multTranspose(ones, column_sums)
        return column_sums.array_r.copy()

    def entries(self) -> PETSc.Mat:
        """C itself, which is full."""
        return self._strengths.ptap(self._members.matMult(self._integrals))

    def coarsened(self, prolongation: PETSc.Mat) -> "Monopoles":
        """PᵀCP."""
        integrals = self._integrals.matMult(prolongation)
        return Monopoles(self.comm, integrals, self._members, self._strengths)

    def weigh(self, own_weights: np.ndarray) -> None:
        """Scale both sides of C."""
        self._vectors[0].array[:] = own_weights
        self._integrals.diagonalScale(R=self._vectors[0])


def monopoles_of(far_field: FarField) -> Monopoles:
    """Each rank supplies its own clusters of tier 0, and its own pairs. Collective."""
    plan = far_field.plan
    comm, forest, (is_held, is_own, numbers, starts) = plan.comm, plan.forest, plan.ownership
    clusters, own_clusters = forest.clusters, int(np.diff(starts)[comm.rank])
    held = np.flatnonzero(is_held & forest.is_tested & (clusters["tier"] >= 0))
    bases = held[clusters["tier"][held] == 0]
    bases = bases[np.argsort(clusters["start"][bases])]
    firsts, counts = clusters["start"][bases], (clusters["stop"] - clusters["start"])[bases]

    cells, base_of_cell = ranges(firsts, counts), np.repeat(np.arange(len(bases)), counts)
    rows, measures = forest.elements["rows"][cells], forest.elements["measure"][cells]
    cell, corner = np.nonzero(rows >= 0)
    places = base_of_cell[cell], forest.rows.numbers[rows[cell, corner]]
    shape, own_unknowns = (
        (len(bases), forest.rows.starts[-1]),
        np.diff(forest.rows.starts)[comm.rank],
    )
    entries = sparse.csr_array((measures[cell] / (plan.accuracy.dim + 1), places), shape)
    integrals = petsc_matrix(comm, entries, own_unknowns)

    first, last = (np.searchsorted(firsts, clusters[end][held]) for end in ("start", "stop"))
    places = ranges(first, last - first), np.repeat(numbers[held], last - first)
    entries = sparse.csr_array((np.ones(len(places[0])), places), (len(bases), starts[-1]))
    members = petsc_matrix(comm, entries, own_clusters).transpose(PETSc.Mat())
    base_volumes, volumes = members.createVecs()
    base_volumes.array[:] = np.bincount(base_of_cell, measures, len(bases))
    members.mult(base_volumes, volumes)
    volumes.reciprocal()  # which leaves a 0 as it is
    members.diagonalScale(L=volumes)

    pairs, values = far_field.strengths()
    own, other = numbers[np.where(is_own[pairs[:, :1]], pairs, pairs[:, ::-1])].T
    entries = sparse.csr_array(
        (values, (own - starts[comm.rank], other)), (own_clusters, starts[-1])
    )
    strengths = petsc_matrix(comm, entries, own_clusters)
    strengths.axpy(1, strengths.transpose(PETSc.Mat()))
    return Monopoles(comm, integrals, members, strengths)
