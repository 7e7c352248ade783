"""A local UFL residual, assembled by DOLFINx and cut down to the unknowns."""

import dolfinx
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.domain.rows import Rows
from dolfinx_nonlocal.linalg.storage import own_rows, petsc_matrix
from dolfinx_nonlocal.space.space import Space


def restricted_matrix(unknowns: Rows, form: dolfinx.fem.Form) -> PETSc.Mat:
    """A compiled bilinear form's matrix over the unknowns."""
    # Not at import: it loads PETSc's HDF5 for the whole process, which a later h5py would bind to.
    from dolfinx.fem.petsc import assemble_matrix

    whole = assemble_matrix(form)
    restricted = unknowns.restrict(whole)
    # Copied, so that nothing stays behind on the mesh's own communicator.
    matrix = petsc_matrix(unknowns.comm, own_rows(restricted), len(unknowns.dofs))
    whole.destroy()
    restricted.destroy()
    return matrix


class LocalTerm:
    """F(u; v) and its derivative in u, at the values that `u` has when they are asked for."""

    def __init__(self, F: ufl.Form, u: dolfinx.fem.Function, space: Space) -> None:
        domain = space.domain
        if not isinstance(F, ufl.Form):
            raise TypeError(f"F must be a UFL form, not {type(F).__name__}.")
        spaces = [argument.ufl_function_space() for argument in F.arguments()]
        if len(spaces) != 1 or spaces[0].ufl_element() != domain.V.ufl_element():
            raise ValueError("F must be a residual, with one test function from domain.V.")
        if spaces[0].ufl_domain() != domain.mesh.ufl_domain():
            raise ValueError("F lives on another mesh than the domain.")
        self.u, self._unknowns = u, space.unknowns
        self._residual = dolfinx.fem.form(F)
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(F, u))
        self._derivative = None if derivative.empty() else dolfinx.fem.form(derivative)
        self._matrix: PETSc.Mat | None = None
        self.is_symmetric = True

    def residual(self) -> PETSc.Vec:
        vector = dolfinx.fem.assemble_vector(self._residual)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._unknowns.vector(vector.array[self._unknowns.dofs])

    def jacobian(self) -> PETSc.Mat | None:
        """The same object as before if no entry has changed; `None` if F does not depend on u."""
        if self._derivative is None:
            return None
        matrix = restricted_matrix(self._unknowns, self._derivative)
        if self._matrix is not None and matrix.equal(self._matrix):
            matrix.destroy()
            return self._matrix
        skew = matrix.transpose(PETSc.Mat())
        skew.axpy(-1, matrix)
        self.is_symmetric = skew.norm() <= 1e-12 * matrix.norm()
        skew.destroy()
        self._matrix = matrix
        return matrix
