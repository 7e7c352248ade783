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

import pytest
from mpi4py import MPI

from dolfinx_nonlocal.support import progress as module
from dolfinx_nonlocal.support.progress import announce, progress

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
