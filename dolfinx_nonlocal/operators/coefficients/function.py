"""Checked calls of a user's function of two points: a coefficient, or a kernel."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

type PairFunction = Callable[[np.ndarray, np.ndarray], Any]

_ASYMMETRY = 1e-9  # relative; more than rounding explains
_HOW_TO_WRITE = (
    "Write it in NumPy, for two arrays of points of shape (3, n): lambda x, y: 2.0 for a constant, "
    "or lambda x, y: (k(x) + k(y)) / 2 for a formula k. For values on a mesh, make k with "
    "scipy.interpolate, and for a Constant c use float(c)."
)


def check_pair_function(name: str, function: object) -> None:
    """For an operator's constructor. UFL's objects can be called, but not with arrays."""
    if hasattr(function, "ufl_shape") or hasattr(function, "ufl_domains"):
        found = f"a {type(function).__name__} of DOLFINx or UFL, which cannot take pairs of points"
    elif not callable(function):
        found = type(function).__name__
    elif not _takes_two_arguments(function):
        found = "a function with other arguments"
    else:
        return
    raise TypeError(f"{name} must be a function of x and y, not {found}. {_HOW_TO_WRITE}")


def _takes_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind("x", "y")
    except TypeError:
        return False
    except ValueError:  # a compiled function may not tell
        pass
    return True


def pair_values(name: str, function: PairFunction, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Real values of shape (n,) at points of shape (3, n). They may be infinite or NaN."""
    try:
        with np.errstate(all="ignore"):  # np.where evaluates the branch that it drops, too
            values = np.asarray(function(x, y))
            is_number = not values.ndim and values.dtype.kind in "biuf"
            # One number is a constant, unless it is a sum or a norm over all the points.
            if is_number and np.array_equal(values, function(x[:, :1], y[:, :1]), equal_nan=True):
                values = np.full(x.shape[1], values)
    except (TypeError, ValueError) as error:  # as when it calls a Function, or UFL
        error.add_note(f"The {name} raised this. {_HOW_TO_WRITE}")
        raise
    if values.dtype.kind not in "biuf":
        found, remedy = values.flat[0] if values.size else values, _HOW_TO_WRITE
        if values.dtype.kind == "c":
            remedy = "For complex ones, make one operator of each of their two parts."
        raise TypeError(f"{name} must return real numbers, but returned {found!r}. {remedy}")
    if values.shape != x.shape[1:]:
        raise ValueError(
            f"{name} must return one value for each pair of points: for x and y of shape {x.shape} "
            f"the shape {x.shape[1:]}, not {values.shape}. Take coordinates as x[0], and sums or "
            "norms with axis=0."
        )
    return values.astype(float, copy=False)


def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Between points of shape (3, ...)."""
    offset = x - y
    return np.sqrt(np.einsum("a...,a...->...", offset, offset))


@dataclass(frozen=True)
class Coefficient:
    """Its methods take points of shape (3, ...), which broadcast against each other."""

    function: PairFunction
    dim: int
    horizon: float

    def unchecked(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Real values of the right shape, which may be negative or not finite."""
        if x.shape != y.shape:
            x, y = np.broadcast_arrays(x, y)
        flat_x, flat_y = x.reshape(3, -1), y.reshape(3, -1)
        flat_x.flags.writeable = flat_y.flags.writeable = False
        return pair_values("coefficient", self.function, flat_x, flat_y).reshape(x.shape[1:])

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = self.unchecked(x, y)
        if values.min(initial=0) >= 0 and values.max(initial=0) < np.inf:
            return values
        # Pairs that coincide, or lie beyond the horizon, have no weight.
        r, is_valid = distance(x, y), (values >= 0) & (values < np.inf)
        if (is_wrong := ~is_valid & (r > 0) & (r < self.horizon)).any():
            raise ValueError(
                f"coefficient must be positive and finite, but is {values[is_wrong][0]:g} at "
                f"{self.where(x, y, is_wrong)}. Where pairs reach beyond the mesh, that holds "
                "there too."
            )
        return np.where(is_valid, values, 0.0)

    def check_symmetry(self, x: np.ndarray, y: np.ndarray, scale: np.ndarray) -> None:
        """Compare a(x, y) with a(y, x), of which `scale` is a typical size."""
        forth, back = self(x, y), self(y, x)
        if (differs := np.abs(forth - back) > _ASYMMETRY * np.maximum(forth, scale)).any():
            raise ValueError(
                f"coefficient must be symmetric, but a(x, y) = {forth[differs][0]:.10g} and "
                f"a(y, x) = {back[differs][0]:.10g} at {self.where(x, y, differs)}. "
                "This operator comes from an energy, in which a pair of points has one strength. "
                "The mean of the two would be a different model. For a kernel that is not "
                "symmetric but integrable, use IntegralOperator."
            )

    def where(self, x: np.ndarray, y: np.ndarray, mask: np.ndarray) -> str:
        """Name the first pair in the mask."""
        x, y = (points[: self.dim, mask][:, 0] for points in np.broadcast_arrays(x, y))
        return f"x = {x}, y = {y}"
