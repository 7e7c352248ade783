"""What boundary="neumann" leaves undetermined: a constant, and collar vertices out of reach.

Both make the matrix singular. A spring on one such unknown, in the matrix but not in the residual,
makes it regular and leaves the solution as it is. So every preconditioner serves.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_nonlocal.data.load import load_vector
from dolfinx_nonlocal.linalg.storage import own_rows, petsc_matrix
from dolfinx_nonlocal.spaces.space import Space

_NEGLIGIBLE = 1e-11  # of a stiffness, beside that of other unknowns


class Anchors:
    """For a space that is enclosed.

    Attributes:
        has_data: Whether u = g anywhere.
        floats: Whether a constant may be added to a solution; u then has mean zero over Ω.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._rows = space, space.unknowns
        self.has_data, self.floats = bool((space.row_of_node < 0).any()), False
        self._masses = load_vector(space.domain, 1, 0)
        self._unreached = np.zeros(0, int)

    def balanced(self, load: PETSc.Vec, net_load: PETSc.Vec, tol: float) -> PETSc.Vec:
        """The load, less what quadrature has left of the net load's sum. Refuses a larger sum."""
        excess, volume = net_load.sum(), self._masses.sum()
        if abs(excess) > 10 * tol * max(
            load.norm(PETSc.NormType.N1), net_load.norm(PETSc.NormType.N1)
        ):
            raise ValueError(
                'With boundary="neumann" and nothing that holds u, the load must balance, but c·f '
                f"and F leave a mean of {excess / volume:.3g} over Ω. Subtract that, hold u with "
                "dirichlet=, or add a term such as u*v*dx to F."
            )
        return load - self._rows.take(self._masses * (excess / volume))

    def with_springs(self, term: PETSc.Mat | None, diagonal: PETSc.Vec, pin: bool) -> PETSc.Mat:
        """A local term, given the diagonal of the whole matrix with it.

        Args:
            term: The local term's matrix, if any.
            diagonal: Of the nonlocal matrix and that term together.
            pin: Whether to hold the constant, if nothing else does.
        """
        rows, geometry = self._rows, self._space.domain.geometry
        stiffness = np.abs(rows.gather(diagonal))
        density = stiffness / geometry.patch_volumes[rows.vertices]
        in_omega = geometry.touches_omega[rows.vertices]
        is_loose = ~in_omega & (density <= _NEGLIGIBLE * density[in_omega].min(initial=np.inf))
        self._unreached = rows.vertices[is_loose]
        springs = is_loose * stiffness.mean()
        if pin and not self.has_data and _ignores_constants(term, rows.vector(1.0)):
            middle = geometry.points[rows.vertices[in_omega]].mean(axis=0)
            distances = np.linalg.norm(geometry.points[rows.vertices] - middle, axis=1)
            pinned = np.lexsort((rows.vertices, distances, ~in_omega))[0]
            springs[pinned] = stiffness[pinned]
        own = sparse.diags_array(springs, format="csr")[rows.own]
        return petsc_matrix(
            rows.comm, own if term is None else own + own_rows(term), len(rows.dofs)
        )

    def complete(self, values: np.ndarray) -> np.ndarray:
        """Give u its mean, and each vertex out of reach the value of the nearest other one."""
        if self.floats:
            values -= self._masses @ values / self._masses.sum()
        if len(self._unreached):
            points = self._space.domain.geometry.points
            others = np.setdiff1d(np.arange(len(points)), self._unreached)
            nearest = KDTree(points[others]).query(points[self._unreached])[1]
            values[self._unreached] = values[others[nearest]]
        return values


def _ignores_constants(term: PETSc.Mat | None, ones: PETSc.Vec) -> bool:
    return term is None or (term * ones).norm() <= _NEGLIGIBLE * term.norm()
