"""The set-up of the docstrings' examples."""

import shutil
import sys
import warnings
from pathlib import Path

import pytest

from bncredit.errors import BncreditWarning


@pytest.fixture(autouse=True)
def _doctest_folder(request):
    """Each runs in a fresh folder that holds a copy of data/, with our warnings silenced."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    folder = request.getfixturevalue("tmp_path")
    shutil.copytree(Path(__file__).with_name("data"), folder / "data")
    request.getfixturevalue("monkeypatch").chdir(folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BncreditWarning)
        yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
