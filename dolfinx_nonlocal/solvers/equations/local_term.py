"""The local form of the equations, assembled by DOLFINx and cut down to the unknowns."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_nonlocal.assembly.local import LocalForm
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.parallel import on_any_rank


class LocalTerm:
    """F(u; v) and its derivative in u, at the values that `u` has when they are asked for.

    The arguments are those of `Equations`. The form `None` is 0.

    Attributes:
        sees_u: Whether F depends on u.
        is_linear: Whether it is affine in u.
        differentiates: Whether its matrix involves derivatives.
    """

    def __init__(
        self, form: ufl.Form | None, u: dolfinx.fem.Function, space: Space, tests: Sequence[int]
    ) -> None:
        self._rows, self._space, self._form, self._derivative = space.unknowns, space, None, None
        self.sees_u, self.is_linear, self.differentiates = False, True, False
        self._matrix = sparse.csr_array((self._rows.own_count, self._rows.count))
        self._is_current = False
        if form is None:
            return
        self._form, self.sees_u = LocalForm(form), u in form.coefficients()
        self._tested = space.at_rows(space.entries()[list(tests)])
        self._component_of_column = self._rows.whole(space.component_of_row.astype(np.int16))
        trial = ufl.TrialFunction(space.V)
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, u, trial))
        # A step function of u has the derivative 0, but is not affine.
        steps = [*extract_type(form, ufl.classes.Condition), derivative]
        self.is_linear = not any(u in extract_coefficients(each) for each in steps)
        if not derivative.empty():
            self._derivative = LocalForm(derivative)
            gradients = extract_type(derivative, ufl.classes.Grad)
            self.differentiates = any(map(ufl.algorithms.extract_arguments, gradients))

    def read_anew(self) -> None:
        """Its Constants and known functions may have changed."""
        self._is_current = False

    def residual(self) -> np.ndarray:
        """This rank's rows."""
        if self._form is None:
            return np.zeros(self._rows.own_count)
        return self._form.vector()[self._tested]

    def jacobian(self, signs: np.ndarray) -> sparse.csr_array:
        """This rank's rows, times each component's sign. The same object if none has changed."""
        if self._derivative is not None and not (self._is_current and self.is_linear):
            matrix = self._derivative.rows(self._rows, self._tested)
            matrix.data *= np.repeat(signs[self._space.component_of_row], np.diff(matrix.indptr))
            arrays = ((x.indptr, x.indices, x.data) for x in (matrix, self._matrix))
            if on_any_rank(self._rows.comm, not all(map(np.array_equal, *arrays))):
                self._matrix = matrix
            self._is_current = True
        return self._matrix

    def weights(self, matrix: sparse.csr_array) -> np.ndarray:
        """For each of its rows and each component, the sum of the sizes of the entries."""
        shape = self._rows.own_count, self._space.block_size
        if not matrix.nnz:
            return np.zeros(shape)
        rows = np.repeat(np.arange(shape[0]), np.diff(matrix.indptr))
        places = shape[1] * rows + self._component_of_column[matrix.indices]
        return np.bincount(places, np.abs(matrix.data), shape[0] * shape[1]).reshape(shape)
