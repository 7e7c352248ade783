"""What a container or a batch system allows this process, through Linux's control groups."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def container_headroom(root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    """Bytes left under the tightest memory limit."""
    headroom = math.inf
    # The limit, the usage, and the prefix in memory.stat, for versions 2 and 1.
    for controller, limit, usage, total in (
        ("", "memory.max", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ):
        for folder in _groups(root / controller, membership):
            try:
                free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such group, or the limit "max"
                continue
            # The usage includes caches, which the kernel gives up before it refuses memory.
            caches = (f"{total}inactive_file", f"{total}active_file", "slab_reclaimable")
            headroom = min(headroom, free + sum(int(stat.get(name, 0)) for name in caches))
    return headroom


@functools.cache
def cpu_quota(root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    """The cores' worth of processor time under the tightest quota, such as Docker's --cpus."""
    cores = math.inf
    # The files that hold the quota and its period, for versions 2 and 1.
    for controller, names in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
        ("cpu,cpuacct", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for folder in _groups(root / controller, membership):
            try:
                quota, period = (int(x) for n in names for x in (folder / n).read_text().split())
            except (OSError, ValueError):  # no such group, or the quota "max"
                continue
            if quota > 0:  # version 1 has -1 for none
                cores = min(cores, quota / period)
    return cores


def _groups(root: Path, membership: Path) -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose limits bind too."""
    lines = membership.read_text().splitlines() if membership.exists() else []
    groups = {Path(line.split(":", 2)[2].lstrip("/")) for line in lines} | {Path()}
    return (root / folder for folder in {x for group in groups for x in (group, *group.parents)})
