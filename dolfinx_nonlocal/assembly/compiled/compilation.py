"""Compile only the rules that an operator needs, and on all cores or ranks.

The kernel for leaves and the rules for single pairs are most of the work, and processes share them
as jobs. Each process compiles the small kernels when it meets them.
"""

import math
from collections.abc import Callable
from types import ModuleType

from mpi4py import MPI

from dolfinx_nonlocal.assembly.kernels.near import driver, signature
from dolfinx_nonlocal.assembly.kernels.pairs import work
from dolfinx_nonlocal.assembly.kernels.pairs.deals import integrate_deals
from dolfinx_nonlocal.assembly.kernels.pairs.horizon import integrate_horizon
from dolfinx_nonlocal.assembly.kernels.pairs.jump import integrate_jump
from dolfinx_nonlocal.assembly.kernels.pairs.ridge import integrate_ridge
from dolfinx_nonlocal.assembly.kernels.power_law import leaf
from dolfinx_nonlocal.assembly.kernels.power_law.pair import integrate_pair
from dolfinx_nonlocal.assembly.plan.accuracy import Accuracy
from dolfinx_nonlocal.support.simd.jobs import (
    Job,
    compiled,
    finish,
    is_open,
    start_children,
    take_free,
)
from dolfinx_nonlocal.support.threads import thread_count

type Rules = dict[str, Job]  # by their fields in SETTINGS


def _job(rule: Callable[..., object], typed_in: ModuleType = work) -> Job:
    return Job(f"{rule.__module__}:{rule.__name__}", f"{typed_in.__name__}:SIGNATURE")


def needed_rules(accuracy: Accuracy, jumps: bool) -> Rules:
    """Those that a pass may call."""
    rules = {"deals_rule": _job(integrate_deals)}
    if accuracy.uses_power_law:
        rules["power_pair_rule"] = _job(integrate_pair)
        rules["power_leaf_rule"] = _job(leaf.integrate_leaf, typed_in=leaf)
    if not accuracy.traits.linear:
        rules["ridge_rule"] = _job(integrate_ridge)
    if accuracy.traits.horizon < math.inf:
        rules["horizon_rule"] = _job(integrate_horizon)
    if jumps:
        rules["jump_rule"] = _job(integrate_jump)
    return rules


def _jobs(rules: Rules) -> list[Job]:
    """The longest come first, so that all processes end at about the same time."""
    return [_job(driver.integrate_leaves, typed_in=signature), *rules.values()]


def begin_compiling(comm: MPI.Comm, rules: Rules) -> None:
    """Do this rank's share of the jobs, or in a serial run start children on them.

    This does not communicate. Ranks find each other's results if they meet afterwards.
    """
    jobs = list(filter(is_open, _jobs(rules)))
    if comm.size > 1:
        take_free(jobs)
    elif jobs:
        start_children(jobs, min(thread_count(), len(jobs)) - 1)


def addresses(rules: Rules) -> dict[str, int]:
    """Finish what `begin_compiling` has begun, and tell where the rules are."""
    finish(_jobs(rules))
    return {name: compiled(job).address for name, job in rules.items()}
