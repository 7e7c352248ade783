"""Compile only the rules that an operator needs, and on a second core beside the other kernels.

Numba compiles in one thread of a process. So a child process, or every second rank, takes the rules
for single pairs, and hands them over through the disk cache.
"""

import math
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_nonlocal.kernels.pairs.deals import integrate_deals
from dolfinx_nonlocal.kernels.pairs.horizon import integrate_horizon
from dolfinx_nonlocal.kernels.pairs.jump import integrate_jump
from dolfinx_nonlocal.kernels.pairs.ridge import integrate_ridge
from dolfinx_nonlocal.kernels.pairs.work import SIGNATURE
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.simd.compiler import c_function, would_fill_cache
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.threads import thread_count

type Rules = dict[str, Callable[..., None]]  # by their fields in SETTINGS

# An empty module stands in for the package, whose own import would start DOLFINx and MPI.
_CHILD = """
import importlib, sys, types
sys.modules["dolfinx_nonlocal"] = package = types.ModuleType("dolfinx_nonlocal")
package.__path__ = [sys.argv[1]]
from dolfinx_nonlocal.kernels.pairs.work import SIGNATURE
from dolfinx_nonlocal.simd.compiler import c_function
for module, name in zip(sys.argv[2::2], sys.argv[3::2]):
    c_function(getattr(importlib.import_module(module), name), SIGNATURE)
"""


def needed_rules(traits: Traits, jumps: bool) -> Rules:
    """Those that a pass may call."""
    rules: Rules = {"deals_rule": integrate_deals}
    if not traits.linear:
        rules["ridge_rule"] = integrate_ridge
    if traits.horizon < math.inf:
        rules["horizon_rule"] = integrate_horizon
    if jumps:
        rules["jump_rule"] = integrate_jump
    return rules


def addresses(rules: Rules) -> dict[str, int]:
    """Compiled now, unless that has been done."""
    return {name: c_function(rule, SIGNATURE).address for name, rule in rules.items()}


@contextmanager
def compiled_meanwhile(comm: MPI.Comm, rules: Rules) -> Iterator[bool]:
    """Have the rules compiled while the block runs, which must not communicate. Collective.

    Yields whether this process is free to compile something else. A child that fails only leaves
    its work to this process.
    """
    missing, child = [rule for rule in rules.values() if would_fill_cache(rule)], None
    if missing and thread_count() > 1:
        names = [part for rule in missing for part in (rule.__module__, rule.__name__)]
        command = [sys.executable, "-c", _CHILD, str(Path(__file__).parents[1]), *names]
        with suppress(OSError):
            child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        with raising_together(comm):
            if comm.rank % 2:
                addresses(rules)
            yield not comm.rank % 2
        if child is not None:
            child.wait()
    finally:
        if child is not None:
            child.kill()
            child.wait()
