"""A script that makes gmsh calls for its parent process. `gmsh_client` is the other end."""

import functools
import os
import pickle
import sys


def serve() -> None:
    """Answer each (dotted name, arguments, keywords) with (result, error), until the input ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that gmsh prints is taken for an answer
    sys.path[:] = pickle.load(sys.stdin.buffer)
    import gmsh

    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        names, arguments, keywords = pickle.load(sys.stdin.buffer)
        result, error = None, None
        try:
            result = functools.reduce(getattr, names, gmsh)(*arguments, **keywords)
        except Exception as raised:
            error = raised
        pickle.dump((result, error), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
