"""Files and arrays from FreeFEM, Triangle, TetGen, MATLAB, Abaqus and legacy DOLFIN."""

import bz2
import gzip
import lzma

import dolfinx
import meshio
import numpy as np
import pytest
import scipy.io
from mpi4py import MPI

from dolfinx_nonlocal import meshes
from dolfinx_nonlocal.meshes.reading.hdf5 import load_h5py

COMM = MPI.COMM_WORLD
# Points, cells and tags. The cells with tag 7 have the measure 0.3, and all have the measure 1.
MESHES = {
    1: ([[0], [1], [0.3], [0.5]], [(0, 2), (2, 3), (3, 1)], [7, 2, 2]),
    2: (
        [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.6)],
        [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
        [7, 2, 2, 2],
    ),
    3: (
        [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1.8), (0, 0, -4.2)],
        [(0, 1, 2, 3), (0, 1, 2, 4)],
        [7, 2],
    ),
}
POINTS, CELLS, TAGS = map(np.array, MESHES[2])


def mesh(dim):
    return map(np.array, MESHES[dim])


def measures(domain):
    """The dimension, and the measures of Ω and of the whole mesh."""
    volumes = domain.geometry.volumes
    return pytest.approx((domain.dim, volumes[domain.geometry.in_omega].sum(), volumes.sum()))


def rows(*columns, between=" ", end="\n"):
    return "".join(between.join(f"{x:.17g}" for x in row) + end for row in np.column_stack(columns))


def labelled(table, *columns, first=1, **style):
    return rows(first + np.arange(len(table)), table, *columns, **style)


def freefem(dim=2):
    points, cells, tags = mesh(dim)
    facet = rows(cells[:1, :-1] + 1, [1])
    body = rows(points, 0 * points[:, 0]) + rows(cells + 1, tags) + facet
    return f"{len(points)} {len(cells)} 1\n{body}"


def write_triangle(folder, dim=2, first=1):
    points, cells, tags = mesh(dim)
    nodes = labelled(points, points[:, 0] / 3, 0 * points[:, 0], first=first, end=" # a node\n")
    (folder / "box.1.node").write_text(f"# vertices\n\n{len(points)}  {dim}  1  1\n{nodes}")
    elements = labelled(cells + first, tags, first=first, between="\t")
    (folder / "box.1.ele").write_text(f"{len(cells)} {dim + 1} 1\n{elements}# Generated\n")


def abaqus_mesh(kind="CPS3", dim=2):
    points, cells, _ = mesh(dim)
    nodes = rows(10 * np.arange(1, len(points) + 1), points, between=", ")
    elements = labelled(10 * (cells + 1), between=", ")
    return f"*Node\n{nodes}*Element, type={kind}\n{elements}*Elset, elset=Core\n1,\n"


def assembly(*placements, sets="", parts=""):
    placed = "".join(
        f"*Instance, name=Plate-{k}, part=PLATE\n{lines}*End Instance\n"
        for k, lines in enumerate(placements, start=1)
    )
    part = f"*Part, name=Plate\n{abaqus_mesh()}*End Part\n"
    return f"*Heading\n{part}{parts}*Assembly, name=All\n{placed}{sets}*End Assembly\n"


def dolfin(dim=2):
    points, cells, _ = mesh(dim)
    kind = ["interval", "triangle", "tetrahedron"][dim - 1]

    def listed(tag, names, table):
        items = (" ".join(f'{a}="{x}"' for a, x in zip(names, row)) for row in table)
        return "".join(f'<{tag} index="{k}" {item}/>' for k, item in enumerate(items))

    vertices = f"<vertices>{listed('vertex', 'xyz', points)}</vertices>"
    body = f"{vertices}<cells>{listed(kind, ['v0', 'v1', 'v2', 'v3'], cells)}</cells>"
    return f'<dolfin><mesh celltype="{kind}" dim="{dim}">{body}</mesh></dolfin>'


def mesh_function(dim, values):
    entities = "".join(f'<entity index="{k}" value="{x}"/>' for k, x in enumerate(values))
    return f'<dolfin><mesh_function type="uint" dim="{dim}">{entities}</mesh_function></dolfin>'


@pytest.fixture
def read(tmp_path):
    def read(name, text, omega=None):
        (tmp_path / name).write_text(text)
        return meshes.read(COMM, tmp_path / name, omega)

    return read


@pytest.mark.parametrize("dim", [2, 3])
def test_freefem(read, dim):
    assert measures(read("Th.msh", freefem(dim), 7)) == (dim, 0.3, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 4 1", "5 3 1", "line 10 of Th.msh has 4 numbers, not 3"),
        ("5 4 1", "5 4 2", "cut short"),
        ("5 4 1", "5 3 0", "more rows"),
        ("0.5 ", "0,5 ", "line 6 of Th.msh has '0,5'"),
        ("1 2 5 7", "1 2 0 7", "vertex 0"),
    ],
)
def test_damaged_freefem_files_are_named(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read("Th.msh", freefem().replace(old, new))


def test_gmsh_files_with_fewer_tags_as_freefem_writes_them(read):
    nodes = labelled(POINTS, 0 * POINTS[:, 0])
    cells = labelled(np.c_[[2] * 4, [2] * 4, TAGS, TAGS, CELLS + 1]) + "5 1 1 3 1 2\n6 1 0 2 3\n"
    body = f"$Nodes\n5\n{nodes}$EndNodes\n$Elements\n6\n{cells}$EndElements\n"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{body}"
    assert measures(read("Th.msh", text, 7)) == (2, 0.3, 1)


@pytest.mark.parametrize(("dim", "first", "suffix"), [(2, 0, "node"), (2, 1, "ele"), (3, 0, "ele")])
def test_triangle_and_tetgen(tmp_path, dim, first, suffix):
    write_triangle(tmp_path, dim, first)
    assert measures(meshes.read(COMM, tmp_path / f"box.1.{suffix}", 7)) == (dim, 0.3, 1)
    (tmp_path / "box.1.node").unlink()
    with pytest.raises(FileNotFoundError, match=r"box\.1\.node"):
        meshes.read(COMM, tmp_path / "box.1.ele")


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("p_order", [np.array, np.transpose])
@pytest.mark.parametrize("t_order", [np.array, np.transpose])
def test_matlab(tmp_path, dim, p_order, t_order):
    points, cells, tags = mesh(dim)
    path, t = tmp_path / "mesh.mat", np.c_[cells + 1.0, tags]
    scipy.io.savemat(path, {"p": p_order(points), "e": np.ones((7, 4)), "t": t_order(t)})
    assert measures(meshes.read(COMM, path, 7)) == (dim, 0.3, 1)
    scipy.io.savemat(path, {"msh": {"Nodes": p_order(points), "Elements": t_order(t[:, :-1])}})
    assert measures(meshes.read(COMM, path)) == (dim, 1, 1)


def test_matlab_73_and_octave(tmp_path, read):
    matrices = {"p": POINTS.T, "t": np.c_[CELLS + 1.0, TAGS].T}
    with load_h5py().File(path := tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.update({name: matrix.T for name, matrix in matrices.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert measures(meshes.read(COMM, path, 7)) == (2, 0.3, 1)
    text = "".join(
        f"# name: {name}\n# type: matrix\n# rows: {len(x)}\n# columns: {x.shape[1]}\n{rows(x)}\n\n"
        for name, x in matrices.items()
    )
    assert measures(read("octave.mat", f"# Created by Octave\n{text}", 7)) == (2, 0.3, 1)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": POINTS}, r"no meshes.*\['x'\].*p and t"),
        ({"p": POINTS, "t": CELLS + 3}, "entries from 3 to 7"),
        ({"p": POINTS, "t": CELLS + 0.5}, "not whole"),
        (
            {"p": np.c_[POINTS, [0, 0, 0, 0, 1]], "t": np.r_[CELLS, [(0, 2, 1)]] + 1},
            "surface in 3D",
        ),
        ({"p": POINTS[:4], "t": [1, 2, 3, 4]}, "2D with 4 nodes"),
    ],
)
def test_matlab_files_without_a_simplex_mesh(tmp_path, variables, message):
    scipy.io.savemat(tmp_path / "mesh.mat", variables)
    with pytest.raises(ValueError, match=message):
        meshes.read(COMM, tmp_path / "mesh.mat")


@pytest.mark.parametrize(
    ("dim", "kinds"),
    [
        (1, "T2D2 R2D2 RB3D2 B21 DC1D2"),
        (2, "CPE3H cax3 DC2D3 M3D3 R3D3 S3R CPS3T"),
        (3, "C3D4H DC3D4 AC3D4"),
    ],
)
def test_abaqus_element_names(read, dim, kinds):
    for kind in kinds.split():
        assert measures(read("job.inp", abaqus_mesh(kind, dim), "Core")) == (dim, 0.3, 1)


def test_abaqus_instances_are_shifted_then_turned_and_joined(read):
    # The second goes to (1, 2) × (0, 1), and then by a quarter turn about (1, 1) one higher.
    text = assembly("", "1., 0., 0.\n1., 1., 0., 1., 1., 1., 90.\n", "1., 0., 0.\n")
    domain = read("job.inp", text, "Plate-2.Core")
    geometry = domain.geometry
    assert measures(domain) == (2, 0.3, 3)
    corners = geometry.points[geometry.cells[geometry.in_omega][0], :2]
    assert np.array(sorted(corners.round(9).tolist())) == pytest.approx(
        np.array([(1.4, 1.5), (2, 1), (2, 2)])
    )
    assert len(geometry.points) == 11


def test_abaqus_groups(read):
    sets = (
        "*Node\n1, 9., 9., 9.\n*Element, type=MASS, elset=Weight\n1, 1\n"
        '*Elset, elset="Two, sides", instance=Plate-2,\n generate\n2, 4, 2\n'
        "*ELSET, ELSET=Mixed\nplate-1.core, Plate-2.3\n"
    )
    text = assembly("", "3., 0., 0.\n", sets=sets)
    for omega, area in {"Plate": 2, "Plate-1": 1, "Core": 0.6, "Two, sides": 0.5}.items():
        assert measures(read("job.inp", text, omega)) == (2, area, 2)
    assert measures(read("job.inp", text, "Mixed")) == (2, 0.5, 2)


def test_abaqus_includes_and_coordinate_systems(read, tmp_path):
    (tmp_path / "nodes.inp").write_text("** polar\n2, 1., 0.\n3, 2., 90.\n")
    (tmp_path / "cells.inp").write_text("*Element, type=CPE3\n1, 1,\n 2, 3\n")
    system = "*System\n5., 0., 0., 5., 1., 0.\n4., 0., 0.\n"
    nodes = "*Node\n1\n*Node, system=C, input=nodes.inp\n"
    domain = read("job.inp", f"{system}{nodes}*Include, input=cells.inp\n")
    corners = sorted(domain.geometry.points[:, :2].round(9).tolist())
    assert corners == [[3, 0], [5, 0], [5, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (abaqus_mesh() + "*Element, type=CPS4R\n9, 10, 20, 30, 40\n", "CPS4R"),
        (abaqus_mesh("CPE6M"), "CPE6M.*first-order"),
        (abaqus_mesh("U1"), "U1 is unknown"),
        (abaqus_mesh() + "*Elgen\n1, 5\n", "ELGEN"),
        (abaqus_mesh() + "*Include, input=job.inp\n", "includes itself"),
        (assembly("", "0.3, 0.1, 0.\n"), "overlap"),
        (assembly("").partition("*End Part")[0], "cut short"),
        (assembly("", "1.\n").partition("*Instance, name=Plate-2")[0], "cut short"),
    ],
    ids=lambda x: x[-12:],
)
def test_abaqus_files_that_would_be_misread(read, text, message):
    with pytest.raises(ValueError, match=message):
        read("job.inp", text)


def test_an_abaqus_part_that_is_left_out_is_named(read):
    spare = f"*Part, name=Spare\n{abaqus_mesh()}*End Part\n"
    with pytest.warns(UserWarning, match="Spare.*no instance"):
        assert measures(read("job.inp", assembly("", parts=spare))) == (2, 1, 1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_legacy_dolfin_with_its_tag_files(read, tmp_path, dim):
    (tmp_path / "a_physical_region.xml").write_text(mesh_function(dim, MESHES[dim][2]))
    (tmp_path / "a_facet_region.xml").write_text(mesh_function(dim - 1, [1] * 8))
    (tmp_path / "a_fine.xml").write_text(dolfin(dim))
    assert measures(read("a.xml", dolfin(dim), 7)) == (dim, 0.3, 1)


@pytest.mark.parametrize(("suffix", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files_find_their_compressed_companions(tmp_path, suffix, packer):
    load_h5py()
    write_triangle(tmp_path)
    texts = {"Th.msh": freefem(), "a.xml": dolfin(), "a_tags.xml": mesh_function(2, TAGS)}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    data = meshio.Mesh(
        np.c_[POINTS, 0 * POINTS[:, 0]], [("triangle", CELLS)], cell_data={"t": [TAGS]}
    )
    for name in ("b.vtu", "c.xdmf"):
        data.write(tmp_path / name)
    with dolfinx.io.XDMFFile(COMM, tmp_path / "d.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_interval(COMM, 4, (0, 2)))
    for path in list(tmp_path.iterdir()):
        path.with_name(f"{path.name}.{suffix}").write_bytes(packer.compress(path.read_bytes()))
        path.unlink()
    for name in ("Th.msh", "a.xml", "box.1.ele", "b.vtu", "c.xdmf"):
        assert measures(meshes.read(COMM, tmp_path / f"{name}.{suffix}", 7)) == (2, 0.3, 1)
    assert measures(meshes.read(COMM, tmp_path / f"d.xdmf.{suffix}")) == (1, 2, 2)


def xdmf_grid(name, *, geometry=None, more=""):
    def item(table, kind):
        size = " ".join(map(str, table.shape))
        start = f'<DataItem Dimensions="{size}" NumberType="{kind}" Format="XML">'
        return f"{start}{rows(table)}</DataItem>"

    shape = 'TopologyType="Triangle" NumberOfElements="4" NodesPerElement="3"'
    geometry = geometry or f'<Geometry GeometryType="XY">{item(POINTS, "Float")}</Geometry>'
    tags = f'<Attribute Name="{name}" Center="Cell">{item(TAGS[:, None], "Int")}</Attribute>'
    body = f"<Topology {shape}>{item(CELLS, 'Int')}</Topology>{geometry}{more}"
    return f'<Grid Name="{name}" GridType="Uniform">{body}{tags * (name == "tags")}</Grid>'


def xdmf(grids):
    return f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>'


def test_xdmf_with_references_or_time_steps(read):
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry>'
    steps = "".join(xdmf_grid("tags", more=f'<Time Value="{t}"/>') for t in (0, 1))
    for grids in (
        xdmf_grid("mesh") + xdmf_grid("tags", geometry=reference),
        f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>',
    ):
        assert measures(read("a.xdmf", xdmf(grids), 7)) == (2, 0.3, 1)
    with pytest.raises(ValueError, match="2 meshes"):
        read("a.xdmf", xdmf(xdmf_grid("mesh") + xdmf_grid("other")))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "(2 2)\n(13 (0 1 1 0))\n(13 (a 1 1 3 2)(\n1 2 1 0\n))\n", "Fluent.*CGNS"),
        ("a.bp", "ADIOS", r"ADIOS2.*\.xdmf"),
        ("a.step", "ISO-10303-21;", r"'\.step'.*another format"),
    ],
)
def test_formats_without_a_reader_get_a_remedy(read, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(name, text)


def test_medit_text_keeps_all_its_digits(read):
    vertices, cells = rows(POINTS / 3, 0 * POINTS[:, 0]), rows(CELLS + 1, TAGS)
    text = (
        f"MeshVersionFormatted 1\nDimension\n2\nVertices\n5\n{vertices}Triangles\n4\n{cells}End\n"
    )
    assert read("Th.mesh", text).geometry.points.max() == 1 / 3


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_transposed_and_one_based_arrays_are_recognised(dim):
    points, cells, tags = mesh(dim)
    for x, corners, finding in [
        (points.T, cells, "that points is transposed, and"),
        (points, cells.T, "that cells is transposed, and"),
        (points, cells + 1, "that cells counts from 1"),
        (points.T, cells.T + 1.0, "points is transposed and cells is transposed and cells counts"),
    ]:
        with pytest.warns(UserWarning, match=finding):
            assert measures(meshes.from_arrays(COMM, x, corners, tags == 7)) == (dim, 0.3, 1)


def test_indices_of_omega_are_not_guessed():
    with pytest.raises(ValueError, match="from 0 or from 1"):
        meshes.from_arrays(COMM, POINTS, CELLS + 1, [1, 2])


@pytest.mark.parallel
def test_every_rank_is_warned():
    arrays = (POINTS.T, CELLS) if COMM.rank == 0 else (None, None)
    with pytest.warns(UserWarning, match="transposed") as caught:
        assert measures(meshes.from_arrays(COMM, *arrays)) == (2, 1, 1)
    assert caught[0].filename == __file__
