"""Internal: Numba's compiler, without the work that our kernels do not need. Read `pipeline.py`.

This folder relies on Numba's internals, so it serves only the versions that it was tested with.
With others Numba's own compiler builds the same kernels, in several times as long. Nothing global
is changed, and a user's functions are compiled as ever.
"""

from pathlib import Path
from typing import Any

import numba

TESTED_VERSIONS = {(0, 68)}

SOURCES = sorted(Path(__file__).parent.glob("*.py"))
COMPILER_OPTIONS: dict[str, Any] = {}  # for Numba's decorators
if numba.version_info.short in TESTED_VERSIONS:
    from dolfinx_nonlocal.support.simd.lean.pipeline import LeanCompiler

    COMPILER_OPTIONS["pipeline_class"] = LeanCompiler
