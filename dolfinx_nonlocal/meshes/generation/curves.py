"""Segments and circles of the plane, cut into sections where they meet."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from dolfinx_nonlocal.meshes.generation.features import Circle, Shape
from dolfinx_nonlocal.meshes.generation.sizing import Frame, whole_cells

SAME_POINT = 1e-7  # distance in the frame below which two given points are one


class Role(IntEnum):
    """What a curve is for. Where curves coincide, the first role is kept."""

    BOUNDARY = 0
    COLLAR_END = 1
    FITTED = 2


@dataclass(frozen=True)
class Curves:
    """Segments from `start` to `end`, or circles about `start` where `radius` is positive."""

    start: np.ndarray
    end: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, shapes: list[Shape]) -> tuple["Curves", np.ndarray]:
        """The curves of these shapes, and the shape of each. A point is a segment of no length."""
        rows: list[tuple] = []
        for number, shape in enumerate(shapes):
            if isinstance(shape, Circle):
                rows.append((*shape.center, *shape.center, shape.radius, number))
            else:
                ends = pairwise(shape) if len(shape) > 1 else [(shape[0], shape[0])]
                rows += [(*start, *end, 0, number) for start, end in ends]
        table = np.array(rows, float).reshape(-1, 6)
        return cls(table[:, :2], table[:, 2:4], table[:, 4]), table[:, 5].astype(int)

    def within(self, frame: Frame) -> "Curves":
        radius = np.round(self.radius / frame.scale, 9)
        return Curves(frame.inward(self.start), frame.inward(self.end), radius)

    @property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.end - self.start, axis=1) + 2 * np.pi * self.radius

    def at(self, curve: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Points at parameters that run from 0 to 1 along each curve."""
        start, end, angle = self.start[curve], self.end[curve], 2 * np.pi * t
        straight = np.where(t[:, None] == 1, end, start + t[:, None] * (end - start))
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        direction[np.abs(direction) < 1e-15] = 0
        return straight + self.radius[curve, None] * direction

    def nearest(self, curve: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The parameter of the point on each curve that is nearest to its `x`."""
        offset, along = x - self.start[curve], self.end[curve] - self.start[curve]
        t = (offset * along).sum(axis=1) / np.maximum((along * along).sum(axis=1), 1e-300)
        turns = np.arctan2(offset[:, 1], offset[:, 0]) / (2 * np.pi) % 1
        return np.where(self.radius[curve] > 0, turns, np.clip(t, 0, 1))

    def crossings(self, i: int, j: int) -> list[np.ndarray]:
        """Candidates for the points that two curves share, apart from their ends."""
        i, j = (i, j) if self.radius[i] <= self.radius[j] else (j, i)
        origin, along = self.start[i], self.end[i] - self.start[i]
        offset, radius = self.start[j] - origin, self.radius[j]
        if radius == 0:
            normal = (self.end[j] - self.start[j])[::-1] * [1, -1]
            parallel = abs(along @ normal) <= SAME_POINT * np.hypot(*along) * np.hypot(*normal)
            return [] if parallel else [origin + along * (offset @ normal) / (along @ normal)]
        if self.radius[i] > 0 and offset.any():  # two circles meet on their radical line
            share = (1 + (self.radius[i] ** 2 - radius**2) / (offset @ offset)) / 2
            origin, along = origin + share * offset, offset[::-1] * [1, -1]
        if not along.any():
            return []
        along = along / np.hypot(*along)
        foot = origin + along * ((self.start[j] - origin) @ along)
        height = np.hypot(*(self.start[j] - foot))
        half_chord = np.sqrt(radius**2 - height**2) if height < radius - SAME_POINT / 10 else 0
        return [foot - half_chord * along, foot + half_chord * along]


@dataclass(frozen=True)
class Sections:
    """Parts of curves that meet only at their ends.

    Attributes:
        curves: The whole curves.
        curve: The curve of each section. Of coinciding ones, the first is kept.
        span: Its first and last parameter on that curve.
        ends: The numbers of the junctions at its ends.
    """

    curves: Curves
    curve: np.ndarray
    span: np.ndarray
    ends: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return self.curves.lengths[self.curve] * np.ptp(self.span, axis=1)

    def on_curve(self, section: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn parameters on sections into parameters on curves."""
        first, last = self.span[section].T
        return self.curve[section], np.where(t == 1, last, first + t * (last - first))

    def at(self, section: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.curves.at(*self.on_curve(section, t))

    def select(self, chosen: np.ndarray) -> "Sections":
        return Sections(self.curves, self.curve[chosen], self.span[chosen], self.ends[chosen])

    def lines(self) -> np.ndarray:
        """The sections as Shapely lines, arcs finely divided."""
        sizes = np.where(self.curves.radius[self.curve] > 0, 257, 2)
        section = np.repeat(np.arange(len(sizes)), sizes)
        t = np.concatenate([np.linspace(0, 1, size) for size in sizes])
        return shapely.linestrings(self.at(section, t), indices=section)


def cut(curves: Curves) -> Sections:
    """Cut curves where they cross or touch. A point becomes a section of no length."""
    lower = np.minimum(curves.start, curves.end) - curves.radius[:, None] - SAME_POINT
    upper = np.maximum(curves.start, curves.end) + curves.radius[:, None] + SAME_POINT
    tree = shapely.STRtree(shapely.box(*lower.T, *upper.T))
    straight = curves.radius == 0
    found = [np.stack([curves.start, curves.end], axis=1)[straight].reshape(-1, 2)]
    for i, j in tree.query(tree.geometries).T:
        if i < j and (candidates := curves.crossings(i, j)):
            x, pair = np.repeat(candidates, 2, axis=0), np.tile([i, j], len(candidates))
            found.append(x[::2][_lie_on(curves, pair, x).reshape(-1, 2).all(axis=1)])
    junctions = np.concatenate(found)
    twins = KDTree(junctions).query_pairs(SAME_POINT, output_type="ndarray")
    junctions = np.delete(junctions, twins[:, 1], axis=0)
    junction, curve = tree.query(shapely.points(junctions))
    touching = _lie_on(curves, curve, junctions[junction])
    junction, curve = junction[touching], curve[touching]
    parameter = curves.nearest(curve, junctions[junction])

    rows, next_junction = [], len(junctions)
    for k, length in enumerate(curves.lengths):
        stops = sorted(zip(parameter[curve == k], junction[curve == k], strict=True))
        if straight[k]:
            stops = [(0.0, stops[0][1]), *stops[1:-1], (float(length > 0), stops[-1][1])]
            rows += [(k, s, t, a, b) for (s, a), (t, b) in pairwise(stops)]
            continue
        if not stops:
            stops, next_junction = [(0.0, next_junction)], next_junction + 1
        for (s, a), (t, b) in pairwise([*stops, (stops[0][0] + 1, stops[0][1])]):
            arcs = int(whole_cells(4 * (t - s)))  # a quarter turn at most
            knots = [a, *range(next_junction, next_junction + arcs - 1), b]
            next_junction += arcs - 1
            spans = pairwise(np.linspace(s, t, arcs + 1))
            rows += [(k, *span, *ends) for span, ends in zip(spans, pairwise(knots), strict=True)]
    table = np.array(rows)
    sections = Sections(curves, table[:, 0].astype(int), table[:, 1:3], table[:, 3:].astype(int))
    middles = sections.at(np.arange(len(table)), np.full(len(table), 0.5))
    twins = KDTree(middles).query_pairs(SAME_POINT, output_type="ndarray")
    return sections.select(np.delete(np.arange(len(table)), twins[:, 1]))


def _lie_on(curves: Curves, curve: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(curves.at(curve, curves.nearest(curve, x)) - x, axis=1) <= SAME_POINT
