"""Undo what editors and Windows do to the text of a mesh file."""

import codecs
import re

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def clean_text(content: bytes) -> bytes:
    """Recode a text file as plain UTF-8, and leave a binary one alone."""
    content = _without_mark(content)
    if b"\0" in content:
        return content
    return re.sub(rb"\r(?!\n)", b"\n", _as_utf8(plain_numbers(content)))


def clean_gmsh(content: bytes) -> tuple[bytes, float]:
    """Return a gmsh file, text or binary, as gmsh would write it, and its version."""
    content = _without_mark(content)
    if b"$ENDELM" in content:
        return clean_text(content[content.index(b"$NOD") :]), 1
    header = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s", content)
    if header is None or b"$EndElements" not in content:
        raise ValueError("it is cut short, or holds no elements")
    content = content[header.start() :]  # gmsh would run anything else as a script
    if header[2] == b"0":
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
        content = plain_numbers(content)
        if float(header[1]) < 3:
            content = re.sub(rb"(?s)\$Elements.*?\$EndElements", _with_two_tags, content)
    names = re.compile(rb"\$PhysicalNames.*?\$EndPhysicalNames", re.DOTALL)
    return names.sub(lambda section: _as_utf8(section[0]), content, count=1), float(header[1])


def without_fields(content: bytes) -> bytes:
    """A gmsh file without the values on its nodes and elements."""
    return re.sub(rb"(?s)\$((?:Node|Element|ElementNode)Data)\s.*?\$End\1\s*", b"", content)


def plain_numbers(text: bytes) -> bytes:
    """With NumPy 2, some of meshio's writers spell 7 as np.int64(7)."""
    return re.sub(rb"np\.(?:u?int|float)\d+\(([^)]*)\)", rb"\1", text)


def number(word: str, place: str) -> float:
    """A number as C or Fortran writes it, or an error that names its place in the file."""
    try:
        return float(word.lower().replace("d", "e"))
    except ValueError:
        raise ValueError(f"{place} has {word!r} where a number should be") from None


def _with_two_tags(section: re.Match[bytes]) -> bytes:
    """Fill up the elements of version 2 that have fewer, as FreeFEM's do. meshio fails on a mix."""
    elements = re.sub(rb"(?m)^(\d+ +\d+) +0 ", rb"\1 2 0 0 ", section[0])
    return re.sub(rb"(?m)^(\d+ +\d+) +1 +(\d+) ", rb"\1 2 \2 0 ", elements)


def _without_mark(content: bytes) -> bytes:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding).encode()
    return content


def _as_utf8(text: bytes) -> bytes:
    try:
        return text.decode().encode()
    except UnicodeDecodeError:  # a wrong guess cannot pass unseen: the name is then not found
        return text.decode("cp1252", errors="replace").encode()
