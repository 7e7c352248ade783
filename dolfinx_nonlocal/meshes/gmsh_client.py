"""A second gmsh, in a child process, for when the user has a session open in this one.

The models of a session share its options and the bounding box that sets default sizes. gmsh cannot
save and restore all of these, so our meshes would change the user's, and theirs ours.
"""

import atexit
import functools
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


class RemoteGmsh:
    """Stands for the gmsh module, or for a name inside it. Calls run in the child process."""

    def __init__(self, names: tuple[str, ...] = ()) -> None:
        self._names = names

    def __getattr__(self, name: str) -> "RemoteGmsh":
        return RemoteGmsh((*self._names, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        child = _child(os.getpid())
        try:
            _send(child, (self._names, arguments, keywords))
            result, error = pickle.load(child.stdout)
        except BaseException as failure:  # after Ctrl-C, too, a late answer would be misread
            _child.cache_clear()
            _stop(child)
            if isinstance(failure, EOFError | BrokenPipeError):
                raise RuntimeError("The child process that runs gmsh has ended.") from failure
            raise
        if error is not None:
            raise error
        return result


@functools.cache
def _child(parent: int) -> Any:
    """Started once for each parent process, as that takes half a second."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("gmsh_server.py"))]
    pipe = subprocess.PIPE
    # In a session of its own, it is spared a Ctrl-C that comes while it is idle.
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
    atexit.register(_stop, child)
    _send(child, sys.path)
    return child


def _send(child: Any, message: object) -> None:
    pickle.dump(message, child.stdin)
    child.stdin.flush()


def _stop(child: subprocess.Popen) -> None:
    with suppress(BrokenPipeError), child:
        child.kill()
