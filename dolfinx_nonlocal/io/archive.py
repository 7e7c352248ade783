"""The container of a result: a NumPy .npz archive of plain arrays, one of which is JSON text."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib.npyio import NpzFile

from dolfinx_nonlocal.support.files import replacing

FORMAT = "dolfinx_nonlocal result"
NEWEST_VERSION = 3


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step. The header names the format version that it needs."""
    text = json.dumps({"format": FORMAT, **header}, default=_plain)
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums are verified, and nothing is unpickled."""
    with path.open("rb") as file, blaming(path), NpzFile(file, allow_pickle=False) as archive:
        if (broken := ZipFile(file).testzip()) is not None:
            raise ValueError(f"the checksum of {broken} is wrong")
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT or not header["version"] >= 1:
            raise ValueError("its header names another format")
        if header["version"] <= NEWEST_VERSION:
            return header, {name: archive[name] for name in archive.files if name != "header"}
    raise ValueError(
        f"{path} has format version {header['version']}, but this release reads only versions "
        f"up to {NEWEST_VERSION}. Upgrade dolfinx_nonlocal."
    )


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in the block, but for lack of memory, as a fault of the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, or was not written by io.save ({type(error).__name__}: {error})."
        ) from error


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(
        f"A {type(value).__name__} cannot be saved: metadata holds numbers, strings, and lists and "
        "dictionaries of them."
    )
