"""The types of the arguments of `integrate_leaves`, so that it can be compiled before any exist.

Arguments of other types work too, but the first run then compiles the kernel twice.
"""

import numba
import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.driver import new_workspace
from dolfinx_nonlocal.assembly.kernels.near.leaf import LEAF, NearPairs
from dolfinx_nonlocal.assembly.kernels.near.meetings import MEETING
from dolfinx_nonlocal.assembly.kernels.records import ELEMENT, SETTINGS, STATE
from dolfinx_nonlocal.assembly.kernels.tree import CLUSTER
from dolfinx_nonlocal.assembly.rules.table import RULE

_LISTS = (np.empty(0, item) for item in (ELEMENT, STATE, CLUSTER, np.int64, np.int32))
_NEAR = numba.typeof(NearPairs._make([*_LISTS, np.empty((0, 0), RULE)]))
_SCRATCH, _OUTPUT, _ROWS = map(numba.typeof, new_workspace(2, 1, 1, 1, True))
_LEAF, _MEETING, _SETTINGS = map(numba.from_dtype, (LEAF, MEETING, SETTINGS))

SIGNATURE = numba.int64[::1], _NEAR, _SETTINGS, _SCRATCH, _OUTPUT, _ROWS
LEAF_RULE = numba.void(_LEAF, _MEETING[::1], _NEAR, _OUTPUT, _SETTINGS)  # as `integrate_apart`
