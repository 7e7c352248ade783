"""PyVista plotters that behave alike in scripts, in notebooks and without a display."""

import base64
import importlib.util
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import pyvista
from PIL import Image

from dolfinx_nonlocal.plotting.screen import explain_no_window, has_display, hidden_window
from dolfinx_nonlocal.support.files import replacing
from dolfinx_nonlocal.support.progress import in_notebook

FONT = str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"))  # VTK's own has no Greek


class Plotter(pyvista.Plotter):
    """A plotter whose `show` returns at once where nobody could close a window.

    Attributes:
        lettering: The axes' labels as a flat mesh, for a browser, which draws no text actors.
        title_width: The pixels that the title needs.
    """

    lettering: pyvista.PolyData | None = None
    title_width: int = 0

    def show(self, *args: Any, **kwargs: Any) -> Any:
        """As PyVista's. A notebook without the extra `notebook` gets a still picture."""
        if not (self.notebook or args or kwargs or has_display()):
            return explain_no_window()
        _require_renderer()
        if not self.notebook:
            return super().show(*args, **kwargs)
        # "html" turns the scene in the browser. PyVista's default needs a second port, which
        # neither Docker nor an ssh tunnel passes on.
        default = "html" if importlib.util.find_spec("trame") else "static"
        backend = kwargs.pop("jupyter_backend", pyvista.global_theme.jupyter_backend) or default
        if backend not in ("html", "client"):
            return super().show(*args, jupyter_backend=backend, **kwargs)
        still = Image.fromarray(self.screenshot())
        if self.lettering is not None:
            self.add_mesh(self.lettering, name="lettering", color="black", lighting=False)
        if backend == "client":  # which stays linked to this plotter
            return super().show(*args, jupyter_backend=backend, **kwargs)
        try:
            with _without_download():
                if args or kwargs:
                    return super().show(*args, jupyter_backend=backend, **kwargs)
                viewer = super().show(jupyter_backend=backend, return_viewer=True)
        finally:
            self.remove_actor("lettering")
        # Without all of trame, PyVista has warned, and returned an image with no HTML.
        return _display(still, getattr(viewer, "value", ""))

    def _ipython_display_(self) -> None:
        """Show the picture if it is a cell's last line."""
        if self.notebook and self.render_window is not None:
            self.show()
        else:
            print(repr(self))

    def screenshot(self, *args: Any, **kwargs: Any) -> Any:
        """As PyVista's."""
        _require_renderer()
        return super().screenshot(*args, **kwargs)


def make(draw: Callable[[Plotter], None], path: Path | None, title: str) -> Plotter:
    """Draw on a new plotter, and save the picture if there is a path."""

    def drawn(**options: object) -> Plotter:
        plotter = Plotter(window_size=(1000, 750), **options)
        if title:
            text = plotter.add_text(
                title, position=(0.5, 0.985), viewport=True, font_size=11, font_file=FONT
            )
            text.prop.justification_horizontal, text.prop.justification_vertical = "center", "top"
            plotter.title_width = 13 * max(map(len, title.split("\n")))
        draw(plotter)
        return plotter

    display = has_display()
    if not display and (window := hidden_window()):
        # Left alone, VTK tries X first, and warns at length of each failure.
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)
    if path is not None:
        # A plotter of its own, since one that can open a window cannot be saved before it has.
        hidden = drawn(off_screen=True, notebook=False)
        try:
            image = Image.fromarray(hidden.screenshot())
        finally:
            hidden.close()
        with replacing(path) as file:
            image.save(file, format="png")
    return drawn(off_screen=None if display else True, notebook=in_notebook())


def _display(still: Image.Image, iframe: str) -> None:
    """Lay the scene over its still, which remains where a saved notebook may run no scripts."""
    from IPython.display import display

    file = io.BytesIO()
    still.save(file, format="png")
    png = base64.b64encode(file.getvalue()).decode()
    html = (
        f'<div style="position: relative; max-width: {still.width}px">'
        f'<img src="data:image/png;base64,{png}" style="display: block; width: 100%">'
        f'<div style="position: absolute; top: 0; width: 100%">{iframe}</div></div>'
    )
    display({"text/html": html, "image/png": png, "text/plain": "<picture>"}, raw=True)


def _require_renderer() -> None:
    """Raise where VTK would crash the process."""
    if not (has_display() or hidden_window()):
        raise RuntimeError(
            "Rendering without a display needs OSMesa or EGL. "
            "On Debian or Ubuntu: sudo apt install libosmesa6"
        )


@contextmanager
def _without_download() -> Iterator[None]:
    """Hide an optional trame widget that "html" does not use, and that downloads VTK on start."""
    name = "trame.widgets.vtklocal"
    hidden = sys.modules.setdefault(name, None) is None  # type: ignore[arg-type]
    try:
        yield
    finally:
        if hidden:
            del sys.modules[name]
