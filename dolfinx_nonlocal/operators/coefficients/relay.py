"""A compiled integrand that runs a linear one, and lets Python multiply each batch by a factor."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_nonlocal.operators.integrand import BATCH, Integrand, PairKind, evaluate
from dolfinx_nonlocal.support.simd.compiler import Record

type BatchFactor = Callable[[PairKind, np.ndarray, int], np.ndarray]  # (kind, BATCH record, count)

# The parameters. A double holds an address exactly.
_PLAIN, _PLAIN_PARAMETERS, _CALLBACK, _KIND, _INTERRUPTED = range(5)
_CALLBACK_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_size_t, ctypes.c_ssize_t, ctypes.c_size_t)


def _relay(batch: Record, count: int, p: Any) -> None:
    if not count:
        return
    evaluate(np.int64(p[_PLAIN]), batch, count, np.int64(p[_PLAIN_PARAMETERS]))
    # Ctrl-C can end the callback before its first line, and ctypes then swallows the exception.
    # So the callback has to confirm its work, by clearing this mark.
    batch.scratch[0] = 1.0
    evaluate(np.int64(p[_CALLBACK]), batch, count, np.int64(p[_KIND]))
    if batch.scratch[0]:
        p[_INTERRUPTED] = 1.0
        for i in range(count):
            batch.stiffness[i] = np.nan


@functools.lru_cache(64)
def _batch_at(address: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_char * BATCH.itemsize).from_address(address), BATCH).reshape(())


class RelayedIntegrand(Integrand):
    """After an exception it gives NaN, until `raise_kept_error` has raised that exception.

    Args:
        plain: A linear integrand.
        factor: The factor for a batch.
    """

    def __init__(self, plain: Integrand, factor: BatchFactor, dim: int) -> None:
        self._plain = plain
        kinds: list[PairKind] = []
        errors: list[BaseException] = []

        # It does not refer to `self`, since the garbage collector cannot see through ctypes.
        def multiply(address: int, count: int, kind: int) -> None:
            try:
                if not errors:
                    batch = _batch_at(address)
                    batch["stiffness"][:count] *= factor(kinds[kind], batch, count)
                    batch["scratch"][0] = 0.0
            except BaseException as error:
                errors.append(error)

        self._errors, self._callback = errors, _CALLBACK_TYPE(multiply)
        callback_address = ctypes.cast(self._callback, ctypes.c_void_p).value

        def parameters(kind: PairKind) -> np.ndarray:
            kinds.append(kind)
            of_plain = plain.parameter_addresses()[int(kind.facet), kind.shared]
            return np.array([plain.address, of_plain, callback_address, len(kinds) - 1, 0], float)

        super().__init__(_relay, parameters, dim, linear=True)

    def raise_kept_error(self) -> None:
        """Raise what the factor has raised since the last call, if anything."""
        was_interrupted = any(values[_INTERRUPTED] for values in self._parameters.values())
        for values in self._parameters.values():
            values[_INTERRUPTED] = 0.0
        errors, self._errors[:] = self._errors.copy(), []
        if errors or was_interrupted:
            raise errors[0] if errors else KeyboardInterrupt

    def density(self, r: np.ndarray, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._plain.density(r, rise)
