"""The lean compiler agrees with Python, and processes share their jobs safely."""

import errno
import fcntl
import gc
import logging
import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pytest
from numba.core.codegen import JITCodeLibrary

from dolfinx_nonlocal.support.simd import cache, compiler, lean
from dolfinx_nonlocal.support.simd.compiler import inlined, layout, new_record, routine
from dolfinx_nonlocal.support.simd.lanes import LANES, load, store

ROOT = Path(__file__).parents[2]
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
INNER = layout(flag=np.bool_, small=(np.int8, 3))
OUTER = layout(table=(float, (3, 4)), row=(float, 5), inner=(INNER, 2))
FALLBACK = "Numba's own compiler takes"


def uncached(function):
    return numba.njit(**compiler._OPTIONS)(function)


@pytest.fixture
def lean_only(caplog):
    caplog.set_level(logging.DEBUG, "dolfinx_nonlocal")
    yield
    assert FALLBACK not in "".join(record.getMessage() for record in caplog.get_records("call"))


# ---- The lean compiler


def test_the_pinned_numba_gets_the_lean_compiler():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if "==" in line)
    assert tuple(map(int, pins["numba"].split(".")[:2])) in lean.TESTED_VERSIONS


def test_loops_count_as_in_python(lean_only):
    def visit(start, stop, step):
        code = 0
        for i in range(start, stop):
            for j in range(i):
                if j == 1:
                    continue
                if j == 4:
                    break
                code = (3 * code + i - j) % 1009
            else:
                code += 1
        for i in range(start, stop, step):
            code = (3 * code + i) % 1009
        either = range(stop) if start else range(stop, 0, -2)
        for n, i in enumerate(either):
            code = (3 * code + n * i) % 1009
        for i in range(np.uint64(max(stop, 0))):
            code += np.int64(i)
        return code

    fast = uncached(visit)
    for bounds in [(0, 7, 2), (-3, 3, 1), (5, 5, 1), (6, -2, -3), (6, 2, 1), (0, 1, 5)]:
        assert fast(*bounds) == fast(*map(np.int32, bounds)) == visit(*bounds)
    with pytest.raises(ValueError, match="must not be zero"):
        fast(0, 1, 0)


@pytest.mark.parametrize("view", [np.asarray, np.asfortranarray, lambda a: a[::-1, ::2]])
def test_indices_select_as_in_numpy(lean_only, view):
    def shuffle(record, array, i):
        record["table"][i, -1] = array[-1, i] + array[1, 0]
        record["table"][1][i] = array[np.uint64(2), np.int8(i)]
        record["row"][1:][i] = record["table"][:, 1:][i, i] + len(record["row"])
        either = record["row"][1:] if i > 0 else record["table"][0]
        either[-1] += 7
        record["inner"][i]["small"][i] = 2.0 * i
        record["inner"][i]["flag"] = i
        array[i, -2] = record["inner"][i]["small"][i]
        array[0] = i

    fast = uncached(shuffle)
    for i in (-2, 0, 1):
        results = []
        for function in (fast, shuffle):
            record, array = new_record(OUTER), view(np.arange(24.0).reshape(4, 6))
            function(record, array, i)
            results.append((record.tobytes(), array.tolist()))
        assert results[0] == results[1]


def test_lanes_are_found_in_arrays_with_gaps(lean_only):
    @uncached
    def copy_row(array):
        store(array, 2, load(array, (1, 1)))

    array = np.arange(240.0).reshape(6, 40)
    copy_row(array[::2])
    assert np.array_equal(array[4, :LANES], array[2, 1 : LANES + 1])


def test_extremes_and_integers_have_numbas_values_and_types(lean_only):
    def mix(a, b):
        return min(a, b), max(a, b), max(a, 0), min(a, b, 1), int(b)

    ours, usual = uncached(mix), numba.njit(mix)
    for pair in [(math.nan, -2.5), (2, -0.0), (np.int32(-1), np.uint8(3)), (np.uint64(2**63), 1)]:
        assert repr(ours(*pair)) == repr(usual(*pair))
    assert ours.nopython_signatures == usual.nopython_signatures


def test_a_routine_is_compiled_once_for_all_constants(lean_only):
    scaled = inlined(lambda x, factor: factor * x)
    twice = routine(lambda x: scaled(x, 2))
    assert uncached(lambda x: twice(x) + scaled(x, 3))(1.0) == 5
    assert len(scaled.signatures) == 1


def test_numba_takes_over_what_the_lean_compiler_lacks():
    @routine
    def with_closure(x):
        def plus(y):
            return x + y

        return plus(1)

    item = inlined(lambda items, index: items[index])
    assert uncached(lambda x: with_closure(x) + item((x, 0.5), 1))(2) == 3.5
    with pytest.raises(numba.TypingError, match="missing"):
        uncached(lambda x: x.missing)(1)
    assert gc.isenabled()


def test_a_routine_can_print(capsys):
    @inlined
    def show(x):
        print(x)

    uncached(lambda x: show(x))(1.5)
    assert capsys.readouterr().out == "1.5\n"


def test_a_users_function_is_compiled_as_ever():
    double = inlined(lambda x: max(2 * x, 0))
    assert uncached(lambda x: double(x))(1.0) == 2
    users = numba.njit(lambda x: np.full(2, max(double(x), 0)))
    assert users(1.0).tolist() == [2, 2]
    assert type(users.overloads[users.signatures[0]].library) is JITCodeLibrary


def test_an_untested_numba_compiles_by_itself(tmp_path):
    code = """
import sys, numba, numpy as np
numba.version_info = numba.version_info._replace(short=(9, 9))
from dolfinx_nonlocal.support.simd.compiler import routine
from dolfinx_nonlocal.support.simd.lanes import LANES, load, total
row_sum = routine(lambda array: total(load(array, 1)))
assert numba.njit(lambda array: row_sum(array))(np.ones((2, LANES))) == LANES
assert "dolfinx_nonlocal.support.simd.lean.pipeline" not in sys.modules
"""
    run(code, tmp_path)


@pytest.mark.parametrize(("version", "notices"), [(max(lean.TESTED_VERSIONS), 1), ((0, 61), 2)])
def test_a_slow_numba_is_named_with_the_first_compilation(monkeypatch, version, notices):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=version))
    monkeypatch.setattr(compiler, "announce", (said := []).append)
    listener, event = compiler._FirstCompilation(), SimpleNamespace(data={"dispatcher": routine})
    listener.on_start(event)
    listener.on_start(event)
    assert len(said) == notices
    assert ("numba==" in said[-1]) == (notices == 2)


def test_every_kernel_is_compiled_once_and_by_the_lean_compiler(tmp_path):
    """A lapse would pass in silence, and only make the first run slower."""
    code = """
import logging, sys
import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly.kernels.near.driver import integrate_leaves
from mpi4py import MPI
logging.getLogger("dolfinx_nonlocal").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("dolfinx_nonlocal").setLevel(logging.DEBUG)
domain = nl.meshes.interval(MPI.COMM_WORLD, -1, 1, h=0.01)
nl.NonlocalProblem(nl.MeanCurvature(0.25), domain, f=1, boundary="jump").solve()
nl.NonlocalProblem(nl.FractionalLaplacian(0.5), domain, f=1, storage="hierarchical").solve()
nl.NonlocalProblem(nl.NonlocalDiffusion(0.1), domain, f=1).solve()
assert len(integrate_leaves.signatures) == 1, "kernels/near/signature.py is out of date"
"""
    assert FALLBACK not in run(code, tmp_path, OMP_NUM_THREADS="1")
    assert "Compiling" not in run(code, tmp_path, OMP_NUM_THREADS="1")


# ---- Jobs

TOYS = """
import os, sys, time
import numba
from dolfinx_nonlocal.support.simd.compiler import kernel
from dolfinx_nonlocal.support.simd.jobs import Job

if "mpi4py.MPI" not in sys.modules:
    exec(os.environ.get("IN_CHILD", ""))

@kernel
def double(x):
    return 2 * x

def triple(x):
    return 3 * x

SIGNATURE = numba.float64(numba.float64)
JOBS = [Job("toys:double", "toys:SIGNATURE"), Job("toys:triple", "toys:SIGNATURE")]
"""
START = """
from dolfinx_nonlocal.support.simd import jobs
from toys import JOBS
"""
FINISH = """
jobs.finish(JOBS)
double, triple = map(jobs.compiled, JOBS)
assert (double(1.0), triple.ctypes(1.0), jobs._children) == (2, 3, [])
print(len(double.stats.cache_hits) + triple.cache_hits, end="")
"""


def start(code, folder, launcher=(), **variables):
    (folder / "toys.py").write_text(TOYS)
    paths = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": f"{folder}:{ROOT}"}
    command = [*launcher, sys.executable, "-W", "error::ResourceWarning", "-c", code]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | paths | variables, **pipes)


def run(*arguments, **variables):
    process = start(*arguments, **variables)
    output, errors = process.communicate(timeout=280)
    assert (process.returncode, "ResourceWarning" in errors) == (0, False), errors
    return output


def test_a_child_hands_over_its_jobs_and_can_import_the_real_ones_without_mpi(tmp_path):
    in_child = "import dolfinx_nonlocal.assembly.kernels.near.signature"
    in_child += ", dolfinx_nonlocal.assembly.kernels.pairs.jump"
    in_child += "; assert 'mpi4py' not in sys.modules"
    code = START + "jobs.start_children(JOBS, 1); assert jobs._children[0].wait() == 0" + FINISH
    assert run(code, tmp_path, IN_CHILD=in_child) == "2"


@pytest.mark.parametrize("in_child", ["os._exit(1)", "time.sleep(600)"])
def test_a_child_that_fails_or_never_begins_leaves_its_jobs(tmp_path, in_child):
    assert run(START + "jobs.start_children(JOBS, 2)" + FINISH, tmp_path, IN_CHILD=in_child) == "0"


def test_a_job_that_another_process_has_locked_is_put_off_but_not_waited_for(tmp_path):
    assert run(START + "jobs.take_free(JOBS)", tmp_path) == ""
    for result in list(tmp_path.rglob("*.nbc")):
        result.unlink()
    (lock,) = tmp_path.rglob("double-*.lock")
    with lock.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        code = "jobs.take_free(JOBS); assert list(map(jobs.is_open, JOBS)) == [True, False]"
        assert run(START + code + FINISH, tmp_path) == "0"


def test_ranks_compile_each_job_once(tmp_path):
    code = START + "jobs.take_free(JOBS); from mpi4py import MPI; MPI.COMM_WORLD.Barrier()" + FINISH
    loads = run(code, tmp_path, (MPIRUN, "-n", "3"))
    assert (len(loads), sum(map(int, loads))) == (3, 3 * 2 - 2)


def test_jobs_are_done_where_no_cache_can_be_written(tmp_path):
    code = START + "assert not any(map(jobs.is_open, JOBS))" + FINISH
    assert run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "toys.py" / "cache")) == "0"


@pytest.mark.parametrize("ending", ["sys.exit()", f"os.kill(os.getpid(), {int(signal.SIGKILL)})"])
def test_no_child_outlives_its_parent(tmp_path, ending):
    code = (
        "jobs.start_children(JOBS, 1); print(jobs._children[0].pid, flush=True); import os, sys; "
    )
    parent = start(START + code + ending, tmp_path, IN_CHILD="time.sleep(200)")
    child = int(parent.communicate(timeout=280)[0])
    for _ in range(1000):
        try:
            if psutil.Process(child).status() == psutil.STATUS_ZOMBIE:  # nobody may be reaping
                return
            psutil.Process(child).wait(0.1)
        except psutil.NoSuchProcess:
            return
        except psutil.TimeoutExpired:
            pass
    pytest.fail("The child is still running.")


# ---- Faults of the cache


def run_and_listen(code, folder, launcher=(), **variables):
    """The number of jobs loaded from the cache on each rank, and how often the cache is blamed."""
    process = start(code + FINISH, folder, launcher, **variables)
    output, errors = process.communicate(timeout=280)
    assert process.returncode == 0, errors
    return output, errors.count(f"The kernel cache {folder.resolve()}")


def flip_a_bit(path):
    content = bytearray(path.read_bytes() or b"\0")
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


def instead(make):
    return lambda path: (path.unlink(), make(path))


DAMAGES = {
    "empty": lambda path: os.truncate(path, 0),
    "cut short": lambda path: os.truncate(path, 1000),
    "one bit": flip_a_bit,
    "another function's": lambda path: shutil.copy(next(path.parent.glob("half-*")), path),
    "folder": instead(lambda path: (path / "inner").mkdir(parents=True)),
    "pipe": instead(os.mkfifo),
    "link to itself": instead(lambda path: path.symlink_to(path)),
    "link to a user's file": instead(lambda path: path.symlink_to(path.with_name("precious"))),
}


def half(x):
    return x / 2


def square(x):
    return x * x


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path / "kernels")
    monkeypatch.setattr(cache, "_reported", set())
    return tmp_path / "kernels"


def is_loaded():
    """Whether a new kernel comes from the cache. It must be right in any case."""
    kernel = compiler.kernel(square)
    assert kernel(3.0) == 9
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_replaced(own_cache, caplog, damage):
    assert (compiler.kernel(half)(3.0), is_loaded()) == (1.5, False)
    (own_cache / "precious").write_text("mine")
    DAMAGES[damage](next(own_cache.glob("square-*")))
    assert [is_loaded(), is_loaded()] == [False, True]
    assert caplog.text.count(f"{own_cache} holds damaged") == len(caplog.records) == 1
    assert (own_cache / "precious").read_text() == "mine"


def test_each_signature_has_its_own_code(own_cache):
    for arguments in ([3.0, 3], [3, 3.0]):
        kernel = compiler.kernel(square)
        assert [repr(kernel(x)) for x in arguments] == [repr(x * x) for x in arguments]
    assert len(kernel.stats.cache_hits) == 2


def test_a_cache_that_is_deleted_during_a_run_is_made_again(own_cache, caplog):
    assert not is_loaded()
    shutil.rmtree(own_cache)
    assert ([is_loaded(), is_loaded()], caplog.text) == ([False, True], "")


def test_a_cache_that_turns_read_only_is_still_read_and_named_once(own_cache, caplog, monkeypatch):
    def refuse(*_, **__):  # permissions would not stop root
        raise OSError(errno.EROFS, "Read-only file system")

    assert not is_loaded()
    monkeypatch.setattr(Path, "unlink", refuse)
    assert (is_loaded(), caplog.text) == (True, "")
    assert [compiler.kernel(half)(x) for x in (1, 3.0)] == [0.5, 1.5]
    assert caplog.text.count(f"{own_cache} cannot be written (Read-only file system)") == 1


def test_an_unreadable_file_is_replaced(own_cache, caplog, monkeypatch):
    def refuse(_):
        raise OSError(errno.EACCES, "Permission denied")

    assert not is_loaded()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", refuse)
        assert not is_loaded()
    assert (is_loaded(), caplog.text.count("or unreadable")) == (True, 1)


def test_a_file_in_place_of_the_cache_is_named_and_left_alone(own_cache, caplog):
    own_cache.write_text("mine")
    assert [is_loaded(), is_loaded()] == [False, False]
    assert (caplog.text.count(str(own_cache)), own_cache.read_text()) == (1, "mine")


def test_a_child_mends_damaged_results_whose_locks_are_pipes(tmp_path):
    assert run(START + "jobs.take_free(JOBS)", tmp_path) == ""
    for path in list(tmp_path.glob("cache/*/*")):
        DAMAGES["pipe" if path.suffix == ".lock" else "one bit"](path)
    code = START + "jobs.start_children(JOBS, 1); assert jobs._children[0].wait() == 0"
    assert run_and_listen(code, tmp_path) == ("2", 0)


def test_ranks_mend_damaged_results_and_one_speaks(tmp_path):
    assert run(START + "jobs.take_free(JOBS)", tmp_path) == ""
    for path in tmp_path.rglob("*.nbc"):
        DAMAGES["cut short"](path)
    code = START + "from mpi4py import MPI; assert all(map(jobs.is_open, JOBS)); "
    code += "MPI.COMM_WORLD.Barrier(); jobs.take_free(JOBS)"
    assert run_and_listen(code, tmp_path, (MPIRUN, "-n", "2"))[1] == 1
    assert run_and_listen(START, tmp_path) == ("2", 0)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_is_named_once_and_leaves_no_part_of_a_file(tmp_path, ranks):
    code = START + "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); "
    code += "jobs.start_children(JOBS, 1)" if ranks == 1 else "jobs.take_free(JOBS)"
    launcher = (MPIRUN, "-n", "2") if ranks == 2 else ()
    assert run_and_listen(code, tmp_path, launcher) == ("0" * ranks, 1)
    assert {path.suffix for path in tmp_path.glob("cache/*/*")} == {".lock"}
