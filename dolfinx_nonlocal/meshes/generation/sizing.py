"""How large cells are, and the frame in which that is measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from dolfinx_nonlocal.support.checks import real_in

SLOPE = 0.3  # growth of the cell size with the distance from smaller cells
MUCH_SMALLER = 0.7  # below this share of the wanted size, cells around must grow gradually
REMEDY = "Use a larger h, less grading, a narrower collar or collar_growth."


def whole_cells(cells: npt.ArrayLike) -> np.ndarray:
    """Round numbers of cells up, but not for rounding errors."""
    exact = np.asarray(cells, float)
    return np.maximum(np.ceil(exact - 1e-6 - 1e-13 * exact), 1).astype(np.int64)


@dataclass(frozen=True)
class Frame:
    """The box around Ω. Input is rounded in it, so scaling and shifting keep a mesh the same."""

    centre: np.ndarray
    scale: float

    @classmethod
    def around(cls, points: np.ndarray) -> Self:
        lower, upper = points.min(axis=0), points.max(axis=0)
        return cls((lower + upper) / 2, float((upper - lower).max() / 2))

    def inward(self, points: np.ndarray) -> np.ndarray:
        return np.round((points - self.centre) / self.scale, 9) + 0.0  # no negative zero

    def outward(self, points: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * points

    def inward_length(self, length: float) -> float:
        return float(f"{length / self.scale:.9e}")


@dataclass(frozen=True)
class Sizing:
    """The keywords that all generators share, and how often the cells will be halved later."""

    h: float
    grading: float = 1.0
    collar: float = 0.0
    growth: float = 0.0
    halvings: int = 0

    @classmethod
    def checked(cls, h: float, grading: float, collar: float, growth: float) -> Self:
        return cls(
            real_in("h", h, 0),
            real_in("grading", grading, 1, closed="["),
            real_in("collar", collar, 0, closed="["),
            real_in("collar_growth", growth, 0, 0.5, closed="[]"),
        )

    def within(self, frame: Frame) -> "Sizing":
        return replace(self, h=frame.inward_length(self.h), collar=frame.inward_length(self.collar))

    def before_halving(self, times: int) -> "Sizing":
        """The sizing of a mesh that has this one after its edges are halved several times."""
        growth = min(2**times * self.growth, 2 * SLOPE)
        return replace(self, h=2**times * self.h, growth=growth, halvings=times)

    @property
    def smallest(self) -> float:
        """The size at the targets of grading."""
        return self.h * min(self.h / 2**self.halvings, 1) ** (self.grading - 1)

    @property
    def slope(self) -> float:
        """How fast cells of the collar grow with the distance from smaller ones."""
        return max(SLOPE * min(2**self.halvings, 2), self.growth)

    @property
    def _steepest(self) -> float:
        """The slope in Ω that keeps cells in shape. It binds only on a mesh to be halved."""
        return max(0.85, 1 - 1 / self.grading)

    def graded(self, distance: np.ndarray) -> np.ndarray:
        """The size at this distance from the targets of grading."""
        size = self.h * np.minimum(distance, 1) ** (1 - 1 / self.grading)
        return np.clip(size, self.smallest, self.smallest + self._steepest * distance)

    def graded_formula(self, distance: str) -> str:
        """`graded`, as an expression for gmsh."""
        size = f"{self.h:.17f} * Min({distance}, 1)^{1 - 1 / self.grading:.17f}"
        limit = f"{self.smallest:.17f} + {self._steepest:.17f} * {distance}"
        return f"Min(Max({self.smallest:.17f}, {size}), {limit})"

    def coarsest_formula(self, distance: str) -> str:
        """`coarsest`, as an expression for gmsh."""
        if not self.growth:  # spares gmsh the search for the distance
            return f"{self.h:.17f}"
        return f"Max({self.h:.17f}, {self.growth:.17f} * {distance})"

    def coarsest(self, distance: npt.ArrayLike) -> np.ndarray:
        """The largest size in the collar, at this distance from Ω."""
        return np.maximum(self.h, self.growth * np.asarray(distance))


def cells_in_layers(
    dim: int, depth: float, size: Callable[[np.ndarray], np.ndarray], area: Callable[..., Any]
) -> float:
    """Estimate the cells up to `depth` from a surface, given size and area at each distance."""
    if depth <= 0:
        return 0.0
    distance = depth * np.geomspace(1e-18, 1, 1000)
    with np.errstate(divide="ignore", over="ignore"):
        cells = np.trapezoid(area(distance) / size(distance) ** dim, distance)
    return float(np.nan_to_num(cells, nan=math.inf, posinf=math.inf)) * {1: 1, 2: 2.4, 3: 5}[dim]


def size_classes(points: np.ndarray, sizes: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Group points of like size, so that one nearest-point search serves each group."""
    labels = np.round(2 * np.log2(sizes))
    groups = (labels == label for label in np.unique(labels))
    return [(points[group], float(sizes[group].mean())) for group in groups]


def grown_from(points: np.ndarray, sizes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The size that grows at `SLOPE` away from these points, where it is given."""
    trees = [(KDTree(group), size) for group, size in size_classes(points, sizes)]

    def size_at(x: np.ndarray) -> np.ndarray:
        grown = [size + SLOPE * tree.query(x)[0] for tree, size in trees]
        return np.min([np.full(len(x), np.inf), *grown], axis=0)

    return size_at
