"""Compile only the rules that an operator needs, and on all cores or ranks.

The kernel for leaves and the rules for single pairs are most of the work, and processes share them
as jobs. Each process compiles the small kernels when it meets them.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

from dolfinx_nonlocal.kernels.near import driver, signature
from dolfinx_nonlocal.kernels.pairs import work
from dolfinx_nonlocal.kernels.pairs.deals import integrate_deals
from dolfinx_nonlocal.kernels.pairs.horizon import integrate_horizon
from dolfinx_nonlocal.kernels.pairs.jump import integrate_jump
from dolfinx_nonlocal.kernels.pairs.ridge import integrate_ridge
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.simd.jobs import Job, compiled, finish, is_open, start_children, take_free
from dolfinx_nonlocal.support.threads import thread_count

type Rules = dict[str, Callable[..., None]]  # by their fields in SETTINGS

_LEAVES = Job(f"{driver.__name__}:integrate_leaves", f"{signature.__name__}:SIGNATURE")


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


def _job(rule: Callable[..., None]) -> Job:
    return Job(f"{rule.__module__}:{rule.__name__}", f"{work.__name__}:SIGNATURE")


def _jobs(rules: Rules) -> list[Job]:
    """The longest come first, so that all processes end at about the same time."""
    return [_LEAVES, *map(_job, rules.values())]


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
    return {name: compiled(_job(rule)).address for name, rule in rules.items()}
