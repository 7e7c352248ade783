"""Results come back whole on any number of ranks, and exports hold the right values."""

import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py
from dolfinx_nonlocal.support import files

COMM = MPI.COMM_WORLD
SAMPLE = Path(__file__).parents[1] / "released" / "result_version_1.npz"
UNSOLVED = pytest.mark.filterwarnings("ignore:u is not a solution")


def cube(dim, comm=COMM, n=4):
    create = getattr(dolfinx.mesh, "create_unit_" + ["interval", "square", "cube"][dim - 1])
    return nl.Domain(create(comm, *[n] * dim), lambda x: x[0] > 0.25)


def wave(x):
    return np.sin(1 + x[0] - 2 * x[1] + 3 * x[2])


def function(domain, formula=wave):
    u = dolfinx.fem.Function(domain.V)
    u.interpolate(formula)
    return u


def step(x):
    return 4 * np.sign(x[0])


def line(comm=COMM):
    return nl.meshes.interval(comm, -1, 1, h=0.1, grading=2)


def assert_is_wave_on_cube(result):
    x = result.domain.V.tabulate_dof_coordinates().T
    np.testing.assert_allclose(result.u.x.array, wave(x), atol=1e-14)  # ghosts too
    geometry = result.domain.geometry
    midpoints = geometry.points[geometry.cells].mean(axis=1)
    np.testing.assert_array_equal(geometry.in_omega, midpoints[:, 0] > 0.25)
    assert geometry.volumes.sum() == pytest.approx(1)


def altered(path, header=(), **arrays):
    """A copy of the sample with other entries."""
    with np.load(SAMPLE) as sample:
        text = json.dumps(json.loads(sample["header"].tobytes()) | dict(header))
        np.savez(path, **{**sample, "header": np.frombuffer(text.encode(), np.uint8), **arrays})
    return path


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_function_comes_back_on_other_numbers_of_ranks(shared_path, dim):
    path, domain = shared_path / "new földer" / "u.npz", cube(dim)
    nl.io.save(path, function(domain), domain, metadata={"t": np.float32(0.5), "Ω": np.arange(2)})
    alone = nl.io.load(MPI.COMM_SELF, path)
    assert_is_wave_on_cube(alone)
    assert alone.metadata == {"t": 0.5, "Ω": [0, 1]}
    assert (alone.operator, alone.parameters, alone.history) == (None, {}, [])

    nl.io.save(shared_path / f"{COMM.rank}.npz", alone.u, alone.domain)
    assert_is_wave_on_cube(nl.io.load(COMM, shared_path / "0.npz"))
    onto = nl.io.load(COMM, shared_path / "0.npz", domain=domain)
    assert onto.u.function_space is domain.V
    assert_is_wave_on_cube(onto)


@pytest.mark.parallel
def test_interrupted_solve_resumes_on_other_ranks(shared_path):
    path = shared_path / "checkpoint.npz"

    def save_then_stop(problem):
        nl.io.save(path, problem)
        if len(problem.history) == len(whole.history) - 2:
            raise InterruptedError

    whole = nl.NonlocalProblem(nl.MeanCurvature(0.25), line(), g=step)
    expected = whole.domain.numbering.gather(whole.solve())
    with pytest.raises(InterruptedError):
        nl.NonlocalProblem(whole.operator, whole.domain, g=step).solve(callback=save_then_stop)

    result = nl.io.load(MPI.COMM_SELF, path)
    assert len(result.history) == len(whole.history) - 2
    assert result.history[-1].energy == pytest.approx(whole.history[-3].energy)
    resumed = result.problem(g=step)
    np.testing.assert_allclose(result.domain.numbering.gather(resumed.solve()), expected, atol=1e-4)
    assert len(resumed.history) < len(whole.history)


@pytest.mark.parametrize(
    "operator",
    [
        nl.MeanCurvature(0.1),
        nl.FractionalLaplacian(1 / 3),
        nl.FractionalLaplacian(0.5, horizon=0.3),
        nl.PLaplacian(0.5, 3),
        nl.RegionalLaplacian(0.7),
        nl.NonlocalDiffusion(0.2, "gaussian"),
    ],
    ids=repr,
)
@UNSOLVED
def test_operator_options_and_data_come_back(tmp_path, operator):
    domain = cube(1)
    options = {"assembly_tol": 1e-4, "storage": "dense", "preconditioner": "jacobi"}
    g = dolfinx.fem.Constant(domain.mesh, 2.0)
    problem = nl.NonlocalProblem(operator, domain, f=function(domain), g=g, **options)
    nl.io.save(tmp_path / "u.npz", problem)
    result = nl.io.load(COMM, tmp_path / "u.npz")
    assert {name: result.parameters[name] for name in options} == options
    loaded = result.problem()
    assert (loaded.operator, loaded.g, loaded.assembly_tol) == (operator, 2, 1e-4)
    np.testing.assert_array_equal(
        loaded.domain.numbering.gather(loaded.f), domain.numbering.gather(problem.f)
    )


@UNSOLVED
def test_code_is_not_stored_and_must_be_given_again(tmp_path):
    domain = line()
    u = dolfinx.fem.Function(domain.V)
    operator = nl.FractionalLaplacian(0.5, horizon=0.3, weight=lambda t: 1 - t)
    F = u * ufl.TestFunction(domain.V) * domain.dx
    problem = nl.NonlocalProblem(operator, domain, f=wave, g=1, u=u, F=F, bounds=(0, None))
    nl.io.save(tmp_path / "u.npz", problem)
    result = nl.io.load(COMM, tmp_path / "u.npz")
    assert result.operator is None
    assert result.parameters["horizon"] == 0.3
    with pytest.raises(ValueError, match=r"problem\(operator=\.\.\., F=\.\.\., bounds=\.\.\.\)"):
        result.problem(f=wave)


def test_version_1_sample_loads_and_still_solves_its_problem():
    result = nl.io.load(COMM, SAMPLE)
    assert result.operator == nl.MeanCurvature(0.25)
    assert (result.parameters["g"], result.missing) == (0.5, ())
    assert result.metadata == {"note": "format version 1"}
    assert repr(result.domain) == "Domain(2D, 24 cells in Ω, 8 in the collar, 6 unknowns)"
    assert math.isfinite(result.history[-1].energy)
    saved = result.u.x.array.copy()
    assert saved.max() > 0.51
    np.testing.assert_allclose(result.problem(u=None).solve().x.array, saved, atol=1e-4)


def walled(domain):
    """A problem whose u is the wave in Ω, and whose g is a Python function that is 3."""
    g = lambda x: 3 + 0 * x[0]  # noqa: E731
    return nl.NonlocalProblem(
        nl.MeanCurvature(0.25), domain, g=g, u=function(domain), boundary="jump"
    )


def version_of(path):
    with np.load(path) as file:
        return json.loads(file["header"].tobytes())["version"]


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
@UNSOLVED
def test_both_sides_of_a_wall_come_back_though_g_is_code(shared_path, dim):
    problem = walled(cube(dim))
    nl.io.save(shared_path / "u.npz", problem)
    result = nl.io.load(MPI.COMM_SELF, shared_path / "u.npz")
    x = result.domain.V.tabulate_dof_coordinates().T
    np.testing.assert_allclose(result.u.x.array, np.where(x[0] > 0.2, wave(x), 3), atol=1e-14)
    points, values, _ = result.jump()
    np.testing.assert_array_equal(points, problem.jump().points)
    np.testing.assert_allclose(values, 3 - wave(np.pad(points, ((0, 0), (0, 3 - dim))).T))
    assert (result.missing, version_of(shared_path / "u.npz")) == (("g",), 2)
    assert result.problem(g=3).boundary == "jump"


@UNSOLVED
def test_version_1_is_written_where_it_holds_everything_and_keeps_the_curves(tmp_path):
    domain = nl.meshes.annulus(COMM, 0.5, 1, h=0.5)
    nl.io.save(tmp_path / "u.npz", nl.NonlocalProblem(nl.FractionalLaplacian(0.25), domain))
    result = nl.io.load(COMM, tmp_path / "u.npz")
    assert (version_of(tmp_path / "u.npz"), result.boundary) == (1, "fixed")
    assert result.domain.curves == domain.curves == (((0, 0), 1), ((0, 0), 0.5))
    with pytest.raises(ValueError, match="continuous"):
        result.jump()


def test_version_2_sample_with_a_jump_loads_and_still_solves_its_problem():
    result = nl.io.load(COMM, SAMPLE.with_name("result_version_2_jump.npz"))
    np.testing.assert_array_equal(result.jump().values, result.metadata["jump"])
    assert len(result.domain.curves) == 2
    problem = result.problem(g=lambda x: 0.4 * (np.hypot(x[0], x[1]) < 0.75), u=None)
    problem.solve()
    np.testing.assert_allclose(problem.jump().values, result.metadata["jump"], atol=1e-4)


@pytest.mark.parallel
def test_version_2_sample_keeps_its_dirichlet_cells(shared_path):
    sample = nl.io.load(COMM, SAMPLE.with_name("result_version_2_neumann.npz"))
    nl.io.save(shared_path / "u.npz", sample.problem())
    result = nl.io.load(COMM, shared_path / "u.npz")
    problem, gather = result.problem(u=None), result.domain.numbering.gather
    assert problem.boundary == "neumann"
    assert problem.num_unknowns == (result.domain.geometry.points[:, 0] > 0).sum()
    np.testing.assert_allclose(gather(problem.solve()), gather(result.u), atol=1e-4)
    assert result.problem(boundary="fixed").num_unknowns == 7


class Marker:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(tmp_path):
    pickled = np.array([Marker(tmp_path / "ran")], object)
    with pytest.raises(ValueError, match="damaged"):
        nl.io.load(COMM, altered(tmp_path / "pickle.npz", u=pickled))
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match="damaged"):
        nl.io.load(COMM, altered(tmp_path / "name.npz", {"operator": {"name": "dict"}}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 4}}, "version 4.*Upgrade"),
        ({"header": {"format": "other"}}, "another format"),
        ({"header": {"arguments": {"boundary": "jump"}}, "u_outside": np.zeros(3)}, "do not suit"),
        ({"header": {"curves": [[[0, 0], -1]]}}, "no circle"),
        ({"u": np.zeros(3)}, "shapes"),
        ({"u": np.full(25, np.nan)}, "NaN"),
        ({"cells": np.arange(96).reshape(32, 3)}, "do not match"),
    ],
)
def test_foreign_files_are_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        nl.io.load(COMM, altered(tmp_path / "u.npz", **changes))


def test_damage_is_noticed(tmp_path):
    whole = SAMPLE.read_bytes()
    with np.load(SAMPLE) as sample:
        at = whole.index(sample["u"].tobytes())
    for damaged in (b"", whole[:-100], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        (tmp_path / "u.npz").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            nl.io.load(COMM, tmp_path / "u.npz")


def test_kill_during_a_save_leaves_the_previous_file_whole(tmp_path):
    path = tmp_path / "u.npz"
    path.write_bytes(SAMPLE.read_bytes())
    script = f"""
import os, signal, numpy
import dolfinx_nonlocal as nl
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py
from mpi4py import MPI

def write_part_and_die(file, **arrays):
    file.write(b"part of a file")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

result = nl.io.load(MPI.COMM_WORLD, {str(path)!r})
numpy.savez = write_part_and_die
nl.io.save({str(path)!r}, result.u, result.domain)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == -signal.SIGKILL
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_failed_write_leaves_no_trace_and_a_good_one_keeps_links_and_modes(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target)
    with pytest.raises(OSError, match="full"), files.replacing(link) as file:
        file.write(b"ne")
        raise OSError("The disk is full.")
    assert (target.read_bytes(), set(tmp_path.iterdir())) == (b"old", {target, link})
    with files.replacing(link) as file:
        file.write(b"new")
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o640)


@pytest.mark.parallel
def test_bad_input_raises_on_every_rank(shared_path):
    domain, path = cube(1), shared_path / "u.npz"
    u = function(domain)
    with pytest.raises(FileNotFoundError):
        nl.io.load(COMM, path)
    with pytest.raises(ValueError, match="is not that of Domain"):
        nl.io.load(COMM, SAMPLE, domain=domain)
    with pytest.raises(TypeError, match="and its Domain"):
        nl.io.save(path, u)
    with pytest.raises(TypeError, match="function cannot be saved"):
        nl.io.save(path, u, domain, metadata={"g": wave})
    for write, suffix in ((nl.io.save, "npz"), (nl.io.export, "xdmf")):
        with pytest.raises(ValueError, match="must end in"):
            write(shared_path / "script.py", u, domain)
        with pytest.raises(OSError, match="test_io"):
            write(f"{__file__}/u.{suffix}", u, domain)
    assert not list(shared_path.iterdir())


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_export_holds_u_and_omega(shared_path, suffix):
    domain, path = cube(2), (shared_path / "new folder" / "u").with_suffix(suffix)
    nl.io.export(path, function(domain), domain)
    if COMM.rank > 0:
        return
    if suffix == ".pvd":
        import pyvista

        grid = pyvista.read(path)[0]
        points, u, omega = grid.points, grid["u"], grid["omega"]
        midpoints = grid.cell_centers().points
    else:  # PyVista's XDMF reader crashes on DOLFINx's files
        load_h5py()
        import h5py

        with h5py.File(path.with_suffix(".h5")) as file:
            points = np.pad(file["Mesh/mesh/geometry"], ((0, 0), (0, 1)))
            u, omega = (np.ravel(file[f"Function/{name}/0"]) for name in ("u", "omega"))
            midpoints = points[file["Mesh/mesh/topology"][:]].mean(axis=1)
    np.testing.assert_allclose(u, wave(points.T), atol=1e-12)
    np.testing.assert_array_equal(omega, midpoints[:, 0] > 0.25)
    assert len(omega) >= 32


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
@UNSOLVED
def test_export_joins_both_sides_by_cells_of_no_thickness(shared_path, dim):
    nl.io.export(shared_path / "u.pvd", walled(cube(dim)))
    if COMM.rank > 0:
        return
    import pyvista

    grid = pyvista.read(shared_path / "u.pvd")[0]
    cells = grid.cell_connectivity.reshape(-1, dim + 1)
    in_omega, in_wall = grid["omega"] == 1, grid["wall"] == 1
    inner = np.unique(cells[in_omega])
    outer = np.setdiff1d(cells[in_wall], inner)
    np.testing.assert_allclose(grid["u"][inner], wave(grid.points[inner].T), atol=1e-12)
    np.testing.assert_allclose(grid["u"][outer], 3)
    # Lifted to height 0 inside and 1 outside, the wall has the measure of ∂Ω.
    lifted = np.column_stack([grid.points, grid["u"] > 2])[cells[in_wall]]
    edges = lifted[:, 1:] - lifted[:, :1]
    measure = np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / math.factorial(dim)
    assert measure == pytest.approx(2 + 1.5 * (dim - 1))


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx was built without ADIOS2")
def test_export_through_adios2_holds_the_values(tmp_path):
    domain = cube(2)
    u = function(domain)
    nl.io.export(tmp_path / "u.bp", u, domain)
    assert u.x.array.tobytes() in (tmp_path / "u.bp" / "data.0").read_bytes()
