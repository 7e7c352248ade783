"""Record what a release promises, for tests/project/test_promises.py.

The files beside this one were written by it, with a release on the path:

    PYTHONPATH=path/to/49d2e9c python tests/released/record_release.py
    PYTHONPATH=path/to/4370223 python tests/released/record_release.py _second

Never write them again with a later version: they would then prove nothing.
"""

import contextlib
import inspect
import io
import json
import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx
import ufl

import dolfinx_nonlocal as nl

HERE = Path(__file__).parent


def shown(default):
    return "COMM_WORLD" if default is MPI.COMM_WORLD else repr(default)


def parameters(function):
    """The name, kind and default of each, or `None` for what Python cannot inspect."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
        for p in found
        if not p.name.startswith("_")
    ]


def examples():
    """An instance of each class that sets attributes in its constructor."""
    domain, operator = nl.meshes.interval(MPI.COMM_SELF, 0, 1, h=0.5), nl.MeanCurvature(0.25)
    problem = nl.NonlocalProblem(operator, domain)
    found = [domain, problem, nl.GradientFlow(problem, tau=1), nl.NonlocalForm(operator, domain)]
    found += [nl.ConvergenceError("", problem.u, []), nl.IncompatibleDataError(problem.u, [], 0, 2)]
    if hasattr(nl, "System"):
        u = problem.u
        found.append(nl.System(nl.term(operator, u, ufl.TestFunction(domain.V)), u, domain))
    return {type(example): example for example in found}


def members(cls, example):
    """What the package itself gives a class or its instances."""
    names = set(vars(example)) if example else set()
    for base in cls.__mro__:
        if base.__module__.startswith(nl.__name__):
            names |= {*vars(base), *inspect.get_annotations(base)}
    return sorted(n for n in names if not n.startswith("_") or n in ("__call__", "__iter__"))


def interface():
    """An entry for each public name and member."""
    entries, instances = {}, examples()
    for module in (nl, nl.analysis, nl.exact, nl.io, nl.meshes):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            name = name.removeprefix("dolfinx_nonlocal.")
            entries[name] = {"parameters": parameters(value)} if callable(value) else {}
            if not inspect.isclass(value):
                continue
            public = (
                b
                for b in value.__mro__[1:-1]
                if b.__module__ == "builtins" or b in vars(nl).values()
            )
            entries[name]["bases"] = [base.__name__ for base in public]
            if issubclass(value, tuple):  # programs unpack it, so it cannot grow
                entries[name]["fields"] = list(value._fields)
            for member in members(value, instances.get(value)):
                found = getattr(value, member, None)
                is_method = inspect.isroutine(found) and callable(found)
                entries[f"{name}.{member}"] = {"parameters": parameters(found)} if is_method else {}
    return entries


def flags(demo):
    """Those that a demo lists under --help."""
    with (
        mock.patch.object(sys, "argv", [demo.name, "--help"]),
        mock.patch.object(sys, "path", [str(demo.parent), *sys.path]),
        contextlib.redirect_stdout(io.StringIO()) as text,
        contextlib.suppress(SystemExit),
    ):
        runpy.run_path(str(demo), run_name="__main__")
    return re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)


def make_targets(root):
    return sorted(
        set(re.findall(r"^([a-z][\w-]*):", (root / "Makefile").read_text(), re.MULTILINE))
    )


def write_json(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (HERE / name).write_text(f"{{\n{lines}\n}}\n")


def save_checkpoint(name, problem):
    """Save the first Newton step. Its metadata hold the solution, in the order of its points."""
    path = HERE / f"result_version_1_{name}.npz"

    def save_first(problem):
        if len(problem.history) == 1:
            nl.io.save(path, problem, metadata=notes)

    notes = {"run": 7, "note": "Ω", "nested": {"list": [1, 2.5, None, True, float("inf")]}}
    start = problem.u.x.array.copy()
    problem.solve()
    nl.io.save(path, problem)
    with np.load(path) as file:
        notes["solution"] = file["u"]
    problem.u.x.array[:] = start
    problem.solve(callback=save_first)


def save_results():
    def function(domain, formula):
        u = dolfinx.fem.Function(domain.V)
        u.interpolate(formula)
        return u

    comm = MPI.COMM_WORLD
    line = nl.meshes.interval(comm, -1, 1, h=0.25, grading=2, collar=0.5)
    square = nl.Domain(
        dolfinx.mesh.create_unit_square(comm, 5, 5), lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.3
    )
    cube = nl.Domain(dolfinx.mesh.create_unit_cube(comm, 3, 2, 2))
    hill = function(square, lambda x: 20 * x[0] ** 2 * (1 - x[0]) * x[1] * (1 - x[1]))
    problems = {
        "1d_code": (nl.MeanCurvature(0.1), line, {"g": lambda x: 2 * np.sign(x[0])}),
        "1d_bounds": (nl.PLaplacian(0.5, 3), line, {"f": 1, "bounds": (None, 0.5)}),
        "1d_horizon": (nl.NonlocalDiffusion(0.4, "inverse"), line, {"f": 2, "g": -1}),
        "2d_functions": (
            nl.MeanCurvature(0.25),
            square,
            {"f": function(square, lambda x: x[1] - x[0]), "g": hill},
        ),
        "3d": (
            nl.FractionalLaplacian(0.6),
            cube,
            {"f": function(cube, lambda x: 1 + x[0]), "assembly_tol": 1e-4},
        ),
    }
    for name, (operator, domain, keywords) in problems.items():
        save_checkpoint(name, nl.NonlocalProblem(operator, domain, **keywords))
    nl.io.save(HERE / "result_version_1_no_problem.npz", hill, square)


def in_the_manual(entries, root):
    """From the second release on, a member is public only if the manual names it."""
    manual = " ".join(page.read_text() for page in root.glob("docs/*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", manual))))
    return {name: entry for name, entry in entries.items() if name.split(".")[-1] in words}


if __name__ == "__main__":
    root, suffix = Path(nl.__file__).parents[1], "".join(sys.argv[1:])
    entries = in_the_manual(interface(), root) if suffix else interface()
    write_json(f"released_interface{suffix}.json", entries)
    demos = {demo.name: flags(demo) for demo in sorted(root.glob("demos/[a-z]*.py"))}
    write_json(f"released_commands{suffix}.json", {"Makefile": make_targets(root), **demos})
    if not suffix:
        program = runpy.run_path(str(HERE / "released_program.py"))
        write_json("released_values.json", program["values"])
        save_results()
