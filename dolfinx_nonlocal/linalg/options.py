"""PETSc options that belong to one solver."""

import itertools
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_FAMILIES = ("snes_", "ksp_", "pc_", "mg_", "eps_", "st_")
_numbers = itertools.count()


def _command_line() -> dict[str, str | None]:
    """PETSc sees the command line only if the script hands it over, which few do."""

    def is_name(word: str) -> bool:
        return word.startswith("-") and word.lstrip("-")[:1].isalpha()

    pairs = zip(sys.argv[1:], [*sys.argv[2:], "-end"])
    return {name[1:]: None if is_name(value) else value for name, value in pairs if is_name(name)}


class Options:
    """Options that stand in PETSc's global database only while their solver works.

    Those from the command line and from that database win over the dictionary.

    Attributes:
        prefix: The user's prefix, or else one that no other solver has.
    """

    def __init__(self, options: Mapping[str, Any] | None, prefix: str | None) -> None:
        if not isinstance(options, Mapping | None):
            raise TypeError(f"petsc_options must be a dictionary, not {type(options).__name__}.")
        if not isinstance(prefix, str | None):
            raise TypeError(f"petsc_options_prefix must be a string, not {type(prefix).__name__}.")
        self.prefix, outside = prefix or f"nonlocal{next(_numbers)}_", prefix or ""
        self._values = {str(name).lstrip("-"): value for name, value in (options or {}).items()}
        self._unused = set(self._values)
        for name, value in (PETSc.Options().getAll() | _command_line()).items():
            if name.startswith(tuple(outside + family for family in _FAMILIES)):
                self._values[name.removeprefix(outside)] = value or None
                self._unused.add(name.removeprefix(outside))

    def __contains__(self, name: str) -> bool:
        return name in self._values

    @property
    def need_entries(self) -> bool:
        """Whether they name a preconditioner that reads more of a matrix than its diagonal."""
        return self._values.get("pc_type", "none") not in ("none", "jacobi", "python", "ksp")

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Solvers read options at set-up, and nested ones as late as during a solve."""
        database = PETSc.Options()
        added = [name for name in self._values if not database.hasName(self.prefix + name)]
        for name, value in self._values.items():
            database[self.prefix + name] = value
        try:
            yield
        finally:
            self._unused = {name for name in self._unused if not database.used(self.prefix + name)}
            for name in added:
                del database[self.prefix + name]

    def configure(self, solver: Any) -> None:
        """Give a SNES, KSP or EPS these options."""
        try:
            with self.applied():
                solver.setFromOptions()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise ValueError(f"PETSc refused the options {self._values}: {cause}") from error

    def warn_of_unused(self) -> None:
        """Warn once, after a solve."""
        if unused := ", ".join(sorted(self._unused)):
            self._unused = set()
            warnings.warn(
                f"PETSc did not use these options; are they misspelt? {unused}", stacklevel=3
            )
