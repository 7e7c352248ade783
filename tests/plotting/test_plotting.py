"""Pictures hold the right data, on rank 0, with or without a display; and point values."""

import math
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image

from dolfinx_nonlocal import Domain, IntegralOperator, MeanCurvature, NonlocalProblem, io, meshes
from dolfinx_nonlocal.plotting import plot, plot_history, plot_mesh, plot_slice
from dolfinx_nonlocal.spaces.evaluation import evaluate
from dolfinx_nonlocal.support.compat import geometry_dofmap

COMM = MPI.COMM_WORLD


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
    np.testing.assert_allclose(evaluate(domain, u, points), expected, atol=1e-13)
    assert np.isnan(evaluate(domain, u, [[1 + 1e-9] * dim, [-5] * dim])).all()
    assert evaluate(domain, u, []).shape == (0,)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e5)])
def test_points_on_the_boundary_are_found_at_any_scale(scale, shift):
    corners = shift + scale * np.array([[0, 0], [1, 0.3], [0.2, 0.9]])
    domain = meshes.from_arrays(COMM, corners, [[0, 1, 2]])
    u = function(domain, lambda x: (x[0] - shift) / scale)
    t = np.linspace(0, 1, 50)
    points = corners[1] + t[:, None] * (corners[2] - corners[1])
    np.testing.assert_allclose(evaluate(domain, u, points), 1 - 0.8 * t, atol=1e-9)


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


@pytest.mark.parametrize("warp", [1, 3])
def test_browser_gets_axes_only_if_it_would_label_them_truly(monkeypatch, warp):
    plotter = plot(*sticky_annulus(), warp=warp)
    assert plotter.renderer.cube_axes_actor.GetZAxisRange() == pytest.approx((0, 0.4))
    monkeypatch.setattr("pyvista.Plotter.show", lambda self, **options: None)
    plotter.notebook = True
    plotter.show(jupyter_backend="html")
    assert (plotter.renderer.cube_axes_actor in plotter.actors.values()) == (warp == 1)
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
    np.testing.assert_allclose(drawn, evaluate(domain, u, np.outer(t, end)), atol=1e-12)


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
        omega, collar = plot_mesh(cube(dim, omega=middle)).meshes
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
    with pytest.raises(ValueError, match="empty"):
        plot_history([])
    with pytest.raises(ValueError, match="NaN"):
        evaluate(domain, u, [np.nan if COMM.rank == 0 else 0.5])
    with pytest.raises(ValueError, match="one row"):
        evaluate(domain, u, np.ones((3, 5)))
