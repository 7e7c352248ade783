"""The types of the arguments of `integrate_leaves`, so that it can be compiled before any exist.

Arguments of other types work too, but the first run then compiles the kernel twice.
"""

from typing import Any

import numba
import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.close import KnownPairs
from dolfinx_nonlocal.assembly.kernels.near.driver import Scratch
from dolfinx_nonlocal.assembly.kernels.near.leaf import LEAF, NearPairs
from dolfinx_nonlocal.assembly.kernels.near.meetings import MEETING
from dolfinx_nonlocal.assembly.kernels.near.output import Output, SparseRows
from dolfinx_nonlocal.assembly.kernels.pairs.work import PAIR_WORK
from dolfinx_nonlocal.assembly.kernels.records import ELEMENT, SETTINGS, STATE
from dolfinx_nonlocal.assembly.kernels.tree import CLUSTER
from dolfinx_nonlocal.assembly.rules.faces import FACE
from dolfinx_nonlocal.assembly.rules.table import RULE


def _array(item: Any, axes: int = 1) -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(item)), axes, "C")


def _named(kind: Any, **fields: Any) -> Any:
    return numba.types.BaseTuple.from_types(kind(**fields), kind)


_LEAF, _SETTINGS = numba.from_dtype(LEAF), numba.from_dtype(SETTINGS)
_KNOWN = _named(KnownPairs, keys=_array(np.uint64), matrices=_array(float, 3))
_NEAR = _named(
    NearPairs, elements=_array(ELEMENT), states=_array(STATE), clusters=_array(CLUSTER),
    partner_starts=_array(np.int64), partners=_array(np.int32), rules=_array(RULE, 2),
)  # fmt: skip
_SCRATCH = _named(
    Scratch, leaf=_LEAF, pair_work=numba.from_dtype(PAIR_WORK), meetings=_array(MEETING),
    stack=_array(FACE, 2), known=_KNOWN,
)  # fmt: skip
_OUTPUT = _named(
    Output, residual=_array(float), within_cells=_array(float, 3), at_points=_array(float, 3),
    couplings=_array(float, 3), slot_of_row=_array(np.int32), row_of_slot=_array(np.int32),
)  # fmt: skip
_ROWS = _named(
    SparseRows, rows=_array(np.int32), starts=_array(np.int64), columns=_array(np.int32),
    values=_array(float),
)  # fmt: skip

SIGNATURE = _array(np.int64), _NEAR, _SETTINGS, _SCRATCH, _OUTPUT, _ROWS
LEAF_RULE = numba.void(_LEAF, _array(MEETING), _NEAR, _OUTPUT, _SETTINGS)  # as `integrate_apart`
