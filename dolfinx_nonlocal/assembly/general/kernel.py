"""Call a user's kernel, and check what it returns."""

import numpy as np

from dolfinx_nonlocal.operators.coefficients.function import pair_values
from dolfinx_nonlocal.operators.integral import IntegralOperator
from dolfinx_nonlocal.support.calibration.integral import BATCH


class Kernel:
    """An operator's kernel on a mesh of this dimension. Points have shape (dim, ...)."""

    def __init__(self, operator: IntegralOperator, dim: int) -> None:
        if operator.singularity >= dim:
            raise ValueError(
                f"singularity must be less than the dimension, {dim}, but is "
                f"{operator.singularity:g}: the integral diverges. For kernels that singular, "
                "FractionalLaplacian integrates u(x) − u(y)."
            )
        self._function, self.singularity, self.dim = operator.kernel, operator.singularity, dim

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """kernel(x, y) r^(−singularity). The points are broadcast against each other."""
        values = self.regular_part(x, y)
        return values * self.singular_part(x - y) if self.singularity else values

    def singular_part(self, differences: np.ndarray) -> np.ndarray:
        """r^(−singularity)."""
        return np.einsum("i...,i...->...", differences, differences) ** (-self.singularity / 2)

    def regular_part(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """kernel(x, y) alone."""
        shape = np.broadcast_shapes(x.shape[1:], y.shape[1:])
        padded = np.empty((2, 3, *shape))  # a copy, which the kernel may overwrite
        padded[0, : self.dim], padded[1, : self.dim], padded[:, self.dim :] = x, y, 0
        values = pair_values("kernel", self._function, *padded.reshape(2, 3, -1)).reshape(shape)
        if not np.isfinite(values).all():
            first = (slice(None), *np.argwhere(~np.isfinite(values))[0])
            at_x, at_y = (np.broadcast_to(p, (self.dim, *shape))[first] for p in (x, y))
            value = "NaN" if np.isnan(values[first[1:]]) else "an infinite value"
            raise ValueError(
                f"The kernel returned {value} at x = {at_x}, y = {at_y}. It must be finite for all "
                "x ≠ y in Ω. A power of |x − y| belongs in singularity=."
            )
        return values

    def table(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each of m points x against each of n points y, shape (m, n)."""
        table = np.empty((x.shape[1], y.shape[1]))
        if not table.size:
            return table
        step = max(1, BATCH // y.shape[1])
        for start in range(0, len(table), step):
            table[start : start + step] = self(x[:, start : start + step, None], y[:, None])
        return table
