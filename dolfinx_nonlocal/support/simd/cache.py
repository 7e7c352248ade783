"""The disk cache of compiled functions. Whatever befalls it, it only costs time.

Numba's own cache does not serve: it misses a change to a function that a kernel calls, runs damaged
machine code, and raises when the disk is full. Here each function and signature has one file, named
by a hash of all that decides its code, and headed by a checksum.
"""

import functools
import hashlib
import importlib
import logging
import os
import pickle
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize, sigutils
from numba.core.registry import cpu_target

from dolfinx_nonlocal.support.files import replacing
from dolfinx_nonlocal.support.simd.lean import SOURCES

PACKAGE = __name__.split(".")[0]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Where MPICH, Open MPI and Slurm give a process's rank on its machine.
_LOCAL_RANKS = ("MPI_LOCALRANKID", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")
_DAMAGED = (
    "The kernel cache %s holds damaged or unreadable files, such as %s. Those kernels are compiled "
    "again. If this recurs, delete that folder."
)
_UNWRITABLE = (
    "The kernel cache %s cannot be written (%s), so each run compiles the kernels that it lacks. "
    "Make room there, delete it, or set NUMBA_CACHE_DIR to another folder."
)

logger = logging.getLogger(__name__)
_reported: set[str] = set()


class KernelCache(caching.NullCache):
    """What Numba asks for a function's code before it compiles, and gives the code afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := intact_content(cache_file(self._function, signature))) is None:
            return None
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(content))  # noqa: SLF001

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        path = cache_file(self._function, signature)
        content = serialize.dumps(result._reduce())  # noqa: SLF001
        try:
            clear_unless_file(path)
            path.unlink(missing_ok=True)  # or the new file would take on its permissions
            with replacing(path) as file:
                file.write(_checksum(path, content) + content)
        except FileNotFoundError:  # another process was deleting or replacing it just then
            pass
        except OSError as fault:
            _report(_UNWRITABLE, fault.strerror)


def cache_file(function: Callable[..., Any], signature: Any) -> Path:
    """Where a function at the top of its module is kept, for this signature and kind of CPU."""
    module, types = function.__module__, sigutils.normalize_signature(signature)
    digest = hashlib.sha256(repr((_target(), module, _fingerprint(module), types)).encode())
    return _folder() / f"{function.__name__}-{digest.hexdigest()[:24]}.nbc"


def intact_content(path: Path) -> bytes | None:
    """What was saved in a file, unless it is missing, unreadable or damaged."""
    try:  # to open a pipe would wait for ever
        stored = path.read_bytes() if stat.S_ISREG(path.lstat().st_mode) else b""
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        stored = b""
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if _checksum(path, content) == checksum:
        return content
    _report(_DAMAGED, path.name)
    return None


def can_write() -> bool:
    """Whether the cache seems to take files. Its folder is made if need be."""
    try:
        _folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=_folder()) as probe:
            probe.write(b"room")
    except OSError as fault:
        _report(_UNWRITABLE, fault.strerror)
    return _UNWRITABLE not in _reported


def clear_unless_file(path: Path) -> None:
    """Remove a folder, link or pipe that stands where a file of the cache belongs."""
    if path.is_symlink() or not (path.is_file() or path.is_dir()):
        path.unlink(missing_ok=True)
    elif path.is_dir():
        shutil.rmtree(path, ignore_errors=True)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _report(message: str, detail: str | None) -> None:
    """Say each message once on each machine. This logs, since a warning may be set to raise."""
    if message not in _reported and all(os.environ.get(x, "0") == "0" for x in _LOCAL_RANKS):
        logger.warning(message, _folder(), detail)
    _reported.add(message)


@functools.cache
def _folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    try:
        return Path(os.path.realpath(Path(chosen or Path.home() / ".cache", PACKAGE)))
    except RuntimeError:  # a user without a home, as in some containers
        return Path(os.devnull, PACKAGE)


@functools.cache
def _target() -> str:
    """A hash of the CPU's name and features, and of the compilers."""
    cpu = cpu_target.target_context.codegen().magic_tuple()
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    ours = [file.read_bytes() for file in SOURCES]
    return hashlib.sha256(repr((cpu, versions, ours)).encode()).hexdigest()


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's source and of the package's modules that it takes names from."""
    source = Path(str(importlib.import_module(module_name).__file__)).read_text(encoding="utf-8")
    digest = hashlib.sha256(source.encode())
    for line in source.splitlines():
        if line.startswith(f"from {PACKAGE}.") and ".support.progress " not in line:
            digest.update(_fingerprint(line.split()[1]).encode())
    return digest.hexdigest()
