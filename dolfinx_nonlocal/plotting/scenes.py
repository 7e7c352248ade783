"""What PyVista draws: surfaces, slices and meshes."""

from typing import Any

import numpy as np
import pyvista

from dolfinx_nonlocal.plotting.exterior import WALL_COLOUR, apron, window
from dolfinx_nonlocal.plotting.frame import frame
from dolfinx_nonlocal.plotting.plotter import Plotter
from dolfinx_nonlocal.plotting.scales import colour_range, is_constant
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.solution import Solution

_GREY, _BLUE = "#c4c9d2", "#a9cdee"
_CELL_TYPES = {2: "LINE", 3: "TRIANGLE", 4: "TETRA"}


def surface(plotter: Plotter, solution: Solution, warp: float | None) -> None:
    """The graph of a function of two variables."""
    geometry, xy = solution.domain.geometry, solution.domain.geometry.points[:, :2]
    box = window(geometry)[:, :2]
    shown = ((box[0] <= xy) & (xy <= box[1])).all(axis=1)
    if warp is None:
        heights = np.r_[solution.inside[shown], solution.outside[shown]]
        size, rise = np.ptp(xy[shown], axis=0).max(), np.ptp(heights)
        readable = is_constant(heights) or 0.1 <= rise / size <= 1
        warp = 1.0 if readable else 0.4 * size / rise
    lifted = np.array([np.column_stack([xy, side]) for side in (solution.inside, solution.outside)])
    _, origin, scale = _placed(lifted[0, shown], warp)
    inner, outer = (lifted - origin) * scale

    omega = _grid(inner, geometry.cells[geometry.in_omega], solution.inside)
    plotter.add_mesh(omega, name="omega", ambient=0.25, **_colours(omega["u"]))
    flat = (apron(solution) - origin) * scale
    if len(outside := np.concatenate([outer[geometry.cells[~geometry.in_omega]], flat])):
        exterior = _cropped(_triangles(outside), (box - origin[:2]) * scale[:2])
        plotter.add_mesh(exterior, color=_GREY, ambient=0.25, name="exterior")
    rim = geometry.omega_boundary.facets
    plotter.add_mesh(_grid(inner, rim), color="black", line_width=2)
    if solution.boundary == "jump":
        quads = np.concatenate([inner[rim], outer[rim]], axis=1)
        wall = _triangles(quads[:, [[0, 1, 3], [0, 3, 2]]])
        plotter.add_mesh(wall, color=WALL_COLOUR, ambient=0.35, name="wall")
        plotter.add_mesh(_grid(outer, rim), color="black", line_width=1)
    frame(plotter, origin, scale, "xyu", omega["u"])


def slices(plotter: Plotter, solution: Solution) -> None:
    """A function of three variables on three planes through Ω; translucent on the collar.

    Where it may jump, a band along ∂Ω has the colour of the value from outside.
    """
    geometry = solution.domain.geometry
    _, origin, scale = _placed(geometry.points[geometry.touches_omega])
    points, box = (geometry.points - origin) * scale, (window(geometry) - origin) * scale
    corners = points[geometry.cells[geometry.in_omega]]
    middle = (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2
    # Through a cell's midpoint, since the middle of the box may lie between two pieces of Ω.
    midpoints = corners.mean(axis=1)
    centre = midpoints[np.linalg.norm(midpoints - middle, axis=1).argmin()]
    if ((corners.min(axis=1) < middle) & (middle < corners.max(axis=1))).any(axis=0).all():
        centre = middle
    parts: dict[str, tuple] = {"omega": (geometry.cells[geometry.in_omega], solution.inside, {})}
    if not geometry.in_omega.all():
        parts["exterior"] = geometry.cells[~geometry.in_omega], solution.outside, {"opacity": 0.25}
    if solution.boundary == "jump":
        parts["wall"] = geometry.omega_boundary.facets, solution.outside, {"line_width": 9}
    cuts = {}
    for name, (cells, values, _) in parts.items():
        cut = _grid(points, cells, values).slice_orthogonal(**dict(zip("xyz", centre))).combine()
        if cut.n_cells and (cut := _cropped(cut, box)).n_cells:
            cuts[name] = cut
    shown = np.concatenate([cut["u"] for cut in cuts.values()])
    for name, cut in cuts.items():
        plotter.add_mesh(cut, name=name, ambient=0.4, **_colours(shown), **parts[name][2])
    plotter.add_mesh(_grid(points, geometry.omega_boundary.facets), color=_GREY, opacity=0.1)
    frame(plotter, origin, scale, "xyz", shown)


def mesh(plotter: Plotter, geometry: Geometry) -> None:
    """The cells of a plane mesh, or of the half of a solid one that is farther from the viewer."""
    points, origin, scale = _placed(geometry.points)
    depth = points[geometry.cells, 1].mean(axis=1)
    shown = depth >= np.median(depth) if geometry.dim == 3 else True
    for cells, colour in ((geometry.in_omega, _BLUE), (~geometry.in_omega, _GREY)):
        if (cells & shown).any():
            part = _grid(points, geometry.cells[cells & shown])
            light = {"lighting": geometry.dim > 2, "ambient": 0.45, "diffuse": 0.6}
            plotter.add_mesh(part, color=colour, show_edges=True, edge_color="#303840", **light)
    if geometry.dim == 3:
        frame(plotter, origin, scale, "xyz")
    else:
        plotter.enable_anti_aliasing("ssaa")
        plotter.view_xy()
        plotter.camera.zoom(1.3)


def _colours(values: np.ndarray) -> dict[str, Any]:
    """The options of `add_mesh`. With `clim` alone, a browser's bar may run from 0 to 255."""
    table = pyvista.LookupTable("viridis", scalar_range=colour_range(values))
    return {"scalars": "u", "cmap": table, "show_scalar_bar": False}


def _placed(true: np.ndarray, warp: float = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (true − origin)·scale, origin and scale: moved only if OpenGL's floats demand it."""
    scale = np.array([1.0, 1.0, warp])
    size = np.ptp(true * scale, axis=0).max()
    origin = np.where(np.abs(true[0] * scale) > 100 * size, true[0], 0)
    if not 1e-2 < size < 1e3:
        scale /= size
    return (true - origin) * scale, origin, scale


def _grid(
    points: np.ndarray, cells: np.ndarray, values: np.ndarray | None = None
) -> pyvista.UnstructuredGrid:
    used, renumbered = np.unique(cells, return_inverse=True)
    cell_type = pyvista.CellType[_CELL_TYPES[cells.shape[1]]]
    grid = pyvista.UnstructuredGrid({cell_type: renumbered.reshape(cells.shape)}, points[used])
    if values is not None:
        grid["u"] = values[used]
    return grid


def _triangles(corners: np.ndarray) -> pyvista.UnstructuredGrid:
    """From coordinates of shape (..., 3, 3)."""
    return _grid(corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(-1, 3))


def _cropped(grid: pyvista.DataSet, box: np.ndarray) -> pyvista.DataSet:
    """The part within a box of shape (2, axes): its lower and upper corner."""
    for axis, (low, high) in enumerate(box.T):
        unit = np.eye(3)[axis]
        if grid.n_cells and grid.bounds[2 * axis] < low:
            grid = grid.clip(-unit, origin=low * unit)
        if grid.n_cells and grid.bounds[2 * axis + 1] > high:
            grid = grid.clip(unit, origin=high * unit)
    return grid
