"""Check at import that DOLFINx and PETSc are ones that the package can use."""

import numpy as np

_SERIES = "0.11"
# DOLFINx allows older ones. Newton's method needs petsc4py's SNESLineSearch, which came in 3.24,
# and the reason DIVERGED_FUNCTION_NANORINF, which came in 3.25.
_OLDEST_PETSC = (3, 25)
_INSTALL = (
    f"dolfinx_nonlocal needs DOLFINx {_SERIES} with real, double-precision PETSc "
    f"{_OLDEST_PETSC[0]}.{_OLDEST_PETSC[1]} or later. On Linux x86-64, "
    f'run `pip install "dolfinx-solver-real=={_SERIES}.*" "h5py<3.16" setuptools` in an '
    "environment with no other DOLFINx or petsc4py. Elsewhere use conda-forge's "
    f"fenics-dolfinx={_SERIES}, Spack, or the Docker image dolfinx/dolfinx:v{_SERIES}.0."
)


def check_environment() -> None:
    """Import MPI, PETSc and DOLFINx in a safe order, or raise an `ImportError` with the remedy."""
    try:
        # First, so that PETSc binds to the MPI library that mpi4py has loaded.
        from mpi4py import MPI  # noqa: F401, I001

        import dolfinx
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:  # the latter from an mpi4py that finds no MPI
        raise ImportError(f"DOLFINx cannot be imported ({error}). {_INSTALL}") from error
    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != _SERIES.split("."):
        raise ImportError(f"Found DOLFINx {version}. {_INSTALL}")
    if (petsc := tuple(PETSc.Sys.getVersion())) < _OLDEST_PETSC:
        raise ImportError(f"Found PETSc {'.'.join(map(str, petsc))}. {_INSTALL}")
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ImportError(
            f"PETSc was built for {scalar} numbers. {_INSTALL} In that image, run "
            '`source dolfinx-real-mode`; with conda, install "petsc=*=*real*".'
        )
