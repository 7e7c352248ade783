"""Formats that are rows of numbers: FreeFEM's .msh, and Triangle's and TetGen's .node and .ele."""

import re
from pathlib import Path

import numpy as np

from dolfinx_nonlocal.meshes.reading.compression import packed_or_not, unpacked, unpacked_name
from dolfinx_nonlocal.meshes.reading.contents import MeshFile, refuse_other_cells, rows_of
from dolfinx_nonlocal.meshes.reading.text import clean_text, number


class _Records:
    """The lines of a file that hold more than a comment, taken from the top."""

    def __init__(self, path: Path) -> None:
        lines = clean_text(unpacked(path)).decode().split("\n")
        words = (line.partition("#")[0].replace(", ", " ").split() for line in lines)
        self._name, self._taken = path.name, 0
        self._rows = [(line, row) for line, row in enumerate(words, start=1) if row]

    @property
    def width(self) -> int:
        """The length of the next row."""
        return len(self._peek(1)[0][1])

    def header(self, least: int) -> list[int]:
        """The next row, as at least this many counts."""
        line, row = self._peek(1)[0]
        if len(row) < least or not all(map(str.isdecimal, row)):
            raise ValueError(f"line {line} of {self._name} should hold {least} or more counts")
        self._taken += 1
        return list(map(int, row))

    def take(self, count: int, least: int, most: int) -> np.ndarray:
        """The next rows, of `least` to `most` numbers, padded with zeros to shape (count, most)."""
        rows = self._peek(count)
        table = np.zeros((count, most))
        for values, (line, row) in zip(table, rows, strict=True):
            place = f"line {line} of {self._name}"
            if not least <= len(row) <= most:
                expected = least if len(row) < least else most
                raise ValueError(f"{place} has {len(row)} numbers, not {expected}")
            values[: len(row)] = [number(word, place) for word in row]
        self._taken += count
        return table

    def require_end(self) -> None:
        """Refuse further rows: a count that is too low would lose cells."""
        if self._taken < len(self._rows):
            line = self._rows[self._taken][0]
            raise ValueError(f"{self._name} has more rows than it announces, from line {line} on")

    def _peek(self, count: int) -> list[tuple[int, list[str]]]:
        if self._taken + count > len(self._rows):
            raise ValueError(f"{self._name} is cut short")
        return self._rows[self._taken : self._taken + count]


def is_freefem(content: bytes) -> bool:
    """Whether a .msh file starts with FreeFEM's counts. gmsh and ANSYS use that suffix too."""
    return bool(re.match(rb"(\s|#.*\n)*\d+[ \t]+\d+", clean_text(content)))


def load_freefem(path: Path) -> MeshFile:
    """Read three counts, then the vertices, cells and boundary facets, each with a label last."""
    rows = _Records(path)
    vertices, cells, *facets = rows.header(2)
    points = rows.take(vertices, rows.width, rows.width)[:, :-1]
    corners = rows.width - 1
    if points.shape[1] == 2 and corners != 3:  # only meshes in space may be curves
        raise ValueError(f"the rows after its {vertices} vertices are not labelled triangles")
    table = rows.take(cells, corners + 1, corners + 1)
    rows.take(sum(facets), corners, corners)
    rows.require_end()
    file = MeshFile(points, rows_of(table[:, :-1], np.arange(vertices) + 1))
    file.add_tags("region", table[:, -1])
    return file


def load_triangle(path: Path) -> MeshFile:
    """Read a .node and an .ele file, given either. Each row starts with its own label."""
    name = unpacked_name(path)
    nodes, elements = (
        _Records(path if name.suffix.lower() == suffix else _with_suffix(name, suffix))
        for suffix in (".node", ".ele")
    )
    count, dim, *extras = nodes.header(2)  # attributes and boundary markers
    vertices = nodes.take(count, 1 + dim, 1 + dim + sum(extras))
    count, corners, *extras = elements.header(2)  # attributes
    refuse_other_cells([] if corners == dim + 1 else [f"{dim}D with {corners} nodes"])
    table = elements.take(count, 1 + corners, 1 + corners + sum(extras))
    nodes.require_end()
    elements.require_end()
    file = MeshFile(vertices[:, 1 : 1 + dim], rows_of(table[:, 1 : 1 + corners], vertices[:, 0]))
    for k, values in enumerate(table[:, 1 + corners :].T, start=1):
        file.add_tags(f"tetgen:ref{k if k > 1 else ''}", values)  # meshio's names
    return file


def _with_suffix(path: Path, suffix: str) -> Path:
    return packed_or_not(path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix))
