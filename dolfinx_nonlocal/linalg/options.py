"""PETSc options that belong to one solver."""

import itertools
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_nonlocal.linalg.petsc_shell import cause_of, failure_behind
from dolfinx_nonlocal.support.checks import warn

_LINEAR_FAMILIES = ("ksp_", "pc_", "mg_", "sub_")
_FAMILIES = ("snes_", "eps_", "st_", *_LINEAR_FAMILIES)
# These need only products and the diagonal. "gamg" does too, since multigrid stands in for it.
_MATRIX_FREE = ("none", "jacobi", "python", "ksp", "gamg")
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

    Args:
        linear_prefix: What the options of the linear solver start with, as "st_" does in SLEPc.
            The user may leave it out.

    Attributes:
        prefix: The user's prefix, or else one that no other solver has.
    """

    def __init__(
        self, options: Mapping[str, Any] | None, prefix: str | None, linear_prefix: str = ""
    ) -> None:
        if not isinstance(options, Mapping | None):
            raise TypeError(f"petsc_options must be a dictionary, not {type(options).__name__}.")
        if not isinstance(prefix, str | None):
            raise TypeError(f"petsc_options_prefix must be a string, not {type(prefix).__name__}.")
        self.prefix, outside = prefix or f"nonlocal{next(_numbers)}_", prefix or ""
        given = [(str(name).lstrip("-"), value) for name, value in (options or {}).items()]
        for name, value in (PETSc.Options().getAll() | _command_line()).items():
            if name.startswith(tuple(outside + family for family in _FAMILIES)):
                given.append((name.removeprefix(outside), value or None))
        self.linear_prefix, self._withheld, self._is_applied = linear_prefix, set[str](), False
        self._values = {
            linear_prefix + name if name.startswith(_LINEAR_FAMILIES) else name: value
            for name, value in given
        }
        self._given, self._unused = dict(self._values), set(self._values)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def get(self, name: str, default: Any = None) -> Any:
        """An option's value, which is `None` for a flag."""
        return self._values.get(name, default)

    def has_any(self, starts: tuple[str, ...]) -> bool:
        """Whether an option of the linear solver starts like one of these."""
        return any(
            name.removeprefix(self.linear_prefix).startswith(starts) for name in self._values
        )

    def suit_many_ranks(self) -> None:
        """Let each rank apply to its diagonal block a preconditioner that is only serial."""
        first = self.linear_prefix
        if self.pc_type == "eisenstat":  # a faster way to apply SOR
            self._values[first + "pc_type"] = "sor"
        elif self.pc_type in ("ilu", "icc"):
            renamed = {
                name.replace("pc_", "sub_pc_", 1) if name.startswith(first + "pc_") else name: value
                for name, value in self._values.items()
            }
            self._values, self._unused = renamed | {first + "pc_type": "bjacobi"}, set(renamed)

    def set_default(self, name: str, value: Any) -> None:
        """Add an option, unless the user has given it."""
        self._values.setdefault(name, value)

    def withhold(self, name: str) -> None:
        """Keep an option from PETSc, because the package itself sees to it."""
        self._withheld.add(name)
        self._unused.discard(name)

    @property
    def pc_type(self) -> str | None:
        """The preconditioner that they name for the linear solver, if any."""
        name = self.get(self.linear_prefix + "pc_type")
        return None if name is None else str(name)

    @property
    def need_entries(self) -> bool:
        """Whether they name a preconditioner that reads more of a matrix than its diagonal."""
        return self.pc_type not in (None, *_MATRIX_FREE)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Solvers read options at set-up, and nested ones as late as during a solve.

        So that is also when PETSc finds fault with them, and its error becomes a `ValueError`.
        """
        if self._is_applied:
            yield
            return
        database, self._is_applied = PETSc.Options(), True
        before = database.getAll()
        for name, value in self._values.items():
            if name in self._withheld:
                del database[self.prefix + name]
            else:
                database[self.prefix + name] = value
        try:
            yield
        except (PETSc.Error, SystemError) as raised:
            error = (
                raised if isinstance(raised, PETSc.Error) else raised.__cause__
            )  # slepc4py's way
            if not isinstance(error, PETSc.Error):
                raise
            if (failure := failure_behind(error)) is not None:
                raise failure from None
            if not self._given:
                raise error from None
            raise ValueError(
                f"PETSc refused the options {self._given}: {cause_of(error)}. Correct them, or "
                "leave them out."
            ) from None
        finally:
            self._is_applied = False
            self._unused = {name for name in self._unused if not database.used(self.prefix + name)}
            for name in (self.prefix + name for name in self._values):
                if name not in before:
                    del database[name]
                elif not database.hasName(name):
                    database[name] = before[name] or None

    def configure(self, solver: Any) -> None:
        """Give a SNES, KSP or EPS these options."""
        with self.applied():
            solver.setFromOptions()

    def warn_of_unused(self) -> None:
        """Warn once, after a solve."""
        if unused := ", ".join(sorted(self._unused)):
            self._unused = set()
            warn(f"PETSc did not use these options; are they misspelt? {unused}")
