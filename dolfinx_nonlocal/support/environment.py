"""Check that DOLFINx, PETSc and the optional libraries are there, and say how to get them."""

import importlib
import re
import warnings
from types import ModuleType

import numpy as np

_OLDEST, _NEWEST = (0, 10), (0, 11)  # the releases of DOLFINx that the package is tested with
# DOLFINx allows older ones. Newton's method needs petsc4py's SNESLineSearch, which came in 3.24.
_OLDEST_PETSC = (3, 24)
_INSTALL = (
    "dolfinx_nonlocal needs DOLFINx 0.10 or 0.11 with real, double-precision PETSc 3.24 or later. "
    'Its makers\' build is `conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*"`, or '
    "the Docker image dolfinx/dolfinx:v0.11.0. On Linux x86-64, in an environment with no other "
    'DOLFINx or petsc4py, `pip install ".[dolfinx]"` in our source folder brings a third party\'s.'
)
_OPTIONAL = {
    "gmsh": (
        "Making a 2D or 3D mesh, or reading a .msh file, needs gmsh. With conda, run "
        "`conda install -c conda-forge python-gmsh`. Otherwise run `pip install gmsh`."
    ),
    "h5py": (
        "Reading this file needs h5py. With conda, run `conda install -c conda-forge h5py`. "
        'Otherwise run `pip install "h5py<3.16"`, or without the bound if DOLFINx has HDF5 2.'
    ),
}


def check_environment() -> None:
    """Import MPI, PETSc and DOLFINx in a safe order, or raise an `ImportError` with the remedy."""
    try:
        # First, so that PETSc binds to the MPI library that mpi4py has loaded.
        from mpi4py import MPI  # noqa: I001

        import dolfinx
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:  # the latter from an mpi4py that finds no MPI
        raise ImportError(f"DOLFINx cannot be imported ({error}). {_INSTALL}") from error
    version = getattr(dolfinx, "__version__", "of unknown version")
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release < _OLDEST:
        raise ImportError(f"Found DOLFINx {version}. {_INSTALL}")
    if (petsc := tuple(PETSc.Sys.getVersion())) < _OLDEST_PETSC:
        raise ImportError(f"Found PETSc {'.'.join(map(str, petsc))}. {_INSTALL}")
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ImportError(
            f"PETSc was built for {scalar} numbers. {_INSTALL} In that image, run "
            "`source dolfinx-real-mode`."
        )
    if release > _NEWEST and MPI.COMM_WORLD.rank == 0:
        warnings.warn(
            f"DOLFINx {version} is newer than any that dolfinx_nonlocal was tested with. If "
            "something fails, use DOLFINx 0.11.",
            stacklevel=2,
        )


def import_optional(name: str) -> ModuleType:
    """Import gmsh or h5py. pip does not bring them unasked, as they must suit the DOLFINx."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(_OPTIONAL[name], name=name) from None
