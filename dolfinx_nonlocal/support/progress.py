"""Progress bars and notices for someone who is watching; silence in logs and pipes."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import dropwhile, takewhile
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, TextIO

import psutil
from tqdm import tqdm

if TYPE_CHECKING:
    from mpi4py import MPI
    from petsc4py import PETSc

logger = logging.getLogger("dolfinx_nonlocal")

DELAY = 2.0  # seconds before a bar appears
_INTERVAL = 0.1  # seconds between redrawings for the sake of one bar
_LAUNCHERS = ("mpirun", "mpiexec", "hydra_", "prte", "orte")


@dataclass(eq=False)
class _Bar:
    """The state of one piece of work."""

    description: str
    total: float | None
    start: float
    done: float = 0
    status: str = ""
    iteration: str = ""
    next_drawing: float = 0

    def summary(self) -> str:
        notes = list(filter(None, [self.status, self.iteration]))
        if self.total:
            notes.insert(0, f"{min(self.done / self.total, 1):.0%}")
        elif self.done or not notes:
            notes.insert(0, f"{self.done:g}")
        return f"{self.description}: {', '.join(notes)}"

    def clock(self, now: float, stream: TextIO) -> str:
        return tqdm.format_meter(
            min(self.done, self.total or 0),
            self.total,
            now - self.start,
            ascii="utf" not in str(stream.encoding).lower(),
            bar_format="|{bar:10}| {elapsed}<{remaining}" if self.total else "[{elapsed}]",
        )


class _Line:
    """The one line that all open bars share, since a notebook cannot move its cursor up."""

    def __init__(self) -> None:
        self.bars: list[_Bar] = []
        self.lock = threading.RLock()  # assembly advances from several threads
        self._text = ""

    def draw_for(self, bar: _Bar, stream: TextIO) -> None:
        """Draw, unless this bar has just asked for it."""
        if (now := monotonic()) >= bar.next_drawing:
            bar.next_drawing = now + _INTERVAL
            self.draw(stream)

    def draw(self, stream: TextIO) -> None:
        """Show the bars whose delay has passed, outermost first."""
        now = monotonic()
        shown = [bar for bar in self.bars if now - bar.start >= DELAY]
        text = " > ".join(bar.summary() for bar in shown)
        self.write(stream, text and f"{text} {shown[-1].clock(now, stream)}")

    def write(self, stream: TextIO, text: str) -> None:
        """Replace what the line holds. It must not wrap, or only its end would be replaced."""
        text = text[: _columns(stream) - 1]
        if text != self._text:
            stream.write("\r" + text.ljust(len(self._text)) + ("" if text else "\r"))
            stream.flush()
            self._text = text


_line = _Line()


@contextmanager
def progress(
    comm: "MPI.Comm", description: str, total: float | None
) -> Iterator[Callable[..., object]]:
    """Yield `advance(amount=1, status=None)`, which moves a bar on rank 0 after a delay.

    Nothing is communicated: `total` is rank 0's own work, or `None` if it is unknown. A status
    stays beside the bar until the next one. Blocks may be nested.
    """
    stream = _watched_stream() if comm.rank == 0 else None
    if stream is None:
        yield lambda amount=1, status=None: None
        return
    bar = _Bar(description, total, monotonic())

    def advance(amount: float = 1, status: str | None = None) -> None:
        with _line.lock:
            bar.done, bar.iteration = bar.done + amount, ""
            if status is not None:
                bar.status = status
            _line.draw_for(bar, stream)

    try:
        with _line.lock:
            _line.bars.append(bar)
        yield advance
    finally:
        with _line.lock:
            _line.bars.remove(bar)
            _line.draw(stream)


def watch_iterations(ksp: "PETSc.KSP") -> None:
    """Let a solver write its iteration and residual beside the innermost bar. Collective.

    Where nobody watches, the solver stays as it is.
    """

    def monitor(_: object, iteration: int, residual: float) -> None:
        with _line.lock:
            if _line.bars and (stream := _watched_stream()):
                _line.bars[-1].iteration = f"iteration {iteration}, residual {residual:.1e}"
                _line.draw_for(_line.bars[-1], stream)

    # On all ranks or on none, since some methods take another path if they have a monitor.
    if ksp.comm.tompi4py().bcast(_watched_stream() is not None):
        ksp.setMonitor(monitor)


def announce(message: str) -> None:
    """Log at INFO, and tell whoever watches the terminal or notebook. Rank 0 of the job speaks."""
    mpi = sys.modules.get("mpi4py.MPI")  # not imported, so that the kernels can announce too
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.rank > 0:
        return
    if (stream := _watched_stream()) is None:
        logger.info(message)
        return
    with _line.lock:
        _line.write(stream, "")
        logger.info(message)
        if not _log_is_on_screen():
            print(message, file=stream, flush=True)
        _line.draw(stream)


def in_notebook() -> bool:
    """Whether output goes to a Jupyter cell."""
    return type(sys.stdout).__module__.startswith("ipykernel")


def _columns(stream: TextIO) -> int:
    if in_notebook():
        return 200  # where a line that wraps is still replaced as a whole
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except OSError:  # as under mpirun
        return 80


def _log_is_on_screen() -> bool:
    handlers = logger.handlers + (logging.root.handlers if logger.propagate else [])
    return logger.isEnabledFor(logging.INFO) and any(
        handler.level <= logging.INFO
        and getattr(handler, "stream", None) in (sys.stdout, sys.stderr)
        for handler in handlers
    )


def _watched_stream() -> TextIO | None:
    if in_notebook():
        return sys.stdout  # Jupyter paints stderr red
    if sys.stderr is None:
        return None
    if sys.stderr.isatty() or (sys.stderr is sys.__stderr__ and _launcher_has_terminal()):
        return sys.stderr
    return None


@cache
def _launcher_has_terminal() -> bool:
    """Whether stderr is a pipe to an mpirun on this machine, which writes it to a terminal."""

    def is_launcher(process: psutil.Process) -> bool:
        return process.name().startswith(_LAUNCHERS)

    try:
        above = dropwhile(lambda process: not is_launcher(process), psutil.Process().parents())
        files = [Path(f"/proc/{process.pid}/fd") for process in takewhile(is_launcher, above)]
        pipe = Path("/proc/self/fd/2").readlink()
        return (
            bool(files)
            and pipe.name.startswith("pipe:")
            and any(os.path.realpath(file).endswith(pipe.name) for file in files[0].iterdir())
            and str((files[-1] / "2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
        )
    except (OSError, psutil.Error):
        return False
