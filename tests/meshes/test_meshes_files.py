"""Meshes from files and arrays, and living beside a user's gmsh session."""

import locale
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from vtkmodules.vtkIOExodus import vtkExodusIIWriter

from dolfinx_nonlocal import Domain, MeanCurvature, NonlocalProblem, io, meshes
from dolfinx_nonlocal.meshes.generation import triangulate
from dolfinx_nonlocal.meshes.process import process_state_kept
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py

COMM = MPI.COMM_WORLD
POINTS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (3, 0, 0), (9, 9, 9)], float)
CELLS = np.array([(0, 1, 2), (0, 3, 2), (1, 4, 2)])


def measures(domain):
    """The dimension, and the measures of Ω and of the whole mesh."""
    volumes = domain.geometry.volumes
    return pytest.approx((domain.dim, volumes[domain.geometry.in_omega].sum(), volumes.sum()))


@pytest.fixture
def session():
    with process_state_kept():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        yield
        gmsh.finalize()


def write_squares(path, options=(), *, second=(1, 0, 0, 2, 1), joined=True, groups=True):
    """Write the unit square, "région" with tag 7, and a rectangle. Both are in "all", tag 8."""
    occ = gmsh.model.occ
    surfaces = [occ.addRectangle(0, 0, 0, 1, 1), occ.addRectangle(*second)]
    if joined:
        occ.removeAllDuplicates()
    occ.synchronize()
    if groups:
        gmsh.model.addPhysicalGroup(2, surfaces[:1], 7, "région")
        gmsh.model.addPhysicalGroup(2, surfaces, 8, "all")
        gmsh.model.addPhysicalGroup(1, [1], 7, "wall")
    for name, value in {"MeshSizeMax": 0.5, **dict(options)}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    return path


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_groups(session, tmp_path, version, binary, capfd):
    path = write_squares(tmp_path / "é ü.msh", {"MshFileVersion": version, "Binary": binary})
    for omega in (7, "région", "re\u0301gion", [7], lambda x: x[0] < 1):
        assert measures(meshes.read(COMM, path, omega)) == (2, 1, 3)
    for omega in (None, "all", [7, 8]):
        assert measures(meshes.read(COMM, path, omega)) == (2, 3, 3)
    with pytest.raises(ValueError, match=r"'wall' is no group.*région.*\[7, 8\]"):
        meshes.read(COMM, path, "wall")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_files_saved_on_windows(session, tmp_path, version, encoding):
    path = write_squares(tmp_path / "mesh.msh", {"MshFileVersion": version})
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert measures(meshes.read(COMM, path, "région")) == (2, 1, 3)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_files_without_groups(session, tmp_path, version):
    path = write_squares(tmp_path / "mesh.msh", {"MshFileVersion": version}, groups=False)
    assert measures(meshes.read(COMM, path)) == (2, 3, 3)
    with pytest.raises(ValueError, match="no group"):
        meshes.read(COMM, path, 1)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        meshes.read(COMM, path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"joined": False}, "without sharing"),
        ({"joined": False, "second": (1, 0.13, 0, 1, 0.5)}, "without sharing"),
        ({"joined": False, "second": (0.23, 0.27, 0, 0.4, 0.4)}, "overlap"),
        ({"options": {"ElementOrder": 2}}, "first-order"),
        ({"options": {"RecombineAll": 1}}, "Quadrilateral"),
    ],
)
def test_ambiguous_files_are_refused(session, tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        meshes.read(COMM, write_squares(tmp_path / "mesh.msh", **arguments))


@pytest.mark.parametrize(
    ("suffix", "options", "omega"),
    [
        ("msh", {"MshFileVersion": 1}, 7),
        ("msh", {"MshFileVersion": 2.2, "SaveParametric": 1}, "région"),
        ("med", {}, "région"),
        ("med", {"SaveAll": 1}, "région"),
        ("unv", {}, "région"),
        ("unv", {}, 7),
        ("cgns", {}, lambda x: x[0] < 1),
        ("vtk", {"Binary": 1}, 7),
        ("bdf", {}, 1),
        ("off", {}, lambda x: x[0] < 1),
    ],
)
def test_other_formats_of_gmsh_whole_and_cut_short(session, tmp_path, suffix, options, omega):
    built_with = gmsh.option.getString("General.BuildOptions").lower().split()
    if suffix in ("cgns", "med") and suffix not in built_with:
        pytest.skip(f"this gmsh was built without {suffix.upper()}")
    path = write_squares(tmp_path / f"mesh.{suffix}", options)
    assert measures(meshes.read(COMM, path, omega)) == (2, 1, 3)
    content = path.read_bytes()
    path.write_bytes(content[: content.find(b"CELL_TYPES") + 99 if suffix == "vtk" else -300])
    with pytest.raises(ValueError, match="Cannot read"):
        meshes.read(COMM, path)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("kind", ["ElementData", "NodeData"])
def test_gmsh_2_with_values_on_a_part_of_the_mesh(session, tmp_path, kind, binary):
    path = write_squares(tmp_path / "mesh.msh", {"MshFileVersion": 2.2, "Binary": binary})
    where = gmsh.model.mesh.getElements(2)[1][0][:2] if kind == "ElementData" else [1, 2]
    gmsh.view.addModelData(view := gmsh.view.add("heat"), 0, "", kind, where, [[0.5], [2]])
    gmsh.view.write(view, str(path))
    assert measures(meshes.read(COMM, path, "région")) == (2, 1, 3)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk", "mesh", "med"])
def test_meshio_formats(tmp_path, suffix, dtype):
    load_h5py()
    path = tmp_path / f"mesh.{suffix}"
    blocks = [("line", np.array([(0, 1)])), ("triangle", CELLS)]
    tags = [np.array(x, dtype) for x in ([2], [1, 1, 2])]
    meshio.Mesh(POINTS, blocks, cell_data={"part": tags}).write(path)
    assert measures(meshes.read(COMM, path, 1)) == (2, 1, 2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        ("a.msh", {"file_format": "gmsh", "binary": False}),
        ("a.xml", {}),
    ],
)
def test_cell_data_in_meshios_text(tmp_path, name, options):
    mesh = meshio.Mesh(POINTS[:5], [("triangle", CELLS)], cell_data={"part": [[1, 1, 2]]})
    mesh.write(tmp_path / name, **options)
    assert measures(meshes.read(COMM, tmp_path / name, 1, tag_array="part")) == (2, 1, 2)


def test_names_that_meshio_writes(tmp_path):
    load_h5py()
    blocks = [("triangle", CELLS)]
    meshio.Mesh(POINTS, blocks, cell_sets={"left": [np.arange(2)]}).write(tmp_path / "a.inp")
    med = meshio.Mesh(POINTS, blocks, cell_data={"cell_tags": [[-1, -2, -3]]})
    med.cell_tags = {-1: ["left"], -2: ["upper", "left"], -3: ["right"]}
    med.write(tmp_path / "a.med")
    tags, names = {"netgen:index": [[1, 1, 2]]}, {"left": [1, 2]}
    meshio.Mesh(POINTS, blocks, cell_data=tags, field_data=names).write(tmp_path / "a.vol")
    for name in ("a.inp", "a.med", "a.vol"):
        assert measures(meshes.read(COMM, tmp_path / name, "left")) == (2, 1, 2)


def vtk_grid():
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TRIANGLE: CELLS}, POINTS + 1000 / 3)
    grid.cell_data["ObjectId"] = np.array([1, 1, 2], np.int32)
    return grid


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", ["vtk", "vtu", "vtp"])
def test_tags_and_names_from_pyvista(tmp_path, suffix, binary, capfd):
    grid = pyvista.PolyData.from_regular_faces(POINTS, CELLS) if suffix == "vtp" else vtk_grid()
    grid.cell_data.update({"part": np.array([5, 5, 6]), "side": ["left", "left", "right"]})
    grid.save(path := tmp_path / f"mesh.{suffix}", binary=binary)
    for omega in (5, "left"):
        assert measures(meshes.read(COMM, path, omega, tag_array="part")) == (2, 1, 2)
    path.write_bytes(path.read_bytes()[:250])
    with pytest.raises(ValueError, match="Cannot read"):
        meshes.read(COMM, path)
    assert capfd.readouterr() == ("", "")


def test_blocks_are_joined_and_keep_their_names_and_digits(tmp_path):
    grid = vtk_grid()
    blocks = {"left": grid.extract_cells([0, 1]), "right": grid.extract_cells([2])}
    pyvista.MultiBlock(blocks).save(tmp_path / "a.vtm")
    writer = vtkExodusIIWriter(file_name=str(tmp_path / "a.e"), store_doubles=1)
    writer.SetInputData(grid)
    writer.Write()
    for name, omega in [("a.vtm", "left"), ("a.e", 1)]:
        domain = meshes.read(COMM, tmp_path / name, omega)
        assert measures(domain) == (2, 1, 2)
        assert domain.geometry.points[:, :2].min() == 1000 / 3


def test_vtk_cells_that_are_no_simplices_are_named(tmp_path):
    pyvista.Plane().save(tmp_path / "a.vtp")
    with pytest.raises(ValueError, match="Quad with 4 nodes"):
        meshes.read(COMM, tmp_path / "a.vtp")


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_exported_domain_is_read_back(shared_path, dim, suffix):
    make = [dolfinx.mesh.create_unit_interval, dolfinx.mesh.create_unit_square]
    make += [dolfinx.mesh.create_unit_cube]
    domain = Domain(make[dim - 1](COMM, *[6, 2, 2][:dim]), lambda x: x[0] < 0.5)
    io.export(path := shared_path / f"u.{suffix}", dolfinx.fem.Function(domain.V), domain)
    assert measures(meshes.read(COMM, path, 1)) == (dim, 0.5, 1)


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_an_exported_jump_is_read_back_without_its_wall(tmp_path, suffix):
    domain = meshes.interval(COMM, -1, 1, h=0.5, collar=0.5)
    problem = NonlocalProblem(MeanCurvature(0.25), domain, g=lambda x: x[0], boundary="jump")
    problem.solve()
    io.export(path := tmp_path / f"u.{suffix}", problem)
    assert measures(meshes.read(COMM, path, 1)) == (1, 2, domain.geometry.volumes.sum())


def test_one_piece_of_a_parallel_file_is_named(tmp_path):
    grid = vtk_grid()
    grid.cell_data["vtkGhostType"] = np.array([0, 0, 1], np.uint8)
    grid.save(tmp_path / "a_p0.vtu")
    with pytest.warns(UserWarning, match="one piece.*pvtu"):
        assert measures(meshes.read(COMM, tmp_path / "a_p0.vtu")) == (2, 1, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_other_text_files_saved_on_windows(session, tmp_path, encoding):
    for suffix, omega in [("inp", "région"), ("mesh", 1)]:
        gmsh.clear()
        path = write_squares(tmp_path / f"mesh.{suffix}")
        path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
        assert measures(meshes.read(COMM, path, omega)) == (2, 1, 3)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_shuffled_and_unused_vertices_with_mixed_orientation(session, tmp_path, version):
    tags = np.array([70, 3, 5000, 12, 1, 41])
    for surface, cells in enumerate([CELLS[:2], CELLS[2:]], start=1):
        gmsh.model.addDiscreteEntity(2, surface)
        if surface == 1:
            gmsh.model.mesh.addNodes(2, 1, tags, POINTS.ravel())
        gmsh.model.mesh.addElementsByType(surface, 2, [], tags[cells].ravel())
        gmsh.model.addPhysicalGroup(2, [surface], surface)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.write(str(path := tmp_path / "mesh.msh"))
    domain = meshes.read(COMM, path, 1)
    assert measures(domain) == (2, 1, 2)
    assert len(domain.geometry.points) == 5


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_intervals_from_dolfinx(tmp_path, encoding):
    encoding = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(COMM, path := tmp_path / "é.xdmf", "w", encoding) as file:
        file.write_mesh(dolfinx.mesh.create_interval(COMM, 4, (0, 2)))
    assert measures(meshes.read(COMM, path, lambda x: x[0] < 0.5)) == (1, 0.5, 2)


def test_hdf5_is_read_after_dolfinx_has_loaded_its_own(tmp_path):
    load_h5py()
    meshio.Mesh(POINTS, [("triangle", CELLS)]).write(path := tmp_path / "mesh.xdmf")
    script = (
        "import sys, mpi4py.MPI, dolfinx.fem.petsc, dolfinx_nonlocal as nl;"
        "print(nl.meshes.read(mpi4py.MPI.COMM_WORLD, sys.argv[1]))"
    )
    printed = subprocess.check_output([sys.executable, "-Werror", "-c", script, path], text=True)
    assert "3 cells" in printed


def test_an_empty_file_is_named(tmp_path):
    (path := tmp_path / "mesh.msh").touch()
    with pytest.raises(ValueError, match=r"mesh\.msh: it is empty"):
        meshes.read(COMM, path)


def test_several_tag_arrays_need_a_choice(tmp_path):
    data = {"a": [[1, 1, 2]], "b": [[1, 2, 2]]}
    meshio.Mesh(POINTS, [("triangle", CELLS)], cell_data=data).write(path := tmp_path / "mesh.vtu")
    assert measures(meshes.read(COMM, path, 1, tag_array="b")) == (2, 0.5, 2)
    with pytest.raises(ValueError, match="tag_array"):
        meshes.read(COMM, path, 1)


@pytest.mark.parallel
def test_xdmf_from_dolfinx_and_unreadable_files(shared_path):
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1)
    cells = dolfinx.mesh.locate_entities(mesh, 3, lambda x: x[0] < 0.6)
    with dolfinx.io.XDMFFile(COMM, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 3, np.sort(cells), 5), mesh.geometry)
    assert measures(meshes.read(COMM, shared_path / "mesh.xdmf", 5)) == (3, 0.5, 1)
    with pytest.raises(FileNotFoundError):
        meshes.read(COMM, shared_path / "absent.msh")
    if COMM.rank == 0:
        (shared_path / "text.vtu").write_text("no mesh")
    with pytest.raises(ValueError, match="Cannot read"):
        meshes.read(COMM, shared_path / "text.vtu")


@pytest.mark.parallel
@pytest.mark.parametrize("omega", [[True, True, False], [0, 1]])
def test_arrays_come_from_rank_zero(omega):
    arrays = (POINTS, CELLS, omega) if COMM.rank == 0 else (None, None, None)
    assert measures(meshes.from_arrays(COMM, *arrays)) == (2, 1, 2)


@pytest.mark.parametrize(
    ("points", "cells", "omega", "message"),
    [
        (POINTS, CELLS + 2, None, "vertex indices"),
        (POINTS, CELLS, [3], "cell indices"),
        (POINTS, CELLS, [True], "3 cells"),
        (POINTS, CELLS, [], "empty"),
        (POINTS, [(0, 1, 2), (2, 1, 0)], None, "duplicate"),
        (POINTS, [(0, 1, 2), (0, 1, 4)], None, "zero volume"),
        (POINTS, [(0, 1, 2), (0, 2, 5)], None, "surface in 3D"),
        (POINTS, [(0, 1, 2, 3)], None, "quadrilaterals"),
        (POINTS + np.nan, CELLS, None, "NaN"),
    ],
)
def test_bad_arrays_are_named(points, cells, omega, message):
    with pytest.raises(ValueError, match=message):
        meshes.from_arrays(COMM, points, cells, omega)


def test_a_users_gmsh_session_is_neither_disturbed_nor_disturbing(request):
    expected = meshes.disk(COMM, 1, h=0.3).geometry.points
    request.getfixturevalue("session")
    gmsh.model.add("mine")
    gmsh.model.occ.addDisk(0, 0, 0, 5, 5)
    gmsh.model.occ.synchronize()
    gmsh.model.add("other")
    gmsh.model.setCurrent("mine")
    options = {"Mesh.ElementOrder": 2, "Mesh.MeshSizeMax": 0.1, "Mesh.RecombineAll": 1}
    options |= {"Mesh.OldInitialDelaunay2D": 1, "Mesh.FirstNodeTag": 50, "Mesh.MaxRetries": 0}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    models = gmsh.model.list()
    assert np.array_equal(meshes.disk(COMM, 1, h=0.3).geometry.points, expected)
    assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
    assert gmsh.model.getEntities(2) == [(2, 1)]
    assert {name: gmsh.option.getNumber(name) for name in options} == options


@pytest.mark.parametrize("name", ["", "dolfinx_nonlocal"])
def test_a_users_model_gets_the_mesh_that_it_would_get_alone(name, tmp_path):
    def nodes(between):
        with process_state_kept():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            for radius in (1, 5):  # two models of one name; the default size follows the second
                gmsh.model.add(name)
                gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
                gmsh.model.occ.synchronize()
            between()
            gmsh.model.mesh.generate(2)
            coordinates = gmsh.model.mesh.getNodes()[1].copy()
            gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.5)  # must end with the session
            gmsh.finalize()
        return coordinates

    def generate():
        assert np.array_equal(meshes.disk(COMM, 1, h=0.4, collar=0.5).geometry.points, disk)
        with pytest.raises(ValueError, match="Cannot read"):
            meshes.read(COMM, damaged)
        assert meshes.ball(COMM, 1, h=1).dim == 3

    (damaged := tmp_path / "a.msh").write_text("$MeshFormat\n4.1 0 8\n$Nodes\n$EndElements\n")
    disk = meshes.disk(COMM, 1, h=0.4, collar=0.5).geometry.points
    assert np.array_equal(nodes(generate), nodes(lambda: None))
    generate()


def test_generation_where_the_stack_limit_cannot_be_set(monkeypatch):
    def refuse(*_):
        raise ValueError("current limit exceeds maximum limit")

    before = resource.getrlimit(resource.RLIMIT_STACK)
    with monkeypatch.context() as patch:
        patch.setattr(resource, "setrlimit", refuse)
        assert meshes.disk(COMM, 1, h=0.5).num_unknowns > 0
    resource.setrlimit(resource.RLIMIT_STACK, before)


def test_delaunay_takes_over_when_the_frontal_mesher_stops_early(monkeypatch):
    algorithms, stopping = [], {6}

    def generate(gmsh, dim):
        algorithms.append(gmsh.option.getNumber("Mesh.Algorithm"))
        if algorithms[-1] in stopping:
            gmsh.option.setNumber("Mesh.Algorithm", 3)  # joins the boundary's vertices, and stops
        gmsh.model.mesh.generate(dim)

    monkeypatch.setattr(triangulate, "generate", generate)
    geometry = meshes.disk(COMM, 1, h=0.04).geometry
    assert algorithms == [6, 5]
    assert np.linalg.norm(geometry.edge_vectors, axis=2).max() < 2 * 0.04
    assert geometry.volumes.sum() == pytest.approx(np.pi, rel=1e-3)
    stopping.add(5)
    with pytest.raises(ValueError, match="slivers"):
        meshes.disk(COMM, 1, h=0.04)


def test_generation_on_a_thread_leaves_the_process_alone(capfd):
    def state():
        inherited = subprocess.check_output("echo $PATH $PYTHONPATH; ulimit -s", shell=True)
        return inherited, locale.setlocale(locale.LC_ALL)

    caught, numbers, before = [], [signal.SIGINT, signal.SIGTERM], state()
    previous = {x: signal.signal(x, lambda number, _: caught.append(number)) for x in numbers}
    try:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(meshes.disk, COMM, 1, h=0.5).result().num_unknowns > 0
        for number in numbers:
            signal.raise_signal(number)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    assert (caught, state(), gmsh.isInitialized()) == (numbers, before, False)
    assert capfd.readouterr() == ("", "")
