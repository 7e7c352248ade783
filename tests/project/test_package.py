"""Set-up finds the right Python, and kernels are cached outside the installation."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, cwd=None, **variables):
    options = {"capture_output": True, "text": True, "timeout": 280}
    return subprocess.run(command, cwd=cwd, env=os.environ | variables, **options)


def test_every_requirement_is_pinned_and_no_index_is_named():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = (project["dependencies"], *project["optional-dependencies"].values())
    required = {re.match(r"[\w-]+", line)[0] for group in groups for line in group}
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#"]
    assert all(re.fullmatch(r"[\w-]+==[\w.]+", pin) for pin in pins)
    assert required <= {pin.split("==")[0] for pin in pins}


def test_pip_adds_no_second_mpi_petsc_or_hdf5_unasked():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert not re.search("dolfinx|gmsh|h5py|mpi|petsc", " ".join(project["dependencies"]))


def test_every_route_installs_the_same_numba():
    files = [ROOT / name for name in ("constraints.txt", "environment.yml", "pyproject.toml")]
    assert len({re.search(r"numba==?(\d+\.\d+)", file.read_text())[1] for file in files}) == 1


@pytest.fixture
def set_up(tmp_path):
    """Run scripts/setup where Python and conda's tool only pretend. Return the route it took."""
    tools, folder = tmp_path / "tools", tmp_path / "venv"
    tools.mkdir()
    folder.mkdir()
    for name in ("bash", "cat", "cmp", "cp", "dirname", "mkdir", "rm"):
        (tools / name).symlink_to(shutil.which(name))

    def set_up(*, own=False, tool=None, **variables):
        python = f'case "$*" in *sys.executable*) echo "$0";; *--check) exit {int(not own)};; esac'
        conda = f'mkdir -p "$5/bin" && cp "{tools}/python3" "$5/bin/python"'  # $5 is the prefix
        for name, script in {"python3": python, **({tool: conda} if tool else {})}.items():
            (tools / name).write_text(f"#!/bin/sh\n{script}\n")
            (tools / name).chmod(0o755)
        variables = {"PATH": str(tools), "PYTHON": "", "DOLFINX": ""} | variables
        result = run(ROOT / "scripts" / "setup", folder, "environment.yml", **variables)
        return result.stderr if result.returncode else (folder / "ready").read_text().strip()

    return set_up


@pytest.mark.parametrize(
    ("machine", "route"),
    [
        ({"own": True, "tool": "micromamba"}, "own"),
        *(({"tool": tool}, "conda") for tool in ("micromamba", "mamba", "conda")),
        ({}, "wheel"),
        ({"tool": "conda", "PYTHON": "python3"}, "wheel"),
        ({"own": True, "tool": "conda", "DOLFINX": "wheel"}, "wheel"),
        ({"own": True, "tool": "conda", "DOLFINX": "conda"}, "conda"),
    ],
)
def test_set_up_prefers_official_builds_and_keeps_to_its_choice(set_up, machine, route):
    assert set_up(**machine) == route
    assert set_up(own=True, tool="conda") == route


def test_set_up_explains_an_impossible_choice(set_up):
    assert "needs micromamba, mamba or conda" in set_up(DOLFINX="conda")
    assert "must be own, conda or wheel" in set_up(DOLFINX="spack")


def test_python_is_found_in_pyenv_when_that_on_the_path_is_too_old(tmp_path):
    for name in ("python", "python3", "python3.12", "python3.13"):
        (tmp_path / name).symlink_to(shutil.which("true"))  # prints nothing, as an old one does
    variables = {"PATH": f"{tmp_path}:{os.defpath}", "PYENV_ROOT": str(tmp_path), "PYTHON": ""}
    none = run(ROOT / "scripts" / "find-python", **variables)
    assert (none.returncode, none.stdout) == (1, "")
    assert "Install one" in none.stderr

    python = tmp_path / "versions" / "3.13.1" / "bin" / "python3"
    python.parent.mkdir(parents=True)
    python.symlink_to(Path(sys.executable).resolve())
    assert run(ROOT / "scripts" / "find-python", **variables).stdout == f"{python}\n"


def test_new_environment_can_borrow_this_dolfinx(tmp_path):
    borrow = f"""
import pathlib, venv, make_venv
folder = pathlib.Path({str(tmp_path)!r})
venv.create(folder, symlinks=True)
make_venv.borrow_dolfinx(folder)
"""
    assert run(sys.executable, "-c", borrow, cwd=ROOT / "scripts").stderr == ""
    (borrowed,) = tmp_path.glob("lib/*/site-packages/borrowed.pth")
    assert str(Path(os.__file__).parent) not in borrowed.read_text().splitlines()
    code = "from mpi4py import MPI; import dolfinx; print(MPI.COMM_WORLD.size, end='')"
    result = run(tmp_path / "bin" / "mpirun", "-n", "2", tmp_path / "bin" / "python", "-c", code)
    assert result.stdout == "22", result.stderr


@pytest.fixture
def installed(tmp_path):
    """A script with one small kernel, cached as the package's are, in a folder of its own."""
    script = tmp_path / "installation" / "script.py"
    script.parent.mkdir()
    script.write_text("""
from dolfinx_nonlocal.support.simd.compiler import kernel
from mpi4py import MPI

@kernel
def double(x):
    return 2 * x

MPI.COMM_WORLD.Barrier()
assert double(1.5) == 3
print(len(double.stats.cache_hits), end="")
""")
    yield script
    assert list(script.parent.iterdir()) == [script]


def test_four_ranks_fill_a_cold_cache_at_once(installed, tmp_path):
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    cold = run(mpirun, "-n", "4", sys.executable, installed, **cache)
    assert (cold.returncode, len(cold.stdout)) == (0, 4), cold.stderr
    assert run(sys.executable, installed, **cache).stdout == "1"


def test_unlike_cpus_share_no_cache_file(installed, tmp_path):
    cache = tmp_path / "cache"
    for cpu in ({}, {"NUMBA_CPU_NAME": "generic"}):
        assert run(sys.executable, installed, NUMBA_CACHE_DIR=str(cache), **cpu).stdout == "0"
    assert len(list(cache.rglob("*.nbc"))) == 2


def test_kernels_run_where_no_cache_can_be_written(installed):
    result = run(sys.executable, installed, NUMBA_CACHE_DIR=str(installed / "cache"))
    assert result.stdout == "0", result.stderr
