"""What surrounds a PyVista scene: axes, a colour bar, and a window that just holds them.

VTK's own axes label their ends, which are seldom round and meet at the corners.
"""

from typing import NamedTuple

import numpy as np
import pyvista
from vtkmodules.vtkCommonCore import VTK_FONT_FILE

from dolfinx_nonlocal.plotting.plotter import FONT, Plotter
from dolfinx_nonlocal.plotting.scales import ticks

# Lengths on the screen are in pixels.
_LARGEST_SCENE = np.array([760, 620])
_FONT_SIZE, _LETTER_WIDTH, _LINE_HEIGHT = 18, 12, 24
_TICK, _MARGIN, _BAR_WIDTH, _LEAST_HEIGHT = 7, 16, 22, 280

_TO_VIEWER = np.array([0.55, -1, 0.65])
_RIGHT = np.cross([0, 0, 1], _TO_VIEWER)
_UP = np.cross(_TO_VIEWER, _RIGHT)
_SCREEN = np.array([_RIGHT / np.linalg.norm(_RIGHT), _UP / np.linalg.norm(_UP)])

# For each axis: the corner of the scene's box where it starts, and the side that its labels are on.
_STARTS = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]])
_SIDES = np.array([[0, -1], [1, 0], [-1, 0]])
_NAME_GAPS = 36, 52, 30  # from the labels to the name; more where the axis slants toward it


class _Label(NamedTuple):
    """A text that begins `gap` pixels from a point of the scene, toward one side of the screen."""

    text: str
    point: np.ndarray
    side: np.ndarray
    gap: float

    @property
    def size(self) -> np.ndarray:
        return np.array([_LETTER_WIDTH * len(self.text), _FONT_SIZE])

    def middle(self, pixel: float) -> np.ndarray:
        return self.point + pixel * (self.side * (self.gap + self.size / 2)) @ _SCREEN


def frame(
    plotter: Plotter,
    origin: np.ndarray,
    scale: np.ndarray,
    names: str,
    values: np.ndarray | None = None,
) -> None:
    """Finish a scene whose points are (true − origin)·scale, seen from the front right.

    With `values`, there is a colour bar for them, which takes its colours from the actor "omega".
    """
    points = np.concatenate([mesh.points for mesh in plotter.meshes])
    box = np.array([points.min(axis=0), points.max(axis=0)])
    starts = box[_STARTS, range(3)]
    points = np.concatenate([points, starts, starts + np.diag(box[1] - box[0])])
    pixel = (np.ptp(points @ _SCREEN.T, axis=0) / _LARGEST_SCENE).max()

    lines, labels = [], []
    for axis, (name, start, side, gap) in enumerate(zip(names, starts, _SIDES, _NAME_GAPS)):
        along, length = np.eye(3)[axis], box[1, axis] - box[0, axis]
        lines.append([start, start + length * along])
        true = box[:, axis] / scale[axis] + origin[axis]
        marks = _spaced_ticks(true, _SCREEN @ along * length / pixel)
        for value, text in marks.items():
            point = start + (value - true[0]) * scale[axis] * along
            lines.append([point, point + _TICK * pixel * side @ _SCREEN])
            labels.append(_Label(text, point, side, 2 * _TICK))
        depth = max(label.size @ np.abs(side) for label in labels[-len(marks) :])
        labels.append(_Label(name, start + length / 2 * along, side, depth + gap))

    plotter.add_lines(np.concatenate(lines), color="black", width=1, name="axes")
    for number, label in enumerate(labels):
        plotter.add_actor(_text(label, pixel), name=f"label {number}", reset_camera=False)
    plotter.lettering = pyvista.merge(
        [_letters(label, pixel) for label in labels], merge_points=False
    )
    corners = [
        _SCREEN @ label.middle(pixel) / pixel + sign * label.size / 2
        for label in labels
        for sign in (-1, 1)
    ]
    _fit(plotter, np.concatenate([points @ _SCREEN.T / pixel, corners]), pixel, values)


def _spaced_ticks(ends: np.ndarray, on_screen: np.ndarray) -> dict[float, str]:
    """As many ticks as have room for their labels, on an axis that spans `on_screen`."""
    for most in range(6, 1, -1):
        marks = ticks(ends, most)
        if len(marks) < 2:
            break
        across, up = np.abs(on_screen) * np.diff(list(marks)).min() / np.ptp(ends)
        if across > _LETTER_WIDTH * (1 + max(map(len, marks.values()))) or up > _LINE_HEIGHT:
            return marks
    return dict([ticks(ends, 3).popitem()])


def _text(label: _Label, pixel: float) -> pyvista.Label:
    actor = pyvista.Label(label.text, position=label.middle(pixel), size=_FONT_SIZE)
    actor.prop.justification_horizontal = actor.prop.justification_vertical = "center"
    actor.prop.color = "black"
    actor.prop.set_font_file(FONT)
    return actor


def _letters(label: _Label, pixel: float) -> pyvista.PolyData:
    letters = pyvista.Text3D(label.text.replace("−", "-"), depth=0)
    letters.points = (
        label.middle(pixel) + 0.8 * _FONT_SIZE * pixel * letters.points[:, :2] @ _SCREEN
    )
    return letters


def _fit(plotter: Plotter, on_screen: np.ndarray, pixel: float, values: np.ndarray | None) -> None:
    """Wrap the window around these points, with the title above and the colour bar beside them."""
    low, high = on_screen.min(axis=0) - _MARGIN, on_screen.max(axis=0) + _MARGIN
    lacking = np.maximum([plotter.title_width, _LEAST_HEIGHT] - (high - low), 0)
    low, high = low - lacking / 2, high + lacking / 2
    width, height = high - low
    if plotter.title_width:
        high[1] += 2 * _LINE_HEIGHT
    if values is not None:
        marks = ticks(values, 7)
        longest = max(map(len, marks.values()))
        high[0] += _BAR_WIDTH + 3 * _MARGIN + _LETTER_WIDTH * longest
        length = max(0.6 * height, 0.8 * _LEAST_HEIGHT)
        place = np.array([[width + _MARGIN, (height - length) / 2], [_BAR_WIDTH, length]])
        _add_colour_bar(plotter, marks, *place / (high - low))

    plotter.window_size = np.ceil(high - low).astype(int).tolist()
    plotter.enable_anti_aliasing("ssaa")
    plotter.enable_parallel_projection()
    half_height = pixel * (high - low)[1] / 2
    toward = _TO_VIEWER / np.linalg.norm(_TO_VIEWER)
    focus = pixel * (low + high) / 2 @ _SCREEN + (toward @ plotter.center) * toward
    # A browser knows only perspective, in which the whole scene is in view from this distance.
    distance = 4 * half_height + 0.35 * plotter.length
    plotter.camera_position = [focus + distance * toward, focus, (0, 0, 1)]
    plotter.camera.parallel_scale = half_height


def _add_colour_bar(
    plotter: Plotter, marks: dict[float, str], corner: np.ndarray, size: np.ndarray
) -> None:
    """Its corner and size are fractions of the window."""
    mapper = plotter.actors["omega"].mapper
    mapper.lookup_table.annotations = marks  # in place of the labels, which are not round
    sizes = {"title_font_size": _FONT_SIZE, "label_font_size": _FONT_SIZE}
    bar = plotter.add_scalar_bar("u", mapper=mapper, vertical=True, n_labels=0, **sizes)
    bar.DrawAnnotationsOn()
    bar.SetPosition(*corner)
    bar.SetPosition2(*size)
    bar.SetBarRatio(1)
    bar.SetVerticalTitleSeparation(_MARGIN)
    bar.SetTextPositionToPrecedeScalarBar()  # which puts the annotations on its right
    bar.SetFixedAnnotationLeaderLineColor(True)
    for text in (bar.GetTitleTextProperty(), bar.GetAnnotationTextProperty()):
        text.SetFontFamily(VTK_FONT_FILE)
        text.SetFontFile(FONT)
