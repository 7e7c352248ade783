"""What Matplotlib draws: lines, one-dimensional meshes and convergence."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dolfinx_nonlocal.io.sides import Sides
from dolfinx_nonlocal.plotting.exterior import (
    EXTERIOR_COLOUR,
    OMEGA_COLOUR,
    WALL_COLOUR,
    continues,
    window,
)
from dolfinx_nonlocal.spaces.evaluation import Crossing
from dolfinx_nonlocal.spaces.geometry import Geometry

if TYPE_CHECKING:
    from dolfinx_nonlocal.solvers.history import Step


def graph(figure: Figure, sides: Sides) -> None:
    """A function of one variable, over the mesh and a margin, as far as the window reaches."""
    geometry = sides.domain.geometry
    x, (low, high) = geometry.points[:, 0], window(geometry)[:, 0]
    ends = np.clip(x[[0, -1]] + 0.15 * geometry.diameter * np.array([-1, 1]), low, high)
    whole = x[geometry.cells]
    shown = np.clip(whole, *ends)
    cells = np.flatnonzero(shown[:, 0] < shown[:, 1])
    along = (shown - whole[:, :1])[cells] / np.diff(whole[cells])
    fractions = (shown[cells] - ends[0]) / np.ptp(ends)
    section(figure, sides, ends[:, None], Crossing(cells, fractions, np.dstack([1 - along, along])))


def section(figure: Figure, sides: Sides, ends: np.ndarray, crossing: Crossing) -> None:
    """A function along the segment between two points."""
    geometry = sides.domain.geometry
    vertices, inside = geometry.cells[crossing.cells], geometry.in_omega[crossing.cells]
    heights = np.einsum("pev,pv->pe", crossing.weights, sides.at_corners(crossing.cells))
    parts, walls = np.dstack([crossing.ends, heights]), _walls(sides, crossing)

    # The gaps before, between and after the parts lie beyond the mesh.
    gaps = np.column_stack([np.r_[0, crossing.ends[:, 1]], np.r_[crossing.ends[:, 0], 1]])
    nearest = np.take_along_axis(vertices, crossing.weights.argmax(axis=2), axis=1)
    rim = np.r_[nearest[0, 0], nearest[:, 1]]
    drawn = (gaps[:, 1] - gaps[:, 0] > 1e-9) & continues(sides)[rim]
    beyond = np.dstack([gaps, np.column_stack([sides.outside[rim]] * 2)])[drawn]

    (varying,) = np.nonzero(ends[0] != ends[1])
    if len(varying) == 1:
        label, (first, last) = "xyz"[varying[0]], ends[:, varying[0]]
    else:
        label = f"distance from ({', '.join(f'{x:g}' for x in ends[0])})"
        first, last = 0, np.linalg.norm(ends[1] - ends[0])
    for pieces in (parts, beyond, walls):
        pieces[:, :, 0] = first + pieces[:, :, 0] * (last - first)

    axes = figure.subplots(subplot_kw={"xlabel": label, "ylabel": "u"})
    outside = np.concatenate([parts[~inside], beyond])
    _segments(axes, parts[inside], color=OMEGA_COLOUR, label="in Ω", zorder=3)
    label = "collar" if sides.boundary == "neumann" else "exterior data"
    _segments(axes, outside, color=EXTERIOR_COLOUR, label=label, linewidth=2.5)
    _segments(axes, walls, color=WALL_COLOUR, label="wall")
    axes.legend(frameon=False)


def _walls(sides: Sides, crossing: Crossing) -> np.ndarray:
    """Vertical segments from inside to outside where the line meets ∂Ω, shape (n, 2, 2)."""
    geometry, walls = sides.domain.geometry, []
    vertices = geometry.cells[crossing.cells]
    counts = crossing.weights > 1e-9  # which of its cell's corners each end lies between
    on_rim = ~(counts & geometry.is_interior[vertices][:, None]).any(axis=2)
    on_rim &= geometry.in_omega[crossing.cells, None] & (sides.boundary == "jump")
    for part, end in np.argwhere(on_rim):
        face = vertices[part, counts[part, end]]
        # An edge between two vertices of ∂Ω may yet run through Ω.
        if (np.isin(geometry.omega_boundary.facets, face).sum(axis=1) == len(face)).any():
            place, weights = crossing.ends[part, end], crossing.weights[part, end]
            both = sides.inside, sides.outside
            walls.append([(place, weights @ side[vertices[part]]) for side in both])
    return np.reshape(walls, (-1, 2, 2))


def mesh(figure: Figure, geometry: Geometry) -> None:
    """The sizes of a one-dimensional mesh's cells, with its vertices below."""
    axes = figure.subplots(subplot_kw={"xlabel": "x", "ylabel": "cell size", "yscale": "log"})
    x = geometry.points[:, 0]
    bars = np.dstack([x[geometry.cells], np.column_stack([geometry.volumes] * 2)])
    _segments(axes, bars[geometry.in_omega], color=OMEGA_COLOUR, label="Ω", linewidth=2)
    _segments(axes, bars[~geometry.in_omega], color=EXTERIOR_COLOUR, label="collar", linewidth=2)
    axes.plot(x, np.full(len(x), 0.03), "|k", mew=0.6, transform=axes.get_xaxis_transform())
    axes.set_ylim(geometry.volumes.min() / 3, geometry.volumes.max() * 3)
    axes.legend(frameon=False)


def history(figure: Figure, steps: list["Step"]) -> None:
    """One panel for each field of the steps."""
    figure.set_size_inches(7.5, 5)
    panels = figure.subplots(2, 2, sharex=True)
    fields = ("residual_norm", "energy", "step_length", "linear_iterations")
    for axes, field in zip(panels.flat, fields):
        values = np.array([getattr(step, field) for step in steps], float)
        values[~np.isfinite(values)] = np.nan
        axes.plot(np.arange(1, len(steps) + 1), values, "o-", color=OMEGA_COLOUR, markersize=4)
        axes.set_ylabel(field.replace("_", " "))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if np.isnan(values).all():
            axes.text(0.5, 0.5, "not finite", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        elif field == "residual_norm" and (values > 0).any():
            axes.set_yscale("log")
    for axes in panels[1]:
        axes.set(xlabel="step", ylim=(0, 1.1 * axes.get_ylim()[1]))
    panels[1, 1].yaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))


def _segments(axes: Axes, segments: np.ndarray, **style: object) -> None:
    """Draw segments, of shape (n, 2, 2), as one line with breaks."""
    if len(segments):
        points = np.insert(segments, 2, np.nan, axis=1).reshape(-1, 2)
        axes.plot(*points.T, solid_capstyle="round", **style)  # type: ignore[arg-type]
