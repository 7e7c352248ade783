"""Bars and notices reach a terminal or a notebook, once, and never a log."""

import contextlib
import io
import logging
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_nonlocal.support import progress as module
from dolfinx_nonlocal.support.progress import announce, progress, watch_iterations

# The module alone, since importing the package would take most of the test's time.
SCRIPT = f"""
import runpy
from mpi4py import MPI
module = runpy.run_path({module.__file__!r})
module["announce"](f"notice of rank {{MPI.COMM_WORLD.rank}}")
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """The lines as they look now, after each carriage return has had its effect."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


@pytest.fixture
def clock(monkeypatch):
    """A time that only the test moves."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(module, "monotonic", lambda: clock.now)
    return clock


def work(stream, total=4):
    with contextlib.redirect_stderr(stream), progress(MPI.COMM_WORLD, "working", total) as advance:
        advance()
        advance(10)
    return stream.getvalue()


@pytest.mark.parallel
@pytest.mark.parametrize("total", [4, None, 0])
def test_bar_comes_from_rank_0_only(monkeypatch, total):
    monkeypatch.setattr(module, "DELAY", 0)
    assert ("working" in work(Terminal(), total)) == (MPI.COMM_WORLD.rank == 0)


def test_no_bar_before_the_delay(monkeypatch):
    monkeypatch.setattr(module, "DELAY", 1e6)
    assert work(Terminal()) == ""


def test_no_bar_in_a_pipe(monkeypatch):
    monkeypatch.setattr(module, "DELAY", 0)
    assert work(io.StringIO()) == ""


def test_nested_bars_share_a_line_and_leave_it_empty(clock):
    comm = MPI.COMM_SELF
    with (
        contextlib.redirect_stderr(Terminal()) as terminal,
        progress(comm, "Levels", None) as outer,
    ):
        outer(0, "level 3, {1,204} unknowns")
        assert terminal.screen() == [""]
        clock.now = 1
        with progress(comm, "Steps", None) as middle:
            clock.now = 2
            middle(0)  # too young to show, but it brings up the bar around it
            assert terminal.screen() == ["Levels: level 3, {1,204} unknowns [00:02]"]
            middle(2, "slow")
            with progress(comm, "Sums", 4) as inner:
                clock.now = 5
                inner()
                whole = "Levels: level 3, {1,204} unknowns > Steps: 2, slow > Sums: 25% |##5  "
                assert terminal.screen() == [(whole + "     | 00:03<00:09")[:79]]
        outer(0, "level 4")
        assert terminal.screen() == ["Levels: level 4 [00:05]"]
    assert terminal.screen() == [""]


def test_a_busy_loop_does_not_flood_the_screen(clock):
    with contextlib.redirect_stderr(Terminal()) as terminal:
        with progress(MPI.COMM_SELF, "Steps", None) as advance:
            for step in range(3000):
                clock.now = step / 1000
                advance(0, f"iteration {step}")
        assert 9 <= terminal.getvalue().count("iteration") <= 11


@pytest.mark.parametrize(("now", "line"), [(1, ""), (3, "Steps: 1 > Sums: 0 [00:03]")])
def test_a_notice_goes_above_the_bars(clock, now, line):
    with (
        contextlib.redirect_stderr(Terminal()) as terminal,
        progress(MPI.COMM_SELF, "Steps", None) as advance,
        progress(MPI.COMM_SELF, "Sums", None),
    ):
        clock.now = now
        advance()
        announce("wait")
        assert terminal.screen() == ["wait", line]


@pytest.mark.parallel
@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_solver_shows_its_iterations_only_to_a_watcher(monkeypatch, stream):
    monkeypatch.setattr(module, "DELAY", 0)
    monkeypatch.setattr(module, "_INTERVAL", 0)
    comm = MPI.COMM_WORLD
    matrix = PETSc.Mat().createConstantDiagonal(16, 2.0, comm=comm)
    x, b = matrix.createVecs()
    b.set(1)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.getPC().setType("none")
    with contextlib.redirect_stderr(stream() if comm.rank == 0 else io.StringIO()) as stderr:
        watch_iterations(ksp)
        ksp.solve(b, x)
        assert stderr.getvalue() == ""
        with progress(comm, "Steps", None) as advance:
            ksp.solve(b, x)
            advance()
    is_shown = stream is Terminal and comm.rank == 0
    assert bool(ksp.getMonitor()) == (stream is Terminal)
    assert ("Steps: iteration 0, residual 4.0e+00 [" in stderr.getvalue()) == is_shown
    assert ("Steps: 1 [" in stderr.getvalue()) == is_shown


def test_an_error_leaves_no_bar(clock):
    with contextlib.redirect_stderr(Terminal()) as terminal:
        with pytest.raises(ZeroDivisionError), progress(MPI.COMM_SELF, "Steps", 2) as advance:
            clock.now = 3
            advance()
            advance(1 / 0)
        announce("next")
    assert "Steps: 50%" in terminal.getvalue()
    assert terminal.screen() == ["next", ""]


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, "wait\n"), (io.StringIO, "")])
def test_notice_is_logged_and_shown_to_a_watcher(caplog, stream, shown):
    with caplog.at_level(logging.INFO), contextlib.redirect_stderr(stream()) as stderr:
        announce("wait")
    assert caplog.record_tuples == [("dolfinx_nonlocal", logging.INFO, "wait")]
    assert stderr.getvalue() == shown


def test_notice_is_not_repeated_when_the_log_is_on_screen(caplog, monkeypatch):
    with caplog.at_level(logging.INFO), contextlib.redirect_stderr(Terminal()) as stderr:
        monkeypatch.setattr(module.logger, "handlers", [logging.StreamHandler()])
        announce("wait")
    assert stderr.getvalue() == "wait\n"


@pytest.mark.skipif(sys.platform != "linux", reason="the launcher is found through /proc")
@pytest.mark.parametrize("watched", [True, False])
def test_under_mpirun_the_launchers_terminal_counts(watched):
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    reader, writer = pty.openpty() if watched else os.pipe()
    command = [mpirun, "-n", "2", sys.executable, "-c", SCRIPT]
    subprocess.run(command, stdin=subprocess.DEVNULL, stderr=writer, timeout=120, check=True)
    os.write(writer, b".")  # so that there is something to read
    os.close(writer)
    text = os.read(reader, 2**16).decode()
    os.close(reader)
    assert text.count("notice") == text.count("notice of rank 0") == watched


def test_notebook_gets_bar_and_notice(tmp_path):
    import nbclient
    import nbformat

    code = SCRIPT + (
        "module['_watched_stream'].__globals__['DELAY'] = 0\n"
        "with module['progress'](MPI.COMM_WORLD, 'working', 2) as advance: advance()"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    text = "".join(output.text for output in notebook.cells[0].outputs if output.name == "stdout")
    assert "notice of rank 0" in text
    assert "working" in text
