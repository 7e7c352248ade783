"""The keywords, data lines and element names of an Abaqus input file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_nonlocal.meshes.reading.compression import packed_or_not, unpacked
from dolfinx_nonlocal.meshes.reading.text import clean_text, number

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')  # a comma between quotes separates nothing
_PLANE = r"(CPS|CPEG?|CG?AX|(DCC?|AC|EMC|WARP|COH)(2D|AX)|(M|SFM|R|F)3D|D?S|STRI)"
_SOLID = r"((C|DCC?|AC|EMC|QC?|FC|COH)3D|SC|CSS|CCL)"
_LINE = r"(T[23]D|(DCC?|AC)1D|R2D|RB[23]D|RAX|F2D)"
# The start of an element's name, its dimension, and whether it is a straight simplex. The first
# match counts. Letters at the end choose the physics and the quadrature, and leave the shape alone.
_ELEMENTS = (
    (rf"{_SOLID}4(?!\d)", 3, True),
    (rf"{_SOLID}\d", 3, False),
    (rf"{_LINE}2|(B|PIPE)[23][13]|(DS|S|M|MG|SFM)AX1|FRAME", 1, True),
    (rf"{_LINE}3|(B|PIPE)[23]2|(DS|S|M|MG|SFM)AX2", 1, False),
    (rf"{_PLANE}3(?!\d)", 2, True),
    (rf"{_PLANE}\d", 2, False),
    (r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT", 0, False),
)


def element_shape(name: str) -> tuple[int, bool]:
    """An element's dimension, and whether it is a straight simplex. Connectors have dimension 0."""
    for pattern, dim, is_simplex in _ELEMENTS:
        if re.match(pattern, name.upper()):
            return dim, is_simplex
    raise ValueError(
        f"the element type {name} is unknown. If it is a straight interval, triangle or "
        "tetrahedron, rename it T2D2, CPS3 or C3D4"
    )


@dataclass
class KeywordBlock:
    """A keyword line and the data lines below it.

    Attributes:
        keyword: In capitals, without blanks.
        options: The values of its parameters, whose names are spelled likewise.
        lines: Each data line, after its place in the file.
    """

    keyword: str
    options: dict[str, str]
    lines: list[tuple[str, str]] = field(default_factory=list)

    def option(self, name: str) -> str:
        """A parameter that must be there."""
        if not self.options.get(name):
            raise ValueError(f"a *{self.keyword} line lacks {name}=")
        return self.options[name]

    def words(self) -> list[tuple[str, str]]:
        """The entries of all lines that are not blank, each after its place."""
        split = ((place, _FIELD.findall(line)) for place, line in self.lines)
        return [(place, _bare(word)) for place, words in split for word in words if word.strip()]

    def table(self, width: int) -> np.ndarray:
        """The first numbers of each line, shape (lines, width). Blank entries are zero."""
        table = np.zeros((len(self.lines), width))
        for row, (place, line) in zip(table, self.lines, strict=True):
            words = line.split(",")[:width]
            row[: len(words)] = [number(word.strip() or "0", place) for word in words]
        return table


def blocks(path: Path) -> list[KeywordBlock]:
    """The blocks of a file and of those that it includes."""
    found = [KeywordBlock("", {})]
    for place, line in _lines(path, path.parent, ()):
        if line.startswith("*"):
            found.append(_keyword(line))
        else:
            found[-1].lines.append((place, line))
    return found


def _lines(path: Path, folder: Path, including: tuple[Path, ...]) -> Iterator[tuple[str, str]]:
    """The place and text of each line, without comments, and with included files put in."""
    if path.resolve() in including:
        raise ValueError(f"{path.name} includes itself")
    text, pending = clean_text(unpacked(path)).decode(), ""
    lines = [(k, line.strip()) for k, line in enumerate(text.split("\n"), start=1)]
    lines = [(k, line) for k, line in lines if line.strip(", ") and not line.startswith("**")]
    for (k, line), (_, following) in zip(lines, [*lines[1:], (0, "")], strict=False):
        line, pending = pending + line, ""
        if line[0] == "*" and line[-1] == "," and _continues(following):
            pending = line
            continue
        block = _keyword(line) if line[0] == "*" else None
        if block is None or block.keyword != "INCLUDE":
            yield f"line {k} of {path.name}", line
        if block and block.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in block.options:
            name = block.option("INPUT").replace("\\", "/")
            options = [packed_or_not(x / name) for x in (path.parent, folder, Path())]
            other = next(filter(Path.exists, options), options[0])
            yield from _lines(other, folder, (*including, path.resolve()))


def _continues(line: str) -> bool:
    """Whether a line holds more parameters. Some programs end every keyword line with a comma."""
    return not line.startswith("*") and ("=" in line or line.upper().startswith("GENERATE"))


def _keyword(line: str) -> KeywordBlock:
    pairs = [word.partition("=") for word in _FIELD.findall(line)]
    (keyword, _), *options = (("".join(key.upper().split()), _bare(x)) for key, _, x in pairs)
    return KeywordBlock(keyword[1:], dict(options))


def _bare(word: str) -> str:
    return word.strip().replace('"', "")
