"""Save and load. The mesh is stored in an order that no partition affects."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_nonlocal.domain.domain import Domain, check_domain
from dolfinx_nonlocal.io import archive
from dolfinx_nonlocal.io.description import describe, stored_operator
from dolfinx_nonlocal.io.result import Result
from dolfinx_nonlocal.meshes.arrays import Arrays, build, check_comm
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.support.files import PathLike, as_path
from dolfinx_nonlocal.support.parallel import raising_together


def save(
    path: PathLike,
    source: NonlocalProblem | dolfinx.fem.Function,
    domain: Domain | None = None,
    *,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write one file, which replaces any earlier one in a single step.

    Args:
        path: Ends in ".npz". Missing folders are made.
        source: A problem, to save its `u`, domain, parameters and history; or a P1 function.
        domain: The function's domain. A problem has its own.
        metadata: Your own notes: numbers, strings, and lists and dictionaries of them.
    """
    header: dict[str, Any] = {"operator": {}, "arguments": {}, "missing": ["operator", "f", "g"]}
    functions: dict[str, np.ndarray] = {}
    u, history = source, []
    if isinstance(source, NonlocalProblem):
        if domain is not None and domain is not source.domain:
            raise ValueError("domain is not the problem's own. Leave it out.")
        u, domain, history = source.u, source.domain, source.history
        header, functions = describe(source)
    elif domain is None or not isinstance(source, dolfinx.fem.Function):
        raise TypeError("save takes a NonlocalProblem, or a Function and its Domain.")
    check_domain(domain)
    functions["u"] = domain.numbering.gather(u)
    with raising_together(domain.comm):
        file = as_path(path, ".npz")
        if not isinstance(metadata, Mapping | None):
            raise TypeError(f"metadata must be a dictionary, not {type(metadata).__name__}.")
        if domain.comm.rank == 0:
            header |= {"history": list(map(asdict, history)), "metadata": dict(metadata or {})}
            archive.write(file, header, _mesh_of(domain)._asdict() | functions)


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
    mesh, values, fields = comm.bcast(contents)
    if domain is None:
        domain = build(comm, lambda: mesh)
    if not all(map(np.array_equal, mesh, _mesh_of(domain))):
        raise ValueError(f"The mesh or Ω in {path} is not that of {domain}.")

    functions = {name: dolfinx.fem.Function(domain.V, name=name) for name in values}
    for name, function in functions.items():
        domain.numbering.scatter(values[name], function)
    u = functions.pop("u")
    fields["parameters"] |= functions
    return Result(domain=domain, u=u, **fields)


def _mesh_of(domain: Domain) -> Arrays:
    geometry = domain.geometry
    return Arrays(geometry.points[:, : geometry.dim], geometry.cells, geometry.in_omega)


def _read(file: Path) -> tuple[Arrays, dict[str, np.ndarray], dict[str, Any]]:
    """The mesh, the functions' vertex values, and the other fields of a `Result`."""
    header, arrays = archive.read(file)
    with archive.blaming(file):
        mesh = Arrays(*(arrays[name] for name in Arrays._fields))
        values = {name: arrays[name] for name in ["u", *arrays.keys() & {"f", "g"}]}
        _check_arrays(mesh, values)
        numbers = dict(header["operator"])
        named = {"operator": numbers.pop("name")} if numbers else {}
        fields = {
            "operator": stored_operator(header),
            "parameters": named | numbers | header["arguments"],
            "missing": tuple(header["missing"]),
            "history": [Step(**step) for step in header["history"]],
            "metadata": header["metadata"],
        }
    return mesh, values, fields


def _check_arrays(mesh: Arrays, values: dict[str, np.ndarray]) -> None:
    """Refuse what would crash DOLFINx, or fail on some ranks only."""
    (vertices, dim), cells = mesh.points.shape, len(mesh.cells)
    found = [(array.dtype.kind, array.shape) for array in (*mesh, *values.values())]
    expected = [("f", (vertices, dim)), ("i", (cells, dim + 1)), ("b", (cells,))]
    if found != expected + [("f", (vertices,))] * len(values) or dim not in (1, 2, 3):
        raise ValueError("its arrays have the wrong types or shapes")
    if not np.array_equal(np.unique(mesh.cells), np.arange(vertices)):
        raise ValueError("its cells do not match its points")
    if (np.diff(mesh.cells) <= 0).any():
        raise ValueError("a cell's vertices are not in ascending order")
    if not all(np.isfinite(array).all() for array in (mesh.points, *values.values())):
        raise ValueError("it holds NaN or infinite values")
