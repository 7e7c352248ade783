"""The limits of a container on memory and on processor time."""

import math
import os

import pytest
from threadpoolctl import ThreadpoolController

from dolfinx_nonlocal.support import cgroups, threads


def limits(root, files):
    for name, text in {"membership": "0::/jobs/one\n4:cpu,cpuacct:/jobs/one\n", **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root, root / "membership"


def test_reclaimable_cache_counts_as_free(tmp_path):
    stat = "anon 1000\nshmem 90\ninactive_file 500\nactive_file 3000\nslab_reclaimable 200\n"
    files = {"memory.max": "5000", "memory.current": "4790", "memory.stat": stat}
    assert cgroups.container_headroom(*limits(tmp_path / "v2", files)) == 5000 - 1090
    files = {
        "memory/jobs/memory.limit_in_bytes": "5000",
        "memory/jobs/memory.usage_in_bytes": "4500",
        "memory/jobs/memory.stat": "active_file 7\ntotal_inactive_file 500\ntotal_active_file 3000",
    }
    assert cgroups.container_headroom(*limits(tmp_path / "v1", files)) == 5000 - 1000


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, math.inf),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"jobs/cpu.max": "150000 100000\n", "jobs/one/cpu.max": "400000 100000\n"}, 1.5),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "100000\n", "cpu/cpu.cfs_period_us": "50000\n"}, 2),
    ],
)
def test_the_tightest_cpu_quota_is_found(tmp_path, files, cores):
    assert cgroups.cpu_quota(*limits(tmp_path, files)) == cores


@pytest.mark.parametrize(("quota", "count"), [(0.2, 1), (2.5, 3), (math.inf, 64)])
def test_threads_keep_to_the_quota(monkeypatch, quota, count):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert threads.thread_count() == count


def test_blas_keeps_to_the_quota(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    controller = ThreadpoolController()
    monkeypatch.setattr(threads, "_controller", lambda: controller)
    with controller.limit(limits=2), threads.blas_within_rank():
        assert {library["num_threads"] for library in controller.info()} == {1}
