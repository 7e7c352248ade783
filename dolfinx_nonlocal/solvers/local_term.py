"""A local UFL residual, assembled by DOLFINx and cut down to the unknowns."""

import dolfinx
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.linalg.storage import own_rows, petsc_matrix
from dolfinx_nonlocal.solvers.local_form import LocalForm, check_integrals, derivative_of
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.spaces.space import Space


def restricted_matrix(unknowns: Rows, form: dolfinx.fem.Form | LocalForm) -> PETSc.Mat:
    """A compiled bilinear form's matrix over the unknowns."""
    # Not at import: it loads PETSc's HDF5 for the whole process, which a later h5py would bind to.
    from dolfinx.fem.petsc import assemble_matrix

    whole = form.matrix() if isinstance(form, LocalForm) else assemble_matrix(form)
    restricted = unknowns.restrict(whole)
    # Copied, so that nothing stays behind on the mesh's own communicator.
    matrix = petsc_matrix(unknowns.comm, own_rows(restricted), len(unknowns.dofs))
    whole.destroy()
    restricted.destroy()
    return matrix


def _check_written_in(F: ufl.Form, u: dolfinx.fem.Function) -> None:
    """A component has several names, and UFL would differentiate by one of them only."""
    if len(u.function_space.component()):
        rest = ufl.replace(F, {u: ufl.Coefficient(u.ufl_function_space())})
        if any(depends_on(integral.integrand(), u) for integral in rest.integrals()):
            raise ValueError(
                "F reads the values of u under another name, such as w[i] or a second w.sub(i). "
                "Write F in the very object that is passed as u, or solve for all of w with System."
            )


class LocalTerm:
    """F(u; v) and its derivative in u, at the values that `u` has when they are asked for."""

    def __init__(self, F: ufl.Form, u: dolfinx.fem.Function, space: Space) -> None:
        domain = space.domain
        if not isinstance(F, ufl.Form):
            raise TypeError(
                f"F must be a UFL form, not {type(F).__name__}. Nonlocal terms need a System."
            )
        spaces = [argument.ufl_function_space() for argument in F.arguments()]
        if len(spaces) != 1 or spaces[0].ufl_element() != domain.V.ufl_element():
            raise ValueError("F must be a residual, with one test function from domain.V.")
        if spaces[0].ufl_domain() != domain.mesh.ufl_domain():
            raise ValueError("F lives on another mesh than the domain.")
        _check_written_in(F, u)
        check_integrals(F, domain, space.unknowns.row_of_vertex[None] >= 0)
        # Another P1 space may number its dofs differently, but has the same basis on each cell.
        if spaces[0] is not domain.V:
            F = ufl.replace(F, {F.arguments()[0]: ufl.TestFunction(domain.V)})
        self.u, self._unknowns = u, space.unknowns
        self._residual = LocalForm(F)
        derivative = derivative_of(F, u, ufl.TrialFunction(domain.V))
        self._derivative = None if derivative is None else LocalForm(derivative)
        self._matrix: PETSc.Mat | None = None
        self.is_symmetric = True

    def residual(self) -> PETSc.Vec:
        return self._unknowns.vector(self._residual.vector()[self._unknowns.dofs])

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
