import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def has_plot(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_tutorial_runs_and_plots(path, examples, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert has_plot(notebook), "it should read well without being run"
    assert not re.search(r"/(tmp|home|root|work)/", text(notebook))

    shutil.copytree(examples, tmp_path / "data")
    (folder := tmp_path / "tutorials").mkdir()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    assert has_plot(notebook)
    assert list(folder.iterdir()) == []


def text(notebook):
    return " ".join(
        output.get("text", "") + output.get("data", {}).get("text/plain", "")
        for output in outputs(notebook)
    )
