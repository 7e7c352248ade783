"""The points, polylines and circles that a mesh is fitted to or graded toward."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.support.checks import one_of, real_in


@dataclass(frozen=True)
class Circle:
    """A circle, for the `fit` and `grade_toward` keywords of the generators in two dimensions."""

    radius: float
    center: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", real_in("radius", self.radius, 0))
        object.__setattr__(self, "center", tuple(point("center", self.center).tolist()))


class Sphere(NamedTuple):
    """An item of `Domain.curves`: a circle or a sphere, with one coordinate for each dimension."""

    centre: tuple[float, ...]
    radius: float


type Feature = str | float | Circle | npt.ArrayLike
type Features = Feature | Sequence[Feature]
type Shape = Circle | np.ndarray  # an array holds the vertices of a polyline, or a single point


def coordinates(name: str, value: object) -> np.ndarray:
    """Return `value` as an array of finite floats."""
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real coordinates, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite coordinates.")
    return array


def point(name: str, value: object) -> np.ndarray:
    """Return `value` as a point of the plane."""
    if (array := coordinates(name, value)).shape != (2,):
        raise ValueError(f"{name} must be a point (x, y), not {value!r}.")
    return array


@dataclass(frozen=True)
class Guides:
    """The `grade_toward` and `fit` keywords, checked.

    Attributes:
        toward_boundary: Whether the mesh is graded toward ∂Ω.
        targets: What else it is graded toward. It is fitted to these too.
        fitted: What it is only fitted to.
    """

    toward_boundary: bool
    targets: list[Shape]
    fitted: list[Shape]

    @classmethod
    def checked(cls, dim: int, grade_toward: Features, fit: Features) -> "Guides":
        items = _listed(grade_toward)
        words = [one_of("grade_toward", x, ["boundary"]) for x in items if isinstance(x, str)]
        targets = [_shape("grade_toward", dim, x) for x in items if not isinstance(x, str)]
        fitted = [_shape("fit", dim, x) for x in _listed(fit)]
        if dim == 2 and any(isinstance(x, np.ndarray) and len(x) == 1 for x in fitted):
            raise ValueError(
                "fit takes a list of polylines and circles, not of points. "
                "Write one segment as fit=[[(x0, y0), (x1, y1)]]."
            )
        return cls(bool(words), targets, fitted)


def _listed(features: Features) -> list:
    if isinstance(features, str) or not isinstance(features, Iterable):
        return [features]
    return list(features)


def _shape(name: str, dim: int, item: object) -> Shape:
    if dim == 1:
        if not isinstance(item, Real):
            raise TypeError(f"On an interval, {name} takes numbers, not {item!r}.")
        return coordinates(name, item).reshape(1, 1)
    if isinstance(item, Circle):
        return item
    vertices = np.atleast_2d(coordinates(name, item))
    if vertices.ndim != 2 or vertices.shape[1] != 2 or not len(vertices):
        raise ValueError(
            f"{name} takes a list whose items are points (x, y), lists of points or circles, "
            f"but has the item {item!r}."
        )
    return vertices
