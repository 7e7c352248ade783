"""Compressed files, and the files that belong with a mesh file."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path

# By suffix: the first bytes of such a file, and what unpacks it.
_METHODS: dict[str, tuple[bytes, Callable[[bytes], bytes]]] = {
    ".gz": (b"\x1f\x8b\x08", gzip.decompress),
    ".bz2": (b"BZh", bz2.decompress),
    ".xz": (b"\xfd7zXZ", lzma.decompress),
}


def unpacked(path: Path) -> bytes:
    """A file's content. Its first bytes decide, since browsers unpack files and keep the name."""
    content = path.read_bytes()
    for start, unpack in _METHODS.values():
        if content.startswith(start):
            return unpack(content)
    return content


def unpacked_name(path: Path) -> Path:
    """The path without a suffix of compression."""
    return path.with_suffix("") if path.suffix.lower() in _METHODS else path


def packed_or_not(path: Path) -> Path:
    """This file if it exists, or else a compressed one of its name if that does."""
    options = (path.with_name(path.name + suffix) for suffix in ("", *_METHODS))
    return next(filter(Path.exists, options), path)
