"""The notebooks run from top to bottom, without a warning, and show what their text says."""

from pathlib import Path

import nbclient
import nbformat
import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"

# For each notebook, its number of pictures and a last cell that checks its variables.
FINDINGS = {
    "1_minimal_graph.ipynb": (
        4,
        """
assert adapted.problem.operator == problem.operator
inside = u.x.array[domain.free_dofs]
assert 0 < inside.min() < inside.max() < 0.3
assert result.operator == problem.operator
assert sorted(result.u.x.array) == sorted(u.x.array)
""",
    ),
    "2_stickiness.ipynb": (
        3,
        """
changes = np.abs(np.diff(list(jumps.values())))
assert (changes[1:] < 0.7 * changes[:-1]).all() and changes[-1] < 0.05 * jumps[0.005]
assert (np.diff(list(jump_by_s.values())) < 0).all()
assert abs(exponent - 0.6) < 0.03
""",
    ),
    "3_fractional_laplacian.ipynb": (
        2,
        """
assert all(math.log2(coarse / fine) > 0.75 for coarse, fine in zip(errors, errors[1:]))
assert 2.00611903 < eigenvalue < 1.02 * 2.00611903
downstream = integral((ufl.SpatialCoordinate(square.mesh)[0] - 0.5) * u * square.dx)
assert downstream > 0.01 * integral(u * square.dx) > 0
""",
    ),
}


@pytest.mark.parametrize(
    "name", sorted({path.name for path in FOLDER.glob("*.ipynb")} | {*FINDINGS})
)
def test_notebook(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws inline, as it does for a user
    monkeypatch.setenv("PYVISTA_JUPYTER_BACKEND", "static")
    notebook = nbformat.read(FOLDER / name, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs first."
    pictures, check = FINDINGS[name]
    notebook.cells.append(nbformat.v4.new_code_cell(check))

    nbclient.execute(notebook, cwd=str(tmp_path), timeout=280)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == pictures
