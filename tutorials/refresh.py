"""Run the tutorials, or those named, and store their outputs. `make tutorials` calls this."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
# pgmpy's progress bars warn on import, with a local path that would be stored.
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"

for path in [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": FOLDER}},
    ).execute()
    nbformat.write(notebook, path)
