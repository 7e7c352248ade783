"""The public plots. All ranks gather and check; rank 0 draws."""

import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy.typing as npt
from mpi4py import MPI

from dolfinx_nonlocal.analysis import boundary_jump
from dolfinx_nonlocal.io.sources import Source, solution_of
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.evaluation import cross
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.files import PathLike, as_path
from dolfinx_nonlocal.support.parallel import raising_together

if TYPE_CHECKING:
    from dolfinx_nonlocal.solvers.history import Step


class Elsewhere:
    """What ranks other than 0 get for a picture: it accepts any call, and does nothing."""

    def __getattr__(self, name: str) -> "Elsewhere":
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    def __call__(self, *args: object, **kwargs: object) -> "Elsewhere":
        return self

    def __getitem__(self, key: object) -> "Elsewhere":
        return self

    def __iter__(self) -> Iterator[Any]:
        return iter(())

    def __repr__(self) -> str:
        return "<the picture is on rank 0>"


def plot(
    u: Source,
    domain: Domain | None = None,
    *,
    path: PathLike | None = None,
    title: str = "",
    warp: float | None = None,
    component: int = 0,
) -> Any:
    """Draw `u`: a line in 1D, a surface in 2D, three slices in 3D.

    Exterior data are grey in 1D and 2D. Where Ω has no collar, they are the constant that `u`
    has on the boundary. A wide collar is cut off at half of Ω's size. A problem or a result with
    `boundary="jump"` shows a vertical wall; its function alone holds only the side within Ω.

    Args:
        u: A problem, a system, a result, or a P1 function.
        domain: The function's domain. Problems and results have their own.
        path: A file to save the picture in: PNG, or in 1D also PDF or SVG.
        title: A heading.
        warp: In 2D, the factor on heights; the axis still shows true values. The default is 1,
            unless the surface would be too flat or too tall to read.
        component: Which one to draw, of a system that has several.

    Returns:
        On rank 0, a Matplotlib `Figure` in 1D and a PyVista `Plotter` otherwise. On other ranks,
        an object that ignores every call, so that `.show()` needs no test of the rank.
    """
    solution = solution_of(u, domain, component)
    domain = solution.domain
    if warp is not None:
        warp = real_in("warp", warp, 0)
    if domain.dim == 1:
        return _chart(domain.comm, path, title, "graph", solution)
    if domain.dim == 2:
        return _scene(domain.comm, path, title, "surface", solution, warp)
    return _scene(domain.comm, path, title, "slices", solution)


def plot_map(
    u: Source,
    domain: Domain | None = None,
    *,
    path: PathLike | None = None,
    title: str = "",
    component: int = 0,
) -> Any:
    """Draw a 2D `u` on Ω as a flat colour map. Otherwise as `plot` in 1D."""
    solution = solution_of(u, domain, component)
    _require_2d("plot_map", solution.domain)
    return _chart(solution.domain.comm, path, title, "colour_map", solution)


def plot_wall(
    u: Source,
    domain: Domain | None = None,
    *,
    path: PathLike | None = None,
    title: str = "",
    component: int = 0,
) -> Any:
    """Draw the wall's height in 2D, the value outside minus the value inside, by arc length.

    Each closed curve of ∂Ω is one line. It starts at its leftmost vertex, and has Ω on its left.
    With `boundary="jump"` the heights are those of `problem.jump()`; for a continuous `u`, those of
    `analysis.boundary_jump`. Otherwise as `plot` in 1D.
    """
    solution = solution_of(u, domain, component)
    domain, geometry = solution.domain, solution.domain.geometry
    _require_2d("plot_wall", domain)
    if solution.boundary == "neumann":
        raise ValueError(
            "plot_wall needs exterior data, but this problem has none: it has "
            'boundary="neumann" or an IntegralOperator. plot_map shows its solution.'
        )
    if solution.boundary == "jump":
        heights, label = (solution.outside - solution.inside)[geometry.rim], "u outside − u inside"
    else:
        continuous = domain.numbering.function(solution.inside, "u")
        heights = boundary_jump(continuous, domain).values
        label = "u on ∂Ω − u at the nearest unknown"
    return _chart(domain.comm, path, title, "wall", geometry, heights, label)


def plot_mesh(domain: Domain, *, path: PathLike | None = None, title: str = "") -> Any:
    """Draw the cells, Ω blue and the collar grey; in 3D, those of one half. Otherwise as `plot`."""
    check_domain(domain)
    draw = _chart if domain.dim == 1 else _scene
    return draw(domain.comm, path, title, "mesh", domain.geometry)


def plot_slice(
    u: Source,
    domain: Domain | npt.ArrayLike | None = None,
    start: npt.ArrayLike | None = None,
    end: npt.ArrayLike | None = None,
    *,
    path: PathLike | None = None,
    title: str = "",
    component: int = 0,
) -> Any:
    """Draw `u` along the segment from `start` to `end`, exactly, cell by cell.

    Call it as `plot_slice(problem, start, end)`, or as `plot_slice(u, domain, start, end)`.
    The abscissa is the coordinate that varies if only one does, else the distance from `start`.
    Otherwise as `plot` in 1D.
    """
    if not isinstance(domain, Domain | None) and (start is None or end is None):
        # The domain is left out, so the points have come one place early.
        domain, start, end = None, domain, start if end is None else end
    if start is None or end is None:
        raise TypeError("plot_slice takes (problem, start, end), or (u, domain, start, end).")
    solution = solution_of(u, cast(Domain | None, domain), component)
    domain = solution.domain
    with raising_together(domain.comm):
        crossing = cross(domain.geometry, start, end)
    return _chart(domain.comm, path, title, "section", solution, crossing)


def plot_history(
    history: Iterable["Step"],
    *,
    path: PathLike | None = None,
    title: str = "",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """Draw the residual, energy, step length and linear iterations of `problem.history`.

    Rank 0 of `comm` draws; pass `domain.comm` if that is not the whole job. Otherwise as `plot`
    in 1D.
    """
    with raising_together(comm):
        if not isinstance(history, Iterable):
            raise TypeError(f"history must be problem.history, not {type(history).__name__}.")
        if not (steps := list(history)):
            raise ValueError("history is empty: the problem has taken no step yet.")
    return _chart(comm, path, title, "history", steps)


def _require_2d(name: str, domain: Domain) -> None:
    if domain.dim != 2:
        raise ValueError(
            f"{name} needs a 2D domain, but this one is {domain.dim}D. Use plot or plot_slice."
        )


def _chart(comm: MPI.Comm, path: PathLike | None, title: str, kind: str, *data: Any) -> Any:
    with raising_together(comm):
        if comm.rank:
            return Elsewhere()
        from dolfinx_nonlocal.plotting import charts, figure

        file = None if path is None else as_path(path, ".png", ".pdf", ".svg")
        return figure.make(lambda canvas: getattr(charts, kind)(canvas, *data), file, title)


def _scene(comm: MPI.Comm, path: PathLike | None, title: str, kind: str, *data: Any) -> Any:
    with raising_together(comm):
        if comm.rank:
            return Elsewhere()
        with warnings.catch_warnings():  # about a bar for PyVista's downloads, in a notebook
            warnings.filterwarnings("ignore", "IProgress not found")
            from dolfinx_nonlocal.plotting import plotter, scenes

        file = None if path is None else as_path(path, ".png")
        return plotter.make(lambda canvas: getattr(scenes, kind)(canvas, *data), file, title)
