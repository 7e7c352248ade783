"""What importing the package checks, and what it leaves unloaded."""

import subprocess
import sys
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal import meshes
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py
from dolfinx_nonlocal.support.compat import constrains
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


@pytest.mark.parametrize("version", ["0.5.2", "0.1.1", "0.9.0"])
def test_older_versions_are_refused(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=rf"Found DOLFINx {version}.*needs DOLFINx 0\.10"):
        check_environment()


@pytest.mark.parametrize("version", ["0.12.0.dev0", "0.110.0", "1.0"])
def test_newer_versions_get_a_warning(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.warns(UserWarning, match=f"DOLFINx {version} is newer"):
        check_environment()


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(monkeypatch, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ImportError, match=f"{scalar.__name__}.*dolfinx-real-mode"):
        check_environment()


def test_older_petsc_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "Sys", SimpleNamespace(getVersion=lambda: (3, 23, 6)))
    with pytest.raises(ImportError, match=r"Found PETSc 3\.23\.6.*PETSc 3\.24 or later"):
        check_environment()


@pytest.mark.parallel
def test_missing_gmsh_and_h5py_come_with_their_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ModuleNotFoundError, match="conda-forge python-gmsh"):
        meshes.annulus(MPI.COMM_WORLD, 0.5, 1, h=0.5)
    with pytest.raises(ModuleNotFoundError, match="conda-forge h5py"):
        load_h5py()


def test_a_users_h5py_and_a_mesh_work_in_silence(tmp_path):
    result = run(
        "import dolfinx_nonlocal as nl, dolfinx.fem.petsc, h5py, mpi4py\n"
        "nl.meshes.annulus(mpi4py.MPI.COMM_WORLD, 0.5, 1, h=0.5)\n"
        f"h5py.File({str(tmp_path / 'new.h5')!r}, 'w')['x'] = [1.0]"
    )
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_a_condition_may_hold_its_space_in_python_or_in_cpp():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    W, other = (dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))) for _ in range(2))
    real = dolfinx.fem.dirichletbc(0.0, np.zeros(1, np.int32), W.sub(0))
    for bc in (real, SimpleNamespace(function_space=W.sub(0))):
        assert constrains(bc, W)
        assert not constrains(bc, other)
