"""What every reader returns, and the checks that they share."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

PHYSICAL = "gmsh:physical"
_SINGLE_PRECISION = 1e-6  # Abaqus/CAE and VTK round coordinates so, relative to the largest


class OtherCellsError(ValueError):
    """A file has cells that are no straight simplices. Another reader would not help."""


@dataclass
class MeshFile:
    """The cells of a file's highest dimension.

    Attributes:
        points: Coordinates, shape (vertices, 1 to 3).
        cells: Rows of `points`, shape (cells, dim + 1). A cell may come once in each group.
        tags: For each array of cell tags, the cells that have each tag.
        names: The cells of each named group.
        remarks: What the user should be warned of.
    """

    points: np.ndarray
    cells: np.ndarray
    tags: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)
    names: dict[str, np.ndarray] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def add_tags(self, name: str, values: np.ndarray, cells: np.ndarray | None = None) -> None:
        """Record a value for each of these cells, or of all. Only whole numbers are tags."""
        cells = np.arange(len(self.cells)) if cells is None else cells
        if len(values) == len(cells) and are_whole(values):
            self.tags[name] = {int(tag): group for tag, group in grouped(values, cells).items()}

    def join(self, owners: np.ndarray) -> None:
        """Make one vertex wherever points of several pieces coincide, given each point's piece."""
        points, cells, used = self.points, self.cells, np.unique(self.cells)
        if len(np.unique(owners[used])) < 2:
            return
        shortest = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2).min()
        reach = min(_SINGLE_PRECISION * np.abs(points[used]).max(), shortest / 100)
        first, second = used[KDTree(points[used]).query_pairs(reach, output_type="ndarray")].T
        apart, vertex = owners[first] != owners[second], np.arange(len(points))
        np.minimum.at(vertex, second[apart], first[apart])
        self.cells = vertex[cells]


def grouped(values: np.ndarray, cells: np.ndarray) -> dict:
    """The cells that have each value."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(cells[order], starts)[1:], strict=True))


def are_whole(values: np.ndarray) -> bool:
    """Whether all are integers, even if they are stored as floats."""
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def refuse_other_cells(kinds: Collection[str]) -> None:
    """Refuse a file that has any of these kinds of cell."""
    if kinds:
        raise OtherCellsError(
            f"it has cells of type {', '.join(sorted(kinds))}. Mesh it with straight "
            "(first-order) intervals, triangles or tetrahedra"
        )


def highest_dim(dims: Iterable[int]) -> int:
    """The dimension of the mesh, from those of a file's cells."""
    if not (dim := max(dims, default=0)):
        raise ValueError("it has no cells")
    return dim


def rows_of(wanted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Where each wanted vertex stands in a file that labels them in any order, with any gaps."""
    distinct, rows, counts = np.unique(labels, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"it defines vertex {distinct[counts > 1][0]:.15g} twice")
    if (absent := ~np.isin(wanted, distinct)).any():
        raise ValueError(f"a cell has the vertex {wanted[absent][0]:.15g}, which is not defined")
    return rows[np.searchsorted(distinct, wanted)]
