"""What Matplotlib draws: lines, maps, walls, one-dimensional meshes and convergence."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from dolfinx_nonlocal.plotting.exterior import (
    EXTERIOR_COLOUR,
    OMEGA_COLOUR,
    WALL_COLOUR,
    continues,
    window,
)
from dolfinx_nonlocal.plotting.scales import colour_range, labels, ticks
from dolfinx_nonlocal.spaces.evaluation import Crossing
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.spaces.solution import Solution

if TYPE_CHECKING:
    from dolfinx_nonlocal.solvers.history import Step


def graph(figure: Figure, solution: Solution) -> None:
    """A function of one variable, over the mesh and a margin, as far as the window reaches."""
    geometry = solution.domain.geometry
    x, (low, high) = geometry.points[:, 0], window(geometry)[:, 0]
    ends = np.clip(x[[0, -1]] + 0.15 * geometry.diameter * np.array([-1, 1]), low, high)
    whole = x[geometry.cells]
    shown = np.clip(whole, *ends)
    cells = np.flatnonzero(shown[:, 0] < shown[:, 1])
    along = (shown - whole[:, :1])[cells] / np.diff(whole[cells])
    fractions = (shown[cells] - ends[0]) / np.ptp(ends)
    weights = np.dstack([1 - along, along])
    section(figure, solution, Crossing(ends[:, None], cells, fractions, weights))


def section(figure: Figure, solution: Solution, crossing: Crossing) -> None:
    """A function along the segment between two points."""
    geometry, ends = solution.domain.geometry, crossing.segment
    vertices, inside = geometry.cells[crossing.cells], geometry.in_omega[crossing.cells]
    heights = np.einsum("pev,pv->pe", crossing.weights, solution.at_corners(crossing.cells))
    parts, walls = np.dstack([crossing.ends, heights]), _walls(solution, crossing)

    # The gaps before, between and after the parts lie beyond the mesh.
    gaps = np.column_stack([np.r_[0, crossing.ends[:, 1]], np.r_[crossing.ends[:, 0], 1]])
    nearest = np.take_along_axis(vertices, crossing.weights.argmax(axis=2), axis=1)
    rim = np.r_[nearest[0, 0], nearest[:, 1]]
    drawn = (gaps[:, 1] - gaps[:, 0] > 1e-9) & continues(solution)[rim]
    beyond = np.dstack([gaps, np.column_stack([solution.outside[rim]] * 2)])[drawn]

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
    label = "collar" if solution.boundary == "neumann" else "exterior data"
    _segments(axes, outside, color=EXTERIOR_COLOUR, label=label, linewidth=2.5)
    _segments(axes, walls, color=WALL_COLOUR, label="wall")
    axes.legend(frameon=False)


def _walls(solution: Solution, crossing: Crossing) -> np.ndarray:
    """Vertical segments from inside to outside where the line meets ∂Ω, shape (n, 2, 2)."""
    geometry, walls = solution.domain.geometry, []
    vertices = geometry.cells[crossing.cells]
    counts = crossing.weights > 1e-9  # which of its cell's corners each end lies between
    on_rim = ~(counts & geometry.is_interior[vertices][:, None]).any(axis=2)
    on_rim &= geometry.in_omega[crossing.cells, None] & (solution.boundary == "jump")
    for part, end in np.argwhere(on_rim):
        face = vertices[part, counts[part, end]]
        # An edge between two vertices of ∂Ω may yet run through Ω.
        if (np.isin(geometry.omega_boundary.facets, face).sum(axis=1) == len(face)).any():
            place, weights = crossing.ends[part, end], crossing.weights[part, end]
            both = solution.inside, solution.outside
            walls.append([(place, weights @ side[vertices[part]]) for side in both])
    return np.reshape(walls, (-1, 2, 2))


def colour_map(figure: Figure, solution: Solution) -> None:
    """A function of two variables on Ω, seen from above."""
    geometry = solution.domain.geometry
    xy, values = geometry.points[:, :2], solution.inside[geometry.touches_omega]
    low, high = colour_range(values)
    axes = figure.subplots(subplot_kw={"xlabel": "x", "ylabel": "y", "aspect": "equal"})
    # Level sets are exact for P1, and keep a PDF small. Shaded cells would blend colours instead.
    bands = axes.tricontourf(
        Triangulation(xy[:, 0], xy[:, 1], geometry.cells[geometry.in_omega]),
        (solution.inside - low) / (high - low),
        levels=np.linspace(-1e-9, 1 + 1e-9, 128),
        cmap="viridis",
    )
    bands.set(edgecolor="face", linewidth=0.2)  # or a PDF shows seams
    _segments(axes, xy[geometry.omega_boundary.facets], color="black", linewidth=0.8)
    shown = xy[geometry.touches_omega]
    width, height = np.ptp(shown, axis=0)
    margin = 0.02 * max(width, height)
    xlim, ylim = np.transpose([shown.min(axis=0) - margin, shown.max(axis=0) + margin])
    axes.set(xlim=xlim, ylim=ylim)
    axes.locator_params(steps=[1, 2, 5, 10])

    figure.set_layout_engine("compressed")
    colours, marks = ScalarMappable(Normalize(0, 1), "viridis"), ticks(values, 7)
    if width > 2 * height:
        figure.set_size_inches(6.4, 1.7 + 5.5 * height / width)
        bar = figure.colorbar(colours, ax=axes, location="bottom", aspect=40, label="u")
    else:
        figure.set_size_inches(max(1.8 + 3.3 * width / height, 2.8), 4)
        bar = figure.colorbar(colours, ax=axes)
        bar.set_label("u", rotation=0, labelpad=8)
    bar.set_ticks([(mark - low) / (high - low) for mark in marks], labels=list(marks.values()))


def wall(figure: Figure, geometry: Geometry, heights: np.ndarray, label: str) -> None:
    """Heights at the vertices of `geometry.rim`, with one line for each closed curve of ∂Ω."""
    axes = figure.subplots(subplot_kw={"xlabel": "arc length along ∂Ω", "ylabel": label})
    curves, digits = _closed_curves(geometry), 2 - math.floor(math.log10(geometry.diameter))
    for curve in curves:
        xy = geometry.points[curve, :2]
        lengths = np.r_[0, np.linalg.norm(np.diff(xy, axis=0), axis=1).cumsum()]
        start = ", ".join(labels([round(x, digits) for x in xy[0].tolist()]))
        axes.plot(lengths, heights[np.searchsorted(geometry.rim, curve)], label=f"from ({start})")
    axes.axhline(0, color=EXTERIOR_COLOUR, linewidth=0.8, zorder=1)
    axes.margins(x=0)
    if len(curves) <= 10:  # beyond that, the colours repeat
        axes.legend(edgecolor="none", framealpha=0.9)


def _closed_curves(geometry: Geometry) -> list[np.ndarray]:
    """The vertices of each curve of ∂Ω, from its leftmost and back to it, with Ω on the left."""
    boundary, z = geometry.omega_boundary, geometry.points @ [1, 1j, 0]
    along = np.diff(z[boundary.facets])[:, 0]
    is_forward = (boundary.normals @ [1, 1j, 0] / along).imag < 0
    edges = np.where(is_forward[:, None], boundary.facets, boundary.facets[:, ::-1])
    ahead = defaultdict(list)
    for tail, head in edges:
        ahead[tail].append(head)

    curves, seen = [], set()
    for tail, head in sorted(map(tuple, edges)):
        curve = [tail]
        while (tail, head) not in seen:
            seen.add((tail, head))
            curve.append(head)
            # Where Ω touches itself, the sharpest left turn stays with the same cells.
            turns = np.angle((z[ahead[head]] - z[head]) / (z[head] - z[tail]))
            tail, head = head, ahead[head][turns.argmax()]
        if len(curve) > 1:
            curves.append(np.array(curve))
    return curves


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
