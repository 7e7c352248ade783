"""Checked calls of a user's coefficient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

type PairFunction = Callable[[np.ndarray, np.ndarray], Any]

_ASYMMETRY = 1e-9  # relative; more than rounding explains


def check_callable(coefficient: object) -> None:
    """For an operator's constructor."""
    if coefficient is not None and not callable(coefficient):
        raise TypeError(
            f"coefficient must be a function a(x, y), not {type(coefficient).__name__}."
        )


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
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(flat_x, flat_y))
        if values.dtype.kind not in "fiub":
            raise TypeError(f"coefficient must return real numbers, not {values.dtype}.")
        # One number is a constant only if a single pair gives it too. A norm without axis=0 won't.
        if values.ndim == 0 and values == self.function(flat_x[:, :1], flat_y[:, :1]):
            return np.full(x.shape[1:], float(values))
        if values.shape != flat_x.shape[1:]:
            raise ValueError(
                f"coefficient must return one value for each pair of points: for x and y of shape "
                f"{flat_x.shape} the shape {flat_x.shape[1:]}, not {values.shape}."
            )
        return values.astype(float, copy=False).reshape(x.shape[1:])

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
                "The energy sees only (a(x, y) + a(y, x))/2, so pass that."
            )

    def where(self, x: np.ndarray, y: np.ndarray, mask: np.ndarray) -> str:
        """Name the first pair in the mask."""
        x, y = (points[: self.dim, mask][:, 0] for points in np.broadcast_arrays(x, y))
        return f"x = {x}, y = {y}"
