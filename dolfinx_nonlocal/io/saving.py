"""Save and load. The mesh is stored in an order that no partition affects."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.io import archive
from dolfinx_nonlocal.io.description import describe, stored_element, stored_operator
from dolfinx_nonlocal.io.result import Result
from dolfinx_nonlocal.io.sources import solutions_of
from dolfinx_nonlocal.meshes.arrays import Arrays, build, check_comm
from dolfinx_nonlocal.meshes.generation.features import Sphere
from dolfinx_nonlocal.solvers.adaptivity.solve import AdaptiveResult
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.components import scalar_parts
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.files import PathLike, as_path
from dolfinx_nonlocal.support.parallel import raising_together

_BOUNDARY_ARRAYS = {"u_outside", "dirichlet"}


class _Contents(NamedTuple):
    """A file, read and checked. `values` are functions at the vertices, `fields` a `Result`'s."""

    mesh: Arrays
    curves: tuple[Sphere, ...]
    values: dict[str, np.ndarray]
    dirichlet: np.ndarray | None
    element: Any
    fields: dict[str, Any]


def save(
    path: PathLike,
    source: Solver | AdaptiveResult | dolfinx.fem.Function,
    domain: Domain | None = None,
    *,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write one file, which replaces any earlier one in a single step.

    Args:
        path: Ends in ".npz". Missing folders are made.
        source: A problem or a system, to save its `u` from both sides of ∂Ω, its domain,
            parameters and history; an adaptive result, to save its problem; or a P1 function.
        domain: The function's domain. A problem has its own.
        metadata: Your own notes: numbers, strings, and lists and dictionaries of them.
    """
    source = source.problem if isinstance(source, AdaptiveResult) else source
    if isinstance(source, Result):
        raise TypeError(
            "A loaded result is saved already. Copy its file, or save result.problem()."
        )
    solutions = solutions_of(source, domain)
    domain, history = solutions[0].domain, []
    if isinstance(source, Solver):
        (header, arrays), history = describe(source, solutions), source.history
    else:
        header = {"version": 1, "operator": {}, "arguments": {}, "missing": ["operator", "f", "g"]}
        arrays = {"u": solutions[0].inside}
    with raising_together(domain.comm):
        file = as_path(path, ".npz")
        if not isinstance(metadata, Mapping | None):
            raise TypeError(f"metadata must be a dictionary, not {type(metadata).__name__}.")
        if domain.comm.rank == 0:
            header |= {"history": list(map(asdict, history)), "metadata": dict(metadata or {})}
            header |= {"curves": domain.curves} if domain.curves else {}
            archive.write(file, header, _mesh_of(domain)._asdict() | arrays)


def load(comm: MPI.Comm, path: PathLike, *, domain: Domain | None = None) -> Result:
    """Read what `save` wrote, on any number of ranks. No code from the file is run.

    Args:
        comm: The ranks that share the result. Rank 0 reads.
        path: The file.
        domain: A domain on `comm` with the saved mesh and Ω, to use instead of a new one.
    """
    check_comm(comm)
    if domain is not None:
        check_domain(domain)
        if comm.Compare(domain.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("domain lives on other ranks than comm.")
    with raising_together(comm):
        contents = _read(as_path(path)) if comm.rank == 0 else None
    mesh, curves, values, dirichlet, element, fields = comm.bcast(contents)
    if domain is None:
        domain = build(comm, lambda: mesh)
        domain.curves = curves
    if not all(map(np.array_equal, mesh, _mesh_of(domain))):
        raise ValueError(f"The mesh or Ω in {path} is not that of {domain}.")

    V = domain.V
    if element:
        V = dolfinx.fem.functionspace(
            domain.mesh, stored_element(element, V.ufl_element().cell_type)
        )
    u = dolfinx.fem.Function(V, name="u")
    for part, at_vertices in zip(scalar_parts(u), np.atleast_2d(values.pop("u"))):
        domain.numbering.scatter(at_vertices, part)
    fields["parameters"] |= {name: domain.numbering.function(x, name) for name, x in values.items()}
    if dirichlet is not None:
        fields["parameters"]["dirichlet"] = _own_cells(domain, dirichlet)
    result = Result(domain=domain, u=u, **fields)
    for solution in result.solutions() if result.u_outside is not None else ():
        solution.note_wall()
    return result


def _mesh_of(domain: Domain) -> Arrays:
    geometry = domain.geometry
    return Arrays(geometry.points[:, : geometry.dim], geometry.cells, geometry.in_omega)


def _own_cells(domain: Domain, is_chosen: np.ndarray) -> np.ndarray:
    """The local indices of this rank's chosen cells, from a mask over the geometry's cells."""
    count = domain.mesh.topology.index_map(domain.dim).size_local
    owner = domain.numbering.gather_cells(np.full(count, domain.comm.rank))
    return domain.numbering.gather_cells(np.arange(count))[is_chosen & (owner == domain.comm.rank)]


def _read(file: Path) -> _Contents:
    header, arrays = archive.read(file)
    with archive.blaming(file):
        mesh = Arrays(*(arrays[name] for name in Arrays._fields))
        values = {name: arrays[name] for name in ["u", *arrays.keys() & {"f", "g"}]}
        system = header.get("system", {})
        shape = _system_shape(system) if system else ()
        _check_arrays(mesh, values, shape)
        _check_boundary(mesh, header["arguments"].get("boundary", "fixed"), arrays, shape)
        curves = tuple(_sphere(mesh, *curve) for curve in header.get("curves", ()))
        numbers = dict(header["operator"])
        named = {"operator": numbers.pop("name")} if numbers else {}
        fields = {
            "operator": stored_operator(header),
            "parameters": named | numbers | header["arguments"],
            "missing": tuple(header["missing"]),
            "history": [Step(**step) for step in header["history"]],
            "metadata": header["metadata"],
            "u_outside": arrays.get("u_outside"),
            "converged": {True: True, False: False, None: None}[header.get("converged")],
            "boundaries": tuple(system["boundaries"]) if system else None,
        }
    return _Contents(mesh, curves, values, arrays.get("dirichlet"), system.get("element"), fields)


def _system_shape(system: dict[str, Any]) -> tuple[int]:
    """The first axis of a system's arrays, which counts its components."""
    count = stored_element(system["element"], "interval").reference_value_size
    if len(system["boundaries"]) != count or {*system["boundaries"]} - {"fixed", "jump", "neumann"}:
        raise ValueError("its boundaries do not suit its components")
    return (count,)


def _sphere(mesh: Arrays, centre: list[float], radius: float) -> Sphere:
    if len(centre) != mesh.points.shape[1] or not (np.isfinite(centre).all() and radius > 0):
        raise ValueError("a curve is no circle or sphere")
    return Sphere(tuple(map(float, centre)), float(radius))


def _check_boundary(
    mesh: Arrays, boundary: str, arrays: dict[str, np.ndarray], shape: tuple[int, ...]
) -> None:
    found = {x: (arrays[x].dtype.kind, arrays[x].shape) for x in arrays.keys() & _BOUNDARY_ARRAYS}
    allowed: list[dict] = [{}] if boundary in ("fixed", "neumann") else []
    if boundary == "neumann":
        allowed.append({"dirichlet": ("b", mesh.in_omega.shape)})
    elif boundary == "jump" and np.isfinite(arrays["u_outside"]).all():
        points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
        allowed.append({"u_outside": ("f", shape + Geometry(points, *mesh[1:]).rim.shape)})
    if found not in allowed:
        raise ValueError(f"its arrays do not suit boundary={boundary!r}")


def _check_arrays(mesh: Arrays, values: dict[str, np.ndarray], shape: tuple[int, ...]) -> None:
    """Refuse what would crash DOLFINx, or fail on some ranks only."""
    (vertices, dim), cells = mesh.points.shape, len(mesh.cells)
    found = [(array.dtype.kind, array.shape) for array in (*mesh, *values.values())]
    expected = [("f", (vertices, dim)), ("i", (cells, dim + 1)), ("b", (cells,))]
    if found != expected + [("f", (*shape, vertices))] * len(values) or dim not in (1, 2, 3):
        raise ValueError("its arrays have the wrong types or shapes")
    if not np.array_equal(np.unique(mesh.cells), np.arange(vertices)):
        raise ValueError("its cells do not match its points")
    if (np.diff(mesh.cells) <= 0).any():
        raise ValueError("a cell's vertices are not in ascending order")
    if not all(np.isfinite(array).all() for array in (mesh.points, *values.values())):
        raise ValueError("it holds NaN or infinite values")
