"""Programs written against either release keep working, and their files keep opening.

tests/released/record_release.py wrote down what the release did. If a test here fails, mend the
package, and leave the records as they are.
"""

import json
import runpy
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from released import record_release
from tools import WORLD, error, function

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.support.compat import geometry_dofmap

ROOT, DATA = Path(__file__).parents[2], Path(__file__).parents[1] / "released"
RELEASES = pytest.mark.parametrize("release", ["", "_second"], ids=["49d2e9c", "4370223"])
RESULTS = ["", "_1d_bounds", "_1d_code", "_1d_horizon", "_2d_functions", "_3d", "_no_problem"]
NOT_IN_FILES = {"g": lambda x: 2 * np.sign(x[0]), "bounds": (None, 0.5)}


def recorded(name):
    return json.loads((DATA / f"released_{name}.json").read_text())


# ---- Programs


def broken_calls(old, new):
    """Why a call that suits the old parameters may fail, or mean something else, with the new."""
    today = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in today:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = today.pop(name)
        if kind != "KEYWORD_ONLY" and new_kind != kind:
            yield f"{name} is now {new_kind}"
        elif kind.startswith("POSITIONAL") and new_place != place:
            yield f"{name} has moved"
        if default not in (None, new_default):
            yield f"{name} now defaults to {new_default}"
    for name, (_, kind, default) in today.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is now required"


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is now KEYWORD_ONLY"]),
        (lambda a, b=1, *, c=3, d: 0, ["c now defaults to 3", "d is now required"]),
    ],
)
def test_broken_calls_are_noticed(new, expected):
    signatures = map(record_release.parameters, (lambda a, b=1, *, c=2: 0, new))
    assert list(broken_calls(*signatures)) == expected


@RELEASES
def test_every_released_name_takes_the_calls_that_it_took(release):
    today, released = record_release.interface(), recorded(f"interface{release}")
    assert [name for name in released if name not in today] == []
    for name, old in released.items():
        new = today[name]
        assert ("parameters" in new) == ("parameters" in old), name
        assert list(broken_calls(old.get("parameters") or [], new.get("parameters") or [])) == [], (
            name
        )
        assert set(old.get("bases", [])) <= set(new.get("bases", [])), name
        assert new.get("fields") == old.get("fields"), name


@RELEASES
def test_make_targets_and_the_flags_of_demos_remain(release):
    for name, released in recorded(f"commands{release}").items():
        if name == "Makefile":
            today = record_release.make_targets(ROOT)
        else:
            today = record_release.flags(ROOT / "demos" / name)
        assert set(released) <= set(today), name


def test_a_released_program_computes_what_it_did():
    values = runpy.run_path(str(DATA / "released_program.py"))["values"]
    errors = {name: error(values[name], released) for name, released in recorded("values").items()}
    assert {name: size for name, size in errors.items() if not size < 1e-5} == {}


# ---- Result files


def contents(suffix):
    """The path, the header and the arrays, read without the package."""
    path = DATA / f"result_version_1{suffix}.npz"
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").tobytes())
    assert header["version"] == 1
    return path, header, arrays


def cells_of(domain):
    """The corners of each cell on all ranks, and whether it lies in Ω."""
    geometry = domain.mesh.geometry
    count = domain.mesh.topology.index_map(domain.dim).size_local
    corners = geometry.x[geometry_dofmap(domain.mesh)[:count], : domain.dim]
    own = described(corners, np.isin(range(count), domain.omega_cells))
    return sorted(cell for part in domain.comm.allgather(own) for cell in part)


def described(corners, in_omega):
    return sorted(zip(map(sorted, corners.tolist()), in_omega.tolist()))


@pytest.mark.parametrize(
    "suffix",
    [pytest.param(s, marks=[pytest.mark.parallel] * (s == "_2d_functions")) for s in RESULTS],
)
def test_a_version_1_file_opens_whole(suffix):
    path, header, arrays = contents(suffix)
    result, points = nl.io.load(WORLD, path), arrays.pop("points")
    assert cells_of(result.domain) == described(points[arrays.pop("cells")], arrays.pop("in_omega"))
    for name, values in arrays.items():
        loaded = result.u if name == "u" else result.parameters[name]
        assert np.array_equal(loaded.x.array, function(result.domain, values, points).x.array)

    numbers, expected = dict(header["operator"]), dict(header["arguments"])
    if numbers:
        expected["operator"] = numbers.pop("name")
        assert result.operator == getattr(nl, expected["operator"])(**numbers)
    else:
        assert result.operator is None
    assert (expected | numbers).items() <= result.parameters.items()
    assert result.missing == tuple(header["missing"])
    assert result.metadata == header["metadata"]
    for step, saved in zip(result.history, header["history"], strict=True):
        assert saved.items() <= asdict(step).items()


@pytest.mark.filterwarnings("ignore:g exists on the mesh only")  # true of one stored problem
@pytest.mark.parametrize("suffix", RESULTS[1:-1])
def test_a_version_1_checkpoint_resumes_to_the_released_solution(suffix):
    path, _, arrays = contents(suffix)
    result = nl.io.load(WORLD, path)
    problem = result.problem(**{name: NOT_IN_FILES[name] for name in result.missing})
    assert problem.u is result.u
    released = function(result.domain, result.metadata["solution"], arrays["points"])
    assert error(problem.solve().x.array, released.x.array) < problem.assembly_tol
