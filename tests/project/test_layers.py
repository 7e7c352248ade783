"""A folder imports only from those before it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "dolfinx_nonlocal"
LAYERS = [
    *(["support"], ["operators"], ["spaces"], ["data", "meshes"], ["linalg"], ["assembly"]),
    *(["analysis", "exact"], ["solvers"], ["io"], ["plotting"]),
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
FILES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def layer_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(file, *, running=False):
    """Dotted names imported anywhere in a file; if `running`, not those for annotations only."""
    nodes = [ast.parse(file.read_text(encoding="utf-8"))]
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (running and ast.unparse(getattr(node, "test", ast.Pass())) == "TYPE_CHECKING"):
            nodes.extend(ast.iter_child_nodes(node))


def file_of(name):
    """The package's file that a dotted name lives in."""
    path = PACKAGE.parent.joinpath(*name.split("."))
    options = (path.with_suffix(".py"), path.parent.with_suffix(".py"), path.parent / "__init__.py")
    return next(option for option in options if option.is_file())


def test_every_module_has_a_layer():
    assert {layer_of(file) for file in FILES} <= set(LEVEL)


def test_imports_point_down():
    upward = [
        f"{file.relative_to(PACKAGE)} imports {name}"
        for file in FILES
        for name in imports(file)
        if (parts := [*name.split("."), ""])[0] == PACKAGE.name
        and LEVEL.get(parts[1], len(LAYERS)) > LEVEL[layer_of(file)]
    ]
    assert not upward


@pytest.mark.parametrize(
    "folder", ["support/simd", "operators", "assembly/rules", "assembly/kernels"]
)
def test_numerical_core_knows_nothing_of_dolfinx_petsc_or_mpi(folder):
    reached = [file for file in FILES if file.is_relative_to(PACKAGE / folder)]
    assert reached
    for file in reached:
        for name in imports(file, running=True):
            library = name.split(".")[0]
            assert library not in {"dolfinx", "ufl", "ffcx", "petsc4py", "slepc4py", "mpi4py"}, file
            if library == PACKAGE.name and file_of(name) not in reached:
                reached.append(file_of(name))
