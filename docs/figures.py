"""Draw the figures of methods.md into images/. Run `python docs/figures.py`."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, Rectangle
from scipy import special

BLUE, ORANGE, GREY = "#1f6fb4", "#d9650b", "#8a8a8a"


def deals():
    """The four deals of two triangles that share an edge, each shrunk toward one point σ."""
    figure = Figure(figsize=(9, 2.3), layout="constrained")
    a, b, shared = np.array([-1, 0.4]), np.array([1, 0.65]), np.array([[0, 0], [0, 1.2]])
    sigma, t = np.array([0, 0.55]), 0.45
    deals = itertools.product([True, False], repeat=2)
    for axes, to_a in zip(figure.subplots(1, 4), map(np.array, deals)):
        for apex, dealt, colour, name in ((a, to_a, BLUE, "P"), (b, ~to_a, ORANGE, "P′")):
            axes.add_patch(Polygon([apex, *shared], fill=False, color=GREY, lw=0.8))
            face = np.array([apex, *shared[dealt]])
            small = (1 - t) * sigma + t * face
            axes.add_patch(Polygon(face, facecolor=(colour, 0.15), edgecolor=colour, lw=2.5))
            axes.add_patch(Polygon(small, facecolor=(colour, 0.45), edgecolor=colour, lw=1.2))
            axes.plot(*face.T, "o", color=colour, ms=6)
            axes.plot(*small.T, "o", color=colour, ms=3)
            for vertex in face:
                axes.plot(*np.transpose([sigma, vertex]), ":", color=colour, lw=0.8)
            axes.text(*apex + np.array([0, 0.15]), name, color=colour, ha="center", size=12)
        axes.plot(*sigma, "ko", ms=4)
        axes.text(*sigma + np.array([0.04, -0.13]), "σ")
        title = ("both to T′", "one to each", "both to T")[to_a.sum()]
        axes.set(xlim=(-1.2, 1.2), ylim=(-0.1, 1.3), aspect="equal", title=title)
        axes.set_axis_off()
    return figure


def jump():
    """The energy's integrand in t, for a graph on two intervals whose heights rise by 1."""
    figure = Figure(figsize=(5.4, 3), layout="constrained")
    axes, s, t = figure.subplots(), 0.25, np.geomspace(1e-7, 1, 300)
    a = 1 + s
    for height, shade in ((1, 1), (1e-2, 0.7), (1e-4, 0.45), (0, 1)):
        slope = ((1 - t) * height + t) / t
        flux = special.beta(0.5, a - 0.5) / 2 * special.betainc(0.5, a - 0.5, 1 / (1 + slope**-2))
        phi = slope * flux - (1 - (1 + slope**2) ** (1 - a)) / (2 * a - 2)
        integrand, colour = t ** (1 - 2 * s) * phi, BLUE if height else ORANGE
        axes.loglog(t, integrand, color=colour, alpha=shade)
        label = f"jump {height:g}" if height else "no jump"
        axes.text(t[3], integrand[3] * (1.5 if height else 0.25), label, color=colour)
    axes.set(xlabel="t", ylabel="integrand", xlim=(1e-7, 1), ylim=(2e-5, 3e4))
    return figure


def skeleton(points, size):
    """The first pivots of a Cholesky factorisation of a Gaussian kernel."""
    radius = np.linalg.norm(np.ptp(points, axis=0)) / 2
    rest = np.exp2(-(((points[:, None] - points) / (2 * radius)) ** 2).sum(axis=2))
    for _ in range(size):
        pivot = rest.diagonal().argmax()
        rest = rest - np.outer(rest[pivot], rest[pivot]) / rest[pivot, pivot]
        yield points[pivot]


def far_field():
    """Two clusters of 64 triangles, with their quadrature points and their skeletons."""
    figure = Figure(figsize=(9, 2.3), layout="constrained")
    axes = figure.subplots()
    squares = np.array(list(itertools.product(range(8), range(4))))[:, None, None]
    halves = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1]]])
    cells = (squares + halves).reshape(-1, 3, 2) * [0.5, 1]
    skeletons = []
    for shift, colour in (([0, 0], BLUE), ([13, 0], ORANGE)):
        points = ((1 / 6 + np.eye(3) / 2) @ (cells + shift)).reshape(-1, 2)
        for cell in cells + shift:
            axes.add_patch(Polygon(cell, fill=False, color="#cccccc", lw=0.5))
        axes.add_patch(Rectangle(shift, 4, 4, fill=False, color=colour))
        skeletons.append(np.array(list(skeleton(points, 16))))
        axes.plot(*points.T, ".", color=GREY, ms=2)
        axes.plot(*skeletons[-1].T, "o", color=colour, ms=6)
    source = skeletons[0][np.linalg.norm(skeletons[0] - [4, 2], axis=1).argmin()]
    for target in skeletons[1]:
        axes.plot(*np.transpose([source, target]), color=GREY, lw=0.4, zorder=0)
    axes.text(8.5, 3.7, "16 × 16 kernel values, not 192 × 192", ha="center")
    axes.set(xlim=(-0.2, 17.2), ylim=(-0.2, 4.2), aspect="equal")
    axes.set_axis_off()
    return figure


if __name__ == "__main__":
    for draw in (deals, jump, far_field):
        name = f"methods-{draw.__name__.replace('_', '-')}.png"
        draw().savefig(Path(__file__).parent / "images" / name, dpi=90)
