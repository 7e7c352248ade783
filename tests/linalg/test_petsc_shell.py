"""A shell's operations land in their places, or else are left out."""

import re
from pathlib import Path

import petsc4py
import pytest
from petsc4py import PETSc
from tools import WORLD

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.linalg import petsc_shell


def test_places_are_those_of_petscs_header():
    header = Path(petsc4py.get_config().get("PETSC_DIR", ""), "include", "petscmat.h")
    if not header.exists():
        pytest.skip("PETSc was installed without its headers")
    found = re.findall(r"MATOP_(\w+) += (\d+)", header.read_text())
    places = {name.replace("_", ""): int(place) for name, place in found}
    # The header spells some names differently, and omits others.
    known = {n: places[key] for n in petsc_shell._OPERATIONS if (key := n[3:].upper()) in places}
    assert len(known) > 30
    assert {name: petsc_shell.place_of(name) for name in known} == known


def test_every_place_is_known_and_none_is_shared():
    places = set(map(petsc_shell.place_of, petsc_shell._OPERATIONS)) - {None}
    assert len(places) == len(petsc_shell._OPERATIONS)


@pytest.mark.parametrize("unknown", ["MatHasOperation", "MatCreateSubMatrix", "Mat"])
def test_an_unknown_table_warns_and_nothing_is_multiplied_out(monkeypatch, unknown):
    found = {name: i for name, i in petsc_shell._probe_places().items() if unknown not in name}
    monkeypatch.setattr(petsc_shell, "_probe_places", lambda: found)
    places = petsc_shell._places.__wrapped__()
    monkeypatch.setattr(petsc_shell, "_places", lambda: places)
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 50)
    form = nl.NonlocalForm(nl.FractionalLaplacian(0.5), domain, storage="hierarchical")
    with pytest.warns(RuntimeWarning, match='lacks .*storage="dense"'):
        A = form.jacobian()
    x, b = A.createVecs()
    b.set(1)
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(A)
    ksp.setTolerances(rtol=1e-10)
    ksp.solve(b, x)
    assert (A * x - b).norm() < 1e-7
    assert A.query("nonlocal_entries") is None
