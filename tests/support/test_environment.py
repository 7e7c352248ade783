"""What importing the package checks, and what it leaves unloaded."""

import subprocess
import sys
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_nonlocal.support.environment import check_environment


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


def test_package_can_be_the_first_import_and_loads_no_heavy_library():
    result = run(
        "import sys, dolfinx_nonlocal.plotting, dolfinx_nonlocal.io\n"
        "print(*{'gmsh', 'h5py', 'matplotlib', 'meshio', 'pyvista'} & set(sys.modules))"
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == []


@pytest.mark.parametrize("module", ["mpi4py", "dolfinx"])
def test_import_without_dolfinx_says_what_to_install(module):
    result = run(f"import sys; sys.modules[{module!r}] = None; import dolfinx_nonlocal")
    last_line = result.stderr.splitlines()[-1]
    assert last_line.startswith("ImportError: DOLFINx cannot be imported")
    assert "pip install" in last_line


@pytest.mark.parametrize("version", ["0.5.2", "0.1.1", "0.110.0", "0.12.0.dev0"])
def test_other_versions_are_refused(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=rf"Found DOLFINx {version}.*needs DOLFINx 0\.11"):
        check_environment()


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(monkeypatch, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ImportError, match=f"{scalar.__name__}.*dolfinx-real-mode"):
        check_environment()


def test_older_petsc_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "Sys", SimpleNamespace(getVersion=lambda: (3, 24, 6)))
    with pytest.raises(ImportError, match=r"Found PETSc 3\.24\.6.*PETSc 3\.25 or later"):
        check_environment()
