"""A quiet gmsh model that leaves the rest of the process as it found it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_nonlocal.meshes.generation.sizing import size_classes
from dolfinx_nonlocal.meshes.gmsh_client import RemoteGmsh
from dolfinx_nonlocal.meshes.process import process_state_kept
from dolfinx_nonlocal.support.compat import gmsh_sees_two_mpis
from dolfinx_nonlocal.support.environment import import_optional

_LOCK = threading.RLock()  # gmsh has one global state
_OPTIONS = {
    "General.Terminal": 0,
    "General.Verbosity": 1,
    "General.AbortOnError": 2,  # raise an exception
    "General.NumThreads": 1,  # with more, the mesh differs from run to run
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-12,
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,  # sizes come from our fields alone
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.Renumber": 0,
}


@contextmanager
def gmsh_model(*, apart: bool = False) -> Iterator[Any]:
    """Yield the gmsh module, or a stand-in for it, in a new session with an empty model.

    The session is in a child process if it is to be `apart`, or if the user has one open.
    """
    gmsh = import_optional("gmsh")
    with _LOCK, _session_in_child() if apart or _needs_child(gmsh) else _session_here(gmsh) as api:
        for name, value in _OPTIONS.items():
            api.option.setNumber(name, value)
        api.model.add("dolfinx_nonlocal")
        yield api


def _needs_child(gmsh: Any) -> bool:
    return gmsh.isInitialized() or gmsh_sees_two_mpis(gmsh)


@contextmanager
def _session_here(gmsh: Any) -> Iterator[Any]:
    with process_state_kept():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        # Or `finalize` would bring back the SIGINT handler that an earlier session replaced.
        gmsh.prev_interrupt_handler = None
        try:
            yield gmsh
        finally:
            gmsh.finalize()


@contextmanager
def _session_in_child() -> Iterator[Any]:
    gmsh = RemoteGmsh()
    if gmsh.isInitialized():  # an error ended the last session
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    yield gmsh
    gmsh.finalize()


def generate(gmsh: Any, dim: int) -> None:
    """Mesh the current model."""
    try:
        gmsh.model.mesh.generate(dim)
    except Exception as error:  # gmsh raises nothing more specific
        raise ValueError(f"gmsh could not mesh this geometry: {error}") from error


def nodes_by_tag(gmsh: Any) -> np.ndarray:
    """The model's coordinates, such that row i is the node with tag i."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points = np.zeros((int(tags.max(initial=0)) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    return points


def simplices(gmsh: Any, dim: int, entity: int = -1) -> np.ndarray:
    """The node tags of the simplices on one entity, or on all."""
    element_type = {1: 1, 2: 2, 3: 4}[dim]
    tags = gmsh.model.mesh.getElementsByType(element_type, entity)[1]
    return tags.astype(np.int64).reshape(-1, dim + 1)


def set_sizes(
    gmsh: Any,
    formula: str,
    origins: np.ndarray,
    sources: np.ndarray,
    sizes: np.ndarray,
    slope: float,
) -> None:
    """Set the cell size: a formula in the distance `F1` from the origins, less near the sources.

    Origins and sources are tags of points. From each source's size, cells grow at the slope.
    """
    field = gmsh.model.mesh.field

    def distance_from(tags: np.ndarray) -> int:
        field.setNumbers(distance := field.add("Distance"), "PointsList", tags)
        return distance

    distance_from(origins)
    limits = [field.add("MathEval")]
    field.setString(limits[0], "F", formula)
    far = 1e9
    for tags, size in size_classes(sources, sizes):
        limits.append(ramp := field.add("Threshold"))
        field.setNumber(ramp, "InField", distance_from(tags))
        ends = {"DistMin": size / 2, "SizeMin": size, "DistMax": far, "SizeMax": slope * far}
        for name, value in ends.items():
            field.setNumber(ramp, name, value)
    field.setNumbers(smallest := field.add("Min"), "FieldsList", limits)
    field.setAsBackgroundMesh(smallest)
