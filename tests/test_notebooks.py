"""Each notebook runs from top to bottom in a kernel of its own.

`python -m tests.test_notebooks NOTEBOOK…` runs notebooks, and stores their outputs in them.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def has_figure(cells):
    return any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)


def run(notebook, folder):
    """The notebook with its outputs. A warning loses the path and the line that raised it."""
    client = NotebookClient(
        notebook,
        resources={"metadata": {"path": folder}},
        record_timing=False,
        coalesce_streams=True,
    )
    client.execute(env=os.environ | {"IPYTHONDIR": str(folder)})
    for output in (each for cell in code_cells(notebook) for each in cell.outputs):
        if output.get("name") == "stderr":
            output.text = re.sub(r"(?m)^\S+\.py:\d+: |^  \S.*\n", "", output.text)
    notebook.metadata.pop("widgets", None)
    return notebook


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_stored_as_run_from_top_to_bottom(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert has_figure(cells)
    assert not re.search(r"\.py:\d+", str([cell.outputs for cell in cells]))  # a local path


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs(path, request, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    code = "\n".join(cell.source for cell in code_cells(notebook))
    for name in re.findall(r'DATA / "([^"]+)"', code):
        folder = Path(os.environ.get("JAXFCF_DATA") or request.getfixturevalue("data_dir"))
        if not (folder / name).is_file():
            pytest.skip(f"{name} is not in {folder}")
        monkeypatch.setenv("JAXFCF_DATA", str(folder.resolve()))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert has_figure(code_cells(run(notebook, tmp_path)))


if __name__ == "__main__":
    for path in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(run(nbformat.read(path, as_version=4), Path(folder)), path)
