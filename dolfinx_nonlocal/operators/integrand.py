"""What an operator hands to the assembler: one compiled function and its parameters.

With r = |x − y|, ρ = (u(x) − u(y))/r and k = r^(β−d−2), the function fills in

    quotient = k·Φ(ρ)/ρ²,    secant = k·Φ′(ρ)/ρ,    stiffness = k·Φ″(ρ)

for a batch of points. A linear operator fills in `stiffness` alone. Each kind of pair has its own
parameters: beyond a boundary facet R takes the place of Φ, and for elements that touch they include
the exact integral in the singular direction (docs/methods.md).
"""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
from numba import types
from scipy.special import beta as beta_function

from dolfinx_nonlocal.support.simd.compiler import (
    Record,
    c_function,
    call,
    inlined,
    layout,
    new_record,
)
from dolfinx_nonlocal.support.simd.lanes import LANES

BATCH_SIZE = 1024
# Eight spare doubles keep the rows out of each other's cache sets.
_ROW = (float, BATCH_SIZE + 8)
BATCH = layout(
    r2=_ROW,
    rise=_ROW,
    quotient=_ROW,
    secant=_ROW,
    stiffness=_ROW,
    scratch=_ROW,
    skips_flux=np.bool_,  # whether `quotient` and `secant` may be left out
    skips_stiffness=np.bool_,
    is_rough=np.bool_,  # whether powers of r may err by 3e-7
    rounding2=float,  # the squared rise over which to round a kink, besides the operator's own
    # Filled in only for an operator whose traits say `needs_points`. For elements that touch, x and
    # y lie on the two faces of a deal, and the first rows of `shared_face` are the shared vertices.
    x=(float, (3, BATCH_SIZE)),
    y=(float, (3, BATCH_SIZE)),
    shared_face=(float, (4, 3)),
)
MOST_SHARED = 4
type Address = int | np.int64

_SIGNATURE = types.void(numba.from_dtype(BATCH), types.intp, types.CPointer(types.float64))
_CALL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_void_p)


@dataclass(frozen=True)
class PairKind:
    """A cell and another cell or a boundary facet, with `shared` vertices in common."""

    dim: int
    facet: bool
    shared: int

    def radial_exponent(self, beta: float) -> float:
        """The e in ∫₀¹ t^e (1 − t)^(shared − 1) dt/(shared − 1)!, the singular integral."""
        return beta + self.dim - self.shared

    def radial_factor(self, beta: float) -> float:
        if not self.shared:
            return 1.0
        integral = beta_function(self.radial_exponent(beta) + 1, self.shared)
        return integral / math.factorial(self.shared - 1)


class Integrand:
    """An operator's function, compiled, with parameters for each kind of pair.

    Args:
        function: Takes a BATCH record, the number of points and a pointer to parameters.
        parameters: Gives the parameters for one kind of pair.
        dim: The space dimension.
        linear: Whether Φ is quadratic.
    """

    def __init__(
        self,
        function: Callable[..., None],
        parameters: Callable[[PairKind], np.ndarray],
        dim: int,
        *,
        linear: bool,
    ) -> None:
        self.linear = linear
        self._compiled = c_function(function, _SIGNATURE)
        self._parameters = {
            (facet, shared): np.array(parameters(PairKind(dim, bool(facet), shared)), float)
            for facet in (0, 1)
            for shared in range(dim + 2 - facet)
        }

    @property
    def address(self) -> int:
        return self._compiled.address

    def parameter_addresses(self) -> np.ndarray:
        """Indexed by [is a facet, shared vertices]; valid while this object lives."""
        addresses = np.zeros((2, MOST_SHARED + 1), np.int64)
        for kind, values in self._parameters.items():
            addresses[kind] = values.ctypes.data
        return addresses

    def fields(self, r2: np.ndarray, rise: np.ndarray, *names: str) -> np.ndarray:
        """These fields of the batch, for pairs of points that lie apart, for use from Python."""
        squares, rises, results = r2.ravel(), rise.ravel(), np.empty((len(names), r2.size))
        batch = new_record(BATCH)
        batch_r2, batch_rise, *fields = (batch[name] for name in ("r2", "rise", *names))
        batch_r2[:] = 1
        function, address = _CALL(self.address), batch_r2.ctypes.data
        parameters = self._parameters[0, 0].ctypes.data
        for start in range(0, r2.size, BATCH_SIZE):
            part, n = slice(start, start + BATCH_SIZE), min(BATCH_SIZE, r2.size - start)
            batch_r2[:n], batch_rise[:n] = squares[part], rises[part]
            function(address, n + -n % LANES, parameters)
            for k, field in enumerate(fields):
                results[k, part] = field[:n]
        return results.reshape(len(names), *r2.shape)

    def density(self, r: np.ndarray, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ(ρ)·r^(β−d) and its derivative in the rise u(x) − u(y), for use from Python."""
        r, rise = np.broadcast_arrays(r, rise)
        names = ("stiffness",) * 2 if self.linear else ("quotient", "secant")
        quotient, secant = self.fields(r.astype(float) ** 2, rise, *names)
        return quotient * rise * rise / (2 if self.linear else 1), secant * rise


@inlined
def evaluate(address: Address, batch: Record, count: int, parameters: Address) -> None:
    """Call an integrand from a kernel, on a multiple of LANES points."""
    call(address, (batch, np.int64(count), parameters))
