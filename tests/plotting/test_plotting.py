"""Pictures hold the right data, on rank 0, with or without a display; and point values."""

import base64
import itertools
import math
import warnings
from io import BytesIO
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import pyvista
import shapely
import ufl
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from mpi4py import MPI
from PIL import Image

from dolfinx_nonlocal import (
    Domain,
    IntegralOperator,
    MeanCurvature,
    NonlocalProblem,
    System,
    io,
    meshes,
    term,
)
from dolfinx_nonlocal.analysis import point_values
from dolfinx_nonlocal.plotting import plot, plot_history, plot_map, plot_mesh, plot_slice, plot_wall
from dolfinx_nonlocal.plotting.scales import ticks
from dolfinx_nonlocal.support.compat import geometry_dofmap

COMM = MPI.COMM_WORLD
# Most problems here hold a known function, which shows the picture better than a solution would.
pytestmark = pytest.mark.filterwarnings("ignore:u is not a solution")


@pytest.fixture(autouse=True)
def no_display(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)


def cube(dim, n=4, omega=None):
    create = getattr(dolfinx.mesh, "create_unit_" + ["interval", "square", "cube"][dim - 1])
    return Domain(create(COMM, *[n] * dim), omega)


def middle(x):
    return abs(x[0] - 0.5) < 0.25


def function(domain, formula):
    u = dolfinx.fem.Function(domain.V)
    u.interpolate(formula)
    return u


def plane(x):
    return 1 + x[0] - 2 * x[1] + 3 * x[2]


def lines(figure):
    """The points of each labelled line, without its breaks."""
    points = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
    return {label: xy[~np.isnan(xy[:, 0])] for label, xy in points.items()}


def sticky_annulus():
    domain = meshes.annulus(COMM, 0.5, 1, h=0.2)
    u = function(domain, lambda x: 0.4 * (np.hypot(x[0], x[1]) < 0.75))
    u.x.array[domain.free_dofs] = 0.1
    return u, domain


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_point_values_agree_with_dolfinx_and_are_nan_outside(dim):
    domain = cube(dim, 3)
    u = function(domain, lambda x: np.sin(3 * plane(x)))
    cells = np.arange(domain.mesh.topology.index_map(dim).size_local, dtype=np.int32)
    corners = domain.mesh.geometry.x[geometry_dofmap(domain.mesh)[cells]]
    weights = np.random.default_rng(0).dirichlet(np.ones(dim + 1), len(cells))
    own = np.einsum("cv,cvi->ci", weights, corners)
    points = np.concatenate(COMM.allgather(own))
    expected = np.concatenate(COMM.allgather(u.eval(own, cells).ravel()))
    np.testing.assert_allclose(point_values(u, domain, points), expected, atol=1e-13)
    assert np.isnan(point_values(u, domain, [[1 + 1e-9] * dim, [-5] * dim])).all()
    assert point_values(u, domain, []).shape == (0,)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e5)])
def test_points_on_the_boundary_are_found_at_any_scale(scale, shift):
    corners = shift + scale * np.array([[0, 0], [1, 0.3], [0.2, 0.9]])
    domain = meshes.from_arrays(COMM, corners, [[0, 1, 2]])
    u = function(domain, lambda x: (x[0] - shift) / scale)
    t = np.linspace(0, 1, 50)
    points = corners[1] + t[:, None] * (corners[2] - corners[1])
    np.testing.assert_allclose(point_values(u, domain, points), 1 - 0.8 * t, atol=1e-9)


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
def test_pictures_are_saved_and_show_returns_on_every_rank(shared_path, caplog, dim):
    domain = cube(dim, omega=middle)
    path = shared_path / "new folder" / "Ω.png"
    picture = plot(function(domain, plane), domain, path=path, title="Ω")
    picture.show()
    assert ("No display" in caplog.text) == (COMM.rank == 0)
    with Image.open(path) as image:
        pixels = np.asarray(image.convert("RGB"))
    assert (np.ptp(pixels, axis=2) > 60).mean() > 0.002  # in colour, so more than axes


def test_line_continues_by_the_boundary_values_without_a_collar():
    domain = cube(1)
    drawn = lines(plot(function(domain, plane), domain))
    np.testing.assert_allclose(drawn["in Ω"][:, 1], 1 + drawn["in Ω"][:, 0])
    np.testing.assert_allclose(
        drawn["exterior data"], [[-0.15, 1], [0, 1], [1, 2], [1.15, 2]], atol=1e-14
    )


def test_nothing_is_invented_beyond_a_collar():
    domain = cube(1, omega=middle)
    drawn = lines(plot(function(domain, plane), domain))
    np.testing.assert_allclose(drawn["exterior data"][:, 0], [0, 0.25, 0.75, 1], atol=1e-14)


def test_surface_fills_the_hole_and_the_outside_with_their_data():
    plotter = plot(*sticky_annulus())
    cells = plotter.actors["exterior"].mapper.dataset.compute_cell_sizes()
    x, y, height = cells.cell_centers().points.T
    np.testing.assert_allclose(height, 0.4 * (np.hypot(x, y) < 0.75), atol=1e-14)
    assert cells["Area"][height > 0.2].sum() == pytest.approx(math.pi / 4, rel=0.05)
    assert cells["Area"][height < 0.2].sum() > 1
    plotter.close()


def axis_labels(plotter):
    """The labels of each axis by its name, as numbers and the points where they stand."""
    axes, marks = {}, {}
    for actor in plotter.actors.values():
        if isinstance(actor, pyvista.Label) and actor.input in ("x", "y", "z", "u"):
            axes[actor.input], marks = marks, {}
        elif isinstance(actor, pyvista.Label):
            marks[float(actor.input.replace("−", "-"))] = np.array(actor.position)
    return axes


@pytest.mark.parametrize("warp", [1, 3])
def test_a_stretched_axis_shows_true_values(warp):
    plotter = plot(*sticky_annulus(), warp=warp)
    marks = axis_labels(plotter)["u"]
    assert (marks[0.4] - marks[0])[2] == pytest.approx(0.4 * warp)
    plotter.close()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_constant_is_named_at_any_scale(scale):
    domain = cube(2)
    u = function(domain, lambda x: 0.37 * scale * (1 + 1e-13 * x[0]))
    plotter = plot(u, domain)
    (on_map,) = plot_map(u, domain).axes[1].get_yticklabels()
    (on_bar,) = plotter.actors["omega"].mapper.lookup_table.annotations.values()
    assert on_bar == on_map.get_text() == {1e-12: "3.7e−13", 1: "0.37", 1e12: "3.7e11"}[scale]
    assert list(axis_labels(plotter)["u"]) == pytest.approx([0.37 * scale], rel=1e-9, abs=0)
    plotter.close()


@pytest.mark.parametrize(
    ("ends", "texts"),
    [
        ((-1.2, 1.2), "−1 0 1"),
        ((0.0022, 0.334), "0.1 0.2 0.3"),
        ((1e-16, 1e-12), "0 5e−13 1e−12"),
        ((-1e12, 1e11), "−1e12 −5e11 0"),
        ((300, 300.0001), "300 300.00005 300.0001"),
    ],
)
def test_ticks_are_round(ends, texts):
    assert " ".join(ticks(np.array(ends), 4).values()) == texts


@pytest.mark.parametrize("corner", [(1, 1), (30, 1), (1, 30), (1e-12, 1e-12), (1e12, 1e12)])
def test_a_surface_fills_its_picture_and_its_labels_stay_apart(corner):
    domain = Domain(dolfinx.mesh.create_rectangle(COMM, [(0, 0), corner], [2, 2]))
    plotter = plot(function(domain, plane), domain)
    is_inked = plotter.screenshot().min(axis=2) < 250
    for axis in (0, 1):
        inked = np.flatnonzero(is_inked.any(axis=axis))
        size = is_inked.shape[1 - axis]
        assert inked[0] > 0 and inked[-1] < size - 1 and inked[-1] - inked[0] > 0.75 * size
    boxes = []
    for label in (x for x in plotter.actors.values() if isinstance(x, pyvista.Label)):
        label.GetBoundingBox(plotter.renderer, box := [0.0] * 4)
        x, y = label.GetPositionCoordinate().GetComputedDisplayValue(plotter.renderer)
        boxes.append(shapely.box(x + box[0], y + box[2], x + box[1], y + box[3]))
    assert len(boxes) >= 6
    assert not any(a.intersects(b) for a, b in itertools.combinations(boxes, 2))
    plotter.close()


def test_a_notebook_keeps_a_still_under_the_scene(monkeypatch):
    def show(plotter, **options):
        assert "lettering" in plotter.actors
        return SimpleNamespace(value="<iframe></iframe>")

    shown = {}
    monkeypatch.setattr("pyvista.Plotter.show", show)
    monkeypatch.setattr("pyvista.global_theme._jupyter_backend", "html")
    monkeypatch.setattr("IPython.display.display", lambda bundle, raw: shown.update(bundle))
    plotter = plot(*sticky_annulus())
    plotter.notebook = True
    plotter._ipython_display_()
    with Image.open(BytesIO(base64.b64decode(shown["image/png"]))) as still:
        np.testing.assert_array_equal(still, plotter.screenshot())
    assert shown["image/png"] in shown["text/html"] and "<iframe>" in shown["text/html"]
    assert "lettering" not in plotter.actors
    plotter.close()


def test_slice_through_a_hole_shows_its_data():
    x, height = lines(plot_slice(*sticky_annulus(), (-2, 0.01), (2, 0.01)))["exterior data"].T
    np.testing.assert_allclose(x, [-2, -1, -0.5, 0.5, 1, 2], atol=0.02)
    np.testing.assert_allclose(height, [0, 0, 0.4, 0.4, 0, 0], atol=1e-14)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("end", [(1, 1, 1), (1, 0.3, 0.7), (1, 0, 0)])
def test_slice_is_exact_across_cells_and_along_edges(dim, end):
    domain, end = cube(dim), np.array(end[:dim])
    u = function(domain, lambda x: np.sin(3 * plane(x)))
    distance, height = lines(plot_slice(u, domain, 0 * end, end))["in Ω"].T
    t = np.linspace(0, 1, 200)
    drawn = np.interp(t * np.linalg.norm(end), *np.array(sorted(zip(distance, height))).T)
    np.testing.assert_allclose(drawn, point_values(u, domain, np.outer(t, end)), atol=1e-12)


def walled(domain):
    """A problem whose u is the plane in Ω, and 7 outside."""
    options = {"u": function(domain, plane), "boundary": "jump"}
    return NonlocalProblem(MeanCurvature(0.25), domain, g=lambda x: 7 + 0 * x[0], **options)


@pytest.mark.parametrize(("omega", "ends"), [(None, (0, 1)), (middle, (0.25, 0.75))])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_lines_show_a_vertical_wall(dim, omega, ends):
    problem, line = (
        walled(cube(dim, omega=omega)),
        np.array([[-1, 0.6, 0.4], [2, 0.6, 0.4]])[:, :dim],
    )
    drawn = lines(plot(problem) if dim == 1 else plot_slice(problem, *line))
    inside = [plane(np.r_[x, line[0, 1:], 0, 0]) for x in ends]
    expected = [(x, height) for x, foot in zip(ends, inside) for height in (foot, 7)]
    np.testing.assert_allclose(drawn["wall"], expected, atol=1e-12)
    np.testing.assert_allclose(drawn["exterior data"][:, 1], 7)


@pytest.mark.parametrize(("omega", "area"), [(None, 4 * 6.5), (middle, 3 * 6.5)])
def test_surface_of_a_loaded_result_has_its_wall(tmp_path, omega, area):
    io.save(tmp_path / "u.npz", walled(cube(2, omega=omega)))
    plotter = plot(io.load(COMM, tmp_path / "u.npz"), warp=1)
    assert plotter.actors["wall"].mapper.dataset.area == pytest.approx(area)
    np.testing.assert_allclose(plotter.actors["exterior"].mapper.dataset.points[:, 2], 7)
    plotter.close()


def test_slices_show_the_value_from_outside_along_the_boundary():
    plotter = plot(walled(cube(3, 3)))
    np.testing.assert_allclose(plotter.actors["wall"].mapper.dataset["u"], 7)
    assert plotter.actors["omega"].mapper.dataset["u"].max() < 5
    plotter.close()


def test_all_slices_and_their_colour_bar_share_the_range_of_u():
    plotter = plot(walled(cube(3, omega=middle)))
    lowest = plotter.actors["omega"].mapper.dataset["u"].min()
    tables = [plotter.actors[name].mapper.lookup_table for name in ("omega", "exterior", "wall")]
    for table in (*tables, plotter.scalar_bar.GetLookupTable()):
        assert table.GetTableRange() == pytest.approx((lowest, 7))  # which a browser reads
    plotter.close()


def test_map_has_the_colours_of_u_within_omega():
    figure = plot_map(walled(cube(2, omega=middle)))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    for point in [(0.3, 0.9), (0.5, 0.5), (0.7, 0.2)]:
        column, row = figure.axes[0].transData.transform(point).astype(int)
        expected = colormaps["viridis"]((plane([*point, 0]) + 0.75) / 2.5)
        np.testing.assert_allclose(pixels[row, column], expected, atol=0.03)
    assert figure.axes[0].get_xlim() == pytest.approx((0.23, 0.77))


@pytest.mark.parallel
def test_wall_follows_each_curve_with_omega_on_its_left(shared_path):
    problem = walled(cube(2, 3, lambda x: (abs(x[:2] - 0.5) > 0.16).any(axis=0)))
    plot_map(problem, path=shared_path / "map.pdf")
    figure = plot_wall(problem, path=shared_path / "wall.pdf")
    for name in ("map.pdf", "wall.pdf"):
        assert (shared_path / name).read_bytes().startswith(b"%PDF")
    if COMM.rank == 0:
        outer, hole = (lines(figure)[f"from {start}"] for start in ("(0, 0)", "(0.33, 0.33)"))
        np.testing.assert_allclose(outer[::3], [(0, 6), (1, 5), (2, 7), (3, 8), (4, 6)])
        np.testing.assert_allclose(3 * hole, [(0, 19), (1, 21), (2, 20), (3, 18), (4, 19)])


def test_wall_keeps_apart_two_pieces_that_touch():
    points = [(0, 0), (-1, 0), (0, -1), (2, 0), (0, 2)]
    figure = plot_wall(walled(meshes.from_arrays(COMM, points, [[0, 1, 2], [0, 3, 4]])))
    lengths = [lines(figure)[f"from {start}"][-1, 0] for start in ("(−1, 0)", "(0, 0)")]
    assert lengths == pytest.approx([2 + 2**0.5, 4 + 8**0.5])


def test_wall_of_a_continuous_function_is_its_rise_next_to_the_boundary():
    drawn = lines(plot_wall(*sticky_annulus()))
    outer, inner = (xy for label, xy in drawn.items() if label.startswith("from"))
    np.testing.assert_allclose(outer[:, 1], -0.1)
    np.testing.assert_allclose(inner[:, 1], 0.3)
    assert (outer[-1, 0], inner[-1, 0]) == pytest.approx((2 * math.pi, math.pi), rel=0.01)


def test_nothing_is_drawn_beyond_an_enclosed_body():
    enclosed = NonlocalProblem(MeanCurvature(0.25), cube(1), boundary="neumann")
    assert set(lines(plot(enclosed))) == {"in Ω"}
    kernel = IntegralOperator(lambda x, y: x[0] * y[0])
    assert set(lines(plot(NonlocalProblem(kernel, cube(1))))) == {"in Ω"}


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_wide_collar_is_cut_off(dim):
    domain = cube(dim, 5, lambda x: (abs(x[:dim] - 0.5) < 0.1).all(axis=0))
    picture = plot(function(domain, plane), domain)
    if dim == 1:
        expected = [(x, 1 + x) for x in (0.3, 0.4, 0.6, 0.7)]
        np.testing.assert_allclose(lines(picture)["exterior data"], expected)
    else:
        bounds = picture.actors["exterior"].mapper.dataset.bounds
        np.testing.assert_allclose(bounds[: 2 * dim], [0.3, 0.7] * dim, rtol=1e-6)
        picture.close()


def test_mesh_pictures_tell_omega_from_the_collar():
    drawn = lines(plot_mesh(cube(1, omega=middle)))
    np.testing.assert_allclose(drawn["Ω"][:, 0], [0.25, 0.5, 0.5, 0.75])
    for dim, cells in ((2, 32), (3, 192)):
        omega, collar, *_ = plot_mesh(cube(dim, omega=middle)).meshes
        assert omega.n_cells == collar.n_cells == cells // 2
        assert omega.bounds[:2] == (0.25, 0.75)


@pytest.mark.parametrize("energy", [-1.0, math.inf])
def test_history_allows_infinite_energy_and_zero_residual(tmp_path, energy):
    steps = [
        SimpleNamespace(residual_norm=norm, energy=energy, step_length=0.5, linear_iterations=7)
        for norm in (1, 1e-4, 0)
    ]
    residual, *others = plot_history(steps, path=tmp_path / "history.pdf").axes
    assert residual.get_yscale() == "log"
    assert list(residual.lines[0].get_ydata()) == [1, 1e-4, 0]
    last = [axes.lines[0].get_ydata()[-1] for axes in others]
    np.testing.assert_equal(last, [-1 if energy == -1 else np.nan, 0.5, 7])


@pytest.mark.parallel
def test_bad_input_raises_on_every_rank(shared_path):
    domain = cube(1)
    u = function(domain, plane)
    with pytest.raises(ValueError, match=r"must end in \.png"):
        plot(u, domain, path=shared_path / "picture.doc")
    with pytest.raises(OSError, match="test_plotting"):
        plot(u, domain, path=f"{__file__}/picture.png")
    with pytest.raises(TypeError, match="must be a Domain"):
        plot(u, domain.mesh)
    with pytest.raises(TypeError, match="and its Domain"):
        plot(u)
    with pytest.raises(TypeError, match="start, end"):
        plot_slice(u, domain, 0.5)
    with pytest.raises(ValueError, match="misses the mesh"):
        plot_slice(u, domain, 2, 3)
    with pytest.raises(ValueError, match="different points"):
        plot_slice(u, domain, 0.5, 0.5)
    for draw in (plot_map, plot_wall):
        with pytest.raises(ValueError, match=f"{draw.__name__} needs a 2D domain.* is 1D"):
            draw(u, domain)
    with pytest.raises(ValueError, match="needs exterior data"):
        plot_wall(NonlocalProblem(MeanCurvature(0.25), cube(2), boundary="neumann"))
    with pytest.raises(ValueError, match="empty"):
        plot_history([])
    with pytest.raises(ValueError, match="NaN"):
        point_values(u, domain, [np.nan if COMM.rank == 0 else 0.5])
    with pytest.raises(ValueError, match="one row"):
        point_values(u, domain, np.ones((3, 5)))


@pytest.mark.parallel
def test_a_system_shows_each_component_and_says_if_it_is_unsolved():
    domain = cube(1)
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    v, graph = ufl.TestFunction(w.function_space), MeanCurvature(0.25)
    F = term(graph, w[0], v[0], g=1) + term(graph, w[1], v[1], g=5) + w[1] * v[1] * domain.dx
    system = System(F, w, domain, boundary="jump")
    with pytest.warns(UserWarning, match="not a solution"):
        plot(system)
    system.solve()
    with warnings.catch_warnings(action="error"):
        figures = [plot(system, component=k) for k in (0, 1)]
    wall = system.jump(1).values[0]
    if COMM.rank == 0:
        first, second = (np.concatenate([x.get_ydata() for x in f.axes[0].lines]) for f in figures)
        assert np.nanmax(abs(first - 1)) < 1e-9 and np.nanmax(second) == 5
        assert wall > 0.1 and np.nanmin(abs(second - (5 - wall))) < 1e-12
