"""Checks of scalar arguments, and the package's warning."""

import math
import os
import warnings
from collections.abc import Collection
from numbers import Real
from pathlib import Path


class AccuracyWarning(UserWarning):
    """A result may be less accurate than `assembly_tol` asks for."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep in the package the cause is found."""
    warnings.warn(message, category, skip_file_prefixes=(f"{Path(__file__).parents[1]}{os.sep}",))


def warn_inaccurate(message: str) -> None:
    """The same, with the package's own category."""
    warn(message, AccuracyWarning)


def real_in(
    name: str, value: object, lower: float, upper: float = math.inf, *, closed: str = ""
) -> float:
    """Return `value` as a float between the bounds; `closed` may hold "[" and "]" to admit them."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    number = float(value)
    above = number >= lower if "[" in closed else number > lower
    below = number <= upper if "]" in closed else number < upper
    if not (above and below):
        left, right = "[" if "[" in closed else "(", "]" if "]" in closed else ")"
        raise ValueError(f"{name} must lie in {left}{lower:g}, {upper:g}{right}, but is {value}.")
    return number


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is among the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
