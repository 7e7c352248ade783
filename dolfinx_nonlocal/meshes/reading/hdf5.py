"""Load h5py, which some readers need, beside the other HDF5 that DOLFINx brings."""

import ctypes
import os
import sys
from types import ModuleType

from dolfinx_nonlocal.support.environment import import_optional


def load_h5py() -> ModuleType:
    """Import h5py so that it calls its own HDF5.

    Importing `dolfinx.fem.petsc` can make the symbols of DOLFINx's HDF5 global. An h5py imported
    after that would bind to them, and warn or fail.
    """
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_optional("h5py")
    finally:
        sys.setdlopenflags(flags)
