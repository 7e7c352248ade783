"""Sort what a user gives as f or g into a number, a formula, or an expression on the mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms import (
    expand_derivatives,
    expand_indices,
    extract_arguments,
    extract_coefficients,
)
from ufl.domain import extract_domains

from dolfinx_nonlocal.data.expressions import as_function
from dolfinx_nonlocal.spaces.components import first_component_in
from dolfinx_nonlocal.spaces.domain import Domain

type Data = float | Callable[[np.ndarray], npt.ArrayLike] | ufl.core.expr.Expr


@dataclass(frozen=True)
class Formula:
    """A user's function that can be evaluated anywhere."""

    function: Callable[[np.ndarray], Any]
    name: str
    dim: int

    def __call__(self, x: np.ndarray, may_overflow: np.ndarray | bool = False) -> np.ndarray:
        """The values at points of shape (..., dim); finite, except where they may overflow."""
        count = math.prod(x.shape[:-1])
        if not count:
            return np.zeros(x.shape[:-1])
        columns = np.zeros((3, count))
        columns[: self.dim] = x.reshape(count, self.dim).T
        with np.errstate(all="ignore"):
            result = self.function(columns)
        values = np.asarray(result)
        if values.dtype.kind not in "biuf":
            kind = values.dtype if isinstance(result, np.ndarray) else type(result).__name__
            raise TypeError(f"{self.name} must return real numbers, not {kind}.")
        if values.shape not in ((), (1,), (count,), (1, count)):
            raise ValueError(
                f"{self.name} must return one number for each point, but for x of shape "
                f"(3, {count}) it returns shape {values.shape}."
            )
        values = np.broadcast_to(values.astype(float).ravel(), count).reshape(x.shape[:-1])
        if not np.isfinite(values).all():
            self._check(x, values, may_overflow)
        return values

    def integrable(self, x: np.ndarray) -> np.ndarray:
        """The values, with zero for a node that has closed in on a singularity and rounds to it."""
        values = self(x, may_overflow=True)
        return np.where(np.isinf(values), 0, values)

    def _check(self, x: np.ndarray, values: np.ndarray, may_overflow: np.ndarray | bool) -> None:
        bad = np.isnan(values) | (np.isinf(values) & np.logical_not(may_overflow))
        if bad.any():
            nearest = np.abs(x[bad]).max(axis=1).argmin()
            kind = "NaN" if np.isnan(values[bad][nearest]) else "infinite"
            raise ValueError(
                f"{self.name} is {kind} at x = {x[bad][nearest]}. Where a formula does not hold "
                "or overflows, replace it with numpy.where: multiplying by zero leaves NaN."
            )


def classify(domain: Domain, data: Data, name: str) -> float | Formula | ufl.core.expr.Expr:
    """Check f or g without communicating. An expression comes back only if it needs the mesh."""
    if isinstance(data, ufl.core.expr.Expr):
        if data.ufl_shape or data.ufl_free_indices:
            raise ValueError(f"{name} must be scalar, but has shape {data.ufl_shape}.")
        if isinstance(data, dolfinx.fem.Constant):
            return classify(domain, data.value, name)
        if isinstance(data, ufl.classes.Condition):
            data = ufl.conditional(data, 1.0, 0.0)
        if (function := as_function(data)) is not None:
            return Formula(function, name, domain.dim)
        _check_on_mesh(domain, data, name)
        return data
    if callable(data):
        return Formula(data, name, domain.dim)
    number: Any = data[()] if isinstance(data, np.ndarray) else data
    if not isinstance(number, Real | np.bool_):
        raise TypeError(
            f"{name} must be a real number, a function of x, a Constant, a Function or a UFL "
            f"expression, not {type(number).__name__}."
        )
    if not math.isfinite(number):
        raise ValueError(f"{name} is NaN or infinite: {number}.")
    return float(number)


def depends_on(data: object, u: dolfinx.fem.Function) -> bool:
    """Whether f or g is a Function or a UFL expression that reads the values of the scalar `u`.

    It may do so under another name, since every `w.sub(i)` is a new object that shares the vector
    of `w`. What a Python function reads cannot be seen. No rank communicates.
    """
    if not isinstance(data, ufl.core.expr.Expr):
        return False
    for whole in extract_coefficients(data):
        if (position := first_component_in(whole, u)) is None:
            continue
        if not whole.ufl_shape:
            return True
        # Write u for that component, and see whether it is left once all indices are resolved.
        components = np.fromiter((whole[index] for index in np.ndindex(whole.ufl_shape)), object)
        components[position] = u
        spelled_out = ufl.as_tensor(components.reshape(whole.ufl_shape).tolist())
        resolved = expand_indices(expand_derivatives(ufl.replace(data, {whole: spelled_out})))
        if u in extract_coefficients(resolved):
            return True
    return False


def _check_on_mesh(domain: Domain, expression: ufl.core.expr.Expr, name: str) -> None:
    if extract_arguments(expression):
        raise ValueError(f"{name} must not contain a test or trial function.")
    if any(mesh != domain.mesh.ufl_domain() for mesh in extract_domains(expression)):
        raise ValueError(f"{name} lives on another mesh than the domain; interpolate it first.")
    for function in extract_coefficients(expression):
        if not isinstance(function, dolfinx.fem.Function) or function.dtype != np.float64:
            raise ValueError(f"{name} must be made of DOLFINx Functions with float64 values.")
